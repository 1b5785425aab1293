//! How a stripe's bytes are cut into chunks.
//!
//! All stored chunks of a stripe have one length. A full stripe divides its data over the k data
//! chunks, adding fewer than k zero bytes. A shortened stripe keeps it in one.

use binom_code::{Code, Form, Labels};

use crate::limits::{MAX_CHUNK_BYTES, MAX_STRIPE_BYTES};
use crate::v1::{Refusal, Shape};

/// The data in a whole stripe.
pub fn stripe_bytes(code: &Code) -> usize {
    let fits = (MAX_STRIPE_BYTES / code.n()).min(MAX_CHUNK_BYTES);
    code.k() << fits.ilog2()
}

/// A [`Shape`] that has been checked against its code.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// The stripe's code.
    pub code: &'static Code,
    /// Which of its data chunks are stored.
    pub form: Form,
    /// The length of each stored chunk.
    pub chunk_bytes: usize,
}

impl Geometry {
    /// The labels that exist on nodes.
    pub fn stored(&self) -> Labels {
        self.code.stored(self.form)
    }

    /// The labels that hold the data, in its order.
    pub fn data(&self) -> &'static [usize] {
        match self.form {
            Form::Full => self.code.data(),
            Form::Short(index) => &self.code.data()[index..=index],
        }
    }
}

impl Shape {
    /// Checks the shape, which may have come from anywhere.
    pub fn geometry(&self) -> Result<Geometry, Refusal> {
        let code = Code::from_id(self.code).map_err(Refusal::invalid)?;
        let length = self.length as usize;
        let (form, chunk_bytes) = match self.short.map(|index| index as usize) {
            None => (Form::Full, length.div_ceil(code.k())),
            Some(index) if index < code.k() => (Form::Short(index), length),
            Some(index) => return Err(Refusal::invalid(format!("no data chunk {index}"))),
        };
        let geometry = Geometry { code, form, chunk_bytes };
        let total = chunk_bytes.saturating_mul(geometry.stored().len());
        if length == 0 || chunk_bytes > MAX_CHUNK_BYTES || total > MAX_STRIPE_BYTES {
            return Err(Refusal::invalid(format!("a stripe cannot hold {length} bytes")));
        }
        Ok(geometry)
    }
}

impl crate::v1::Span {
    /// The part of an object of `size` bytes that the span covers. It may be empty.
    pub fn within(&self, size: u64) -> std::ops::Range<u64> {
        let start =
            if self.from_end { size.saturating_sub(self.start) } else { self.start.min(size) };
        start..start.saturating_add(self.length).min(size)
    }
}
