//! MD5 of several streams at once.
//!
//! S3's ETag is an MD5, which is the largest cost of a large put. Each of its steps needs the result
//! of the one before, so one stream leaves most of a core's arithmetic units idle. The steps of
//! other streams fit into those gaps: a core hashes three in little more than the time of one.
//!
//! The `md-5` crate takes one stream at a time, and is what this one is tested against.
//!
//! This crate is part of `binom-client` and has no stable Rust interface.

mod rounds;

use rounds::{Block, INITIAL, State, compress};

/// The most streams that are hashed side by side. The states of more do not fit into registers.
pub const LANES: usize = 3;

const BLOCK_BYTES: usize = size_of::<Block>();

/// The hash of a stream so far.
#[derive(Clone)]
pub struct Md5 {
    state: State,
    length: u64,
    /// Begins with the bytes after the last whole block.
    rest: Block,
}

impl Default for Md5 {
    fn default() -> Self {
        Self { state: INITIAL, length: 0, rest: [0; _] }
    }
}

impl Md5 {
    fn rest_bytes(&self) -> usize {
        (self.length % BLOCK_BYTES as u64) as usize
    }

    /// Takes bytes until the next block would begin, and returns the others.
    fn complete_block<'a>(&mut self, data: &'a [u8]) -> &'a [u8] {
        let kept = self.rest_bytes();
        let (taken, others) = data.split_at(((BLOCK_BYTES - kept) % BLOCK_BYTES).min(data.len()));
        self.rest[kept..kept + taken.len()].copy_from_slice(taken);
        self.length += taken.len() as u64;
        if kept + taken.len() == BLOCK_BYTES {
            compress(std::array::from_mut(&mut self.state), [&[self.rest]], 1);
        }
        others
    }

    /// Adds bytes.
    pub fn update(&mut self, data: &[u8]) {
        let data = self.complete_block(data);
        if !data.is_empty() {
            let (blocks, rest) = data.as_chunks();
            compress(std::array::from_mut(&mut self.state), [blocks], blocks.len());
            self.rest[..rest.len()].copy_from_slice(rest);
            self.length += data.len() as u64;
        }
    }

    /// The hash of all that was added.
    pub fn finish(mut self) -> [u8; 16] {
        let bits = self.length.wrapping_mul(8).to_le_bytes();
        self.update(&[0x80]);
        let zeros = (2 * BLOCK_BYTES - bits.len() - self.rest_bytes()) % BLOCK_BYTES;
        self.update(&[0; BLOCK_BYTES][..zeros]);
        self.update(&bits);
        std::array::from_fn(|at| self.state[at / 4].to_le_bytes()[at % 4])
    }
}

/// Adds bytes to each of several streams. That is quickest if they get equally many.
pub fn update_all(streams: &mut [(&mut Md5, &[u8])]) {
    for lanes in streams.chunks_mut(LANES) {
        match lanes {
            [one, two] => update_together([one, two]),
            [one, two, three] => update_together([one, two, three]),
            _ => lanes.iter_mut().for_each(|(md5, data)| md5.update(data)),
        }
    }
}

fn update_together<const STREAMS: usize>(streams: [&mut (&mut Md5, &[u8]); STREAMS]) {
    let streams = streams.map(|(md5, data)| (md5.complete_block(data), md5));
    let blocks = streams.each_ref().map(|(data, _)| data.as_chunks().0);
    let count = blocks.iter().map(|blocks| blocks.len()).min().unwrap_or(0);
    let mut states = streams.each_ref().map(|(_, md5)| md5.state);
    compress(&mut states, blocks, count);
    for ((data, md5), state) in streams.into_iter().zip(states) {
        (md5.state, md5.length) = (state, md5.length + (count * BLOCK_BYTES) as u64);
        md5.update(&data[count * BLOCK_BYTES..]);
    }
}

#[cfg(test)]
mod tests {
    use md5::Digest;
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_length_is_padded_as_the_standard_has_it() {
        for data in (0..200).map(|length| vec![7; length]) {
            let mut md5 = Md5::default();
            md5.update(&data);
            assert_eq!(md5.finish(), md5::Md5::digest(&data)[..]);
        }
    }

    proptest! {
        #[test]
        fn streams_get_their_own_hashes_however_they_are_cut_and_grouped(
            streams in vec(vec(vec(any::<u8>(), 0..400), 3), 1..8),
        ) {
            let mut hashes = vec![Md5::default(); streams.len()];
            for turn in 0..3 {
                let pieces = streams.iter().map(|pieces| &pieces[turn][..]);
                update_all(&mut Vec::from_iter(hashes.iter_mut().zip(pieces)));
            }
            for (md5, pieces) in hashes.into_iter().zip(streams) {
                prop_assert_eq!(&md5.finish(), &md5::Md5::digest(pieces.concat())[..]);
            }
        }
    }
}
