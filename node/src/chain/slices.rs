//! The arithmetic of a chain: cutting chunks into slices, adding them, and checking the sums.

use std::ops::Range;

use binom_proto::checksum::{digest, seal};
use binom_proto::v1::{Reason, Refusal, Slice};
use bytes::Bytes;

use super::request::Chain;
use crate::store::{BLOCK_BYTES, Frame, checks};

/// Short enough that all hops work at once, and long enough that a message's own cost is small.
const SLICE_BYTES: usize = 32 * BLOCK_BYTES;

/// The bytes of the slice that begins at `offset`.
pub fn range(chain: &Chain, offset: usize) -> Range<usize> {
    offset..(offset + SLICE_BYTES).min(chain.chunk_length as usize)
}

/// One slice of the XOR of some chunks, and the XOR of their stored checks.
pub struct Partial {
    pub data: Bytes,
    checks: Vec<u32>,
}

fn seal_of(chain: &Chain, offset: usize, checks: &[u32]) -> u64 {
    let labels = chain.hops.iter().flat_map(|hop| &hop.addends).map(|addend| &addend.label);
    let bytes = Vec::from_iter(labels.chain(checks).flat_map(|number| number.to_be_bytes()));
    seal(chain.stripe.chunk(0), offset as u32, digest(&bytes))
}

impl Partial {
    /// A slice of one chunk.
    pub fn of(frame: &Frame, range: Range<usize>) -> Self {
        let checks = frame.stored_checks().skip(range.start / BLOCK_BYTES);
        let checks = checks.take(range.len().div_ceil(BLOCK_BYTES)).collect();
        Self { data: frame.payload.slice(range), checks }
    }

    /// Adds one of the same length.
    pub fn plus(mut self, other: Self) -> Self {
        let mut data = vec![0; self.data.len()];
        binom_code::xor(&mut data, &[&self.data, &other.data]);
        self.checks.iter_mut().zip(other.checks).for_each(|(check, more)| *check ^= more);
        Self { data: data.into(), ..self }
    }

    /// As the answer of the last hop of a chain.
    pub fn sealed(self, chain: &Chain, offset: usize) -> Slice {
        let seal = seal_of(chain, offset, &self.checks);
        Slice { data: self.data, checks: self.checks, seal, stalled: 0 }
    }

    /// Takes a slice only if it is intact, and is the one that was asked for.
    pub fn verify(chain: &Chain, offset: usize, slice: Slice) -> Result<Self, Refusal> {
        let sound = slice.data.len() == range(chain, offset).len()
            && slice.seal == seal_of(chain, offset, &slice.checks)
            && checks(&slice.data).eq(slice.checks.iter().copied());
        match sound {
            true => Ok(Self { data: slice.data, checks: slice.checks }),
            false => Err(Refusal::new(Reason::ChunkDamaged, "a slice of a sum arrived damaged")),
        }
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::ids::NodeId;
    use binom_proto::v1::{Addend, StripeId};

    use super::*;
    use crate::chain::Hop;

    const STRIPE: StripeId = StripeId { session: 1, blob: 2, index: 3 };
    const LENGTH: usize = SLICE_BYTES + BLOCK_BYTES + 7;

    fn request(labels: Range<u32>) -> Chain {
        let hop = |label| Hop {
            node: NodeId::new(1).unwrap(),
            address: String::new(),
            addends: vec![Addend { label, chains: 1 }],
        };
        let hops = labels.map(hop).collect();
        Chain { stripe: STRIPE, chunk_length: LENGTH as u32, hops, ticket: 0 }
    }

    fn frames(count: usize) -> Vec<Frame> {
        let bytes = || (0..LENGTH).map(|_| rand::random::<u8>()).collect();
        (0..count).map(|label| Frame::new(STRIPE.chunk(label), 1, bytes())).collect()
    }

    fn slice(frames: &[Frame], offset: usize) -> Slice {
        let request = request(0..frames.len() as u32);
        let parts = frames.iter().map(|frame| Partial::of(frame, range(&request, offset)));
        parts.reduce(Partial::plus).unwrap().sealed(&request, offset)
    }

    #[test]
    fn odd_and_even_sums_match_their_sources_stored_checksums() {
        for (count, offset) in (1..=4).flat_map(|count| [(count, 0), (count, SLICE_BYTES)]) {
            let (frames, request) = (frames(count), request(0..count as u32));
            let sum = Partial::verify(&request, offset, slice(&frames, offset)).unwrap();
            let byte = |at| frames.iter().fold(0, |sum, frame| sum ^ frame.payload[at]);
            assert_eq!(sum.data, Vec::from_iter(range(&request, offset).map(byte)));
        }
    }

    #[test]
    fn a_bit_that_flips_in_a_hops_memory_is_caught_although_the_hop_seals_it() {
        let mut frames = frames(3);
        let mut flipped = frames[1].payload.to_vec();
        flipped[5000] ^= 1;
        frames[1].payload = flipped.into();
        assert!(Partial::verify(&request(0..3), 0, slice(&frames, 0)).is_err());
    }

    #[test]
    fn an_intact_slice_of_another_sum_is_refused() {
        let (frames, asked) = (frames(3), request(0..3));
        let elsewhere = Chain { stripe: StripeId::default(), ..asked.clone() };
        let longer = Chain { chunk_length: 2 * SLICE_BYTES as u32, ..asked.clone() };
        assert!(Partial::verify(&asked, 0, slice(&frames[..2], 0)).is_err());
        assert!(Partial::verify(&elsewhere, 0, slice(&frames, 0)).is_err());
        assert!(Partial::verify(&longer, SLICE_BYTES, slice(&frames, 0)).is_err());
    }
}
