//! Keeping each bucket's rules, and an index of what is public.
//!
//! Gateways enforce the rules, and the catalog never parses a policy: how one is read may change
//! between releases, and what a command does may not. A writer therefore reads the rules, changes
//! and checks them, and sends them back with the revision that it read.

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{
    Bucket, BucketRules, Outcome, PublicBucket, Reason, Refusal, Rules, SetRules, Version,
};
use binom_proto::{level, lifecycle};

use super::names::bucket;
use super::rows::Rows;
use super::tables::{BUCKETS, HEAD, PASSES, PUBLIC, RULES};
use super::{Edit, Result};
use crate::records::Pass;

pub(super) fn stored(rows: &dyn Rows, bucket: &Bucket) -> Result<BucketRules> {
    let none = || BucketRules { revision: bucket.id, ..BucketRules::default() };
    Ok(RULES.get(rows, &bucket.name)?.unwrap_or_else(none))
}

/// The rules of a bucket, which are empty if it does not exist. Below level 2 there are none.
pub fn of(rows: &dyn Rows, name: &String) -> Result<Option<BucketRules>> {
    let head = HEAD.require(rows, &())?;
    if head.level() < level::SECOND {
        return Ok(None);
    }
    let Some(bucket) = BUCKETS.get(rows, name)? else { return Ok(Some(BucketRules::default())) };
    let public_objects = PUBLIC.get(rows, name)?.map_or(0, |row| row.public_objects);
    Ok(Some(BucketRules {
        public_objects,
        encrypts_all: head.encrypts_all,
        ..stored(rows, &bucket)?
    }))
}

pub(super) fn set(edit: &mut Edit, set: &SetRules) -> Result<Outcome> {
    let bucket = bucket(&edit.rows, &set.bucket)?;
    if stored(&edit.rows, &bucket)?.revision != set.revision {
        let message = "the bucket's rules have changed meanwhile";
        return Err(Refusal::new(Reason::PreconditionFailed, message).into());
    }
    store(edit, &bucket, set.rules.clone().unwrap_or_default())?;
    Ok(Outcome::default())
}

pub(super) fn store(edit: &mut Edit, bucket: &Bucket, rules: Rules) -> Result<()> {
    rules.check_size()?;
    index(edit, &bucket.name, |row| row.public = rules.is_public)?;
    lifecycle::check(&rules.lifecycle)?;
    let before = stored(&edit.rows, bucket)?.rules.unwrap_or_default();
    if !rules.lifecycle.iter().any(|rule| rule.enabled) {
        PASSES.remove(&mut edit.rows, &bucket.name)?;
    } else if rules.lifecycle != before.lifecycle {
        PASSES.put(&mut edit.rows, &bucket.name, &Pass::default())?;
    }
    let row = BucketRules { rules: Some(rules), revision: edit.new_id(), ..BucketRules::default() };
    RULES.put(&mut edit.rows, &bucket.name, &row)
}

pub(super) fn remove(edit: &mut Edit, bucket: &Bucket) -> Result<()> {
    RULES.remove(&mut edit.rows, &bucket.name)?;
    PASSES.remove(&mut edit.rows, &bucket.name)?;
    PUBLIC.remove(&mut edit.rows, &bucket.name)
}

/// Counts a version in, with a `step` of 1, or out, with -1.
pub(super) fn count(edit: &mut Edit, bucket: &Bucket, version: &Version, step: i64) -> Result<()> {
    if !version.metadata.as_ref().is_some_and(|metadata| metadata.is_public()) {
        return Ok(());
    }
    index(edit, &bucket.name, |row| {
        row.public_objects = row.public_objects.saturating_add_signed(step);
    })
}

fn index(edit: &mut Edit, name: &String, change: impl FnOnce(&mut PublicBucket)) -> Result<()> {
    let mut row = PUBLIC.get(&edit.rows, name)?.unwrap_or_default();
    row.name.clone_from(name);
    change(&mut row);
    match row.public || row.public_objects > 0 {
        true => PUBLIC.put(&mut edit.rows, name, &row),
        false => PUBLIC.remove(&mut edit.rows, name),
    }
}

/// The first page of the buckets that are public, or whose objects' ACLs make those public.
pub fn public(rows: &dyn Rows) -> Result<Vec<PublicBucket>> {
    let mut found = Vec::new();
    for row in PUBLIC.under(rows, &())? {
        let (name, mut row) = row?;
        if row.public_objects > 0
            && RULES.get(rows, &name)?.and_then(|row| row.rules).is_some_and(|r| r.ignores_acls())
        {
            row.public_objects = 0;
        }
        found.extend((row.public || row.public_objects > 0).then_some(row));
        if found.len() == MAX_PAGE {
            break;
        }
    }
    Ok(found)
}
