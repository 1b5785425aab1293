//! The chunk store: every chunk is a record in sled, and large payloads lie in extent files.
//!
//! One thread makes all changes, in groups that share a sync (`writer`). Extents describe
//! themselves, so they double as the log: a chunk in an extent is safe once the extent is synced,
//! and whatever sled had not yet written is indexed again at start-up (`recover`). A chunk inside
//! sled is safe once sled's own files are synced. Another thread rewrites extents that are partly
//! dead (`compact`). Reads block, and take no lock of ours.

mod compact;
mod extents;
mod frame;
mod index;
mod recover;
mod space;
#[cfg(test)]
mod tests;
mod writer;

use std::io;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use binom_proto::v1::{ChunkId, Reason, Refusal, Usage};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use extents::Extents;
pub use frame::Frame;
use index::{Index, Record};
use space::Space;
use writer::{Change, Job, Writer};

/// sled writes several bytes for each that it keeps, and is slow to give space back, so it gets
/// only payloads not much larger than the record that would point to them.
pub const DEFAULT_INLINE_LIMIT: u64 = 512;

const INDEX_DIR: &str = "index";
const EXTENT_DIR: &str = "extents";

/// Why the store could not do something.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum StoreError {
    #[error("chunk {0} is not on this node")]
    Absent(ChunkId),
    #[error("chunk {0} is damaged")]
    Damaged(ChunkId),
    #[error("chunk {0} is shorter than the range asked for")]
    Range(ChunkId),
    #[error("the disk is full")]
    Full,
    #[error("disk error: {0}")]
    Io(Arc<io::Error>),
    #[error("sled: {0}")]
    Sled(sled::Error),
    #[error("the index holds a record that is damaged or of a newer format")]
    BadRecord,
    #[error("cannot open {path}: {cause}; move it aside to have it rebuilt from the extents")]
    Index { path: PathBuf, cause: sled::Error },
    #[error("it holds live bytes that cannot be matched to a chunk; a scrub will replace them")]
    Unaccounted,
    #[error("the store has stopped")]
    Stopped,
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(Arc::new(error)),
        }
    }
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        Self::Sled(error)
    }
}

impl From<StoreError> for tonic::Status {
    fn from(error: StoreError) -> Self {
        let reason = match error {
            StoreError::Absent(_) => Reason::ChunkAbsent,
            StoreError::Damaged(_) => Reason::ChunkDamaged,
            StoreError::Range(_) => Reason::Invalid,
            StoreError::Full => Reason::DiskFull,
            _ => Reason::StorageFailed,
        };
        Refusal::new(reason, error).into()
    }
}

type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// A number of this store's own, which its frame headers are checked with.
    pub salt: u64,
    pub inline_limit: u64,
    pub capacity: Option<u64>,
}

/// What the store's threads share.
struct Disk {
    index: Index,
    extents: Extents,
    space: Mutex<Space>,
}

/// Whether a store was ever opened in `dir`.
pub fn exists(dir: &Path) -> bool {
    dir.join(EXTENT_DIR).exists()
}

pub struct Store {
    disk: Arc<Disk>,
    /// Unbounded in type only: each caller waits for its answer, and callers are admitted.
    jobs: mpsc::Sender<Job>,
    failure: watch::Receiver<Option<StoreError>>,
    /// Dropped after `jobs`, whose end is what stops the writer.
    _threads: Threads,
}

struct Threads {
    stop_compacting: mpsc::Sender<()>,
    handles: Vec<JoinHandle<()>>,
}

impl Drop for Threads {
    fn drop(&mut self) {
        let _ = self.stop_compacting.send(());
        for handle in self.handles.drain(..) {
            let _ = handle.join();
        }
    }
}

impl Store {
    /// Opens or creates the store in a directory that the caller has locked. Blocks.
    pub fn open(dir: &Path, options: Options) -> Result<Self> {
        let extents = Extents::open(dir.join(EXTENT_DIR), options.salt)?;
        let index = Index::open(dir.join(INDEX_DIR), options.salt)?;
        let space = Mutex::new(Space::measure(dir, options.capacity)?);
        let disk = Arc::new(Disk { index, extents, space });
        let writer = Writer::new(disk.clone(), recover::run(&disk)?, options.inline_limit)?;

        let (jobs, queue) = mpsc::channel();
        let (fail, failure) = watch::channel(None);
        let (stop_compacting, stop) = mpsc::channel();
        let spawn = |name: &str| thread::Builder::new().name(name.to_owned());
        let (compacted, compactor_jobs) = (disk.clone(), jobs.clone());
        let handles = vec![
            spawn("writer").spawn(move || drop(fail.send_replace(writer.run(&queue).err())))?,
            spawn("compactor").spawn(move || compact::run(&compacted, &compactor_jobs, &stop))?,
        ];
        Ok(Self { disk, jobs, failure, _threads: Threads { stop_compacting, handles } })
    }

    /// Stores chunks, and returns once they and all earlier ones are synced.
    pub async fn put(&self, frames: Vec<Frame>) -> Result<()> {
        self.submit(Change::Put(frames)).await
    }

    pub async fn delete(&self, ids: Vec<ChunkId>) -> Result<()> {
        self.submit(Change::Delete(ids)).await
    }

    async fn submit(&self, change: Change) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.jobs.send(Job { change, done }).map_err(|_| StoreError::Stopped)?;
        answer.await.unwrap_or(Err(StoreError::Stopped))
    }

    /// Completes if a sync fails. What the disk holds is then unknown, so the store is finished.
    pub async fn failed(&self) -> StoreError {
        let mut failure = self.failure.clone();
        let seen = failure.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        seen.unwrap_or(StoreError::Stopped)
    }

    /// Reads a range of a chunk, or all of it, verifying the blocks that it touches. Blocks.
    pub fn read(&self, id: ChunkId, range: Option<Range<usize>>) -> Result<Bytes> {
        let mut record = self.disk.index.get(id)?;
        loop {
            let read = match record.as_ref().ok_or(StoreError::Absent(id))? {
                Record::Inline(stored) => self.disk.index.read_inline(id, stored, range.clone()),
                Record::Extent(place) => self.disk.extents.read(id, place, range.clone()),
            };
            if !matches!(read, Err(StoreError::Absent(_))) {
                return read;
            }
            // The extent is gone. Compaction does that, after it has moved the chunk.
            let now = self.disk.index.get(id)?;
            if now == record {
                return read;
            }
            record = now;
        }
    }

    /// Whether the chunk has a record, and its extent is long enough to hold it. Blocks.
    pub fn contains(&self, id: ChunkId) -> Result<bool> {
        Ok(match self.disk.index.get(id)? {
            None => false,
            Some(Record::Inline(_)) => true,
            Some(Record::Extent(place)) => {
                self.disk.space.lock().holds(&place) || self.read(id, Some(0..0)).is_ok()
            }
        })
    }

    /// The first `limit` ids in a range. Blocks.
    pub fn list(&self, range: RangeInclusive<ChunkId>, limit: usize) -> Result<Vec<ChunkId>> {
        self.disk.index.list(range, limit)
    }

    pub fn usage(&self) -> Usage {
        self.disk.space.lock().usage()
    }
}
