//! One file of the mirror: a header, and then blocks that are only ever appended or cut off.
//!
//! The header names a block that is known to be synced, with all before it. So opening a file reads
//! only what follows that block, and finds where an append was torn. The header is itself synced
//! only with the next append, since an older or a damaged one costs no more than a longer read.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use binom_platform::datadir::{parent, settle, sync_dir};
use binom_proto::mirror::Block;
use binom_proto::v1::{Blocks, HeldFile, Place};
use bytes::Bytes;

const MAGIC: [u8; 4] = *b"BNM\x02";
const HEADER_BYTES: u64 = 12;

/// What one read takes, unless its first block is longer.
const READ_BYTES: usize = 1 << 20;

pub struct MirrorFile {
    id: u64,
    file: File,
    pub held: HeldFile,
}

/// The intact blocks at the start of some bytes: the offset and note of the last, and their end.
fn last_block(mut blocks: Blocks) -> Option<(u64, HeldFile)> {
    let next = || {
        let offset = blocks.start().offset;
        let note = blocks.pop()?.note;
        Some((offset, note, blocks.start().offset))
    };
    let (offset, note, length) = std::iter::from_fn(next).last()?;
    Some((offset, HeldFile { length, note: Bytes::copy_from_slice(&note) }))
}

impl MirrorFile {
    /// Opens a file, or creates an empty one. Like every method here, it blocks.
    pub fn open(path: &Path, id: u64) -> io::Result<Self> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).mode(0o600).open(path)?;
        settle(&file)?;
        sync_dir(parent(path))?;
        let mut opened = Self { id, file, held: HeldFile::default() };
        let mut synced = [0; 8];
        if opened.file.read_exact_at(&mut synced, MAGIC.len() as u64).is_ok() {
            opened.scan(u64::from_be_bytes(synced));
        }
        if opened.held.length == 0 {
            opened.scan(0);
        }
        Ok(opened)
    }

    fn scan(&mut self, mut offset: u64) {
        while let Some((_, held)) = self.read_raw(offset).and_then(last_block) {
            (offset, self.held) = (held.length, held);
        }
    }

    /// Fails if someone has removed the file, which could otherwise be used until the node stops.
    fn length_on_disk(&self) -> io::Result<u64> {
        let metadata = self.file.metadata()?;
        (metadata.nlink() > 0).then_some(metadata.len()).ok_or(io::ErrorKind::NotFound.into())
    }

    /// Whatever is at an offset. What cannot be read is as good as damaged.
    fn read_raw(&self, offset: u64) -> Option<Blocks> {
        let start = offset.checked_add(HEADER_BYTES)?;
        let left = self.length_on_disk().ok()?.checked_sub(start)?;
        let mut head = [0; Block::HEAD_BYTES];
        self.file.read_exact_at(&mut head, start).ok()?;
        let mut bytes = vec![0; left.min(Block::length(&head)?.max(READ_BYTES) as u64) as usize];
        self.file.read_exact_at(&mut bytes, start).ok()?;
        Some(Blocks { at: Some(Place { file: self.id, offset }), bytes: bytes.into() })
    }

    /// The intact blocks from an offset on, unless the very first is damaged.
    pub fn read(&self, offset: u64) -> Option<Blocks> {
        let mut blocks = self.read_raw(offset)?;
        let (_, held) = last_block(blocks.clone())?;
        blocks.bytes.truncate((held.length - offset) as usize);
        Some(blocks)
    }

    fn write_header(&self, synced: u64) -> io::Result<()> {
        self.file.write_all_at(&[&MAGIC[..], &synced.to_be_bytes()].concat(), 0)
    }

    /// Adds blocks, which must be intact and begin where the file ends.
    pub fn append(&mut self, blocks: &Blocks) -> io::Result<()> {
        let (last, held) = last_block(blocks.clone())
            .filter(|(_, held)| held.length == blocks.end().offset)
            .filter(|_| blocks.start().offset == self.held.length)
            .ok_or_else(|| io::Error::other("the blocks are damaged, or do not continue it"))?;
        self.file.write_all_at(&blocks.bytes, HEADER_BYTES + self.held.length)?;
        self.file.sync_data()?;
        self.length_on_disk()?;
        self.held = held;
        self.write_header(last)
    }

    /// Drops everything from the block at an offset on.
    pub fn cut(&mut self, offset: u64) -> io::Result<()> {
        self.write_header(0)?;
        self.file.set_len(HEADER_BYTES + offset.min(self.held.length))?;
        self.file.sync_data()?;
        self.held = HeldFile::default();
        self.scan(0);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file of three blocks, and where each ends.
    fn written(path: &Path) -> Vec<u64> {
        let mut file = MirrorFile::open(path, 7).unwrap();
        let append = |number: u8| {
            let block = Block { note: vec![number].into(), body: vec![number; 20].into() };
            file.append(&block.encode(Place { file: 7, offset: file.held.length })).unwrap();
            file.held.length
        };
        (0..3).map(append).collect()
    }

    #[test]
    fn a_file_that_was_torn_anywhere_opens_at_its_last_whole_block() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let (ends, whole) = (written(&path), std::fs::read(&path).unwrap());
        for length in 0..=whole.len() {
            std::fs::write(&path, &whole[..length]).unwrap();
            let held = MirrorFile::open(&path, 7).unwrap().held;
            let last = ends.iter().rposition(|end| HEADER_BYTES + end <= length as u64);
            assert_eq!(held.length, last.map_or(0, |last| ends[last]));
            assert_eq!(held.note, Vec::from_iter(last.map(|last| last as u8)));
        }
    }

    #[test]
    fn a_file_that_has_been_removed_is_neither_read_nor_added_to() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let (ends, mut file) = (written(&path), MirrorFile::open(&path, 7).unwrap());
        std::fs::remove_file(path).unwrap();
        let block = Block { note: Bytes::new(), body: Bytes::new() };
        assert!(file.append(&block.encode(Place { file: 7, offset: ends[2] })).is_err());
        assert_eq!(file.read(0), None);
    }

    #[test]
    fn damage_is_not_served_and_the_blocks_after_it_are_until_it_is_cut_off() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("file");
        let (ends, mut bytes) = (written(&path), std::fs::read(&path).unwrap());
        bytes[(HEADER_BYTES + ends[1]) as usize - 1] ^= 1;
        std::fs::write(&path, bytes).unwrap();
        let mut file = MirrorFile::open(&path, 7).unwrap();
        let reach = [0, ends[0], ends[1]].map(|at| Some(file.read(at)?.end().offset));
        assert_eq!(reach, [Some(ends[0]), None, Some(ends[2])]);
        file.cut(ends[0]).unwrap();
        assert_eq!(MirrorFile::open(&path, 7).unwrap().held.length, ends[0]);
    }
}
