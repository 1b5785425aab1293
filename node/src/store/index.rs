//! The records in sled: one for each chunk, one for each extent's live bytes, and the totals.
//!
//! All three change in one atomic batch, so whatever prefix of its log sled recovers is consistent.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;

use binom_proto::datadir::{parent, sync_dir};
use binom_proto::limits::MAX_CHUNK_BYTES;
use binom_proto::v1::ChunkId;
use bytes::{Buf, BufMut, Bytes};
use sled::IVec;

use super::extents::Place;
use super::frame::{self, Frame, Seed};
use super::{Result, StoreError};

const CHUNK: u8 = b'c';
const LIVE: u8 = b'e';
const TOTALS: &[u8] = b"t";

/// Opens a record that points into an extent: three letters and the format version.
const POINTER: [u8; 4] = *b"BNP\x01";

/// sled counts only the serialised size of what it caches; the memory used is several times this.
const CACHE_BYTES: u64 = 16 << 20;

/// How often sled writes out what it has buffered, and cleans its own log.
const BACKGROUND_FLUSH_MS: u64 = 2000;

#[derive(Clone, Debug, PartialEq)]
pub enum Record {
    /// The chunk's frame itself.
    Inline(IVec),
    Extent(Place),
}

impl Record {
    fn encode(&self) -> IVec {
        match self {
            Self::Inline(frame) => frame.clone(),
            Self::Extent(place) => {
                let mut bytes = POINTER.to_vec();
                bytes.put_u64(place.extent);
                bytes.put_u64(place.offset);
                bytes.put_u32(place.length);
                bytes.into()
            }
        }
    }

    /// Anything but a pointer is taken for a frame, and reads as damaged if it is not one.
    fn decode(value: IVec) -> Self {
        let place = value.strip_prefix(&POINTER).and_then(|mut rest| {
            let (extent, offset) = (rest.try_get_u64().ok()?, rest.try_get_u64().ok()?);
            let length = rest.try_get_u32().ok().filter(|&l| l as usize <= MAX_CHUNK_BYTES)?;
            Some(Place { extent, offset, length })
        });
        place.map_or(Self::Inline(value), Self::Extent)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Ledger {
    pub chunks: u64,
    /// The extent and offset before which every frame has been indexed.
    pub tail: (u64, u64),
    /// By extent, the bytes that records point to.
    pub live: BTreeMap<u64, u64>,
}

pub struct Index {
    db: sled::Db,
    dir: PathBuf,
    /// sled's log, opened again so that it can be synced.
    log: File,
    salt: u64,
}

fn chunk_key(id: ChunkId) -> Vec<u8> {
    [&[CHUNK][..], &id.to_bytes()].concat()
}

fn live_key(extent: u64) -> Vec<u8> {
    [&[LIVE][..], &extent.to_be_bytes()].concat()
}

fn number(bytes: &mut &[u8]) -> Result<u64> {
    bytes.try_get_u64().map_err(|_| StoreError::BadRecord)
}

impl Index {
    pub fn open(dir: PathBuf, salt: u64) -> Result<Self> {
        // A kill during an earlier open can leave half a snapshot, which sled would then read.
        for entry in fs::read_dir(&dir).into_iter().flatten() {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        let db = sled::Config::new()
            .path(&dir)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(Some(BACKGROUND_FLUSH_MS))
            .open()
            .map_err(|cause| StoreError::Index { path: dir.clone(), cause })?;
        // sled syncs neither its settings, nor the snapshot that it has just made, nor their names.
        for entry in fs::read_dir(&dir)? {
            File::open(entry?.path())?.sync_all()?;
        }
        sync_dir(&dir)?;
        sync_dir(parent(&dir))?;
        Ok(Self { db, log: File::open(dir.join("db"))?, dir, salt })
    }

    pub fn get(&self, id: ChunkId) -> Result<Option<Record>> {
        Ok(self.db.get(chunk_key(id))?.map(Record::decode))
    }

    pub fn list(&self, range: RangeInclusive<ChunkId>, limit: usize) -> Result<Vec<ChunkId>> {
        let keys = self.db.range(chunk_key(*range.start())..=chunk_key(*range.end())).keys();
        keys.take(limit)
            .map(|key| key?.get(1..).and_then(ChunkId::from_bytes).ok_or(StoreError::BadRecord))
            .collect()
    }

    /// Extents are numbered from one, which leaves zero for frames inside sled.
    fn seed(&self) -> Seed {
        [self.salt, 0, 0]
    }

    pub fn inline(&self, frame: &Frame) -> Record {
        Record::Inline([&frame.head(self.seed())[..], &frame.payload].concat().into())
    }

    pub fn read_inline(
        &self,
        id: ChunkId,
        stored: &IVec,
        range: Option<Range<usize>>,
    ) -> Result<Bytes> {
        frame::read(id, self.seed(), stored, range, |part| {
            stored.get(part).map(Bytes::copy_from_slice).ok_or(StoreError::Damaged(id))
        })
    }

    pub fn ledger(&self) -> Result<Ledger> {
        let mut ledger = Ledger::default();
        if let Some(totals) = self.db.get(TOTALS)? {
            let totals = &mut &totals[..];
            ledger.chunks = number(totals)?;
            ledger.tail = (number(totals)?, number(totals)?);
        }
        for row in self.db.scan_prefix([LIVE]) {
            let (key, live) = row?;
            ledger.live.insert(number(&mut &key[1..])?, number(&mut &live[..])?);
        }
        Ok(ledger)
    }

    /// Makes all batches so far durable, which sled's own flush does not: it never syncs the
    /// drive's cache, nor the files in `blobs/` that hold its larger pages.
    pub fn sync(&self) -> Result<()> {
        self.db.flush()?;
        if fs::read_dir(self.dir.join("blobs"))?.next().is_some() {
            self.sync_blobs()?;
        }
        Ok(self.log.sync_data()?)
    }

    #[cfg(target_os = "linux")]
    fn sync_blobs(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.log)?)
    }

    #[cfg(not(target_os = "linux"))]
    fn sync_blobs(&self) -> io::Result<()> {
        let blobs = self.dir.join("blobs");
        for entry in fs::read_dir(&blobs)? {
            match File::open(entry?.path()) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => file?.sync_all()?,
            }
        }
        sync_dir(&blobs)
    }

    pub fn bytes_on_disk(&self) -> Result<u64> {
        Ok(self.db.size_on_disk()?)
    }
}

/// Changes to the index that are applied together, and the ledger that follows from them.
pub struct Batch {
    pub ledger: Ledger,
    records: HashMap<ChunkId, Option<Record>>,
    touched: Vec<u64>,
}

impl Batch {
    pub fn new(ledger: Ledger) -> Self {
        Self { ledger, records: HashMap::new(), touched: Vec::new() }
    }

    pub fn get(&self, index: &Index, id: ChunkId) -> Result<Option<Record>> {
        self.records.get(&id).map_or_else(|| index.get(id), |record| Ok(record.clone()))
    }

    pub fn set(&mut self, index: &Index, id: ChunkId, record: Option<Record>) -> Result<()> {
        let old = self.get(index, id)?;
        self.ledger.chunks =
            (self.ledger.chunks + u64::from(record.is_some())).saturating_sub(old.is_some().into());
        if let Some(Record::Extent(place)) = old
            && let Some(live) = self.ledger.live.get_mut(&place.extent)
        {
            *live = live.saturating_sub(place.bytes());
            self.touched.push(place.extent);
        }
        if let Some(Record::Extent(place)) = &record {
            *self.ledger.live.entry(place.extent).or_default() += place.bytes();
            self.touched.push(place.extent);
        }
        self.records.insert(id, record);
        Ok(())
    }

    pub fn forget_extent(&mut self, extent: u64) {
        self.ledger.live.remove(&extent);
        self.touched.push(extent);
    }

    /// Applies what has been gathered, and returns the extents whose live bytes changed.
    pub fn apply(&mut self, index: &Index) -> Result<Vec<u64>> {
        let mut batch = sled::Batch::default();
        for (id, record) in self.records.drain() {
            match record {
                Some(record) => batch.insert(chunk_key(id), record.encode()),
                None => batch.remove(chunk_key(id)),
            }
        }
        let mut touched = std::mem::take(&mut self.touched);
        touched.sort_unstable();
        touched.dedup();
        for &extent in &touched {
            match self.ledger.live.get(&extent) {
                Some(live) => batch.insert(live_key(extent), &live.to_be_bytes()),
                None => batch.remove(live_key(extent)),
            }
        }
        let Ledger { chunks, tail: (extent, offset), .. } = self.ledger;
        batch.insert(TOTALS, [chunks, extent, offset].map(u64::to_be_bytes).as_flattened());
        index.db.apply_batch(batch)?;
        Ok(touched)
    }
}
