//! Counting what a bucket held before it had counters, a step at a time, while it is in use.
//!
//! The count passes the bucket's versions and then its uploads, and stamps each that has no stamp yet
//! (see [`usage`]). A version may move between `OBJECTS` and `HISTORY` from one step to the next. So
//! the two are walked as one table, by key and then newest first, in which it keeps its place.

use std::cmp::Reverse;

use binom_proto::v1::{Bucket, Version};
use itertools::Itertools;

use super::content::Content;
use super::names::{Name, bucket};
use super::rows::Rows;
use super::tables::{HISTORY, LEDGERS, OBJECTS, UPLOADS};
use super::{Edit, Result, uploads, usage, versions};
use crate::ids::{BucketId, UploadId, VersionId};
use crate::records::{CountStage, Counters, Ledger};
use crate::sorting::Arrange;

/// A step ends once it has passed this many rows, so that other commands never wait long behind it.
/// The parts of its last version or upload may come on top. Part of the format: a log must replay to
/// the same state.
const STEP_ROWS: usize = 500;

/// Goes on with the count of a bucket, if that is not done.
pub(super) fn step(edit: &mut Edit, name: &str) -> Result<()> {
    step_within(edit, &bucket(&edit.rows, name)?, STEP_ROWS)
}

pub(super) fn step_within(edit: &mut Edit, bucket: &Bucket, mut budget: usize) -> Result<()> {
    let id = BucketId(bucket.id);
    let ledger = usage::ledger(&edit.rows, bucket)?;
    let (mut stage, mut after) = (ledger.stage(), ((id, ledger.after_key), ledger.after_id));
    while budget > 0 && stage != CountStage::Done {
        let of_versions = stage == CountStage::Versions;
        let page = match of_versions {
            true => versions_after(&edit.rows, &after, budget)?,
            false => uploads_after(&edit.rows, &after, budget)?,
        };
        if page.is_empty() {
            stage = if of_versions { CountStage::Uploads } else { CountStage::Done };
            after = ((id, String::new()), 0);
        }
        for (name, row) in page {
            after = (name, row.id);
            let parts = match row.stored_bytes {
                None if !of_versions => count_upload(edit, bucket, &after.0, row)?,
                None if !row.delete_marker => count_version(edit, bucket, &after.0, row)?,
                _ => 0,
            };
            budget = budget.saturating_sub(parts.max(1));
            if budget == 0 {
                break;
            }
        }
    }
    let ((_, after_key), after_id) = after;
    let counters = Some(usage::counters(&edit.rows, bucket)?);
    LEDGERS.put(&mut edit.rows, &id, &Ledger { counters, stage: stage.into(), after_key, after_id })
}

/// A bucket's versions and delete markers, by key and then newest first.
pub(super) fn versions_after(
    rows: &dyn Rows,
    (name, id): &(Name, u64),
    limit: usize,
) -> Result<Vec<(Name, Version)>> {
    let current = OBJECTS.between(rows, OBJECTS.at(name), OBJECTS.at(&name.0).past())?;
    let current = current.filter_ok(|(other, version)| other != name || version.id < *id);
    let from = HISTORY.at(&(name.clone(), Reverse(VersionId(*id)))).past();
    let old = HISTORY.between(rows, from, HISTORY.at(&name.0).past())?;
    let old = old.map_ok(|((name, _), version)| (name, version));
    let mut page = current.take(limit).chain(old.take(limit)).collect::<Result<Vec<_>>>()?;
    page.arrange_by(|((_, a), of_a), ((_, b), of_b)| a.cmp(b).then(of_b.id.cmp(&of_a.id)));
    page.truncate(limit);
    Ok(page)
}

fn uploads_after(
    rows: &dyn Rows,
    (name, id): &(Name, u64),
    limit: usize,
) -> Result<Vec<(Name, Version)>> {
    let from = UPLOADS.at(&(name.clone(), UploadId(*id))).past();
    let all = UPLOADS.between(rows, from, UPLOADS.at(&name.0).past())?;
    all.take(limit).map_ok(|((name, _), upload)| (name, upload)).collect()
}

/// Stamps a version and adds its share. Returns how many parts it has.
fn count_version(edit: &mut Edit, bucket: &Bucket, name: &Name, version: Version) -> Result<usize> {
    let content = Content::of(&edit.rows, VersionId(version.id))?;
    let version = Version { stored_bytes: usage::stamp(edit, &content)?, ..version };
    versions::update(edit, name, &version)?;
    let share = match versions::is_current(&edit.rows, name, &version)? {
        true => Counters::current(&version),
        false => Counters::old(&version),
    };
    usage::exchange(edit, bucket, None, share)?;
    Ok(content.parts().len())
}

/// The same for an upload.
fn count_upload(edit: &mut Edit, bucket: &Bucket, name: &Name, upload: Version) -> Result<usize> {
    let id = UploadId(upload.id);
    let upload =
        Version { stored_bytes: usage::stamp(edit, &Content::Parts(Vec::new()))?, ..upload };
    UPLOADS.put(&mut edit.rows, &(name.clone(), id), &upload)?;
    let parts = uploads::parts(&edit.rows, id)?;
    usage::exchange(edit, bucket, None, Counters::upload(&edit.rows, &upload, &parts)?)?;
    Ok(parts.len())
}
