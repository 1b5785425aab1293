//! Extent files: frames, one after another, appended and never changed.
//!
//! A disk error in opening or reading one is damage to the chunks concerned, and to nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Seek};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use binom_platform::datadir::{create_synced, settle, sync_dir};
use binom_proto::v1::ChunkId;
use bytes::Bytes;
use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::{Errno, pread, retry_on_intr};

use super::frame::{self, Frame, HEADER_BYTES, Header, MAGIC, Seed, frame_bytes, head_bytes};
use super::recent::Files;
use super::{Result, StoreError};

/// How much is searched at a time for the next header, after a damaged one.
const SEARCH_BYTES: usize = 256 << 10;

/// What is stepped over when a read fails. No disk loses less.
const BLOCK_BYTES: u64 = 4096;

/// Without a listing, extents are looked for by number until this many in a row are not there.
const NUMBERS_TRIED: u64 = 1000;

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

    /// Whether this was written before another.
    pub fn precedes(&self, other: &Self) -> bool {
        (self.extent, self.offset) < (other.extent, other.offset)
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.bytes())
    }
}

pub struct Extents {
    dir: PathBuf,
    salt: u64,
    /// The extents that have given a disk error and are still to be looked into, each with the error.
    pub faulty: Mutex<BTreeMap<u64, String>>,
    pub open: Files,
}

/// Whether an error is the process's or the system's, and says nothing about the file.
fn is_shortage(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

impl Extents {
    pub fn open(dir: PathBuf, salt: u64) -> io::Result<Self> {
        // An error in looking at the directory makes it seem not to be there.
        match create_synced(&dir) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        // A killed process leaves names that were never synced.
        if let Err(error) = sync_dir(&dir) {
            tracing::warn!(%error, dir = %dir.display(), "cannot sync the extents' directory");
        }
        Ok(Self { dir, salt, faulty: Mutex::default(), open: Files::default() })
    }

    pub fn path(&self, extent: u64) -> PathBuf {
        self.dir.join(format!("{extent:012}.extent"))
    }

    fn seed(&self, extent: u64, offset: u64) -> Seed {
        [self.salt, extent, offset]
    }

    /// Notes a disk error, and names the file the first time.
    pub fn note_error(&self, extent: u64, error: &dyn std::fmt::Display) {
        if self.faulty.lock().insert(extent, error.to_string()).is_none() {
            tracing::warn!(%error, file = %self.path(extent).display(), "cannot read an extent");
        }
    }

    /// The numbers of all extents.
    pub fn list(&self) -> io::Result<BTreeSet<u64>> {
        let mut numbers = BTreeSet::new();
        for entry in fs::read_dir(&self.dir)? {
            let name = entry?.file_name();
            numbers.extend(
                name.to_str().and_then(|name| name.strip_suffix(".extent")?.parse::<u64>().ok()),
            );
        }
        Ok(numbers)
    }

    /// Those from `first` on that can be found without a listing.
    pub fn guess(&self, first: u64) -> BTreeSet<u64> {
        let next =
            |from: u64| (from..from.saturating_add(NUMBERS_TRIED)).find(|&n| self.path(n).exists());
        std::iter::successors(next(first), |found| next(found.saturating_add(1))).collect()
    }

    /// Opens an extent, and gives its length.
    pub fn measure(&self, extent: u64) -> io::Result<(File, u64)> {
        let measured = File::open(self.path(extent))
            .and_then(|mut file| file.seek(io::SeekFrom::End(0)).map(|length| (file, length)));
        measured.inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound && !is_shortage(error) {
                self.note_error(extent, error);
            }
        })
    }

    pub fn create(&self, extent: u64) -> io::Result<File> {
        let file = File::create_new(self.path(extent))?;
        sync_dir(&self.dir)?;
        Ok(file)
    }

    pub fn remove(&self, extent: u64) -> io::Result<()> {
        self.open.close();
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

    /// A way to fetch ranges of a chunk's frame. Unless `anew`, the file may be open already.
    fn fetcher(
        &self,
        id: ChunkId,
        place: &Place,
        anew: bool,
    ) -> Result<impl Fn(Range<usize>) -> Result<Bytes>> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => StoreError::Absent(id),
            _ if is_shortage(&error) => error.into(),
            _ => {
                self.note_error(place.extent, &error);
                StoreError::Damaged(id)
            }
        };
        let file = match self.open.get(place.extent).filter(|_| !anew) {
            Some(file) => file,
            None => Arc::new(open_to_read(&self.path(place.extent)).map_err(failed)?),
        };
        if !anew {
            self.open.keep(place.extent, &file);
        }
        // A sector that cannot be read, like a file cut short, is damage to this chunk alone.
        Ok(move |part: Range<usize>| {
            read_at(&file, place.offset.saturating_add(part.start as u64), part.len())
                .inspect_err(|error| self.note_error(place.extent, error))
                .ok()
                .filter(|bytes| bytes.len() == part.len())
                .ok_or(StoreError::Damaged(id))
        })
    }

    /// A whole chunk, with the checksums that it is stored with. Only its header is verified.
    pub fn read_frame(&self, id: ChunkId, place: &Place) -> Result<Frame> {
        let stored = self.fetcher(id, place, true)?(0..frame_bytes(place.length))?;
        Header::decode(&stored, self.seed(place.extent, place.offset))
            .filter(|header| (header.id, header.length) == (id, place.length))
            .map(|header| Frame::split(header, stored))
            .ok_or(StoreError::Damaged(id))
    }

    /// A verified range. Without one, the whole chunk as the file of that name has it now.
    pub fn read(&self, id: ChunkId, place: &Place, range: Option<Range<usize>>) -> Result<Bytes> {
        self.read_by(&self.fetcher(id, place, range.is_none())?, id, place, range)
    }

    /// The same, if the file is open and the kernel has the bytes in memory.
    pub fn read_at_once(&self, id: ChunkId, place: &Place, range: Range<usize>) -> Option<Bytes> {
        let file = self.open.get(place.extent)?;
        let fetch = |part: Range<usize>| {
            let offset = place.offset.saturating_add(part.start as u64);
            read_cached(&file, offset, part.len()).ok_or(StoreError::Absent(id))
        };
        self.read_by(&fetch, id, place, Some(range)).ok()
    }

    fn read_by(
        &self,
        fetch: &dyn Fn(Range<usize>) -> Result<Bytes>,
        id: ChunkId,
        place: &Place,
        range: Option<Range<usize>>,
    ) -> Result<Bytes> {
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
        let (file, length) = self.measure(extent)?;
        Ok(Scan { extents: self, file, extent, offset, length, error: None })
    }

    /// Gives the space of dead frames back without needing any, where the file system can.
    pub fn punch(&self, extent: u64, holes: &[Range<u64>]) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FallocateFlags as Flags, fallocate};
            let file = File::options().write(true).open(self.path(extent))?;
            for hole in holes {
                fallocate(
                    &file,
                    Flags::PUNCH_HOLE | Flags::KEEP_SIZE,
                    hole.start,
                    hole.end - hole.start,
                )?;
            }
        }
        Ok(())
    }
}

/// Opens without updating the access time, which would make reads wait for the file system's
/// journal. Only a file's owner may do that, so it can fail.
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

/// Reads exactly `length` bytes, unless that would wait for the disk.
#[cfg(target_os = "linux")]
fn read_cached(file: &File, offset: u64, length: usize) -> Option<Bytes> {
    use rustix::io::{ReadWriteFlags, preadv2};
    let mut bytes = vec![0; length];
    let read =
        preadv2(file, &mut [io::IoSliceMut::new(&mut bytes)], offset, ReadWriteFlags::NOWAIT);
    (read == Ok(length)).then(|| bytes.into())
}

#[cfg(not(target_os = "linux"))]
fn read_cached(_: &File, _: u64, _: usize) -> Option<Bytes> {
    None
}

pub struct Scan<'a> {
    extents: &'a Extents,
    file: File,
    extent: u64,
    offset: u64,
    length: u64,
    /// Why some of it could not be read. There may then be frames that the scan has not shown.
    pub error: Option<io::Error>,
}

impl Scan<'_> {
    fn read(&mut self, offset: u64, length: usize) -> Option<Bytes> {
        let read = read_at(&self.file, offset, length);
        let note = |error: &io::Error| self.extents.note_error(self.extent, error);
        read.inspect_err(note).map_err(|error| self.error = Some(error)).ok()
    }

    /// The same, with zeros for the blocks that cannot be read.
    fn read_around(&mut self, offset: u64, length: usize) -> Bytes {
        if let Some(bytes) = self.read(offset, length) {
            return bytes;
        }
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let at = offset + bytes.len() as u64;
            let block = ((BLOCK_BYTES - at % BLOCK_BYTES) as usize).min(length - bytes.len());
            let end = bytes.len() + block;
            bytes.extend(self.read(at, block).unwrap_or_default());
            bytes.resize(end, 0);
        }
        bytes.into()
    }

    /// The next intact header whose frame is all there. Anything else is stepped over.
    pub fn next_header(&mut self) -> Option<(Header, Place)> {
        while self.offset.saturating_add(HEADER_BYTES as u64) <= self.length {
            let (extent, offset) = (self.extent, self.offset);
            let bytes = self.read_around(offset, HEADER_BYTES);
            if let Some(header) = Header::decode(&bytes, self.extents.seed(extent, offset)) {
                let place = Place { extent, offset, length: header.length };
                self.offset = place.end();
                return (place.end() <= self.length).then_some((header, place));
            }
            let found = memchr::memmem::find(&self.read_around(offset + 1, SEARCH_BYTES), &MAGIC);
            self.offset += 1 + found.unwrap_or(SEARCH_BYTES - MAGIC.len()) as u64;
        }
        None
    }

    /// The frame behind a header, as it is stored, if the disk gives all of it.
    pub fn frame(&mut self, header: Header, place: &Place) -> Option<Frame> {
        let stored = self.read(place.offset, frame_bytes(place.length))?;
        (stored.len() == frame_bytes(place.length)).then(|| Frame::split(header, stored))
    }

    pub fn settle(&self) -> io::Result<()> {
        settle(&self.file)
    }
}
