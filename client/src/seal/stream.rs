//! Sealing a blob: AES-256-GCM in the STREAM construction of Hoang, Reyhanitabar, Rogaway and Vizár.
//!
//! A segment's nonce is its number and whether it is the last, so segments cannot be moved, and a
//! blob cannot be cut short. The key is derived for one blob, so no nonce is used twice.

use std::collections::VecDeque;
use std::sync::Arc;

use binom_proto::segments::{PLAIN_BYTES, SEALED_BYTES, sealed_length};
use bytes::{Bytes, BytesMut};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Salt};

use super::Secret;

/// Segments that span buffers are gathered in pieces of this many segments, which is about a chunk.
const SEGMENTS_PER_PIECE: usize = 64;

/// A key for AES-256-GCM that serves one purpose.
pub(super) fn derive(secret: &Secret, salt: &[u8], purpose: &[u8]) -> LessSafeKey {
    let (extracted, info) = (Salt::new(HKDF_SHA256, salt).extract(secret), [purpose]);
    let expanded = extracted.expand(&info, &AES_256_GCM).expect("HKDF can give 32 bytes");
    LessSafeKey::new(UnboundKey::from(expanded))
}

fn nonce(segment: u64, last: bool) -> Nonce {
    let mut bytes = [0; 12];
    bytes[3..11].copy_from_slice(&segment.to_be_bytes());
    bytes[11] = last.into();
    Nonce::assume_unique_for_key(bytes)
}

#[derive(Clone)]
pub struct BlobKey(Arc<LessSafeKey>);

impl BlobKey {
    pub(super) fn derive(secret: &Secret, salt: &[u8]) -> Self {
        Self(Arc::new(derive(secret, salt, b"binom blob")))
    }

    /// Seals segments that are numbered from `first`. With `ends`, the blob ends with them. The
    /// result has `spare` bytes of room.
    pub fn seal(&self, plain: &[u8], first: u64, ends: bool, spare: usize) -> Vec<u8> {
        let length = sealed_length(plain.len() as u64) as usize;
        let mut sealed = Vec::with_capacity(length + spare);
        for (segment, number) in plain.chunks(PLAIN_BYTES).zip(first..) {
            let start = sealed.len();
            sealed.extend_from_slice(segment);
            let nonce = nonce(number, ends && start + SEALED_BYTES >= length);
            let tag = self.0.seal_in_place_separate_tag(nonce, Aad::empty(), &mut sealed[start..]);
            sealed.extend_from_slice(tag.expect("a segment is short enough for AES-GCM").as_ref());
        }
        sealed
    }

    /// The reverse, or `None` if a segment is not what was sealed at its place.
    pub fn open(&self, sealed: Vec<Bytes>, first: u64, ends: bool) -> Option<Vec<Bytes>> {
        let mut left: usize = sealed.iter().map(Bytes::len).sum();
        let (mut sealed, mut pieces, mut number) = (VecDeque::from(sealed), Vec::new(), first);
        while left > 0 {
            let mut piece = whole_segments(&mut sealed, left)?;
            let mut opened = 0;
            // Each segment moves down as it is opened, into the room that the tags before it took.
            for start in (0..piece.len()).step_by(SEALED_BYTES) {
                let end = piece.len().min(start + SEALED_BYTES);
                left -= end - start;
                let (nonce, within) = (nonce(number, ends && left == 0), &mut piece[opened..end]);
                opened +=
                    self.0.open_within(nonce, Aad::empty(), within, start - opened..).ok()?.len();
                number += 1;
            }
            piece.truncate(opened);
            pieces.push(piece.freeze());
        }
        Some(pieces)
    }
}

/// Takes the next segments out of buffers that have `left` bytes. A whole chunk usually needs no copy.
fn whole_segments(buffers: &mut VecDeque<Bytes>, left: usize) -> Option<BytesMut> {
    let is_aligned =
        |front: &mut Bytes| front.len() == left || front.len().is_multiple_of(SEALED_BYTES);
    if let Some(front) = buffers.pop_front_if(is_aligned) {
        return Some(front.into());
    }
    let length = left.min(SEGMENTS_PER_PIECE * SEALED_BYTES);
    let mut piece = BytesMut::with_capacity(length);
    while piece.len() < length {
        let front = buffers.front_mut()?;
        piece.extend_from_slice(&front.split_to(front.len().min(length - piece.len())));
        buffers.pop_front_if(|front| front.is_empty());
    }
    Some(piece)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(salt: u8) -> BlobKey {
        BlobKey::derive(&[1; 32], &[salt; 32])
    }

    #[test]
    fn any_length_opens_however_it_is_cut() {
        for length in [1, PLAIN_BYTES - 1, PLAIN_BYTES, PLAIN_BYTES + 1, 65 * PLAIN_BYTES] {
            let plain = Vec::from_iter((0..length).map(|at| (at % 251) as u8));
            let sealed = key(2).seal(&plain, 7, true, 0);
            for cut in [1000, SEALED_BYTES, 1 << 20] {
                let pieces = sealed.chunks(cut).map(Bytes::copy_from_slice).collect();
                assert_eq!(key(2).open(pieces, 7, true).unwrap().concat(), plain);
            }
        }
    }

    #[test]
    fn nothing_opens_that_was_altered_moved_cut_short_or_sealed_for_another_blob() {
        let sealed = key(2).seal(&[0; 2 * PLAIN_BYTES], 0, true, 0);
        let opens = |key: BlobKey, bytes: &[u8], first, ends| {
            key.open(vec![bytes.to_vec().into()], first, ends).is_some()
        };
        let (head, tail) = sealed.split_at(SEALED_BYTES);
        assert!(opens(key(2), head, 0, false) && opens(key(2), tail, 1, true));
        assert!(!opens(key(2), head, 0, true) && !opens(key(2), tail, 1, false));
        assert!(!opens(key(2), head, 1, false) && !opens(key(3), head, 0, false));
        assert!(!opens(key(2), &[&[head[0] ^ 1], &head[1..]].concat(), 0, false));
        assert!(!opens(key(2), &head[..5], 0, true));
    }

    /// The bytes are those of OpenSSL's HKDF and AES-GCM, given the parameters in `docs/formats.md`.
    #[test]
    fn the_format_is_the_documented_one() {
        assert_eq!(
            hex::encode(key(2).seal(b"binom", 258, true, 0)),
            "cf0ed323922a5600d4ef1c6ca8531348e0fef90143"
        );
    }
}
