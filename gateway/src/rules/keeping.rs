//! An operator's changes to how a bucket keeps its objects: encryption, object lock and expiry.

use std::num::NonZeroU64;

use binom_client::{BucketRules, BucketSettings, Client, Versioning};
use binom_proto::lifecycle;
use binom_proto::limits::{DAY_MS, check_name};
use binom_proto::v1::{
    Age, BucketLock, Encryption, LifecycleFilter, LifecycleRule, LockMode, Refusal, Rules,
};
use futures::future::BoxFuture;

use super::{ChangeError, change, words};

/// The IDs of the two lifecycle rules that are set here. All others are left alone.
pub(super) const EXPIRE: &str = "binom-expire-after";
pub(super) const EXPIRE_OLD: &str = "binom-expire-old-after";

pub(super) const DAY_SECONDS: u64 = DAY_MS / 1000;

/// The retention of versions that are put without one. With neither days nor years, there is none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct Retain {
    /// Compliance mode, and not governance.
    pub compliance: bool,
    pub days: u32,
    pub years: u32,
}

impl From<Retain> for BucketLock {
    fn from(Retain { compliance, days, years }: Retain) -> Self {
        let mode = match (days, years) {
            (0, 0) => LockMode::Unspecified,
            _ if compliance => LockMode::Compliance,
            _ => LockMode::Governance,
        };
        Self { mode: mode.into(), days, years }
    }
}

/// Whatever is `None` stays as it is, and `Some(None)` removes a setting.
#[derive(Debug, Default, PartialEq)]
pub struct Keeping {
    /// The name of the key for new objects. The cluster's own has the empty name.
    pub encryption: Option<Option<String>>,
    /// The age in seconds at which every object expires.
    pub expire_after: Option<Option<NonZeroU64>>,
    /// How many seconds a version is kept once it has a successor.
    pub expire_old_after: Option<Option<NonZeroU64>>,
    /// Turns versioning and object lock on, for good.
    pub lock: bool,
    /// The default retention, for a bucket that has object lock or gets it now.
    pub retain: Option<Retain>,
}

/// Whole days are lifecycle days, as in S3.
fn age(seconds: NonZeroU64) -> Result<Age, Refusal> {
    let age = match seconds.get() {
        all if all % DAY_SECONDS == 0 => u32::try_from(all / DAY_SECONDS).map(Age::days),
        all => u32::try_from(all).map(|seconds| Age { days: 0, seconds }),
    };
    age.map_err(|_| Refusal::invalid("that age is too long for a lifecycle rule"))
}

/// Puts `rule` in the place of the one with this ID, or removes that.
fn replace(rules: &mut Vec<LifecycleRule>, id: &str, rule: Option<LifecycleRule>) {
    let filter = Some(LifecycleFilter { prefix: Some(String::new()), ..Default::default() });
    let rule = rule.map(|rule| LifecycleRule { id: id.into(), enabled: true, filter, ..rule });
    let at = rules.iter().position(|old| old.id == id);
    rules.splice(at.map_or(rules.len()..rules.len(), |at| at..at + 1), rule);
}

impl Keeping {
    fn edit(&self, rules: &mut Vec<LifecycleRule>) -> Result<(), Refusal> {
        if let Some(after) = self.expire_after {
            let rule = |age| LifecycleRule { expire_after: Some(age), ..Default::default() };
            replace(rules, EXPIRE, after.map(age).transpose()?.map(rule));
        }
        if let Some(after) = self.expire_old_after {
            let rule = |age| LifecycleRule {
                noncurrent_after: Some(age),
                lone_markers: Some(true),
                ..Default::default()
            };
            replace(rules, EXPIRE_OLD, after.map(age).transpose()?.map(rule));
        }
        lifecycle::check(rules)
    }

    /// The lock to store, if that is to change.
    fn new_lock(&self, before: &BucketRules) -> Result<Option<BucketLock>, Refusal> {
        let given = self.retain.map(BucketLock::from);
        given.as_ref().map_or(Ok(()), BucketLock::check)?;
        match (before.lock, given) {
            (Some(_), given) => Ok(given),
            (None, given) if self.lock => Ok(Some(given.unwrap_or_default())),
            (None, Some(given)) if given != BucketLock::default() => {
                Err(Refusal::invalid(format!(
                    "bucket {:?} has no object lock, which a retention needs: --lock turns it on for good",
                    before.name
                )))
            }
            (None, _) => Ok(None),
        }
    }

    /// Finds whatever would be refused, and leaves the bucket as it is.
    pub fn check<'a>(
        &'a self,
        client: &'a Client,
        bucket: &'a str,
    ) -> BoxFuture<'a, Result<(), ChangeError>> {
        Box::pin(async move {
            if *self == Self::default() {
                return Ok(());
            }
            let before = client.rules(bucket).await?;
            before.existing()?.require_level("changing a bucket")?;
            self.new_lock(&before)?;
            let mut rules = before.rules;
            self.edit(&mut rules.lifecycle)?;
            rules.check_size()?;
            if let Some(Some(name)) = &self.encryption {
                if !name.is_empty() {
                    check_name("key", name)?;
                }
                client.check_encryption_key(name).await?;
            }
            Ok(())
        })
    }

    /// Makes the changes, once [`Self::check`] has passed. Returns what the operator should know.
    pub fn apply<'a>(
        &'a self,
        client: &'a Client,
        bucket: &'a str,
    ) -> BoxFuture<'a, Result<Vec<String>, ChangeError>> {
        Box::pin(async move {
            if *self == Self::default() {
                return Ok(Vec::new());
            }
            let (before, mut settings) = (client.rules(bucket).await?, BucketSettings::default());
            let lock = self.new_lock(before.existing()?)?;
            if let Some(lock) = lock {
                client.set_versioning(bucket, true).await?;
                settings = settings.lock(lock);
            }
            if let Some(name) = self.encryption.clone() {
                let encryption = name.map(|key| Encryption { key, ..Encryption::default() });
                settings = settings.encryption(encryption);
            }
            let now = match lock.is_some() || self.encryption.is_some() {
                true => client.set_bucket(bucket, settings).await?,
                false => client.bucket(bucket).await?,
            };
            // Expiry comes last, so that it removes nothing that the versioning was meant to keep.
            let mut edit =
                |_: &BucketRules, rules: &mut Rules| Ok(self.edit(&mut rules.lifecycle)?);
            change(client, bucket, &mut edit).await?;
            Ok(self.remarks(&before, lock, now.versioning))
        })
    }

    fn remarks(
        &self,
        before: &BucketRules,
        lock: Option<BucketLock>,
        versioning: Versioning,
    ) -> Vec<String> {
        let mut remarks = Vec::new();
        let mut note = |holds: bool, text: &str| remarks.extend(holds.then(|| text.to_owned()));
        note(
            matches!(self.encryption, Some(Some(_))),
            "new objects are encrypted; those that exist stay as they are",
        );
        note(
            self.encryption == Some(None) && before.encrypts_all,
            "new objects are still encrypted, since that is the default for the whole cluster",
        );
        note(
            lock.is_some() && before.lock.is_none(),
            "object lock and versioning are on, and cannot be turned off",
        );
        note(
            lock.is_some_and(|lock| lock != before.lock.unwrap_or_default()),
            "the default retention is for new versions; those that exist stay as they are",
        );
        note(
            before.lock.zip(lock).is_some_and(|(old, new)| {
                (old.mode(), new.mode()) == (LockMode::Compliance, LockMode::Governance)
            }),
            "its mode was compliance, and is now governance",
        );
        let in_words = |after: Option<Option<_>>| age(after??).ok().map(words::age);
        let mut rules = before.rules.lifecycle.clone();
        let sweeps = self.edit(&mut rules).is_ok()
            && rules.iter().any(|rule| rule.enabled && rule.noncurrent_after.is_some());
        if let Some(age) = in_words(self.expire_after) {
            let fate = match versioning {
                Versioning::Off => "be deleted for good",
                _ => "expire",
            };
            note(true, &format!("objects older than {age} will {fate}, also those that exist now"));
            note(
                versioning != Versioning::Off && !sweeps,
                "the bucket keeps versions, so expiry only puts a delete marker and frees no space; \
                 for that, let old versions go too (--expire-old-after)",
            );
        }
        if let Some(age) = in_words(self.expire_old_after) {
            note(
                true,
                &format!(
                    "versions that were replaced or deleted over {age} ago will be deleted for good \
                     unless they are locked, also those that exist now"
                ),
            );
        }
        remarks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_replaces_only_its_own_rule_and_whole_days_are_days() {
        let other = |id: &str| LifecycleRule {
            id: id.into(),
            abort_after: Some(Age::days(1)),
            ..Default::default()
        };
        let set = |rules: &mut Vec<_>, seconds| {
            Keeping { expire_after: Some(NonZeroU64::new(seconds)), ..Keeping::default() }
                .edit(rules)
        };
        let mut rules = vec![other("a"), other(EXPIRE), other("z")];
        for (seconds, age) in [(172_800, Age::days(2)), (90_000, Age { days: 0, seconds: 90_000 })]
        {
            set(&mut rules, seconds).unwrap();
            assert_eq!((rules[1].expire_after, rules[1].abort_after), (Some(age), None));
        }
        assert!(set(&mut rules, u64::MAX).is_err());
        set(&mut rules, 0).unwrap();
        assert_eq!(rules, [other("a"), other("z")]);
    }
}
