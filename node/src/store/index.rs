//! The records in sled: one for each chunk, and a summary of them all.
//!
//! sled treats its log as durable before it is, and its recovery skips what it cannot read. So
//! after a power cut it may open without complaint, and yet lack records. It is therefore not
//! trusted: each time that it is opened, its records must add up to the summary, or else it is
//! rebuilt from the extents. Only after a clean stop is the adding up left out (`farewell`).

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::ops::RangeInclusive;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use binom_proto::checksum::digest;
use binom_proto::limits::MAX_CHUNK_BYTES;
use binom_proto::v1::ChunkId;
use bytes::{Buf, BufMut};
use sled::IVec;

use super::extents::Place;
use super::recent::Places;
use super::{Result, StoreError};

const CHUNK: u8 = b'c';
const SUMMARY: &[u8] = b"t";

/// Opens a record: three letters and the format version.
const MAGIC: [u8; 4] = *b"BNP\x01";
const POINTER_BYTES: usize = MAGIC.len() + 20;

/// sled counts only the serialised size of what it caches; the memory used is several times this.
pub const LEAST_CACHE_BYTES: u64 = 16 << 20;

/// How often sled syncs what it has buffered, and cleans its own log.
const BACKGROUND_FLUSH_MS: u64 = 2000;

/// Where a chunk's frame lies, and for a small chunk a copy of that frame.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    bytes: IVec,
    pub place: Place,
}

impl Record {
    pub fn new(place: Place, copy: &[&[u8]]) -> Self {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u64(place.extent);
        bytes.put_u64(place.offset);
        bytes.put_u32(place.length);
        copy.iter().for_each(|part| bytes.put_slice(part));
        Self { bytes: bytes.into(), place }
    }

    pub fn decode(value: IVec) -> Result<Self> {
        let place = value.strip_prefix(&MAGIC).and_then(|mut rest| {
            let (extent, offset) = (rest.try_get_u64().ok()?, rest.try_get_u64().ok()?);
            let length = rest.try_get_u32().ok().filter(|&l| l as usize <= MAX_CHUNK_BYTES)?;
            Some(Place { extent, offset, length })
        });
        place.map(|place| Self { bytes: value, place }).ok_or(StoreError::BadIndex)
    }

    pub fn copy(&self) -> Option<&[u8]> {
        Some(&self.bytes[POINTER_BYTES..]).filter(|copy| !copy.is_empty())
    }

    fn digest(&self, id: ChunkId) -> u64 {
        digest(&[&id.to_bytes()[..], &self.bytes[..POINTER_BYTES]].concat())
    }
}

/// Totals over all records. Its sum and its tail are stored as the index's summary.
#[derive(Clone, Debug, Default)]
pub struct Ledger {
    pub chunks: u64,
    /// The sum of the records' digests.
    pub sum: u64,
    /// The extent and offset before which every frame has been indexed.
    pub tail: (u64, u64),
    /// By extent, the bytes that records point to.
    pub live: BTreeMap<u64, u64>,
}

impl Ledger {
    fn add(&mut self, id: ChunkId, record: &Record) {
        self.chunks += 1;
        self.sum = self.sum.wrapping_add(record.digest(id));
        *self.live.entry(record.place.extent).or_default() += record.place.bytes();
    }

    fn remove(&mut self, id: ChunkId, record: &Record) {
        self.chunks = self.chunks.saturating_sub(1);
        self.sum = self.sum.wrapping_sub(record.digest(id));
        self.live
            .entry(record.place.extent)
            .and_modify(|live| *live = live.saturating_sub(record.place.bytes()));
    }
}

pub struct Index {
    db: sled::Db,
    path: PathBuf,
    is_fallback: bool,
    /// sled has failed for lack of space.
    pub starved: AtomicBool,
    pub recent: Places,
}

fn chunk_key(id: ChunkId) -> Vec<u8> {
    [&[CHUNK][..], &id.to_bytes()].concat()
}

fn chunk_id(key: &[u8]) -> Result<ChunkId> {
    key.get(1..).and_then(ChunkId::from_bytes).ok_or(StoreError::BadIndex)
}

impl Index {
    /// Opens the index, or an empty one in place of one that cannot be trusted. If its summary is
    /// that of a `known` ledger, its records are not read.
    pub fn open(
        dir: &Path,
        is_fallback: bool,
        cache_bytes: u64,
        known: Option<Ledger>,
    ) -> Result<(Self, Ledger)> {
        let opened = match catch_unwind(|| Self::open_checked(dir, cache_bytes, known))
            .unwrap_or(Err(StoreError::BadIndex))
        {
            Err(error) if error.is_lack_of_space() => Err(error),
            Err(error) if dir.exists() && !error.is_locked() => {
                tracing::warn!(%error, "rebuilding the index from the extents");
                fs::remove_dir_all(dir)?;
                Self::open_checked(dir, cache_bytes, None)
            }
            opened => opened,
        };
        opened.map(|(db, ledger)| {
            let (starved, recent) = Default::default();
            (Self { db, path: dir.to_owned(), is_fallback, starved, recent }, ledger)
        })
    }

    fn open_checked(
        dir: &Path,
        cache_bytes: u64,
        known: Option<Ledger>,
    ) -> Result<(sled::Db, Ledger)> {
        // A kill during an earlier open can leave half a snapshot, which sled would then read.
        for entry in fs::read_dir(dir).into_iter().flatten() {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        let config = sled::Config::new().path(dir).cache_capacity(cache_bytes);
        let db = config.flush_every_ms(Some(BACKGROUND_FLUSH_MS)).open()?;
        let summary = match db.get(SUMMARY)? {
            Some(summary) => summary,
            // A sled that has lost all of its log keeps its old blobs, and fails to write new ones over them.
            None if fs::read_dir(dir.join("blobs"))?.next().is_some() => {
                return Err(StoreError::BadIndex);
            }
            None => [0; 24].as_slice().into(),
        };
        let (&[sum, extent, offset], []) = summary.as_chunks() else {
            return Err(StoreError::BadIndex);
        };
        let mut ledger =
            Ledger { tail: [extent, offset].map(u64::from_be_bytes).into(), ..Ledger::default() };
        if let Some(known) =
            known.filter(|known| (known.sum.to_be_bytes(), known.tail) == (sum, ledger.tail))
        {
            return Ok((db, known));
        }
        for row in db.scan_prefix([CHUNK]) {
            let (key, value) = row?;
            match Record::decode(value)? {
                record if (record.place.extent, record.place.offset) < ledger.tail => {
                    ledger.add(chunk_id(&key)?, &record)
                }
                // The summary that counted this record was lost. Recovery indexes its frame again.
                _ => drop(db.remove(key)?),
            }
        }
        match u64::from_be_bytes(sum) == ledger.sum {
            true => Ok((db, ledger)),
            false => Err(StoreError::BadIndex),
        }
    }

    pub fn get(&self, id: ChunkId) -> Result<Option<Record>> {
        self.db.get(chunk_key(id))?.map(Record::decode).transpose()
    }

    /// The same, and its place is remembered if it has to be read from its extent.
    pub fn get_to_read(&self, id: ChunkId) -> Result<Option<Record>> {
        let (edition, record) = (self.recent.edition(), self.get(id)?);
        if let Some(record) = record.as_ref().filter(|record| record.copy().is_none()) {
            self.recent.keep(edition, id, record.place);
        }
        Ok(record)
    }

    pub fn list(&self, range: RangeInclusive<ChunkId>, limit: usize) -> Result<Vec<ChunkId>> {
        let keys = self.db.range(chunk_key(*range.start())..=chunk_key(*range.end())).keys();
        keys.take(limit).map(|key| chunk_id(&key?)).collect()
    }

    /// Every chunk and its place.
    pub fn places(&self) -> impl Iterator<Item = Result<(ChunkId, Place)>> {
        self.db.scan_prefix([CHUNK]).map(|row| {
            let (key, value) = row?;
            Ok((chunk_id(&key)?, Record::decode(value)?.place))
        })
    }

    /// Gives an empty index all the rows of this one.
    pub fn copy_to(&self, other: &Self) -> Result<()> {
        self.db.iter().try_for_each(|row| {
            let (key, value) = row?;
            Ok(other.db.insert(key, value).map(drop)?)
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether this is the copy that is used while the file system is full.
    pub fn is_fallback(&self) -> bool {
        self.is_fallback
    }

    /// Passes an error of this index on. Lack of space, which moving the index will cure, is
    /// remembered and becomes [`StoreError::Starved`].
    pub fn explain(&self, error: StoreError) -> StoreError {
        if self.is_fallback || !matches!(error, StoreError::Sled(_)) || !error.is_lack_of_space() {
            return error;
        }
        self.starved.store(true, Relaxed);
        StoreError::Starved
    }

    pub fn flush(&self) -> Result<()> {
        Ok(self.db.flush().map(drop)?)
    }

    pub fn bytes_on_disk(&self) -> Result<u64> {
        Ok(self.db.size_on_disk()?)
    }
}

/// Changes to the index that are applied together, and the ledger that follows from them.
pub struct Update {
    pub ledger: Ledger,
    records: HashMap<ChunkId, Option<Record>>,
    /// The chunks whose records they replace or remove.
    replaced: Vec<ChunkId>,
    touched: Vec<u64>,
}

impl Update {
    pub fn new(ledger: Ledger) -> Self {
        Self { ledger, records: HashMap::new(), replaced: Vec::new(), touched: Vec::new() }
    }

    pub fn get(&self, index: &Index, id: ChunkId) -> Result<Option<Record>> {
        self.records.get(&id).map_or_else(|| index.get(id), |record| Ok(record.clone()))
    }

    pub fn set(&mut self, index: &Index, id: ChunkId, record: Option<Record>) -> Result<()> {
        let old = self.get(index, id)?;
        self.replaced.extend(old.as_ref().map(|_| id));
        old.iter().for_each(|old| self.ledger.remove(id, old));
        record.iter().for_each(|record| self.ledger.add(id, record));
        self.touched.extend(old.iter().chain(&record).map(|record| record.place.extent));
        self.records.insert(id, record);
        Ok(())
    }

    pub fn forget_extent(&mut self, extent: u64) {
        self.ledger.live.remove(&extent);
        self.touched.push(extent);
    }

    /// Applies what has been gathered, and returns the extents whose live bytes changed.
    pub fn apply(&mut self, index: &Index) -> Result<Vec<u64>> {
        let Ledger { sum, tail: (extent, offset), .. } = self.ledger;
        let summary = [sum, extent, offset].map(u64::to_be_bytes).as_flattened().into();
        let rows = self
            .records
            .drain()
            .map(|(id, record)| (chunk_key(id), record.map(|record| record.bytes)));
        let rows = rows.chain([(SUMMARY.to_vec(), Some(summary))]);
        // An atomic batch costs sled a write of its own. New records need none, if the summary comes last.
        if !self.replaced.is_empty() {
            let mut batch = sled::Batch::default();
            rows.for_each(|(key, value)| match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            });
            let applied = index.db.apply_batch(batch);
            index.recent.forget(&std::mem::take(&mut self.replaced));
            applied?;
        } else {
            rows.filter_map(|(key, value)| Some((key, value?)))
                .try_for_each(|(key, value)| index.db.insert(key, value).map(drop))?;
        }
        self.touched.dedup();
        Ok(std::mem::take(&mut self.touched))
    }
}
