//! What each bucket holds, in counters that every change keeps right.
//!
//! Counters are kept from level 2 on, so a bucket may hold versions and uploads that are older than
//! its counters. Each row therefore says for itself whether it is counted, by having a
//! `stored_bytes`: that is its *stamp*. New rows are born with it, and [`super::counting`] gives it to
//! the old ones.
//!
//! The invariant is that a bucket's counters are the sum of the shares of its stamped rows. A change
//! need not know how far a count has come, since an unstamped row has no share.

use binom_proto::level;
use binom_proto::v1::{Bucket, BucketUsage, Version};

use super::content::Content;
use super::names::Name;
use super::rows::Rows;
use super::tables::{LEDGERS, NEAR_QUOTA};
use super::{Edit, Result, content, miscoded, versions};
use crate::ids::BucketId;
use crate::records::{CountStage, Counters, Ledger, Part};

#[cfg(test)]
mod tests;

/// The shares that rows have in their bucket's counters. An unstamped row has none.
impl Counters {
    pub(super) fn current(version: &Version) -> Option<Self> {
        let stored_bytes = version.stored_bytes?;
        Some(Self { objects: 1, bytes: version.size, stored_bytes, ..Self::default() })
    }

    pub(super) fn old(version: &Version) -> Option<Self> {
        Some(Self { old_versions: 1, old_version_bytes: version.size, ..Self::current(version)? })
    }

    /// The share of an upload, if it had just these parts.
    pub(super) fn upload(
        rows: &dyn Rows,
        upload: &Version,
        parts: &[Part],
    ) -> Result<Option<Self>> {
        if upload.stored_bytes.is_none() {
            return Ok(None);
        }
        let bytes = parts.iter().map(Part::size).sum();
        let stored_bytes =
            parts.iter().map(|part| content::stored_bytes(rows, &part.blob)).sum::<Result<_>>()?;
        Ok(Some(Self { bytes, stored_bytes, uploads: 1, upload_bytes: bytes, ..Self::default() }))
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            objects: operation(self.objects, other.objects),
            bytes: operation(self.bytes, other.bytes),
            stored_bytes: operation(self.stored_bytes, other.stored_bytes),
            old_versions: operation(self.old_versions, other.old_versions),
            old_version_bytes: operation(self.old_version_bytes, other.old_version_bytes),
            uploads: operation(self.uploads, other.uploads),
            upload_bytes: operation(self.upload_bytes, other.upload_bytes),
        }
    }
}

/// The stamp for a row with this content, if counters are kept.
pub(super) fn stamp(edit: &Edit, content: &Content) -> Result<Option<u64>> {
    (edit.head.level() >= level::SECOND).then(|| content.stored_bytes(&edit.rows)).transpose()
}

pub(super) fn ledger(rows: &dyn Rows, bucket: &Bucket) -> Result<Ledger> {
    Ok(LEDGERS.get(rows, &BucketId(bucket.id))?.unwrap_or_default())
}

pub(super) fn counters(rows: &dyn Rows, bucket: &Bucket) -> Result<Counters> {
    Ok(ledger(rows, bucket)?.counters.unwrap_or_default())
}

/// A new bucket has nothing to be counted.
pub(super) fn open(edit: &mut Edit, bucket: &Bucket) -> Result<()> {
    if edit.head.level() < level::SECOND {
        return Ok(());
    }
    let (counters, stage) = (Some(Counters::default()), CountStage::Done.into());
    let ledger = Ledger { counters, stage, ..Ledger::default() };
    LEDGERS.put(&mut edit.rows, &BucketId(bucket.id), &ledger)
}

pub(super) fn close(edit: &mut Edit, bucket: &Bucket) -> Result<()> {
    NEAR_QUOTA.remove(&mut edit.rows, &bucket.name)?;
    LEDGERS.remove(&mut edit.rows, &BucketId(bucket.id))
}

/// Takes one share out of a bucket's counters, and puts another in.
pub(super) fn exchange(
    edit: &mut Edit,
    bucket: &Bucket,
    taken: Option<Counters>,
    added: Option<Counters>,
) -> Result<()> {
    if taken == added {
        return Ok(());
    }
    let mut ledger = ledger(&edit.rows, bucket)?;
    let before = ledger.counters.unwrap_or_default();
    let after = before
        .combine(taken.unwrap_or_default(), u64::saturating_sub)
        .combine(added.unwrap_or_default(), u64::saturating_add);
    if is_near(bucket, before.bytes) != is_near(bucket, after.bytes) {
        index(edit, bucket, after.bytes)?;
    }
    ledger.counters = Some(after);
    LEDGERS.put(&mut edit.rows, &BucketId(bucket.id), &ledger)
}

/// Records what a version's chunks now add up to, if its bucket's counters include it.
pub(super) fn restamp(
    edit: &mut Edit,
    (bucket, name): (&Bucket, &Name),
    old: &Version,
    stored_bytes: u64,
) -> Result<()> {
    if old.stored_bytes.is_none_or(|before| before == stored_bytes) {
        return Ok(());
    }
    let new = Version { stored_bytes: Some(stored_bytes), ..old.clone() };
    versions::update(edit, name, &new)?;
    // Only the stored bytes differ, and those count alike for current and old versions.
    exchange(edit, bucket, Counters::current(old), Counters::current(&new))
}

/// Whether `bytes` are nine tenths of the bucket's quota or more.
pub(super) fn is_near(bucket: &Bucket, bytes: u64) -> bool {
    bucket.quota.is_some_and(|quota| bytes >= quota - quota / 10)
}

/// Records whether a bucket that holds `bytes` is near its quota, so that `status` need not search.
pub(super) fn index(edit: &mut Edit, bucket: &Bucket, bytes: u64) -> Result<()> {
    match is_near(bucket, bytes) {
        true => NEAR_QUOTA.put(&mut edit.rows, &bucket.name, &()),
        false => NEAR_QUOTA.remove(&mut edit.rows, &bucket.name),
    }
}

/// What a bucket holds.
pub fn of(rows: &dyn Rows, bucket: Bucket) -> Result<BucketUsage> {
    let ledger = ledger(rows, &bucket)?;
    let counters = ledger.counters.unwrap_or_default();
    let mut usage = BucketUsage::default();
    usage.recoding = miscoded::progress(rows, &bucket)?;
    (usage.name, usage.quota) = (bucket.name, bucket.quota);
    (usage.objects, usage.bytes) = (counters.objects, counters.bytes);
    usage.stored_bytes = counters.stored_bytes;
    usage.old_versions = counters.old_versions;
    usage.old_version_bytes = counters.old_version_bytes;
    (usage.uploads, usage.upload_bytes) = (counters.uploads, counters.upload_bytes);
    usage.counting = ledger.stage() != CountStage::Done;
    Ok(usage)
}
