//! Sealing the mirror, so that a discarded disk gives away no name and no access key.
//!
//! Everything is encrypted and authenticated with AES-256-GCM, under a random nonce and a key that
//! HKDF-SHA256 derives from the cluster token and the file's id. A block's body is compressed first,
//! and bound to its offset.

use binom_proto::checksum::digest;
use binom_proto::level::{self, Level};
use binom_proto::mirror::Block;
use binom_proto::v1::{Blocks, Place};
use bytes::{Buf, Bytes};
use prost::Message;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};

use crate::records::{Anchor, Tip};

const ANCHOR_MAGIC: [u8; 3] = *b"BNR";

/// The anchor takes the place of a file that has this id.
const ANCHOR_FILE: u64 = 0;

const NOTE: &[u8] = b"note";

/// Why an anchor cannot be used, as a clause about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum BadAnchor {
    #[error("is damaged")]
    Damaged,
    #[error("has format {0}, of a newer binom")]
    Newer(Level),
    #[error("was sealed under another token")]
    OtherToken,
    #[error("was not written by a coordinator: it is forged, or has been tampered with")]
    Forged,
}

/// What one token seals and opens.
#[derive(Clone, Debug)]
pub struct Key {
    secret: Prk,
    /// Tells which token was used, and nothing about it.
    pub fingerprint: u64,
}

impl Key {
    pub fn new(token: &[u8]) -> Self {
        let secret = Salt::new(HKDF_SHA256, b"binom catalog mirror").extract(token);
        let mut bytes = [0; 32];
        let derived = secret.expand(&[b"fingerprint"], HKDF_SHA256);
        derived.and_then(|derived| derived.fill(&mut bytes)).expect("that is SHA-256's length");
        Self { secret, fingerprint: (&bytes[..]).get_u64() }
    }

    fn cipher(&self, file: u64) -> LessSafeKey {
        let info = [&b"file"[..], &file.to_be_bytes()];
        let derived = self.secret.expand(&info, &AES_256_GCM).expect("a key is short enough");
        LessSafeKey::new(UnboundKey::from(derived))
    }

    fn seal(&self, file: u64, context: &[u8], mut bytes: Vec<u8>) -> Bytes {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let (once, context) = (Nonce::assume_unique_for_key(nonce), Aad::from(context));
        let sealed = self.cipher(file).seal_in_place_append_tag(once, context, &mut bytes);
        sealed.expect("a block is far shorter than the cipher's limit");
        [&nonce[..], &bytes].concat().into()
    }

    fn open(&self, file: u64, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        let (nonce, mut bytes) = (Nonce::assume_unique_for_key(*nonce), rest.to_vec());
        let length =
            self.cipher(file).open_in_place(nonce, Aad::from(context), &mut bytes).ok()?.len();
        bytes.truncate(length);
        Some(bytes)
    }

    /// The block for a place. Its note says how far the mirror reaches with it.
    pub fn seal_block(&self, at: Place, tip: &Tip, content: &[u8]) -> Blocks {
        let note = self.seal(at.file, NOTE, tip.encode_to_vec());
        let packed = lz4_flex::compress_prepend_size(content);
        Block { note, body: self.seal(at.file, &at.offset.to_be_bytes(), packed) }.encode(at)
    }

    pub fn open_note(&self, file: u64, note: &[u8]) -> Option<Tip> {
        Tip::decode(&self.open(file, NOTE, note)?[..]).ok()
    }

    /// The content of each block that begins before `end`, as far as they are genuine. They are
    /// taken off `blocks`.
    pub fn open_blocks(&self, blocks: &mut Blocks, end: u64) -> Vec<Bytes> {
        let next = || {
            let (at, mut rest) = (blocks.start(), blocks.clone());
            let block = rest.pop().filter(|_| at.offset < end)?;
            let packed = self.open(at.file, &at.offset.to_be_bytes(), &block.body)?;
            let content = lz4_flex::decompress_size_prepended(&packed).ok()?;
            *blocks = rest;
            Some(content.into())
        };
        std::iter::from_fn(next).collect()
    }

    pub fn seal_anchor(&self, anchor: &Anchor) -> Bytes {
        let head =
            [&ANCHOR_MAGIC[..], &[level::SECOND as u8], &self.fingerprint.to_be_bytes()].concat();
        let bytes = [&head[..], &self.seal(ANCHOR_FILE, &head, anchor.encode_to_vec())].concat();
        [&bytes[..], &digest(&bytes).to_be_bytes()].concat().into()
    }
}

/// An anchor, and the one of these keys that it was sealed under.
pub fn open_anchor<'a>(keys: &'a [Key], bytes: &[u8]) -> Result<(Anchor, &'a Key), BadAnchor> {
    let intact = bytes.split_last_chunk().filter(|(rest, sum)| digest(rest).to_be_bytes() == **sum);
    let parts = intact.and_then(|(rest, _)| rest.split_first_chunk::<12>());
    let (head, sealed) =
        parts.filter(|(head, _)| head.starts_with(&ANCHOR_MAGIC)).ok_or(BadAnchor::Damaged)?;
    if Level::from(head[3]) > level::NEWEST {
        return Err(BadAnchor::Newer(head[3].into()));
    }
    let key = keys.iter().find(|key| head.ends_with(&key.fingerprint.to_be_bytes()));
    let key = key.ok_or(BadAnchor::OtherToken)?;
    let opened = key.open(ANCHOR_FILE, head, sealed).ok_or(BadAnchor::Forged)?;
    Ok((Anchor::decode(&opened[..]).map_err(|_| BadAnchor::Forged)?, key))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_anchor_is_told_by_its_cause() {
        let keys = [Key::new(b"new"), Key::new(b"old")];
        let anchor = Anchor { verified_us: 7, ..Anchor::default() };
        let sealed = keys[1].seal_anchor(&anchor);
        assert_eq!(open_anchor(&keys, &sealed).unwrap().0, anchor);
        assert_eq!(open_anchor(&keys[..1], &sealed).unwrap_err(), BadAnchor::OtherToken);
        for index in 0..sealed.len() {
            let mut changed = sealed.to_vec();
            changed[index] ^= 4;
            assert_eq!(open_anchor(&keys, &changed).unwrap_err(), BadAnchor::Damaged);
            assert_eq!(open_anchor(&keys, &sealed[..index]).unwrap_err(), BadAnchor::Damaged);
            let (rest, sum) = changed.split_last_chunk_mut().unwrap();
            *sum = digest(rest).to_be_bytes();
            let cause = match index {
                0..3 => BadAnchor::Damaged,
                3 => BadAnchor::Newer(6),
                4..12 => BadAnchor::OtherToken,
                _ if index < rest.len() => BadAnchor::Forged,
                _ => continue,
            };
            assert_eq!(open_anchor(&keys, &changed).unwrap_err(), cause);
        }
    }

    #[test]
    fn a_block_opens_only_under_its_key_and_at_its_place() {
        let (key, at) = (Key::new(b"token"), Place { file: 1, offset: 2 });
        let sealed = key.seal_block(at, &Tip::default(), b"a secret");
        assert_eq!(key.open_blocks(&mut sealed.clone(), 3), [&b"a secret"[..]]);
        assert!(Key::new(b"other").open_blocks(&mut sealed.clone(), 3).is_empty());
        let block = sealed.clone().pop().unwrap();
        for moved in [Place { file: 2, ..at }, Place { offset: 0, ..at }] {
            assert!(key.open_blocks(&mut block.encode(moved), 3).is_empty());
        }
    }
}
