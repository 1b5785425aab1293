//! Encryption, object lock and lifecycle rules as JSON. Each has a `text` that says it in words.

use binom_client::{BucketRules, ObjectInfo};
use binom_proto::v1::{Age, BucketLock, Encryption, LifecycleRule, LockMode};
use serde_json::{Value, json};

use super::keeping::{DAY_SECONDS, EXPIRE, EXPIRE_OLD};

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn seconds(age: Age) -> u64 {
    u64::from(age.days) * DAY_SECONDS + u64::from(age.seconds)
}

pub(super) fn age(age: Age) -> String {
    let mut left = seconds(age);
    let part = |(length, unit): (u64, &str)| {
        let number = left / length;
        left %= length;
        (number > 0).then(|| count(number, unit))
    };
    let units = [(DAY_SECONDS, "day"), (3600, "hour"), (60, "minute"), (1, "second")];
    Vec::from_iter(units.into_iter().filter_map(part)).join(" ")
}

/// In RFC 3339, and never before the time itself.
fn moment(ms: u64) -> String {
    let time = i64::try_from(ms.div_ceil(1000)).ok();
    match time.and_then(|time| time::OffsetDateTime::from_unix_timestamp(time).ok()) {
        Some(at) => {
            format!("{}T{:02}:{:02}:{:02}Z", at.date(), at.hour(), at.minute(), at.second())
        }
        None => "9999-12-31T23:59:59Z".to_owned(),
    }
}

fn mode(mode: LockMode) -> String {
    mode.name().to_ascii_lowercase()
}

fn encryption(Encryption { key, customer_check }: &Encryption) -> Value {
    let (kind, text) = match &key[..] {
        _ if !customer_check.is_empty() => {
            ("customer", "under a key that its writer keeps (SSE-C)".to_owned())
        }
        "" => ("cluster", "under the cluster's key".to_owned()),
        name => ("named", format!("under the key {name:?}")),
    };
    json!({ "kind": kind, "key": Some(key).filter(|key| !key.is_empty()), "text": text })
}

fn retention(lock: BucketLock) -> Option<Value> {
    let period = match (lock.days, lock.years) {
        (0, 0) => return None,
        (days, 0) => count(days.into(), "day"),
        (_, years) => count(years.into(), "year"),
    };
    let mode = mode(lock.mode());
    let text = format!("{period} in {mode} mode");
    Some(json!({ "mode": mode, "days": lock.days, "years": lock.years, "text": text }))
}

fn rule_in_words(rule: &LifecycleRule) -> String {
    let filter = rule.filter.clone().unwrap_or_default();
    let mut scope = vec![match filter.prefix() {
        "" => "all keys".to_owned(),
        prefix => format!("keys that begin with {prefix:?}"),
    }];
    scope.extend(filter.tags.iter().map(|(name, value)| format!("tagged {name:?}={value:?}")));
    scope.extend(filter.larger_than.map(|size| format!("larger than {}", count(size, "byte"))));
    scope.extend(filter.smaller_than.map(|size| format!("smaller than {}", count(size, "byte"))));
    let kept = match rule.noncurrent_kept {
        0 => String::new(),
        kept => format!(", except the newest {kept}"),
    };
    let actions = [
        rule.expire_after.map(|it| format!("objects expire after {}", age(it))),
        rule.expire_on_ms.map(|ms| format!("objects expire from {} on", moment(ms))),
        rule.noncurrent_after.map(|it| format!("old versions go after {}{kept}", age(it))),
        rule.lone_markers().then(|| "lone delete markers go".to_owned()),
        rule.abort_after.map(|it| format!("unfinished uploads are aborted after {}", age(it))),
    ];
    let actions = Vec::from_iter(actions.into_iter().flatten());
    let actions = if actions.is_empty() { "nothing goes".to_owned() } else { actions.join("; ") };
    format!("{}{}: {actions}", if rule.enabled { "" } else { "(disabled) " }, scope.join(", "))
}

fn rule(rule: &LifecycleRule) -> Value {
    let filter = rule.filter.clone().unwrap_or_default();
    let age = |age: Option<Age>| age.map(|it| json!({ "days": it.days, "seconds": it.seconds }));
    json!({
        "id": rule.id,
        "enabled": rule.enabled,
        "prefix": filter.prefix(),
        "tags": filter.tags,
        "larger_than": filter.larger_than,
        "smaller_than": filter.smaller_than,
        "expire_after": age(rule.expire_after),
        "expire_on": rule.expire_on_ms.map(moment),
        "noncurrent_after": age(rule.noncurrent_after),
        "noncurrent_kept": rule.noncurrent_kept,
        "lone_markers": rule.lone_markers(),
        "abort_after": age(rule.abort_after),
        "text": rule_in_words(rule),
    })
}

/// Adds them to the description of a bucket.
pub(super) fn add_to(value: &mut Value, stored: &BucketRules) {
    let rules = &stored.rules.lifecycle;
    let own = |id: &str| rules.iter().find(|rule| rule.id == id && rule.enabled);
    value["encryption"] = stored.encryption.as_ref().map(encryption).into();
    value["cluster_encrypts"] = stored.encrypts_all.into();
    value["lock"] = stored.lock.is_some().into();
    value["retention"] = stored.lock.and_then(retention).into();
    value["lifecycle"] = rules.iter().map(rule).collect();
    value["expire_after_seconds"] = own(EXPIRE).and_then(|it| it.expire_after).map(seconds).into();
    value["expire_old_after_seconds"] =
        own(EXPIRE_OLD).and_then(|it| it.noncurrent_after).map(seconds).into();
}

/// Adds a version's `encryption`, `retention` and `legal_hold` to a JSON object.
pub fn add_protection(value: &mut Value, info: &ObjectInfo) {
    let retention = info.lock.retention.filter(|it| it.mode() != LockMode::Unspecified).map(|it| {
        let (mode, until) = (mode(it.mode()), moment(it.until_ms));
        json!({ "text": format!("until {until} in {mode} mode"), "mode": mode, "until": until })
    });
    value["encryption"] = info.encryption.as_ref().map(encryption).into();
    value["retention"] = retention.into();
    value["legal_hold"] = info.lock.legal_hold().into();
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::LifecycleFilter;

    use super::*;

    #[test]
    fn every_field_of_a_rule_is_said() {
        let filter = LifecycleFilter {
            prefix: Some("a\"\n".into()),
            tags: [("k".to_owned(), "v".to_owned())].into(),
            larger_than: Some(1),
            smaller_than: Some(9),
            bare: false,
        };
        let rule = LifecycleRule {
            id: "id".into(),
            enabled: false,
            filter: Some(filter),
            expire_after: Some(Age { days: 1, seconds: 7201 }),
            expire_on_ms: Some(86_400_000),
            lone_markers: Some(true),
            noncurrent_after: Some(Age::days(2)),
            noncurrent_kept: 3,
            abort_after: Some(Age::days(7)),
        };
        assert_eq!(
            rule_in_words(&rule),
            "(disabled) keys that begin with \"a\\\"\\n\", tagged \"k\"=\"v\", larger than 1 byte, smaller \
             than 9 bytes: objects expire after 1 day 2 hours 1 second; objects expire from \
             1970-01-02T00:00:00Z on; old versions go after 2 days, except the newest 3; lone delete \
             markers go; unfinished uploads are aborted after 7 days"
        );
    }
}
