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

/// A stripe's data, which is short only at the end.
pub struct Data {
    /// Padded to a multiple of k.
    pub padded: Bytes,
    pub length: usize,
    /// No byte follows. For a whole stripe that is known only if the blob is sealed.
    pub ends: bool,
}

/// Cuts an input into stripes.
pub struct Cutter {
    /// The input that fills a stripe.
    stripe_bytes: usize,
    k: usize,
    budget: Budget,
    /// How many times its length a buffer counts, for what the input itself holds.
    weight: usize,
    /// The input may yet prove short, as most do.
    may_be_short: bool,
    /// The last segment of a sealed blob is marked, so one byte more is read.
    looks_ahead: bool,
    ahead: Option<u8>,
}

fn unreadable(error: std::io::Error) -> Error {
    Error::caused(ErrorKind::Input, "cannot read the input", error)
}

impl Cutter {
    pub fn new(code: &Code, budget: Budget, is_sealed: bool) -> Self {
        let (stripe_bytes, k) = (encode::input_bytes(code, is_sealed), code.k());
        Self {
            stripe_bytes,
            k,
            budget,
            weight: 1,
            may_be_short: true,
            looks_ahead: is_sealed,
            ahead: None,
        }
    }

    /// For an input of `size` bytes that is read back from the nodes, a stripe at a time.
    pub fn reading_back(self, size: u64) -> Self {
        Self { weight: 2, may_be_short: size <= SMALL_BYTES as u64, ..self }
    }

    pub async fn next(&mut self, input: &mut (impl AsyncRead + Unpin)) -> Result<Data> {
        let (stripe_bytes, first) = (self.stripe_bytes, std::mem::take(&mut self.may_be_short));
        let Buffer { mut data, mut leases } = Buffer::default();
        while data.len() < stripe_bytes {
            if data.len() == data.capacity() {
                let capacity = if first { (16 * data.len()).max(8 << 10) } else { stripe_bytes };
                let (capacity, purpose) = match capacity {
                    _ if capacity >= stripe_bytes => (stripe_bytes, Use::Receiving),
                    ..=SMALL_BYTES => (capacity, Use::Small),
                    _ => (capacity, Use::Starting),
                };
                leases.push(
                    lease(&self.budget, purpose, self.weight * (capacity - data.len())).await?,
                );
                data.reserve_exact(capacity - data.len());
            }
            data.extend(self.ahead.take());
            let room = stripe_bytes - data.len();
            if input.read_buf(&mut (&mut data).limit(room)).await.map_err(unreadable)? == 0 {
                break;
            }
        }
        let length = data.len();
        if self.looks_ahead && length == stripe_bytes {
            let mut byte = [0];
            self.ahead = (input.read(&mut byte).await.map_err(unreadable)? == 1).then_some(byte[0]);
        }
        let ends = length < stripe_bytes || (self.looks_ahead && self.ahead.is_none());
        data.resize(length.next_multiple_of(self.k), 0);
        Ok(Data { padded: Bytes::from_owner(Buffer { data, leases }), length, ends })
    }
}
