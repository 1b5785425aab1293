//! Reading a range of a sealed stripe: the segments that hold it are fetched, opened and trimmed.

use std::ops::Range;
use std::sync::Arc;

use binom_proto::segments::{PLAIN_BYTES, SEALED_BYTES};
use binom_proto::v1::SealedStripe;
use bytes::Bytes;

use super::map::Stripe;
use super::{Opened, read_stripe};
use crate::task::compute;
use crate::{Error, ErrorKind, Result};

/// `None` as for [`read_stripe`].
pub async fn read(
    opened: &Opened,
    stripe: Arc<Stripe>,
    sealed: SealedStripe,
    range: Range<u64>,
) -> Result<Option<Vec<Bytes>>> {
    let seal = sealed.seal.unwrap_or_default();
    let key = opened.client.blob_key(&seal, opened.options.customer_key.as_ref()).await?;
    let (offset, length) = (stripe.offset, stripe.length);
    let [start, end] = [range.start, range.end].map(|at| (at - offset) as usize);
    let first = start / PLAIN_BYTES;
    let stored = first * SEALED_BYTES..length.min(end.div_ceil(PLAIN_BYTES) * SEALED_BYTES);
    let (number, ends) =
        (sealed.segment.saturating_add(first as u64), sealed.last && stored.end == length);
    let within = offset + stored.start as u64..offset + stored.end as u64;
    let Some(pieces) = read_stripe(opened, stripe, within).await? else { return Ok(None) };
    let Some(plain) = compute(stored.len(), move || key.open(pieces, number, ends)).await else {
        let message = format!(
            "cannot read {:?} at byte {}: it is not what was encrypted",
            opened.name, range.start
        );
        return Err(Error::new(ErrorKind::Unreadable, message));
    };
    Ok(Some(trim(plain, start % PLAIN_BYTES, end - start)))
}

/// The `length` bytes that follow the first `skip`, which are all in the first piece.
fn trim(pieces: Vec<Bytes>, mut skip: usize, mut length: usize) -> Vec<Bytes> {
    let cut = |piece: Bytes| {
        let start = std::mem::take(&mut skip);
        let piece = piece.slice(start..piece.len().min(start + length));
        length -= piece.len();
        piece
    };
    pieces.into_iter().map(cut).collect()
}
