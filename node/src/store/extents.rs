//! Extent files: frames, one after another, appended and never changed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use binom_proto::datadir::{create_synced, settle, sync_dir};
use binom_proto::v1::ChunkId;
use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};

use super::frame::{self, Frame, HEADER_BYTES, Header, MAGIC, Seed, frame_bytes, head_bytes};
use super::{Result, StoreError};

/// How much is searched at a time for the next header, after a damaged one.
const SEARCH_BYTES: usize = 256 << 10;

/// A frame up to this long is read and written in one system call.
const SHORT_FRAME_BYTES: usize = 16 << 10;

/// Where a frame lies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub extent: u64,
    pub offset: u64,
    /// Of the payload.
    pub length: u32,
}

impl Place {
    pub fn bytes(&self) -> u64 {
        frame_bytes(self.length) as u64
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.bytes())
    }
}

pub struct Extents {
    dir: PathBuf,
    salt: u64,
}

impl Extents {
    pub fn open(dir: PathBuf, salt: u64) -> io::Result<Self> {
        create_synced(&dir)?;
        // A killed process leaves names that were never synced.
        sync_dir(&dir)?;
        Ok(Self { dir, salt })
    }

    fn path(&self, extent: u64) -> PathBuf {
        self.dir.join(format!("{extent:012}.extent"))
    }

    fn seed(&self, extent: u64, offset: u64) -> Seed {
        [self.salt, extent, offset]
    }

    /// Every extent's length, by its number.
    pub fn lengths(&self) -> io::Result<BTreeMap<u64, u64>> {
        let mut lengths = BTreeMap::new();
        for entry in fs::read_dir(&self.dir)? {
            let entry = entry?;
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.strip_suffix(".extent")?.parse().ok());
            if let Some(number) = number {
                lengths.insert(number, entry.metadata()?.len());
            }
        }
        Ok(lengths)
    }

    pub fn create(&self, extent: u64) -> io::Result<File> {
        let file = File::create_new(self.path(extent))?;
        sync_dir(&self.dir)?;
        Ok(file)
    }

    pub fn remove(&self, extent: u64) -> io::Result<()> {
        match fs::remove_file(self.path(extent)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    /// What precedes the payload of a frame that lies at this place.
    pub fn head(&self, place: &Place, frame: &Frame) -> Vec<u8> {
        frame.head(self.seed(place.extent, place.offset))
    }

    pub fn write(&self, file: &File, place: &Place, frame: &Frame) -> io::Result<()> {
        let mut head = self.head(place, frame);
        if frame_bytes(place.length) <= SHORT_FRAME_BYTES {
            head.extend_from_slice(&frame.payload);
            return file.write_all_at(&head, place.offset);
        }
        file.write_all_at(&head, place.offset)?;
        file.write_all_at(&frame.payload, place.offset + head.len() as u64)
    }

    /// Reads from a copy of the frame that lies at this place.
    pub fn read_copy(
        &self,
        id: ChunkId,
        place: &Place,
        copy: &[u8],
        range: Range<usize>,
    ) -> Result<Bytes> {
        frame::read(id, self.seed(place.extent, place.offset), copy, Some(range), |part| {
            copy.get(part).map(Bytes::copy_from_slice).ok_or(StoreError::Damaged(id))
        })
    }

    pub fn read(&self, id: ChunkId, place: &Place, range: Option<Range<usize>>) -> Result<Bytes> {
        let file = open_to_read(&self.path(place.extent)).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => StoreError::Absent(id),
            _ => error.into(),
        })?;
        // A sector that cannot be read, like a file cut short, is damage to this chunk alone.
        let fetch = |part: Range<usize>| {
            read_at(&file, place.offset.saturating_add(part.start as u64), part.len())
                .ok()
                .filter(|bytes| bytes.len() == part.len())
                .ok_or(StoreError::Damaged(id))
        };
        let (seed, whole) = (self.seed(place.extent, place.offset), frame_bytes(place.length));
        if whole <= SHORT_FRAME_BYTES {
            let frame = fetch(0..whole)?;
            return frame::read(id, seed, &frame, range, |part| {
                frame.get(part).map(|part| frame.slice_ref(part)).ok_or(StoreError::Damaged(id))
            });
        }
        let head = fetch(0..head_bytes(place.length))?;
        frame::read(id, seed, &head, range, fetch)
    }

    /// Walks an extent's frames from `offset` on.
    pub fn scan(&self, extent: u64, offset: u64) -> io::Result<Scan<'_>> {
        let file = File::open(self.path(extent))?;
        let length = file.metadata()?.len();
        Ok(Scan { extents: self, file, extent, offset, length })
    }
}

/// Noting the time of a read would make it wait for the file system's journal. Only a file's owner
/// may do without.
fn open_to_read(path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{Mode, OFlags, open};
        if let Ok(file) =
            open(path, OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME, Mode::empty())
        {
            return Ok(file.into());
        }
    }
    File::open(path)
}

/// Reads up to `length` bytes, into memory that is not first filled with zeros.
fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        let at = offset.saturating_add(bytes.len() as u64);
        if retry_on_intr(|| pread(file, spare_capacity(&mut bytes), at))? == 0 {
            break;
        }
    }
    bytes.truncate(length);
    Ok(bytes.into())
}

pub struct Scan<'a> {
    extents: &'a Extents,
    file: File,
    extent: u64,
    offset: u64,
    length: u64,
}

impl Scan<'_> {
    /// The next intact header whose frame is all there. Anything else is stepped over.
    pub fn next_header(&mut self) -> io::Result<Option<(Header, Place)>> {
        while self.offset.saturating_add(HEADER_BYTES as u64) <= self.length {
            let (extent, offset) = (self.extent, self.offset);
            let bytes = read_at(&self.file, offset, HEADER_BYTES)?;
            if let Some(header) = Header::decode(&bytes, self.extents.seed(extent, offset)) {
                let place = Place { extent, offset, length: header.length };
                self.offset = place.end();
                return Ok((place.end() <= self.length).then_some((header, place)));
            }
            let ahead = read_at(&self.file, offset + 1, SEARCH_BYTES)?;
            let found = memchr::memmem::find(&ahead, &MAGIC);
            self.offset += 1 + found.unwrap_or(SEARCH_BYTES - MAGIC.len()) as u64;
        }
        Ok(None)
    }

    /// The frame behind a header, as it is stored.
    pub fn frame(&self, header: Header, place: &Place) -> io::Result<Frame> {
        let stored = read_at(&self.file, place.offset, frame_bytes(place.length))?;
        if stored.len() < frame_bytes(place.length) {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Frame::split(header, stored))
    }

    pub fn settle(&self) -> io::Result<()> {
        settle(&self.file)
    }
}
