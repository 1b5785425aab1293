//! Holding a bucket to its quota.
//!
//! A quota limits the bytes of all versions and unfinished uploads. It is checked in the command
//! that commits a write, so writers that race cannot pass it together. Only growth is ever refused:
//! a bucket that is over its quota can always be made smaller.
//!
//! A large object can only be overwritten through an upload, which exists beside it for a while. So
//! uploads may go over the quota by the size of the version that they are to replace.

use binom_proto::v1::{Bucket, BucketUsage, Reason, Refusal, RoomRequest, Versioning};
use bytesize::ByteSize;

use super::names::{Name, resolve};
use super::rows::Rows;
use super::tables::{BUCKETS, NEAR_QUOTA, UPLOAD_PARTS};
pub(super) use super::usage::index;
use super::versions::{self, VersionRef};
use super::{Result, usage};
use crate::ids::UploadId;
use crate::records::Counters;

/// What is being committed.
#[derive(Clone, Copy)]
pub enum Write {
    /// A put or a copy.
    Object,
    /// The part of an upload that has this number.
    Part(UploadId, u32),
    /// An upload's parts as one object.
    Completion,
}

/// Refuses a write of `size` bytes that does not fit.
pub fn check(rows: &dyn Rows, bucket: &Bucket, name: &Name, write: Write, size: u64) -> Result<()> {
    let Some(quota) = bucket.quota else { return Ok(()) };
    let held = usage::counters(rows, bucket)?;
    let finished = held.bytes.saturating_sub(held.upload_bytes);
    let replaced = match bucket.versioning() {
        Versioning::Enabled => 0,
        _ => versions::find(rows, name, VersionRef::Null)?.map_or(0, |version| version.size),
    };
    let (used, freed, limit) = match write {
        Write::Object => (held.bytes, replaced, quota),
        Write::Completion => (finished, replaced, quota),
        Write::Part(upload, number) => {
            let old = UPLOAD_PARTS.get(rows, &(upload, number))?.map_or(0, |part| part.size());
            (held.bytes, old, quota.max(finished).saturating_add(replaced))
        }
    };
    match size.saturating_sub(freed) {
        growth if growth == 0 || used.saturating_add(growth) <= limit => Ok(()),
        growth => Err(refusal(bucket, quota, held, growth).into()),
    }
}

/// The same for a write whose bytes have not been sent yet.
pub fn check_ahead(rows: &dyn Rows, request: &RoomRequest) -> Result<()> {
    let (bucket, name) = resolve(rows, &request.bucket, &request.key)?;
    let write = match request.upload {
        0 => Write::Object,
        upload => Write::Part(UploadId(upload), request.part),
    };
    check(rows, &bucket, &name, write, request.size)
}

/// The message is kept in a receipt, so it has plain numbers, which every release writes alike.
fn refusal(bucket: &Bucket, quota: u64, held: Counters, growth: u64) -> Refusal {
    let Counters { bytes, old_version_bytes, upload_bytes, .. } = held;
    let unseen = match (old_version_bytes, upload_bytes) {
        (0, 0) => String::new(),
        (old, uploads) => format!(" ({old} in old versions, {uploads} in unfinished uploads)"),
    };
    let message = format!(
        "the quota of bucket {:?} is {quota} bytes: it holds {bytes}{unseen}, and has no room for {growth} more",
        bucket.name
    );
    Refusal::new(Reason::QuotaExceeded, message)
}

/// Advice on the buckets that are near their quota. It names only the first few.
pub fn advice(rows: &dyn Rows) -> Result<Vec<String>> {
    const NAMED: usize = 5;
    let near = NEAR_QUOTA.first(rows, &(), NAMED + 1)?;
    let mut advice = Vec::new();
    for (name, ()) in near.iter().take(NAMED) {
        advice.push(warning(&usage::of(rows, BUCKETS.require(rows, name)?)?));
    }
    if near.len() > NAMED {
        advice.push("More buckets are near their quota: `binom du` shows them.".to_owned());
    }
    Ok(advice)
}

fn warning(usage: &BucketUsage) -> String {
    let (name, quota) = (&usage.name, usage.quota.unwrap_or_default());
    let state = if usage.bytes < quota { "is near" } else { "has reached" };
    let [held, quota] = [usage.bytes, quota].map(|bytes| ByteSize(bytes).display().iec());
    format!(
        "Bucket {name} {state} its quota: it holds {held} of {quota}. Delete from it, or run \
         `binom bucket set {name} --quota SIZE`."
    )
}
