//! The keyring, and the checks on what is committed as sealed.
//!
//! The catalog can open nothing: its data keys are wrapped under a master key that only clients
//! have. It keeps two things true. No data key is ever removed, and no blob is committed under one
//! that it lacks.

use binom_proto::limits::{MAX_DATA_KEYS, check_name};
use binom_proto::segments::{SALT_BYTES, SEALED_BYTES, plain_length, sealed_length};
use binom_proto::v1::{Bucket, DataKey, Encryption, Keyring, Outcome, Reason, Refusal, SetKeyring};
use itertools::Itertools;

use super::rows::Rows;
use super::tables::{DATA_KEYS, HEAD};
use super::{Edit, Result};
use crate::records::{Head, Part};

const MAX_FIELD_BYTES: usize = 128;
const MAX_DEFAULT_NAME_BYTES: usize = 2048;

pub fn keyring(rows: &dyn Rows) -> Result<Keyring> {
    let Head { keyring_revision: revision, encrypts_all, .. } = HEAD.require(rows, &())?;
    Ok(Keyring { keys: DATA_KEYS.values(rows)?, revision, encrypts_all })
}

pub(super) fn set_keyring(edit: &mut Edit, set: &SetKeyring) -> Result<Outcome> {
    if set.revision != edit.head.keyring_revision {
        return Err(
            Refusal::new(Reason::PreconditionFailed, "the keyring has changed meanwhile").into()
        );
    }
    for key in &set.keys {
        let known = DATA_KEYS.get(&edit.rows, &key.id)?;
        let fits =
            [key.wrapped.len(), key.master.len()].iter().all(|n| (1..=MAX_FIELD_BYTES).contains(n));
        if key.id == 0 || !fits || known.as_ref().is_some_and(|known| known.name != key.name) {
            return Err(Refusal::invalid("a data key is malformed").into());
        }
        if !key.name.is_empty() {
            check_name("key", &key.name)?;
        }
        let (added, created_ms) =
            known.map_or_else(|| (edit.new_id(), edit.time_ms), |it| (it.added, it.created_ms));
        DATA_KEYS.put(&mut edit.rows, &key.id, &DataKey { added, created_ms, ..key.clone() })?;
    }
    let all = DATA_KEYS.values(&edit.rows)?;
    if all.len() > MAX_DATA_KEYS {
        return Err(
            Refusal::invalid(format!("a cluster may have {MAX_DATA_KEYS} data keys")).into()
        );
    } else if !all.iter().map(|key| &key.master).all_equal() {
        return Err(Refusal::invalid("all data keys must be under one master key").into());
    }
    edit.head.encrypts_all = set.encrypts_all.unwrap_or(edit.head.encrypts_all);
    edit.head.keyring_revision = edit.new_id();
    Ok(Outcome::default())
}

/// As in S3, the key that a default names need not exist yet.
pub(super) fn check_default(default: &Encryption) -> Result<(), Refusal> {
    match default.customer_check.is_empty() && default.key.len() <= MAX_DEFAULT_NAME_BYTES {
        true => Ok(()),
        false => Err(Refusal::invalid("a default is the cluster's key, or the name of another")),
    }
}

/// Checks the encryption that a version or an upload is to have.
pub(super) fn check_encryption(encryption: &Encryption) -> Result<(), Refusal> {
    let (name, check) = (encryption.key.len(), encryption.customer_check.len());
    match name <= MAX_DEFAULT_NAME_BYTES && check <= MAX_FIELD_BYTES && name.min(check) == 0 {
        true => Ok(()),
        false => Err(Refusal::invalid("the encryption is malformed")),
    }
}

/// How a bucket encrypts what is put without any encryption.
pub fn default_of(head: &Head, bucket: &Bucket) -> Option<Encryption> {
    bucket.encryption.clone().or_else(|| head.encrypts_all.then(Encryption::default))
}

/// Refuses plain bytes, for this reason, if the bucket has a default.
pub(super) fn require_sealed(
    edit: &Edit,
    bucket: &Bucket,
    encryption: Option<&Encryption>,
    reason: Reason,
) -> Result<(), Refusal> {
    match encryption.is_none() && default_of(&edit.head, bucket).is_some() {
        true => Err(Refusal::new(
            reason,
            format!("bucket {:?} takes only encrypted objects", bucket.name),
        )),
        false => Ok(()),
    }
}

/// Checks that a part is sealed as its version or upload says, and can be opened again.
pub(super) fn check_part(
    rows: &dyn Rows,
    encryption: Option<&Encryption>,
    part: &Part,
) -> Result<()> {
    let agrees = match (encryption, &part.seal) {
        (Some(wanted), Some(seal)) if !wanted.customer_check.is_empty() => seal.key == 0,
        (Some(wanted), Some(seal)) => {
            DATA_KEYS.get(rows, &seal.key)?.is_some_and(|key| key.name == wanted.key)
        }
        (wanted, seal) => wanted.is_none() && seal.is_none(),
    };
    if !agrees {
        let message = "the bytes are not encrypted as their object is to be; a binom that knows no \
                       encryption cannot copy or add to an encrypted object";
        return Err(Refusal::new(Reason::OtherKey, message).into());
    }
    let blob = part.blob;
    let in_segments = sealed_length(plain_length(blob.length)) == blob.length
        && (blob.stripes <= 1 || (blob.stripe_bytes as usize).is_multiple_of(SEALED_BYTES));
    match &part.seal {
        Some(seal) if seal.salt.len() != SALT_BYTES || !in_segments => {
            Err(Refusal::invalid("the sealed blob is malformed").into())
        }
        _ => Ok(()),
    }
}
