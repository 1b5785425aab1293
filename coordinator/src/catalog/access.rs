//! Access keys for the S3 gateway.

use binom_proto::limits::{
    LATEST_TIME_MS, MAX_PAGE, check_bucket_name, check_count, check_credential, check_name,
};
use binom_proto::rules::MAX_POLICY_BYTES;
use binom_proto::v1::{AccessKey, NamesRequest, Outcome, Reason, Refusal};
use itertools::Itertools;

use super::rows::Rows;
use super::tables::ACCESS_KEYS;
use super::{Edit, Result};

pub fn create(edit: &mut Edit, key: &AccessKey) -> Result<Outcome> {
    check_name("key id", &key.id)?;
    check_name("key", &key.name)?;
    let mut buckets = key.read.iter().chain(&key.write).filter(|name| *name != "*");
    buckets.try_for_each(|name| check_bucket_name(name))?;
    let sane =
        (16..=128).contains(&key.secret.len()) && key.read.len() + key.write.len() <= MAX_PAGE;
    if !sane || ACCESS_KEYS.get(&edit.rows, &key.id)?.is_some() {
        return Err(
            Refusal::invalid("the key exists, or its secret or rights are out of bounds").into()
        );
    }
    ACCESS_KEYS.put(
        &mut edit.rows,
        &key.id,
        &AccessKey {
            created_ms: edit.time_ms,
            expires_ms: None,
            policy: String::new(),
            ..key.clone()
        },
    )?;
    Ok(Outcome::default())
}

/// Adds a key that may expire or have a policy, and whose id and secret another store may have issued.
pub fn add(edit: &mut Edit, key: &AccessKey) -> Result<Outcome> {
    check_credential(&key.id, &key.secret)?;
    check_name("key", &key.name)?;
    check_count(key.read.len() + key.write.len(), MAX_PAGE)?;
    let mut buckets = key.read.iter().chain(&key.write).filter(|name| *name != "*");
    buckets.try_for_each(|name| check_bucket_name(name))?;
    if key.policy.len() > MAX_POLICY_BYTES {
        return Err(Refusal::invalid(format!("a policy may have {MAX_POLICY_BYTES} bytes")).into());
    }
    // A gateway of the first release would honour the rights, and know nothing of the policy.
    if !key.policy.is_empty() && key.read.len() + key.write.len() > 0 {
        return Err(Refusal::invalid("a key has rights to buckets or a policy, not both").into());
    }
    if key.expires_ms > Some(LATEST_TIME_MS) {
        return Err(Refusal::invalid("a key must expire before the year 10000, or never").into());
    }
    if ACCESS_KEYS.get(&edit.rows, &key.id)?.is_some() {
        let message = format!("the access key {:?} exists; revoke it to replace it", key.id);
        return Err(Refusal::invalid(message).into());
    }
    let key = AccessKey { created_ms: edit.time_ms, ..key.clone() };
    ACCESS_KEYS.put(&mut edit.rows, &key.id, &key)?;
    Ok(Outcome::default())
}

/// A page of keys. A gateway of the first release would take an expired key for a good one, so
/// those are left out unless the caller asks for them. So are policies, which it has no use for.
pub fn list(rows: &dyn Rows, request: &NamesRequest, now_ms: u64) -> Result<Vec<AccessKey>> {
    let all =
        ACCESS_KEYS.between(rows, ACCESS_KEYS.at(&request.from), ACCESS_KEYS.at(&()).past())?;
    let shown =
        |key: &AccessKey| request.with_expired || key.expires_ms.is_none_or(|end| now_ms < end);
    let limit = (request.limit as usize).min(MAX_PAGE);
    let known = |key| match request.with_expired {
        true => key,
        false => AccessKey { policy: String::new(), ..key },
    };
    all.map_ok(|(_, key)| known(key)).filter_ok(shown).take(limit).collect()
}

pub fn revoke(edit: &mut Edit, id: &String) -> Result<Outcome> {
    if ACCESS_KEYS.get(&edit.rows, id)?.is_none() {
        return Err(
            Refusal::new(Reason::NoSuchAccessKey, format!("no such access key: {id:?}")).into()
        );
    }
    ACCESS_KEYS.remove(&mut edit.rows, id)?;
    Ok(Outcome::default())
}
