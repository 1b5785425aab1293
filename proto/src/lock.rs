//! Object lock: what keeps a version, and how that may change.
//!
//! The catalog decides by these functions, so their answers are part of its format. `passed_ms` is
//! always a time that has surely passed.

use crate::limits::{DAY_MS, LATEST_TIME_MS};
use crate::v1::{BucketLock, LockMode, ObjectLock, Reason, Refusal, Retention};

/// The longest default retention, as in S3.
const MAX_YEARS: u32 = 100;
const MAX_DAYS: u32 = 36_500;

impl LockMode {
    /// S3's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "",
            Self::Governance => "GOVERNANCE",
            Self::Compliance => "COMPLIANCE",
        }
    }

    /// The mode of that name.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Governance, Self::Compliance].into_iter().find(|mode| mode.name() == name)
    }
}

impl BucketLock {
    /// Checks the default retention.
    pub fn check(&self) -> Result<(), Refusal> {
        let has_mode = self.mode() != LockMode::Unspecified;
        match (self.days, self.years) {
            (0, 0) if self.mode == 0 => Ok(()),
            (1..=MAX_DAYS, 0) | (0, 1..=MAX_YEARS) if has_mode => Ok(()),
            _ => Err(Refusal::invalid(format!(
                "a default retention has a mode, and 1 to {MAX_DAYS} days or 1 to {MAX_YEARS} years"
            ))),
        }
    }

    /// The retention of a version that is made at this time. Any leap day is included.
    pub fn retention(&self, made_ms: u64) -> Option<Retention> {
        let years = u64::from(self.years);
        let days = u64::from(self.days) + years * 365 + years.div_ceil(4);
        let until_ms = made_ms.saturating_add(days * DAY_MS).min(LATEST_TIME_MS);
        (self.mode != 0).then_some(Retention { mode: self.mode, until_ms })
    }
}

fn locked(message: &str) -> Result<(), Refusal> {
    Err(Refusal::new(Reason::Locked, message))
}

impl ObjectLock {
    /// Checks a lock that a request gives.
    pub fn check(&self) -> Result<(), Refusal> {
        let Some(retention) = self.retention else { return Ok(()) };
        match LockMode::try_from(retention.mode) {
            Ok(_) if retention.until_ms <= LATEST_TIME_MS => Ok(()),
            _ => Err(Refusal::invalid(
                "a retention has a known mode, and ends before the year 10000",
            )),
        }
    }

    fn binding(&self, passed_ms: u64, bypass: bool) -> Option<Retention> {
        let yields = |it: &Retention| bypass && it.mode() == LockMode::Governance;
        self.retention.filter(|it| it.mode != 0 && passed_ms < it.until_ms && !yields(it))
    }

    /// Refuses the removal of its version, if it forbids that.
    pub fn check_removal(&self, passed_ms: u64, bypass: bool) -> Result<(), Refusal> {
        match self.binding(passed_ms, bypass).map(|retention| retention.mode()) {
            _ if self.legal_hold() => locked("the version is locked by a legal hold"),
            None => Ok(()),
            Some(LockMode::Governance) => {
                locked("the version is locked: its retention in governance mode has not ended")
            }
            Some(_) => {
                locked("the version is locked: its retention in compliance mode has not ended")
            }
        }
    }

    /// The lock with those parts replaced that `change` has. A retention may only grow longer.
    pub fn changed(self, change: Self, passed_ms: u64, bypass: bool) -> Result<Self, Refusal> {
        if let Some((old, new)) = self.binding(passed_ms, bypass).zip(change.retention)
            && (new.mode != old.mode || new.until_ms < old.until_ms)
        {
            locked(match old.mode() {
                LockMode::Governance => {
                    "a retention in governance mode can only be extended, unless it is bypassed"
                }
                _ => "a retention in compliance mode can only be extended",
            })?;
        }
        let retention = change.retention.or(self.retention).filter(|it| it.mode != 0);
        Ok(Self { retention, legal_hold: change.legal_hold.or(self.legal_hold) })
    }
}

#[cfg(test)]
mod tests {
    use LockMode::{Compliance, Governance, Unspecified};

    use super::*;

    fn until(mode: LockMode, until_ms: u64) -> ObjectLock {
        ObjectLock { retention: Some(Retention { mode: mode.into(), until_ms }), legal_hold: None }
    }

    #[test]
    fn only_governance_yields_to_a_bypass_and_a_hold_outlasts_any_retention() {
        let goes = |lock: ObjectLock| {
            [(9, false), (9, true), (10, false)]
                .map(|(now, bypass)| lock.check_removal(now, bypass).is_ok())
        };
        assert_eq!(goes(until(Governance, 10)), [false, true, true]);
        assert_eq!(goes(until(Compliance, 10)), [false, false, true]);
        assert_eq!(
            goes(ObjectLock { legal_hold: Some(true), ..until(Governance, 10) }),
            [false; 3]
        );
    }

    #[test]
    fn a_retention_in_force_only_grows() {
        let takes = |old, bypass| {
            [
                until(old, 11),
                until(old, 9),
                until(Unspecified, 11),
                until(Compliance, 10),
                until(Governance, 10),
            ]
            .map(|new| until(old, 10).changed(new, 5, bypass).is_ok())
        };
        assert_eq!(takes(Governance, false), [true, false, false, false, true]);
        assert_eq!(takes(Governance, true), [true; 5]);
        assert_eq!(takes(Compliance, true), [true, false, false, true, false]);
        let hold = ObjectLock { retention: None, legal_hold: Some(false) };
        assert_eq!(
            until(Compliance, 10).changed(hold, 5, true).unwrap().retention,
            until(Compliance, 10).retention
        );
    }
}
