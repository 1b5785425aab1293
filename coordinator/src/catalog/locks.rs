//! Object lock. `binom_proto::lock` has the decisions, and this applies them to buckets and versions.
//!
//! A bucket with object lock always keeps versions, so no put replaces one. What is left is removal,
//! and all of that goes through [`versions::remove`], which asks [`check_removal`].

use binom_proto::v1::{
    Bucket, BucketLock, ObjectLock, Outcome, Reason, Refusal, SetLock, Version, Versioning,
};

use super::names::resolve;
use super::objects::{self, reporting};
use super::versions::{self, VersionRef};
use super::{Edit, Result};

pub(super) fn check_versioning(bucket: &Bucket) -> Result<(), Refusal> {
    match bucket.lock.is_none() || bucket.versioning() == Versioning::Enabled {
        true => Ok(()),
        false => {
            Err(Refusal::new(Reason::BucketState, "a bucket with object lock must keep versions"))
        }
    }
}

/// Gives a bucket object lock, or another default retention.
pub(super) fn enable(
    edit: &mut Edit,
    bucket: &mut Bucket,
    lock: BucketLock,
) -> Result<(), Refusal> {
    lock.check()?;
    edit.head.locked_buckets += u32::from(bucket.lock.replace(lock).is_none());
    check_versioning(bucket)
}

/// Checks a lock that a request gives.
pub(super) fn check_given(bucket: &Bucket, lock: Option<ObjectLock>) -> Result<(), Refusal> {
    match lock {
        Some(_) if bucket.lock.is_none() => Err(Refusal::new(
            Reason::BucketState,
            format!("bucket {:?} has no object lock", bucket.name),
        )),
        Some(lock) => lock.check(),
        None => Ok(()),
    }
}

/// The lock of a new version: the one that was given, with the bucket's retention if it has none.
pub(super) fn of_new(
    edit: &Edit,
    bucket: &Bucket,
    given: Option<ObjectLock>,
) -> Result<Option<ObjectLock>, Refusal> {
    check_given(bucket, given)?;
    let mut lock = given.unwrap_or_default();
    lock.retention =
        lock.retention.filter(|own| own.mode != 0).or_else(|| bucket.lock?.retention(edit.time_ms));
    Ok((lock != ObjectLock::default()).then_some(lock))
}

pub fn check_removal(version: &Version, passed_ms: u64, bypass: bool) -> Result<(), Refusal> {
    version.lock.map_or(Ok(()), |lock| lock.check_removal(passed_ms, bypass))
}

pub(super) fn set(edit: &mut Edit, set: &SetLock) -> Result<Outcome> {
    let (target, change) = (set.target.clone().unwrap_or_default(), set.lock.unwrap_or_default());
    let (bucket, name) = resolve(&edit.rows, &set.bucket, &target.key)?;
    check_given(&bucket, Some(change))?;
    let mut version =
        objects::lookup(&edit.rows, &set.bucket, &target.key, target.version.map(VersionRef::new))?;
    versions::check(Some(&version), target.precondition.as_ref())?;
    let old = version.lock.unwrap_or_default();
    version.lock = Some(old.changed(change, edit.passed_ms, target.bypass_governance)?);
    versions::update(edit, &name, &version)?;
    Ok(reporting(version))
}
