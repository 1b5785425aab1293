//! Judging a change of a bucket's code before it is made, and reporting on those under way.

use binom_code::Code;
use binom_platform::world::blocking;
use binom_proto::level;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ClusterStatus, CodeChange, Reason, Refusal, Tolerance, Version};
use tonic::Status;

use super::writes::{allowed_code, unless_unsure};
use crate::catalog::rows::Rows;
use crate::catalog::tables::{BUCKETS, CONVERSIONS, OBJECTS, OWNERS, PARTS};
use crate::catalog::{self, miscoded, usage};
use crate::ids::{BucketId, VersionId};
use crate::leader::Leader;
use crate::plan::recoding::{self, Holdings};
use crate::plan::wording::span;

/// The objects by which a bucket is judged. One that does not fit is held back when its turn comes.
const SAMPLE: usize = 10_000;

/// Whether a version's first blob has an owner in another bucket, among its first few.
fn is_shared(rows: &dyn Rows, bucket: &str, version: &Version) -> catalog::Result<bool> {
    let Some((_, part)) = PARTS.first(rows, &VersionId(version.id), 1)?.pop() else {
        return Ok(false);
    };
    Ok(OWNERS.first(rows, &part.blob.id, 8)?.iter().any(|(_, owner)| owner.bucket != bucket))
}

fn holdings(rows: &dyn Rows, name: &str) -> catalog::Result<Holdings> {
    let bucket = catalog::bucket(rows, name)?;
    let (mut longest, mut sampled, mut shared, mut promised) = (0, 0.0, 0.0, 0u64);
    for row in OBJECTS.under(rows, &BucketId(bucket.id))?.take(SAMPLE) {
        let (_, version) = row?;
        longest = longest.max(version.size / u64::from(version.parts.max(1)));
        sampled += version.size as f64;
        shared += if is_shared(rows, name, &version)? { version.size as f64 } else { 0.0 };
    }
    for (id, conversion) in CONVERSIONS.first(rows, &(), MAX_PAGE)? {
        let Some(other) = miscoded::bucket_of(rows, id, &conversion)?.filter(|it| it.name != name)
        else {
            continue;
        };
        let code = Code::from_id(other.code).map_err(Refusal::invalid)?;
        let usage = usage::of(rows, other)?;
        let growth = recoding::stored(code, usage.bytes).saturating_sub(usage.stored_bytes);
        promised = promised.saturating_add(growth);
    }
    let (usage, shared) = (usage::of(rows, bucket.clone())?, shared / f64::max(sampled, 1.0));
    Ok(Holdings { bucket, usage, longest, shared, promised })
}

/// What a change would cost and give, and the floor that goes with it.
pub async fn plan(
    leader: &Leader,
    name: String,
    code: u32,
) -> Result<(CodeChange, Tolerance), Status> {
    leader.settled().await;
    let cluster = leader.cluster().await?;
    let (head, min_tolerance) = (cluster.head, leader.config.min_tolerance);
    level::require(head.level(), level::SECOND, "changing a bucket's code")?;
    let holdings = leader.term.read(move |rows| holdings(rows, &name)).await?;
    if holdings.usage.counting {
        let message =
            "what the bucket held before the upgrade is still being counted; try again later";
        return Err(Refusal::new(Reason::Busy, message).into());
    }
    let code = allowed_code(leader, code).await?;
    let planned = blocking(move || recoding::change(&cluster, &holdings, code, min_tolerance));
    let (mut change, floor) = planned.await.map_err(|it| unless_unsure(leader, it.into()))?;
    if change.from != change.to && change.bytes > 0 {
        change.notes.extend(note_on_backups(leader, head.backed_up_ms, head.upgraded_ms));
    }
    if level::of_code(code) > level::FIRST {
        change
            .notes
            .push("Clients and gateways of binom 0.1 can neither read nor write this code.".into());
    }
    Ok((change, floor))
}

fn note_on_backups(leader: &Leader, backed_up_ms: u64, upgraded_ms: u64) -> Option<String> {
    if backed_up_ms > leader.backups_since_ms() {
        let keep = span(leader.config.keep_for_backups);
        Some(format!(
            "A recent backup of the catalog names the old chunks, so they stay for {keep} after it. \
             Re-coding waits if the disks cannot hold both."
        ))
    } else {
        let note =
            "A backup of the catalog from before the upgrade cannot bring back what is re-coded.";
        (upgraded_ms != 0).then(|| note.to_owned())
    }
}

/// Adds the buckets that are being re-coded to a status, and the codes that would be cheaper.
pub async fn describe(leader: &Leader, status: &mut ClusterStatus) -> Result<(), Status> {
    let read = leader.term.read(|rows| {
        let mut recodings = Vec::new();
        for (id, conversion) in CONVERSIONS.first(rows, &(), MAX_PAGE)? {
            if let Some(bucket) = miscoded::bucket_of(rows, id, &conversion)? {
                recodings.extend(miscoded::progress(rows, &bucket)?.map(|report| (id, report)));
            }
        }
        let mut filled = Vec::new();
        for (_, bucket) in BUCKETS.first(rows, &(), MAX_PAGE)? {
            filled.extend(OBJECTS.has_any(rows, &BucketId(bucket.id))?.then_some(bucket));
        }
        Ok((recodings, filled))
    });
    let (recodings, filled) = read.await?;
    for (id, mut report) in recodings {
        report.waiting = leader.recoding.lock().reason(id).unwrap_or_default();
        if status.collection_held {
            "the catalog is not released yet".clone_into(&mut report.waiting);
        }
        status.recodings.push(report);
    }
    if status.level >= level::SECOND {
        let cluster = leader.recent_cluster().await?;
        status.suggestions = blocking(move || recoding::suggestions(&cluster, &filled)).await;
    }
    Ok(())
}
