//! Lifecycle rules: when each version and upload is due to go.
//!
//! The catalog decides by these functions, so their answers are part of its format. Times are
//! milliseconds since 1970.

use std::collections::BTreeSet;

use crate::limits::{DAY_MS, LATEST_TIME_MS, MAX_KEY_BYTES};
use crate::v1::{Age, LifecycleFilter, LifecycleRule, Refusal, Version};

/// S3's limits.
const MAX_RULES: usize = 1000;
const MAX_ID_CHARS: usize = 255;
const MAX_KEPT: u32 = 100;

/// Where a version stands among those of its key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// It is the one that a get returns.
    Current,
    /// It is a delete marker, and the key has no other version.
    LoneMarker,
    /// The key has had a newer version since this time at the latest.
    Noncurrent {
        /// That time.
        since_ms: u64,
        /// How many of the newer ones are neither current nor delete markers.
        newer: u32,
    },
}

impl Age {
    /// So many lifecycle days.
    pub fn days(days: u32) -> Self {
        Self { days, seconds: 0 }
    }

    fn length_ms(self, day_ms: u64) -> u64 {
        u64::from(self.days).saturating_mul(day_ms).saturating_add(u64::from(self.seconds) * 1000)
    }

    /// When it is reached. As in S3, real days run on to the next midnight in UTC.
    fn after(self, start_ms: u64, day_ms: u64) -> u64 {
        let end = start_ms.saturating_add(self.length_ms(day_ms));
        match day_ms == DAY_MS && self.seconds == 0 {
            true => end.checked_next_multiple_of(DAY_MS).unwrap_or(end),
            false => end,
        }
    }
}

impl LifecycleFilter {
    fn is_only_prefix(&self) -> bool {
        self.tags.is_empty() && self.larger_than.is_none() && self.smaller_than.is_none()
    }

    fn takes(&self, version: &Version) -> bool {
        let has = |(key, value)| {
            version.metadata.as_ref().is_some_and(|metadata| metadata.tags.get(key) == Some(value))
        };
        self.tags.iter().all(has)
            && self.larger_than.is_none_or(|size| version.size > size)
            && self.smaller_than.is_none_or(|size| version.size < size)
            && (!version.delete_marker || self.is_only_prefix())
    }
}

impl LifecycleRule {
    /// What the keys that it covers begin with.
    pub fn prefix(&self) -> &str {
        self.filter.as_ref().map_or("", LifecycleFilter::prefix)
    }

    fn ages(&self) -> impl Iterator<Item = Age> {
        [self.expire_after, self.noncurrent_after, self.abort_after].into_iter().flatten()
    }

    /// Whether it can remove anything but unfinished uploads.
    pub fn expires_versions(&self) -> bool {
        self.expire_after.is_some()
            || self.expire_on_ms.is_some()
            || self.lone_markers()
            || self.noncurrent_after.is_some()
    }

    fn due(&self, version: &Version, standing: Standing, day_ms: u64) -> Option<u64> {
        let made_ms = version.modified_ms;
        match standing {
            _ if self.filter.as_ref().is_some_and(|filter| !filter.takes(version)) => None,
            Standing::LoneMarker if self.lone_markers() => Some(made_ms),
            Standing::Current | Standing::LoneMarker => {
                self.expire_after.map(|age| age.after(made_ms, day_ms)).or(self.expire_on_ms)
            }
            Standing::Noncurrent { since_ms, newer } => {
                let age = self.noncurrent_after.filter(|_| newer >= self.noncurrent_kept)?;
                Some(age.after(since_ms.max(made_ms), day_ms))
            }
        }
    }

    fn fault(&self) -> Option<&'static str> {
        let filter = self.filter.clone().unwrap_or_default();
        let expiries =
            [self.expire_after.is_some(), self.expire_on_ms.is_some(), self.lone_markers()];
        let sizes = filter.larger_than.zip(filter.smaller_than);
        Some(match () {
            _ if !(1..=MAX_ID_CHARS).contains(&self.id.chars().count()) => {
                "its ID must have 1 to 255 characters"
            }
            _ if filter.prefix().len() > MAX_KEY_BYTES => "its prefix is longer than any key",
            _ if self.ages().any(|age| age == Age::default()) => "an age must be above zero",
            _ if expiries.into_iter().filter(|&given| given).count() > 1 => {
                "an expiration has only one of an age, a date and ExpiredObjectDeleteMarker"
            }
            _ if self
                .expire_on_ms
                .is_some_and(|date| date % DAY_MS != 0 || date > LATEST_TIME_MS) =>
            {
                "a date must be at midnight in UTC"
            }
            _ if self.noncurrent_kept > MAX_KEPT => "at most 100 noncurrent versions can be kept",
            _ if self.noncurrent_kept > 0 && self.noncurrent_after.is_none() => {
                "NewerNoncurrentVersions needs NoncurrentDays"
            }
            _ if sizes.is_some_and(|(above, below)| above >= below) => {
                "no size is within its bounds"
            }
            _ if (self.lone_markers() || self.abort_after.is_some())
                && !filter.is_only_prefix() =>
            {
                "delete markers and unfinished uploads can be filtered only by prefix"
            }
            _ if self.ages().next().is_none()
                && self.expire_on_ms.is_none()
                && self.lone_markers.is_none() =>
            {
                "it has no action"
            }
            _ => return None,
        })
    }
}

/// Checks a bucket's rules.
pub fn check(rules: &[LifecycleRule]) -> Result<(), Refusal> {
    if rules.len() > MAX_RULES {
        return Err(Refusal::invalid(format!("a bucket may have {MAX_RULES} lifecycle rules")));
    }
    let mut ids = BTreeSet::new();
    for rule in rules {
        if let Some(fault) =
            rule.fault().or((!ids.insert(&rule.id)).then_some("another has the same ID"))
        {
            let id: String = rule.id.chars().take(MAX_ID_CHARS).collect();
            return Err(Refusal::invalid(format!("the lifecycle rule {id:?} is refused: {fault}")));
        }
    }
    Ok(())
}

/// A bucket's rules, and the length of a lifecycle day.
#[derive(Clone, Copy)]
pub struct Schedule<'a> {
    /// Those that are not enabled count for nothing.
    pub rules: &'a [LifecycleRule],
    /// [`DAY_MS`], except in tests.
    pub day_ms: u64,
}

impl<'a> Schedule<'a> {
    /// The rules in force.
    pub fn enabled(self) -> impl Iterator<Item = &'a LifecycleRule> {
        self.rules.iter().filter(|rule| rule.enabled)
    }

    fn covering(self, key: &str) -> impl Iterator<Item = &'a LifecycleRule> {
        self.enabled().filter(move |rule| key.starts_with(rule.prefix()))
    }

    /// When a version is due, and by which rule.
    pub fn due(
        self,
        key: &str,
        version: &Version,
        standing: Standing,
    ) -> Option<(u64, &'a LifecycleRule)> {
        let due = |rule: &'a LifecycleRule| Some((rule.due(version, standing, self.day_ms)?, rule));
        self.covering(key).filter_map(due).min_by_key(|(due, _)| *due)
    }

    /// The same for an unfinished upload.
    pub fn upload_due(self, key: &str, began_ms: u64) -> Option<(u64, &'a LifecycleRule)> {
        let due =
            |rule: &'a LifecycleRule| Some((rule.abort_after?.after(began_ms, self.day_ms), rule));
        self.covering(key).filter_map(due).min_by_key(|(due, _)| *due)
    }

    /// How far a key's newer noncurrent versions must be counted.
    pub fn most_kept(self, key: &str) -> u32 {
        self.covering(key).map(|rule| rule.noncurrent_kept).max().unwrap_or(0)
    }

    /// The shortest age in the rules, and at most a day.
    pub fn period_ms(self) -> u64 {
        let ages = self.enabled().flat_map(LifecycleRule::ages);
        ages.map(|age| age.length_ms(self.day_ms)).fold(self.day_ms, u64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::v1::Metadata;

    fn rule() -> LifecycleRule {
        LifecycleRule { id: "id".into(), enabled: true, ..LifecycleRule::default() }
    }

    fn due(
        rule: &LifecycleRule,
        version: &Version,
        standing: Standing,
        day_ms: u64,
    ) -> Option<u64> {
        let schedule = Schedule { rules: std::slice::from_ref(rule), day_ms };
        schedule.due("logs/a", version, standing).map(|(due, _)| due)
    }

    #[test]
    fn real_days_end_at_midnight_and_nothing_else_is_rounded() {
        let version = Version { modified_ms: DAY_MS + 5, ..Version::default() };
        let after = |age, day_ms| {
            due(
                &LifecycleRule { expire_after: Some(age), ..rule() },
                &version,
                Standing::Current,
                day_ms,
            )
        };
        assert_eq!(after(Age::days(3), DAY_MS), Some(5 * DAY_MS));
        assert_eq!(after(Age::days(3), 1000), Some(DAY_MS + 3005));
        assert_eq!(after(Age { days: 0, seconds: 2 }, DAY_MS), Some(DAY_MS + 2005));
        assert_eq!(after(Age::days(u32::MAX), u64::MAX), Some(u64::MAX));
    }

    #[test]
    fn every_part_of_a_filter_must_hold() {
        let tags = |value: &str| [("k".to_owned(), value.to_owned())].into();
        let metadata = Some(Metadata { tags: tags("v"), ..Metadata::default() });
        let version = Version { size: 10, metadata, ..Version::default() };
        let all = LifecycleFilter {
            prefix: Some("logs/".into()),
            tags: tags("v"),
            larger_than: Some(9),
            smaller_than: Some(11),
            bare: false,
        };
        let takes = |filter, enabled| {
            let rule =
                LifecycleRule { filter: Some(filter), expire_on_ms: Some(0), enabled, ..rule() };
            due(&rule, &version, Standing::Current, 1).is_some()
        };
        assert!(takes(all.clone(), true) && !takes(all.clone(), false));
        for other in [
            LifecycleFilter { prefix: Some("log/".into()), ..all.clone() },
            LifecycleFilter { tags: tags("w"), ..all.clone() },
            LifecycleFilter { larger_than: Some(10), ..all.clone() },
            LifecycleFilter { smaller_than: Some(10), ..all.clone() },
        ] {
            assert!(!takes(other.clone(), true), "{other:?}");
        }
    }

    #[test]
    fn each_action_is_for_versions_of_one_standing() {
        let version = Version { modified_ms: 100, ..Version::default() };
        let old = |newer| Standing::Noncurrent { since_ms: 200, newer };
        let all = |rule| {
            [Standing::Current, Standing::LoneMarker, old(0), old(1)]
                .map(|standing| due(&rule, &version, standing, 10))
        };
        let age = Some(Age::days(1));
        assert_eq!(
            all(LifecycleRule { expire_after: age, ..rule() }),
            [Some(110), Some(110), None, None]
        );
        assert_eq!(
            all(LifecycleRule { lone_markers: Some(true), ..rule() }),
            [None, Some(100), None, None]
        );
        assert_eq!(
            all(LifecycleRule { noncurrent_after: age, noncurrent_kept: 1, ..rule() }),
            [None, None, None, Some(210)]
        );
        assert_eq!(all(LifecycleRule { abort_after: age, ..rule() }), [None; 4]);
    }
}
