//! The chunk store: a node's chunks on its disk.
//!
//! It must acknowledge a chunk only once that is safe from a power cut, take many small chunks
//! without a sync for each, and never return damaged bytes. It does so with a log and an index:
//!
//! - Chunks are appended to large files, the *extents* (`extents`). Each is stored as a *frame*,
//!   which carries its id and a checksum for every block (`frame`).
//! - The *index*, in sled, has a record for each chunk that says where its frame is (`index`). A
//!   small chunk is also copied into its record, and served from there.
//!
//! The extents are the truth, and the index is a cache of them. A chunk is safe once its extent is
//! synced. Whatever sled has lost is indexed again at start-up (`recover`), all of it if need be.
//!
//! One thread makes every change (`writer`). For a put, it:
//!
//! 1. takes all the jobs that are waiting as one *batch*, and appends their frames;
//! 2. syncs the extent, once;
//! 3. updates the index, and answers.
//!
//! A delete only removes the record, and leaves a dead frame. A second thread (`upkeep`) gets that
//! space back by rewriting partly dead extents (`compact`, `space`), and follows up on disk errors
//! (`salvage`, `unread`). If the file system fills up, the index moves to memory for a while
//! (`fallback`). Reads run on their callers' threads, and wait for no sync. Those of `recent`
//! chunks can often be made without waiting at all.
//!
//! Two invariants hold at every moment: no record points to a frame that is not synced, and no
//! extent is removed while it may hold the only frame of a live chunk. A crash can therefore undo a
//! delete but never a put. After a failed sync nobody knows what the disk holds, so the store stops.
//!
//! The store does not know which chunks are wanted, and cannot repair one. It reports damage, and
//! the coordinator has it rebuilt. `docs/formats.md` describes the stored bytes.

mod blocking;
mod compact;
mod error;
mod extents;
mod fallback;
mod farewell;
mod frame;
#[cfg(test)]
mod fuzz;
mod index;
mod recent;
mod recover;
mod salvage;
mod space;
#[cfg(test)]
mod tests;
mod unread;
mod upkeep;
mod writer;

use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use binom_platform::failing::FailingWork;
use binom_proto::v1::{ChunkId, ChunkRange, Usage};
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{SetOnce, oneshot};

use blocking::BlockingStore;
use error::Result;
pub use error::StoreError;
use extents::{Extents, Place};
pub use farewell::Farewell;
pub(crate) use frame::{BLOCK_BYTES, checks};
pub use frame::{Frame, Header};
pub use index::LEAST_CACHE_BYTES;
use index::{Index, Ledger, Record};
use space::Space;
use unread::Unread;
use writer::{Change, Job, Writer};

/// sled writes several bytes for each that it keeps, and is slow to give space back, so it gets
/// only payloads not much larger than the record that would point to them.
pub const DEFAULT_INLINE_LIMIT: u64 = 512;

/// sled can hang after a failed write, and so can a dying disk.
const STUCK_AFTER: Duration = Duration::from_secs(120);

/// How long a read waits for the index to begin moving.
const WAIT_FOR_MOVE: Duration = Duration::from_secs(5);

const INDEX_DIR: &str = "index";
const EXTENT_DIR: &str = "extents";

/// How to run a store.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// A number of this store's own, which its frame headers are checked with.
    pub salt: u64,
    /// Chunks of up to this many bytes are kept in sled too.
    pub inline_limit: u64,
    /// The most disk space to use.
    pub capacity: Option<u64>,
    /// What sled may cache, by its own count.
    pub cache_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            salt: 0,
            inline_limit: DEFAULT_INLINE_LIMIT,
            capacity: None,
            cache_bytes: LEAST_CACHE_BYTES,
        }
    }
}

/// What a store has found out by itself, since it was last asked.
#[derive(Default)]
pub struct News {
    /// Chunks that cannot be read.
    pub damaged: Vec<ChunkId>,
    /// Where it may have chunks that it did not list before.
    pub found: Vec<ChunkRange>,
    /// Its background work that keeps failing.
    pub failing: Vec<String>,
}

/// What the store's threads share.
struct Disk {
    dir: PathBuf,
    salt: u64,
    /// Set before any thread starts. Locked for writing while the index is moved.
    index: RwLock<Option<Arc<Index>>>,
    unread: Mutex<Unread>,
    news: Mutex<News>,
    failing: FailingWork,
    extents: Extents,
    space: Mutex<Space>,
    inline_limit: u64,
    cache_bytes: u64,
    failure: SetOnce<StoreError>,
    /// Set by the writer, if it ends without a failure.
    last_ledger: SetOnce<Ledger>,
}

impl Disk {
    fn index(&self) -> Result<Arc<Index>> {
        self.index.read().clone().ok_or(StoreError::Stopped)
    }

    /// Whether the index should leave the disk, or come back to it.
    fn should_move(&self, index: &Index) -> bool {
        let space = self.space.lock();
        match index.is_fallback() {
            true => space.has_room_for_index(),
            false => index.starved.load(Relaxed) || space.available() < fallback::LEAST_ROOM_BYTES,
        }
    }

    /// Queries the index. If that has run out of space, this waits until it has been moved.
    fn query<T>(&self, question: impl Fn(&Index) -> Result<T>) -> Result<T> {
        let mut first_failure = None;
        loop {
            let index = self.index()?;
            match question(&index).map_err(|error| index.explain(error)) {
                Err(StoreError::Starved)
                    if first_failure.get_or_insert_with(Instant::now).elapsed() < WAIT_FOR_MOVE =>
                {
                    thread::sleep(WAIT_FOR_MOVE / 100);
                }
                answer => return self.fail_if_fatal(answer),
            }
        }
    }

    fn record(&self, place: Place, frame: &Frame) -> Record {
        match u64::from(place.length) <= self.inline_limit {
            true => Record::new(place, &[&self.extents.head(&place, frame), &frame.payload]),
            false => Record::new(place, &[]),
        }
    }

    /// Whether nothing is known to be wrong with it, or is still to be reported.
    fn is_sound(&self) -> bool {
        let news = self.news.lock();
        let has_news = !news.damaged.is_empty() || !news.found.is_empty();
        drop(news);
        let has_unread = !self.unread.lock().extents.is_empty();
        let has_faults = !self.extents.faulty.lock().is_empty() || self.failure.initialized();
        !(has_news || has_unread || has_faults)
            && self.index().is_ok_and(|index| !index.is_fallback())
    }

    /// Ends the store. The first cause is the one that is reported.
    fn fail(&self, cause: &StoreError) {
        let _ = self.failure.set(cause.clone());
    }

    /// Passes a result on, and ends the store on an error that only a restart can cure. sled never
    /// recovers from one by itself.
    fn fail_if_fatal<T>(&self, result: Result<T>) -> Result<T> {
        use StoreError::{BadIndex, Sled, Stopped, Stuck};
        if let Err(cause @ (Sled(_) | BadIndex | Stuck | Stopped)) = &result {
            self.fail(cause);
        }
        result
    }
}

/// Whether a store was ever opened in `dir`.
pub fn exists(dir: &Path) -> bool {
    dir.join(EXTENT_DIR).exists()
}

/// What a node asks of its store.
#[tonic::async_trait]
pub trait Chunks: Send + Sync {
    /// Stores chunks, and returns once they and all earlier ones are synced.
    async fn put(&self, frames: Vec<Frame>) -> Result<()>;

    /// Deletes chunks. A crash may bring them back.
    async fn delete(&self, ids: Vec<ChunkId>) -> Result<()>;

    /// Completes if a sync or the index fails. What the disk holds is then unknown until a new start.
    async fn failed(&self) -> StoreError;

    /// Reads a range of a chunk, verifying the blocks that it touches. Without a range it reads
    /// the whole chunk, and always from its extent: a copy in the index does not count, since the
    /// index can be lost. Blocks.
    fn read(&self, id: ChunkId, range: Option<Range<usize>>) -> Result<Bytes>;

    /// Reads a verified range without blocking, if it can. Why it cannot is left for `read` to say.
    fn read_at_once(&self, _: ChunkId, _: Range<usize>) -> Option<Bytes> {
        None
    }

    /// Reads a whole chunk, which may be damaged. Blocks.
    fn read_unverified(&self, id: ChunkId) -> Result<Bytes>;

    /// Reads and verifies a whole chunk, and gives its stored checksums too. Blocks.
    fn read_frame(&self, id: ChunkId) -> Result<Frame>;

    /// Whether the chunk has a record, and its extent is long enough to hold it. Blocks.
    fn contains(&self, id: ChunkId) -> Result<bool>;

    /// The first `limit` ids in a range. Blocks.
    fn list(&self, range: RangeInclusive<ChunkId>, limit: usize) -> Result<Vec<ChunkId>>;

    /// Its space and its number of chunks.
    fn usage(&self) -> Usage;

    /// Takes what it has found out, with at most `limit` damaged chunks.
    fn news(&self, limit: usize) -> News;

    /// Closes it, and leaves a farewell for the next start if all is well. Blocks.
    fn close(self: Box<Self>, _: Farewell) {}

    /// The farewell that it was last closed with, if it is just as it was then.
    fn farewell(&self) -> Option<Farewell> {
        None
    }
}

/// The chunks in a directory.
pub struct Store {
    disk: Arc<Disk>,
    /// The channel is unbounded, but each caller waits for its answer, and their number is limited.
    jobs: mpsc::Sender<Job>,
    /// Dropped after `jobs`, whose end is what stops the writer.
    _threads: Threads,
    farewell: Option<Farewell>,
}

struct Threads {
    disk: Arc<Disk>,
    stop_upkeep: mpsc::Sender<()>,
    handles: Vec<JoinHandle<()>>,
}

impl Drop for Threads {
    fn drop(&mut self) {
        let _ = self.stop_upkeep.send(());
        if self.disk.failure.initialized() {
            // The threads may be stuck, and so may sled's last flush. So neither is waited for.
            return std::mem::forget(self.disk.clone());
        }
        for handle in self.handles.drain(..) {
            let _ = handle.join();
        }
        if self.disk.index().is_ok_and(|index| index.is_fallback()) {
            fallback::remove_copies(&self.disk);
        }
    }
}

impl Store {
    /// Opens or creates the store in a directory that the caller has locked. Blocks.
    pub fn open(dir: &Path, options: Options) -> Result<Self> {
        let (farewell, known) = farewell::take(dir).unzip();
        let chunks = known.as_ref().map(|known| known.chunks);
        let disk = Arc::new(Disk {
            dir: dir.to_owned(),
            salt: options.salt,
            index: RwLock::default(),
            unread: Mutex::new(Unread::load(dir)),
            news: Mutex::default(),
            failing: FailingWork::default(),
            extents: Extents::open(dir.join(EXTENT_DIR), options.salt)?,
            space: Mutex::new(Space::measure(dir, options.capacity)?),
            inline_limit: options.inline_limit,
            cache_bytes: options.cache_bytes,
            failure: SetOnce::new(),
            last_ledger: SetOnce::new(),
        });
        let writer = Writer::new(disk.clone(), fallback::open(&disk, known)?);
        let farewell =
            farewell.filter(|_| disk.is_sound() && chunks == Some(disk.space.lock().chunks));

        let (jobs, queue) = mpsc::channel();
        let (stop_upkeep, stop) = mpsc::channel();
        let spawn = |name: &str| thread::Builder::new().name(name.to_owned());
        let (written, store) =
            (disk.clone(), BlockingStore { disk: disk.clone(), jobs: jobs.clone() });
        let handles = vec![
            spawn("writer")
                .spawn(move || writer.run(&queue).unwrap_or_else(|cause| written.fail(&cause)))?,
            spawn("upkeep").spawn(move || upkeep::run(&store, &stop))?,
        ];
        Ok(Self {
            disk: disk.clone(),
            jobs,
            farewell,
            _threads: Threads { disk, stop_upkeep, handles },
        })
    }

    async fn submit(&self, change: Change) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.jobs.send(Job { change, done }).map_err(|_| StoreError::Stopped)?;
        let answer =
            tokio::time::timeout(STUCK_AFTER, answer).await.unwrap_or(Ok(Err(StoreError::Stuck)));
        self.disk.fail_if_fatal(answer.unwrap_or(Err(StoreError::Stopped)))
    }

    fn record(&self, id: ChunkId) -> Result<Option<Record>> {
        self.disk.query(|index| index.get(id))
    }

    /// Reads a chunk where its record says that it is, and follows it if it moves.
    fn at_record<T>(&self, id: ChunkId, read: impl Fn(&Record) -> Result<T>) -> Result<T> {
        let mut record = self.disk.query(|index| index.get_to_read(id))?;
        loop {
            let read = read(record.as_ref().ok_or(StoreError::Absent(id))?);
            if !matches!(read, Err(StoreError::Absent(_))) {
                return read;
            }
            // The extent is gone. Compaction does that, after it has moved the chunk.
            let now = self.record(id)?;
            if now == record {
                return read;
            }
            record = now;
        }
    }
}

#[tonic::async_trait]
impl Chunks for Store {
    async fn put(&self, frames: Vec<Frame>) -> Result<()> {
        self.submit(Change::Put(frames)).await
    }

    async fn delete(&self, ids: Vec<ChunkId>) -> Result<()> {
        self.submit(Change::Delete(ids)).await
    }

    async fn failed(&self) -> StoreError {
        self.disk.failure.wait().await.clone()
    }

    fn read(&self, id: ChunkId, range: Option<Range<usize>>) -> Result<Bytes> {
        self.at_record(id, |found| {
            let copied = found.copy().zip(range.clone()).and_then(|(copy, range)| {
                self.disk.extents.read_copy(id, &found.place, copy, range).ok()
            });
            // The extent has the last word: it is what scrubs check, and what repair replaces.
            copied.map_or_else(|| self.disk.extents.read(id, &found.place, range.clone()), Ok)
        })
    }

    fn read_at_once(&self, id: ChunkId, range: Range<usize>) -> Option<Bytes> {
        let place = self.disk.index.try_read()?.as_ref()?.recent.get(id)?;
        self.disk.extents.read_at_once(id, &place, range)
    }

    fn read_unverified(&self, id: ChunkId) -> Result<Bytes> {
        Ok(self.at_record(id, |found| self.disk.extents.read_frame(id, &found.place))?.payload)
    }

    fn read_frame(&self, id: ChunkId) -> Result<Frame> {
        let frame = self.at_record(id, |found| self.disk.extents.read_frame(id, &found.place))?;
        Some(frame).filter(Frame::is_intact).ok_or(StoreError::Damaged(id))
    }

    fn contains(&self, id: ChunkId) -> Result<bool> {
        let Some(record) = self.record(id)? else { return Ok(false) };
        let counted = self.disk.space.lock().holds(&record.place);
        let faulty = self.disk.extents.faulty.lock().contains_key(&record.place.extent);
        Ok((counted && !faulty) || self.read(id, None).is_ok())
    }

    fn list(&self, range: RangeInclusive<ChunkId>, limit: usize) -> Result<Vec<ChunkId>> {
        self.disk.query(|index| index.list(range.clone(), limit))
    }

    fn usage(&self) -> Usage {
        self.disk.space.lock().usage()
    }

    fn news(&self, limit: usize) -> News {
        let mut news = self.disk.news.lock();
        let left = news.damaged.len().saturating_sub(limit);
        let (damaged, found) = (news.damaged.split_off(left), std::mem::take(&mut news.found));
        News { damaged, found, failing: self.disk.failing.lines() }
    }

    fn close(self: Box<Self>, farewell: Farewell) {
        let disk = self.disk.clone();
        drop(self);
        let lengths = disk.space.lock().lengths();
        let is_whole =
            |(extent, length)| disk.extents.measure(extent).is_ok_and(|it| it.1 == length);
        if lengths.into_iter().all(is_whole)
            && disk.is_sound()
            && let Some(ledger) = disk.last_ledger.get()
            && disk.index.write().take().is_some_and(|index| index.flush().is_ok())
            && let Err(error) = farewell::leave(&disk.dir, farewell, ledger)
        {
            tracing::debug!(%error, "cannot leave a farewell");
        }
    }

    fn farewell(&self) -> Option<Farewell> {
        self.farewell
    }
}
