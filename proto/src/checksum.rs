//! The checksums that travel between processes.
//!
//! A *digest* covers bytes alone. A *seal* binds a digest to the chunk and offset that the bytes
//! belong to, so an intact answer to a different question fails like a damaged one.

use bytes::BufMut;

use crate::v1::{ChunkId, Multiples};

/// The CRC-64/NVME of some bytes.
pub fn digest(data: &[u8]) -> u64 {
    crc_fast::crc64_nvme(data)
}

/// The same for bytes that are in pieces.
pub fn digest_of_all(pieces: impl IntoIterator<Item: AsRef<[u8]>>) -> u64 {
    let mut all = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc64Nvme);
    for piece in pieces {
        all.update(piece.as_ref());
    }
    all.finalize()
}

/// The same for so many zeros.
pub fn digest_of_zeros(length: usize) -> u64 {
    static ZEROS: [u8; 4096] = [0; _];
    let whole = std::iter::repeat_n(&ZEROS[..], length / ZEROS.len());
    digest_of_all(whole.chain([&ZEROS[..length % ZEROS.len()]]))
}

/// Binds the digest of a range to its chunk and its offset there.
pub fn seal(id: ChunkId, offset: u32, data_digest: u64) -> u64 {
    let mut bound = [0; ChunkId::BYTES + 12];
    let mut rest = &mut bound[..];
    rest.put_slice(&id.to_bytes());
    rest.put_u32(offset);
    rest.put_u64(data_digest);
    digest(&bound)
}

/// The digest of a stripe, from those of its stored data chunks in order.
pub fn stripe_digest(chunk_digests: impl IntoIterator<Item = u64>) -> u64 {
    digest_of_all(chunk_digests.into_iter().map(u64::to_be_bytes))
}

/// Judges sums of chunks of one length by their digests.
///
/// A CRC is affine: the XOR of the digests is the digest of the XOR, plus one digest of zeros
/// for each chunk beyond the first. So parity can be checked without moving any chunk.
pub struct Sums {
    length: usize,
    zeros: std::cell::OnceCell<u64>,
}

impl Sums {
    /// For chunks of `length` bytes.
    pub fn of(length: usize) -> Self {
        Self { length, zeros: Default::default() }
    }

    /// Whether the chunks with these digests XOR to zero.
    pub fn xor_to_zero(&self, digests: impl IntoIterator<Item = u64>) -> bool {
        let (sum, odd) = digests.into_iter().fold((0, false), |(sum, odd), one| (sum ^ one, !odd));
        sum == if odd { *self.zeros.get_or_init(|| digest_of_zeros(self.length)) } else { 0 }
    }
}

impl Multiples {
    /// Those of a chunk.
    pub fn of(chunk: &[u8]) -> Self {
        let mut product = vec![0; chunk.len()];
        let [by_2, by_4, by_8] = [2, 4, 8].map(|factor| {
            binom_code::weighted_sum(&mut product, &[chunk], &[factor]);
            digest(&product)
        });
        Self { by_2, by_4, by_8 }
    }

    /// The digests of the multiples that XOR to the chunk times `factor`, given the chunk's `own`.
    /// So [`Sums::xor_to_zero`] can test a check that has factors too.
    pub fn parts(self, own: u64, factor: u8) -> impl Iterator<Item = u64> {
        let digests = [own, self.by_2, self.by_4, self.by_8].into_iter().enumerate();
        digests.filter(move |(bit, _)| factor >> bit & 1 == 1).map(|(_, digest)| digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_is_crc64_nvme() {
        assert_eq!(digest(b"123456789"), 0xae8b_1486_0a79_9888);
    }

    #[test]
    fn a_seal_tells_chunks_and_offsets_apart() {
        let id = ChunkId { session: 1, blob: 2, stripe: 3, label: 4 };
        assert_ne!(seal(id, 0, 7), seal(ChunkId { label: 5, ..id }, 0, 7));
        assert_ne!(seal(id, 0, 7), seal(id, 1, 7));
        assert_ne!(seal(id, 0, 7), seal(id, 0, 8));
    }

    #[test]
    fn any_multiple_of_a_chunk_shows_in_its_four_digests() {
        let (chunk, mut product) = (*b"chunk", [0; 5]);
        let fits = |product: &[u8], factor| {
            let parts = Multiples::of(&chunk).parts(digest(&chunk), factor);
            Sums::of(5).xor_to_zero(parts.chain([digest(product)]))
        };
        for factor in 0..16 {
            binom_code::weighted_sum(&mut product, &[&chunk], &[factor]);
            assert!((0..16).all(|other| fits(&product, other) == (other == factor)), "{factor}");
        }
    }

    #[test]
    fn parity_shows_in_digests_for_odd_and_even_checks() {
        let check = |chunks: &[[u8; 2]]| Sums::of(2).xor_to_zero(chunks.iter().map(|c| digest(c)));
        assert!(check(&[[1, 9], [2, 9], [3, 0]]));
        assert!(check(&[[1, 9], [2, 9], [4, 1], [7, 1]]));
        assert!(!check(&[[1, 9], [2, 9], [3, 1]]));
        assert!(!check(&[[1, 9], [2, 9], [4, 1], [6, 1]]));
    }
}
