//! Ranges of an object's bytes.

use std::ops::{Bound, Range, RangeBounds};

use binom_proto::v1::Span;

use crate::{Error, ErrorKind, Result};

/// A range of an object's bytes. Any Rust range of `u64` converts to it. The default is all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    /// `None` is the start of the object, which even an empty one has.
    start: Option<u64>,
    length: u64,
    from_end: bool,
}

impl Default for ByteRange {
    fn default() -> Self {
        (..).into()
    }
}

impl<R: RangeBounds<u64>> From<R> for ByteRange {
    fn from(range: R) -> Self {
        let start = match range.start_bound() {
            Bound::Included(&first) => Some(first),
            Bound::Excluded(&before) => Some(before.saturating_add(1)),
            Bound::Unbounded => None,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        Self { start, length: end.saturating_sub(start.unwrap_or(0)), from_end: false }
    }
}

impl ByteRange {
    /// The last `length` bytes, or all of a shorter object.
    pub fn last(length: u64) -> Self {
        Self { start: Some(length), length, from_end: true }
    }

    pub(super) fn span(self) -> Span {
        Span { start: self.start.unwrap_or(0), length: self.length, from_end: self.from_end }
    }

    pub(super) fn within(self, size: u64) -> Result<Range<u64>> {
        match self.start.filter(|&start| start >= size && !self.from_end) {
            None => Ok(self.span().within(size)),
            Some(start) => {
                let message =
                    format!("the range begins at byte {start}, but the object has only {size}");
                Err(Error::new(ErrorKind::InvalidRange, message))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_cut_at_the_end_and_refused_past_it() {
        assert_eq!(ByteRange::from(2..=5).within(8).unwrap(), 2..6);
        assert_eq!(ByteRange::from(7..=u64::MAX).within(8).unwrap(), 7..8);
        assert_eq!(ByteRange::last(3).within(8).unwrap(), 5..8);
        assert_eq!(ByteRange::last(30).within(8).unwrap(), 0..8);
        assert_eq!(ByteRange::default().within(0).unwrap(), 0..0);
        assert_eq!(ByteRange::from(8..).within(8).unwrap_err().kind(), ErrorKind::InvalidRange);
        assert_eq!(ByteRange::from(0..).within(0).unwrap_err().kind(), ErrorKind::InvalidRange);
    }
}
