//! Reading a put's input a stripe at a time, into memory that counts towards a budget.

use binom_code::Code;
use binom_platform::budget::{Budget, Exhausted, Lease, SMALL_BYTES, Use};
use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::encode;
use crate::{Error, ErrorKind, Result};

pub async fn lease(budget: &Budget, purpose: Use, bytes: usize) -> Result<Lease> {
    let refused = |cause| Error::caused(ErrorKind::Unavailable, Exhausted, cause);
    budget.take(purpose, bytes).await.map_err(refused)
}

/// A stripe's data, which counts towards a budget until its last chunk is dropped.
#[derive(Default)]
struct Buffer {
    data: Vec<u8>,
    leases: Vec<Lease>,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Reads a stripe's data, which is short only at the end. Returns it padded to a multiple of k,
/// and its length.
pub async fn read_stripe(
    input: &mut (impl AsyncRead + Unpin),
    code: &Code,
    budget: &Budget,
    first: bool,
) -> Result<(Bytes, usize)> {
    let stripe_bytes = encode::stripe_bytes(code);
    let Buffer { mut data, mut leases } = Buffer::default();
    while data.len() < stripe_bytes {
        if data.len() == data.capacity() {
            // Most objects are small, and need not be given a whole stripe's memory.
            let capacity = if first { (16 * data.len()).max(8 << 10) } else { stripe_bytes };
            let (capacity, purpose) = match capacity {
                _ if capacity >= stripe_bytes => (stripe_bytes, Use::Receiving),
                ..=SMALL_BYTES => (capacity, Use::Small),
                _ => (capacity, Use::Starting),
            };
            leases.push(lease(budget, purpose, capacity - data.len()).await?);
            data.reserve_exact(capacity - data.len());
        }
        let room = stripe_bytes - data.len();
        let read = input.read_buf(&mut (&mut data).limit(room)).await;
        if read.map_err(|error| Error::caused(ErrorKind::Input, "cannot read the input", error))?
            == 0
        {
            break;
        }
    }
    let length = data.len();
    data.resize(length.next_multiple_of(code.k()), 0);
    Ok((Bytes::from_owner(Buffer { data, leases }), length))
}

/// The same from pieces that are read already.
pub fn join(pieces: &[Bytes], code: &Code, lease: Lease) -> (Bytes, usize) {
    let length: usize = pieces.iter().map(Bytes::len).sum();
    let mut data = Vec::with_capacity(length.next_multiple_of(code.k()));
    pieces.iter().for_each(|piece| data.extend_from_slice(piece));
    data.resize(length.next_multiple_of(code.k()), 0);
    (Bytes::from_owner(Buffer { data, leases: vec![lease] }), length)
}
