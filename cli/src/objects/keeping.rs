//! The flags of `binom bucket set` for encryption, expiry and object lock.

use std::num::NonZeroU64;

use binom_gateway::rules::{Keeping, Retain};
use binom_proto::limits::{DAY_MS, check_name};
use binom_proto::v1::BucketLock;
use clap::{Args, ValueEnum};

use crate::values;

/// Any of them is a setting to `binom bucket set`.
#[derive(Args)]
#[group(skip)]
pub struct Flags {
    /// Encrypt new objects under the cluster's key. It needs the master key
    #[arg(long, group = "setting", conflicts_with_all = ["encrypt_key", "no_encrypt"])]
    encrypt: bool,
    /// Encrypt new objects under a key that `binom encryption create` has made
    #[arg(long, group = "setting", value_name = "NAME", value_parser = key_name)]
    #[arg(conflicts_with = "no_encrypt")]
    encrypt_key: Option<String>,
    /// Stop encrypting new objects, unless the whole cluster does
    #[arg(long, group = "setting")]
    no_encrypt: bool,
    /// Delete every object at this age, also those that exist. With versioning, it gets a delete marker
    #[arg(long, group = "setting", value_name = "TIME|never", value_parser = expiry)]
    expire_after: Option<Expiry>,
    /// Delete versions this long after they were replaced or deleted, and lone delete markers
    #[arg(long, group = "setting", value_name = "TIME|never", value_parser = expiry)]
    expire_old_after: Option<Expiry>,
    /// Turn on versioning and object lock. Neither can be turned off again
    #[arg(long, group = "setting")]
    lock: bool,
    /// Lock each new version for whole days or years, such as 30d or 7y. It needs object lock
    #[arg(long, group = "setting", value_name = "TIME|none", value_parser = period)]
    retain: Option<Retain>,
    /// The mode of that retention [default: governance]
    #[arg(long, value_name = "MODE", requires = "retain", ignore_case = true)]
    retain_mode: Option<Mode>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mode {
    /// A request with the right to bypass it can delete the version
    Governance,
    /// Nobody can delete the version before its time
    Compliance,
}

/// In seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Expiry(Option<NonZeroU64>);

fn key_name(text: &str) -> Result<String, String> {
    check_name("key", text).map(|()| text.to_owned()).map_err(|refusal| refusal.message)
}

fn is_off(text: &str) -> bool {
    ["never", "none"].iter().any(|word| text.eq_ignore_ascii_case(word))
}

/// Part of a second is rounded up, so that nothing goes early.
fn expiry(text: &str) -> Result<Expiry, String> {
    if is_off(text) {
        return Ok(Expiry(None));
    }
    let time = values::duration(text).map_err(|forms| forms + ", or never")?;
    match NonZeroU64::new(time.as_secs().saturating_add((time.subsec_nanos() > 0).into())) {
        None => Err("0 is ambiguous: write never, or a time of at least 1s".into()),
        seconds => Ok(Expiry(seconds)),
    }
}

fn period(text: &str) -> Result<Retain, String> {
    const FORMS: &str = "give whole days or whole years, such as 30d or 7y, or none";
    if is_off(text) {
        return Ok(Retain::default());
    }
    let lower = text.trim().to_lowercase();
    let years = ["years", "year", "yrs", "yr", "y"]
        .iter()
        .find_map(|unit| lower.strip_suffix(unit)?.trim().parse().ok());
    let days = || {
        let (nanos, day) =
            (values::duration(text).ok()?.as_nanos(), u128::from(DAY_MS) * 1_000_000);
        u32::try_from(nanos / day).ok().filter(|_| nanos % day == 0)
    };
    let retain = match years {
        Some(years) => Retain { years, ..Retain::default() },
        None => Retain { days: days().ok_or(FORMS)?, ..Retain::default() },
    };
    if retain == Retain::default() {
        return Err(FORMS.into());
    }
    BucketLock::from(retain).check().map(|()| retain).map_err(|refusal| refusal.message)
}

impl From<Flags> for Keeping {
    fn from(flags: Flags) -> Self {
        let key = flags.encrypt_key.or(flags.encrypt.then(String::new));
        let compliance = flags.retain_mode == Some(Mode::Compliance);
        Self {
            encryption: (key.is_some() || flags.no_encrypt).then_some(key),
            expire_after: flags.expire_after.map(|Expiry(seconds)| seconds),
            expire_old_after: flags.expire_old_after.map(|Expiry(seconds)| seconds),
            lock: flags.lock,
            retain: flags.retain.map(|retain| Retain { compliance, ..retain }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retention_is_whole_days_or_whole_years() {
        for (text, days, years) in [
            ("30d", 30, 0),
            ("1 Day", 1, 0),
            ("48h", 2, 0),
            ("2w", 14, 0),
            ("4 Years", 0, 4),
            ("None", 0, 0),
        ] {
            assert_eq!(period(text), Ok(Retain { compliance: false, days, years }), "{text}");
        }
        for bad in ["", "30", "0d", "0y", "36h", "1y1d", "1month", "101y", "36501d", "-1y", "1d1ms"]
        {
            assert!(period(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_expiry_is_never_zero_and_never_rounded_down() {
        assert_eq!(expiry("1500ms"), Ok(Expiry(NonZeroU64::new(2))));
        assert_eq!(expiry("Never"), Ok(Expiry(None)));
        assert!(["0", "0d", "30", "1M", ""].iter().all(|bad| expiry(bad).is_err()));
    }
}
