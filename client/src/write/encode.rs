//! From a stripe's data to its checksummed chunks.

use binom_code::{Code, Form};
use binom_proto::checksum::{digest, digest_of_zeros, stripe_digest};
use binom_proto::limits::{MAX_SMALL_BYTES, MAX_STRIPE_BYTES};
use binom_proto::segments::plain_length;
use binom_proto::v1::{Chunk, Shape, StripeId};
use binom_proto::{Geometry, stripe_bytes};
use bytes::Bytes;

use crate::Result;

/// Shortened stripes take turns at this many data labels, which spreads them over the nodes of
/// a placement group.
const SHORT_LABELS: usize = 16;

/// The input that fills a whole stripe.
pub fn input_bytes(code: &Code, is_sealed: bool) -> usize {
    match is_sealed {
        true => plain_length(stripe_bytes(code) as u64) as usize,
        false => stripe_bytes(code),
    }
}

pub struct Encoded {
    pub shape: Shape,
    pub geometry: Geometry,
    /// Each with its label.
    pub chunks: Vec<(usize, Chunk)>,
}

/// The digests of a binary code's parity chunks, from those of the data chunks.
///
/// Less that of zeros, the digest of an XOR is the XOR of the digests. So they are encoded as the
/// data is. A node compares what it gets with them, and so checks the encoder too.
fn parity_digests(code: &Code, of_data: &[u64], chunk_bytes: usize) -> Vec<u64> {
    let zeros = digest_of_zeros(chunk_bytes);
    let data = Vec::from_iter(of_data.iter().map(|digest| (digest ^ zeros).to_le_bytes()));
    let mut parity = vec![[0; 8]; code.parity().len()];
    code.encode(
        &Vec::from_iter(data.iter().map(|bytes| &bytes[..])),
        &mut Vec::from_iter(parity.iter_mut().map(|bytes| &mut bytes[..])),
    );
    parity.into_iter().map(|bytes| u64::from_le_bytes(bytes) ^ zeros).collect()
}

/// Encodes the first `length` bytes of `padded`, whose own length is a multiple of k.
pub fn stripe(code: &'static Code, id: StripeId, padded: Bytes, length: usize) -> Result<Encoded> {
    let small = id.index == 0 && length <= MAX_SMALL_BYTES.min(MAX_STRIPE_BYTES / code.n());
    // A repeated request to pack may choose other labels. That harms nothing, since all hold the same bytes.
    let short = small.then(|| rand::random_range(0..code.k().min(SHORT_LABELS)) as u32);
    let mut shape = Shape { code: code.id(), length: length as u32, short, digest: 0 };
    let geometry = shape.geometry()?;
    let mut pieces: Vec<(usize, Bytes, u64)> = Vec::new();
    if geometry.form == Form::Full {
        let mut parity = vec![0; code.parity().len() * geometry.chunk_bytes];
        let inputs: Vec<&[u8]> = padded.chunks(geometry.chunk_bytes).collect();
        code.encode(&inputs, &mut parity.chunks_mut(geometry.chunk_bytes).collect::<Vec<_>>());
        let mut digests = Vec::from_iter(inputs.iter().copied().map(digest));
        match code.is_binary() {
            true => digests.extend(parity_digests(code, &digests, geometry.chunk_bytes)),
            false => digests.extend(parity.chunks(geometry.chunk_bytes).map(digest)),
        }
        let mut digests = digests.into_iter();
        for (labels, mut bytes) in [(code.data(), padded), (code.parity(), parity.into())] {
            for (&label, digest) in labels.iter().zip(&mut digests) {
                pieces.push((label, bytes.split_to(geometry.chunk_bytes), digest));
            }
        }
    } else {
        let (data, data_digest) = (padded.slice(..length), digest(&padded[..length]));
        pieces.extend(geometry.stored().iter().map(|label| (label, data.clone(), data_digest)));
    }
    shape.digest = stripe_digest(pieces.iter().take(geometry.data().len()).map(|piece| piece.2));
    let chunks = (pieces.into_iter()).map(|(label, data, data_digest)| {
        (label, Chunk::sealed(id.chunk(label), code.id(), data, data_digest))
    });
    Ok(Encoded { shape, geometry, chunks: chunks.collect() })
}

#[cfg(test)]
mod tests {
    use binom_proto::checksum::seal;

    use super::*;

    #[test]
    fn every_chunk_is_sealed_with_the_digest_of_its_own_bytes() {
        for spec in ["3,2", "2,3", "5,2", "product:3,2", "orthogonal:8", "tensor:6"] {
            let code = Code::shared(spec.parse().unwrap()).unwrap();
            let data = Bytes::from_iter((0..code.k() * 20_011).map(|_| rand::random::<u8>()));
            let id = StripeId { session: 1, blob: 2, index: 3 };
            let chunks = stripe(code, id, data.clone(), data.len() - 1).unwrap().chunks;
            assert_eq!(chunks.len(), code.n());
            for (label, chunk) in chunks {
                assert_eq!(chunk.seal, seal(id.chunk(label), 0, digest(&chunk.data)), "{spec}");
            }
        }
    }
}
