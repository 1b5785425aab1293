//! The blocks that the files of the catalog's mirror consist of.
//!
//! A block is the length of its rest (4), a checksum (8), the length of its note (2), the note and
//! the body. The checksum covers the block's place too. Only a coordinator can read note and body.

use bytes::{Buf, BufMut, Bytes};

use crate::checksum::digest;
use crate::limits::MAX_STRIPE_BYTES;
use crate::v1::{Blocks, Holding, Place};

/// One block.
#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    /// A few bytes that a node reports for the last block of each file.
    pub note: Bytes,
    /// The rest.
    pub body: Bytes,
}

fn checksum(at: Place, rest: &[u8]) -> u64 {
    digest([at.file, at.offset, digest(rest)].map(u64::to_be_bytes).as_flattened())
}

impl Block {
    /// What [`Self::length`] needs to see.
    pub const HEAD_BYTES: usize = 12;

    /// The stored length of the block that begins so, if that could be one.
    pub fn length(mut head: &[u8]) -> Option<usize> {
        let rest = head.try_get_u32().ok()? as usize;
        (rest <= MAX_STRIPE_BYTES).then_some(Self::HEAD_BYTES + rest)
    }

    /// As it is stored at a place.
    pub fn encode(&self, at: Place) -> Blocks {
        let rest = [&(self.note.len() as u16).to_be_bytes()[..], &self.note, &self.body].concat();
        let mut bytes = Vec::with_capacity(Self::HEAD_BYTES + rest.len());
        bytes.put_u32(rest.len() as u32);
        bytes.put_u64(checksum(at, &rest));
        bytes.put_slice(&rest);
        Blocks { at: Some(at), bytes: bytes.into() }
    }
}

impl Blocks {
    /// Where they begin.
    pub fn start(&self) -> Place {
        self.at.unwrap_or_default()
    }

    /// Where they end.
    pub fn end(&self) -> Place {
        let at = self.start();
        Place { offset: at.offset.saturating_add(self.bytes.len() as u64), ..at }
    }

    /// Takes the first block off, if it is whole and intact.
    pub fn pop(&mut self) -> Option<Block> {
        let length = Block::length(&self.bytes).filter(|&length| length <= self.bytes.len())?;
        let (at, mut rest) = (self.start(), self.bytes.slice(4..length));
        if rest.get_u64() != checksum(at, &rest) {
            return None;
        }
        let note = usize::from(rest.try_get_u16().ok()?);
        let block = Block { note: (note <= rest.len()).then(|| rest.split_to(note))?, body: rest };
        self.at = Some(Place { offset: at.offset.checked_add(length as u64)?, ..at });
        self.bytes.advance(length);
        Some(block)
    }
}

impl Holding {
    /// How much of a file is held.
    pub fn length(&self, file: u64) -> u64 {
        self.files.get(&file).map_or(0, |held| held.length)
    }

    /// Whether each of these files is held up to its place.
    pub fn covers(&self, files: &[Place]) -> bool {
        files.iter().all(|end| self.length(end.file) >= end.offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_taken_only_whole_intact_and_at_its_own_place() {
        let (at, block) =
            (Place { file: 7, offset: 40 }, Block { note: "note".into(), body: "body".into() });
        let stored = block.encode(at);
        let mut taken = stored.clone();
        assert_eq!((taken.pop(), taken.start()), (Some(block), stored.end()));
        for at in [Place { file: 8, ..at }, Place { offset: 41, ..at }] {
            assert_eq!(Blocks { at: Some(at), ..stored.clone() }.pop(), None);
        }
        for index in 0..stored.bytes.len() {
            let mut flipped = stored.bytes.to_vec();
            flipped[index] ^= 1;
            for bytes in [flipped.into(), stored.bytes.slice(..index)] {
                assert_eq!(Blocks { bytes, ..stored }.pop(), None);
            }
        }
    }
}
