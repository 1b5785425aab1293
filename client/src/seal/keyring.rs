//! Wrapping data keys under a master key. Nothing here does I/O.

use std::collections::BTreeSet;

use binom_platform::transport::MasterKey;
use binom_proto::limits::MAX_DATA_KEYS;
use binom_proto::v1::{DataKey, Keyring};
use ring::aead::{Aad, Nonce};

use super::{Secret, random, stream};
use crate::{Error, ErrorKind, Result};

const SALT_BYTES: usize = 32;
const PURPOSE: &[u8] = b"binom data key";

/// Each wrapping has a key of its own, so the nonce can be a constant.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn label(key: &DataKey) -> Aad<Vec<u8>> {
    Aad::from([&key.id.to_be_bytes(), key.name.as_bytes()].concat())
}

fn wrap(key: DataKey, secret: Secret, master: &MasterKey) -> Result<DataKey> {
    let (salt, mut sealed) = (random::<SALT_BYTES>()?, secret.to_vec());
    let sealing = stream::derive(&master.secret, &salt, PURPOSE).seal_in_place_append_tag(
        nonce(),
        label(&key),
        &mut sealed,
    );
    let key = DataKey {
        wrapped: [&salt[..], &sealed].concat().into(),
        master: master.fingerprint.clone(),
        ..key
    };
    // It may replace the only copy, so it is opened again first.
    match sealing.is_ok() && unwrap(&key, std::slice::from_ref(master))? == secret {
        true => Ok(key),
        false => Err(Error::new(ErrorKind::Other, "a data key cannot be wrapped")),
    }
}

fn open(key: &DataKey, master: &MasterKey) -> Option<Secret> {
    let (salt, sealed) = key.wrapped.split_at_checked(SALT_BYTES)?;
    let opening = stream::derive(&master.secret, salt, PURPOSE);
    (*opening.open_in_place(nonce(), label(key), &mut sealed.to_vec()).ok()?).try_into().ok()
}

fn no_master_key() -> Error {
    let message = "encryption needs the cluster's master key, and none was given: give --master-key-file, or set BINOM_MASTER_KEY_FILE";
    Error::new(ErrorKind::MasterKey, message)
}

fn opened<'a>(key: &DataKey, masters: &'a [MasterKey]) -> Result<(Secret, &'a MasterKey)> {
    let found = masters.iter().find_map(|master| Some((open(key, master)?, master)));
    found.ok_or_else(|| match masters {
        [] => no_master_key(),
        _ => {
            let given =
                Vec::from_iter(masters.iter().map(|master| &master.fingerprint[..])).join(", ");
            let message = format!(
                "the master key is wrong: the cluster's is {:?}, and this process has {given}",
                key.master
            );
            Error::new(ErrorKind::MasterKey, message)
        }
    })
}

pub fn unwrap(key: &DataKey, masters: &[MasterKey]) -> Result<Secret> {
    opened(key, masters).map(|(secret, _)| secret)
}

/// The key of this name that seals now.
pub fn current<'a>(keyring: &'a Keyring, name: &str) -> Option<&'a DataKey> {
    keyring.keys.iter().filter(|key| key.name == name).max_by_key(|key| key.added)
}

fn generate(name: &str, master: &MasterKey) -> Result<DataKey> {
    let id = u64::from_be_bytes(random()?).max(1);
    wrap(DataKey { id, name: name.to_owned(), ..DataKey::default() }, random()?, master)
}

/// A new key, under the master key that the others have. The first of all gets the last in the file.
pub fn addition(keyring: &Keyring, name: &str, masters: &[MasterKey]) -> Result<DataKey> {
    match keyring.keys.first() {
        Some(other) => generate(name, opened(other, masters)?.1),
        None => generate(name, masters.last().ok_or_else(no_master_key)?),
    }
}

/// Every key under the last master key in the file, and a successor for each name, so that an
/// earlier master key opens nothing that is put from now on. A full keyring gets no successors.
pub fn rotation(keyring: &Keyring, masters: &[MasterKey]) -> Result<Vec<DataKey>> {
    let (master, mut keys) = (masters.last().ok_or_else(no_master_key)?, Vec::new());
    let names = BTreeSet::from_iter(keyring.keys.iter().map(|key| &key.name));
    let has_room = keyring.keys.len() + names.len() <= MAX_DATA_KEYS;
    for key in &keyring.keys {
        keys.push(wrap(key.clone(), unwrap(key, masters)?, master)?);
        if has_room && current(keyring, &key.name) == Some(key) {
            keys.push(generate(&key.name, master)?);
        }
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rotation_keeps_every_secret_and_shuts_out_the_earlier_master_key() {
        let masters =
            MasterKey::parse_all(&format!("{}\n{}", "1".repeat(64), "2".repeat(64))).unwrap();
        let (old, new) = masters.split_at(1);
        let mut keyring = Keyring::default();
        keyring.keys.push(addition(&keyring, "", old).unwrap());
        keyring.keys.push(addition(&keyring, "named", &masters).unwrap());
        assert!(addition(&keyring, "other", new).is_err() && rotation(&keyring, new).is_err());
        let rotated = rotation(&keyring, &masters).unwrap();
        assert_eq!(Vec::from_iter(rotated.iter().map(|key| &key.name)), ["", "", "named", "named"]);
        for (before, after) in keyring.keys.iter().zip(rotated.chunks(2)) {
            assert_eq!(
                (before.id, unwrap(before, old).unwrap()),
                (after[0].id, unwrap(&after[0], new).unwrap())
            );
            assert!(after.iter().all(|key| unwrap(key, old).is_err()));
        }
        assert!(unwrap(&DataKey { name: "other".into(), ..rotated[0].clone() }, new).is_err());
    }
}
