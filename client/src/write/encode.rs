//! From a stripe's data to its checksummed chunks.

use binom_code::{Code, Form};
use binom_proto::checksum::{digest, stripe_digest};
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

/// Encodes the first `length` bytes of `padded`, whose own length is a multiple of k.
pub fn stripe(code: &'static Code, id: StripeId, padded: Bytes, length: usize) -> Result<Encoded> {
    let small = id.index == 0 && length <= MAX_SMALL_BYTES.min(MAX_STRIPE_BYTES / code.n());
    let short = small.then(|| rand::random_range(0..code.k().min(SHORT_LABELS)) as u32);
    let mut shape = Shape { code: code.id(), length: length as u32, short, digest: 0 };
    let geometry = shape.geometry()?;
    let mut pieces: Vec<(usize, Bytes, u64)> = Vec::new();
    if geometry.form == Form::Full {
        let mut parity = vec![0; code.parity().len() * geometry.chunk_bytes];
        let inputs: Vec<&[u8]> = padded.chunks(geometry.chunk_bytes).collect();
        code.encode(&inputs, &mut parity.chunks_mut(geometry.chunk_bytes).collect::<Vec<_>>());
        for (labels, mut bytes) in [(code.data(), padded), (code.parity(), parity.into())] {
            for &label in labels {
                let chunk = bytes.split_to(geometry.chunk_bytes);
                pieces.push((label, chunk.clone(), digest(&chunk)));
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
