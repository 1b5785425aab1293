//! The stored form of a chunk, the same in an extent and in the copy that sled may keep.
//!
//! A frame is a header, a checksum for each block, and the payload. The header's checksum covers
//! the store's salt and the frame's place, so that an object which happens to contain frames (a
//! backup of a node, say) is never taken for them. Block checksums are bound to the chunk's id
//! and the block's number. `docs/formats.md` has the layout.

use std::ops::Range;
use std::sync::LazyLock;

use binom_proto::limits::MAX_CHUNK_BYTES;
use binom_proto::v1::ChunkId;
use bytes::{Buf, BufMut, Bytes};
use crc_fast::crc32_iscsi as crc32c;

use super::{Result, StoreError};

/// Three letters and the format version.
pub const MAGIC: [u8; 4] = *b"BNC\x01";
pub const HEADER_BYTES: usize = MAGIC.len() + ChunkId::BYTES + 12;

/// A page: a small read verifies little that it does not return, for 0.1% of the space.
pub const BLOCK_BYTES: usize = 4096;

/// What a header's checksum is bound to: the store's salt, the extent and the offset.
pub type Seed = [u64; 3];

/// What a frame says about its chunk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Header {
    /// Its identity.
    pub id: ChunkId,
    /// The id of its code.
    pub code: u32,
    /// The length of its payload.
    pub length: u32,
}

impl Header {
    fn encode(&self, seed: Seed) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(head_bytes(self.length));
        bytes.put_slice(&MAGIC);
        bytes.put_slice(&self.id.to_bytes());
        bytes.put_u32(self.code);
        bytes.put_u32(self.length);
        let seeded = [seed.map(u64::to_be_bytes).as_flattened(), &bytes].concat();
        bytes.put_u32(crc32c(&seeded));
        bytes
    }

    /// The header at the start of `bytes`, if an intact one was written at this place.
    pub fn decode(bytes: &[u8], seed: Seed) -> Option<Self> {
        let stored = bytes.get(..HEADER_BYTES)?;
        let (id, mut rest) = stored[MAGIC.len()..].split_at(ChunkId::BYTES);
        let header =
            Self { id: ChunkId::from_bytes(id)?, code: rest.get_u32(), length: rest.get_u32() };
        (header.length as usize <= MAX_CHUNK_BYTES && header.encode(seed) == stored)
            .then_some(header)
    }
}

/// The length of the header and block checksums of a payload of `length` bytes.
pub fn head_bytes(length: u32) -> usize {
    HEADER_BYTES + 4 * (length as usize).div_ceil(BLOCK_BYTES)
}

/// The length of the whole frame.
pub fn frame_bytes(length: u32) -> usize {
    head_bytes(length) + length as usize
}

/// The checksums of consecutive blocks, of which the first has the number `first`.
fn block_sums(id: ChunkId, first: usize, data: &[u8]) -> impl Iterator<Item = u8> {
    let tag = crc32c(&id.to_bytes());
    (data.chunks(BLOCK_BYTES).zip(first as u32..))
        .flat_map(move |(block, number)| (crc32c(block) ^ tag.wrapping_add(number)).to_be_bytes())
}

/// Takes from a block's CRC what its length alone contributes. What is left is linear: the check of
/// an XOR of blocks is the XOR of their checks.
fn linear(crc: u32, length: usize) -> u32 {
    static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
    static OF_A_FULL_BLOCK: LazyLock<u32> = LazyLock::new(|| crc32c(&ZEROS));
    crc ^ if length == BLOCK_BYTES { *OF_A_FULL_BLOCK } else { crc32c(&ZEROS[..length]) }
}

/// The linear check of each block of some bytes.
pub fn checks(data: &[u8]) -> impl Iterator<Item = u32> {
    data.chunks(BLOCK_BYTES).map(|block| linear(crc32c(block), block.len()))
}

/// A chunk with its block checksums.
#[derive(Clone, Debug)]
pub struct Frame {
    /// Which chunk it is.
    pub header: Header,
    sums: Bytes,
    /// Its bytes.
    pub payload: Bytes,
}

impl Frame {
    /// Computes the checksums.
    pub fn new(id: ChunkId, code: u32, payload: Bytes) -> Self {
        let header = Header { id, code, length: payload.len() as u32 };
        Self { header, sums: block_sums(id, 0, &payload).collect(), payload }
    }

    /// Takes a stored frame apart without verifying it, so that damage stays detectable.
    pub fn split(header: Header, mut stored: Bytes) -> Self {
        let payload = stored.split_off(head_bytes(header.length));
        Self { header, sums: stored.slice(HEADER_BYTES..), payload }
    }

    /// All that precedes the payload.
    pub fn head(&self, seed: Seed) -> Vec<u8> {
        let mut bytes = self.header.encode(seed);
        bytes.put_slice(&self.sums);
        bytes
    }

    /// What `checks` gives for its payload, worked out from the checksums that it was stored with.
    pub fn stored_checks(&self) -> impl Iterator<Item = u32> {
        let tag = crc32c(&self.header.id.to_bytes());
        let blocks = self.sums.as_chunks().0.iter().zip(self.payload.chunks(BLOCK_BYTES));
        blocks.zip(0..).map(move |((sum, block), number)| {
            linear(u32::from_be_bytes(*sum) ^ tag.wrapping_add(number), block.len())
        })
    }

    /// Whether the payload matches its checksums.
    pub fn is_intact(&self) -> bool {
        block_sums(self.header.id, 0, &self.payload).eq(self.sums.iter().copied())
    }
}

/// Reads a verified range of the chunk `id`, given its frame's head and a way to fetch a range
/// of the frame.
pub fn read(
    id: ChunkId,
    seed: Seed,
    head: &[u8],
    range: Option<Range<usize>>,
    fetch: impl FnOnce(Range<usize>) -> Result<Bytes>,
) -> Result<Bytes> {
    let header = Header::decode(head, seed).filter(|header| header.id == id);
    let length = header.ok_or(StoreError::Damaged(id))?.length;
    let range = range.unwrap_or(0..length as usize);
    if range.start > range.end || range.end > length as usize {
        return Err(StoreError::Range(id));
    }
    let blocks = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
    let start = blocks.start * BLOCK_BYTES;
    let end = (blocks.end * BLOCK_BYTES).min(length as usize);
    let data = fetch(head_bytes(length) + start..head_bytes(length) + end)?;
    match head.get(HEADER_BYTES + 4 * blocks.start..HEADER_BYTES + 4 * blocks.end) {
        Some(sums) if block_sums(id, blocks.start, &data).eq(sums.iter().copied()) => {
            Ok(data.slice(range.start - start..range.end - start))
        }
        _ => Err(StoreError::Damaged(id)),
    }
}
