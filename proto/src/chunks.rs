//! Chunk bytes in messages: sealing them, verifying an answer, and summing chunks.

use std::collections::BTreeMap;

use bytes::Bytes;
use tonic::Status;

use crate::Geometry;
use crate::checksum::{digest, seal};
use crate::v1::{Chunk, ChunkId, ReadReply, ReadRequest, Reason, Refusal};

impl Chunk {
    /// A chunk ready to be written, given the digest of its data.
    pub fn sealed(id: ChunkId, code: u32, data: Bytes, data_digest: u64) -> Self {
        Self { id: Some(id), code, data, seal: seal(id, 0, data_digest) }
    }
}

/// The bytes of an answer and their digest, if they are exactly those that were asked for. Of an
/// `unverified` read only the length is checked.
pub fn verify(request: &ReadRequest, reply: ReadReply) -> Result<(Bytes, u64), Status> {
    let id = request.id.unwrap_or_default();
    let data_digest = digest(&reply.data);
    if reply.data.len() != request.length as usize
        || (!request.unverified && reply.seal != seal(id, request.offset, data_digest))
    {
        let message = format!("the answer for chunk {id} is damaged or is another chunk");
        return Err(Refusal::new(Reason::ChunkDamaged, message).into());
    }
    Ok((reply.data, data_digest))
}

/// The target of a plan's step, if its sources are all in hand and equally long.
pub fn combine(
    Geometry { code, form, .. }: Geometry,
    step: &binom_code::Step,
    in_hand: &BTreeMap<usize, Bytes>,
) -> Option<Bytes> {
    let inputs: Vec<&Bytes> =
        step.sources.iter().map(|label| in_hand.get(&label)).collect::<Option<_>>()?;
    match code.factors(form, step) {
        Some(factors) => weighted_sum(&inputs, &factors),
        None => xor(&inputs),
    }
}

/// The sum of one or more buffers, each times its factor, if they are equally long and each has a
/// factor in GF(16).
pub fn weighted_sum(inputs: &[&Bytes], factors: &[u8]) -> Option<Bytes> {
    let length = inputs.first()?.len();
    let slices: Vec<&[u8]> = inputs.iter().map(|input| &input[..]).collect();
    let fits = slices.iter().all(|slice| slice.len() == length)
        && factors.len() == inputs.len()
        && factors.iter().all(|&factor| factor < 16);
    fits.then(|| {
        let mut sum = vec![0; length];
        binom_code::weighted_sum(&mut sum, &slices, factors);
        sum.into()
    })
}

/// The XOR of one or more buffers, if they are equally long.
pub fn xor(inputs: &[&Bytes]) -> Option<Bytes> {
    let first = *inputs.first()?;
    if inputs.len() == 1 {
        return Some(first.clone());
    }
    let slices: Vec<&[u8]> = inputs.iter().map(|input| &input[..]).collect();
    slices.iter().all(|slice| slice.len() == first.len()).then(|| {
        let mut sum = vec![0; first.len()];
        binom_code::xor(&mut sum, &slices);
        sum.into()
    })
}
