//! Cutting a range of a stripe into pieces that can each be rebuilt alone.
//!
//! There are at most three: the end of one chunk, some whole chunks, and the start of another.
//! Within a piece, every chunk is wanted over the same bytes. So to rebuild a piece takes just
//! those bytes of each chunk in a group.

use std::ops::Range;

/// Some of a stripe's data chunks, and one range within them.
#[derive(Clone, Debug, PartialEq)]
pub struct Piece {
    /// Positions among the data chunks.
    pub chunks: Range<usize>,
    pub bytes: Range<usize>,
}

/// Cuts a range of a stripe's data. The zeros that fill the last chunk are read with a whole stripe.
pub fn cut(range: Range<usize>, length: usize, chunk_bytes: usize, chunks: usize) -> Vec<Piece> {
    if range == (0..length) {
        return vec![Piece { chunks: 0..chunks, bytes: 0..chunk_bytes }];
    }
    let (mut pieces, mut at) = (Vec::new(), range.start);
    while at < range.end {
        let (chunk, offset, left) = (at / chunk_bytes, at % chunk_bytes, range.end - at);
        let count = if offset == 0 { (left / chunk_bytes).max(1) } else { 1 };
        let bytes = offset..chunk_bytes.min(offset + left);
        at += count * bytes.len();
        pieces.push(Piece { chunks: chunk..chunk + count, bytes });
    }
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_covered_exactly_by_at_most_three_pieces() {
        let (length, chunk_bytes) = (22, 4);
        for range in (0..length).flat_map(|start| (start + 1..=length).map(move |end| start..end)) {
            let pieces = cut(range.clone(), length, chunk_bytes, 6);
            let bytes = |p: &Piece| {
                let bytes = p.bytes.clone();
                p.chunks
                    .clone()
                    .flat_map(move |chunk| bytes.clone().map(move |at| chunk * chunk_bytes + at))
            };
            let covered: Vec<usize> = pieces.iter().flat_map(bytes).collect();
            let expected = if range == (0..length) { 0..24 } else { range };
            assert_eq!(covered, expected.collect::<Vec<_>>());
            assert!(pieces.len() <= 3);
        }
    }
}
