//! Access keys for the S3 gateway.

use binom_proto::limits::{MAX_PAGE, check_bucket_name, check_name};
use binom_proto::v1::{AccessKey, Outcome, Reason, Refusal};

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
        &AccessKey { created_ms: edit.time_ms, ..key.clone() },
    )?;
    Ok(Outcome::default())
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
