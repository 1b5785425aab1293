//! The one thread that changes the store. It takes all the jobs that are waiting, writes them,
//! syncs once, and only then answers.

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use binom_proto::v1::{ChunkId, ChunkRange};
use tokio::sync::oneshot;

use super::extents::Place;
use super::fallback::{self, Opened};
use super::frame::{Frame, frame_bytes};
use super::index::{Index, Update};
use super::space::Space;
use super::{Disk, Result, StoreError};

/// A batch stops growing here, so that its first job is not kept waiting for long.
const BATCH_BYTES: u64 = 16 << 20;
const BATCH_JOBS: usize = 1024;

/// The least time between moves of the index, or tries at one, unless sled has failed.
const BETWEEN_MOVES: Duration = Duration::from_secs(5);

pub enum Change {
    Put(Vec<Frame>),
    Delete(Vec<ChunkId>),
    /// Appends no more to this extent.
    Close(u64),
    /// Writes frames again, each only if its record still points to the given place.
    Relocate(Vec<(Frame, Place)>),
    /// Enters an extent of this length in the accounts, which could not be read at the start.
    Count(u64, u64),
    /// Makes records for frames of such an extent, each unless its chunk was written again later.
    Index(Vec<(Frame, Place)>),
    /// Removes a closed extent, if no live bytes are counted in it.
    Retire(u64),
    /// Drops the accounts of an extent whose file has vanished.
    Forget(u64),
    /// Writes the index anew, once the batch is over.
    RenewIndex,
}

pub struct Job {
    pub change: Change,
    pub done: oneshot::Sender<Result<()>>,
}

/// What a batch has done that is not yet durable.
#[derive(Default)]
struct Batch {
    bytes: u64,
    appended: bool,
    /// Extents that filled up, to be synced with the rest.
    closed: Vec<File>,
    /// The bytes of the copies that sled is to keep.
    copied_bytes: u64,
    retired: Vec<u64>,
    renews_index: bool,
}

pub struct Writer {
    disk: Arc<Disk>,
    index: Arc<Index>,
    /// The changes to the index that wait for the batch to be synced.
    update: Update,
    /// When the index was last moved, or that was tried.
    moved: Option<Instant>,
    /// The extent at the ledger's tail, once it has been created.
    open: Option<File>,
    batch: Batch,
}

impl Writer {
    pub fn new(disk: Arc<Disk>, (index, update): Opened) -> Self {
        disk.space.lock().index_bytes = index.bytes_on_disk().unwrap_or(0);
        *disk.index.write() = Some(index.clone());
        Self { disk, index, update, moved: None, open: None, batch: Batch::default() }
    }

    /// Works until every sender is gone, or until a batch cannot be made durable.
    pub fn run(mut self, queue: &mpsc::Receiver<Job>) -> Result<()> {
        while let Ok(first) = queue.recv() {
            // The last figure stands if this fails, which the upkeep thread reports.
            let _ = Space::refresh(&self.disk.space);
            self.move_index_if_due().inspect_err(|cause| self.disk.fail(cause))?;
            let mut answers = Vec::new();
            for job in std::iter::once(first).chain(queue.try_iter()) {
                let staged = self.stage(job.change);
                answers.push((job.done, staged.map_err(|error| self.index.explain(error))));
                if self.batch.bytes >= BATCH_BYTES || answers.len() >= BATCH_JOBS {
                    break;
                }
            }
            let renews_index = self.batch.renews_index;
            let committed = self.commit().map_err(|error| self.index.explain(error));
            let sound = match &committed {
                Err(StoreError::Starved) => self.move_index_if_due(),
                other => other.clone(),
            };
            if let Err(cause) = &sound {
                self.disk.fail(cause);
            }
            for (done, staged) in answers {
                let _ = done.send(committed.clone().and(staged));
            }
            sound?;
            if renews_index {
                self.renew_index().inspect_err(|cause| self.disk.fail(cause))?;
            }
        }
        let _ = self.disk.last_ledger.set(self.update.ledger);
        Ok(())
    }

    /// Goes over to a lean copy, and moves that back at once. If it cannot, it is tried again as after
    /// a full disk.
    fn renew_index(&mut self) -> Result<()> {
        self.disk.space.lock().deleted = 0;
        if self.index.is_fallback() || !self.disk.space.lock().has_room_for_index() {
            return Ok(());
        }
        let copy = fallback::lean_copy(&self.disk, &self.index);
        let Ok(copy) = copy.inspect_err(|error| tracing::debug!(%error, "cannot copy the index"))
        else {
            return Ok(());
        };
        let old = std::mem::replace(&mut self.index, copy.clone());
        *self.disk.index.write() = Some(copy);
        // The old one must have closed before its directory is replaced.
        let began = Instant::now();
        while Arc::strong_count(&old) > 1 && began.elapsed() < BETWEEN_MOVES {
            std::thread::sleep(Duration::from_millis(1));
        }
        drop(old);
        self.moved = None;
        self.move_index_if_due()
    }

    /// Moves the index to its fallback or back, between batches. Reads wait meanwhile.
    fn move_index_if_due(&mut self) -> Result<()> {
        let (disk, on_fallback) = (self.disk.clone(), self.index.is_fallback());
        let must = self.index.starved.load(Relaxed);
        let resting = self.moved.is_some_and(|at| at.elapsed() < BETWEEN_MOVES);
        if !disk.should_move(&self.index) || (resting && !must) {
            return Ok(());
        }
        let mut shared = disk.index.write();
        self.close();
        self.batch = Batch::default();
        let opened = if on_fallback {
            fallback::move_back(&disk, &self.index)
        } else {
            fallback::open_copy(&disk)
        };
        self.moved = Some(Instant::now());
        let (index, mut update) = match opened {
            Ok(opened) => opened,
            Err(error) if must => return Err(error),
            Err(error) => {
                tracing::debug!(%error, "cannot move the index yet");
                return Ok(());
            }
        };
        // The old index may still flush its tail to the disk. Recovery would skip any frame before
        // that tail, so none may be written there.
        update.ledger.tail = update.ledger.tail.max(self.update.ledger.tail);
        let old = std::mem::replace(&mut self.index, index.clone());
        (*shared, self.update) = (Some(index), update);
        if on_fallback {
            fallback::remove_copies(&disk);
        }
        // Dropping sled flushes it, which may never end after a failed write.
        if must {
            std::mem::forget(old);
        } else {
            let _ = std::thread::Builder::new().spawn(move || drop(old));
        }
        // The latest deletions may have been undone.
        disk.news.lock().found = vec![ChunkRange::all()];
        Ok(())
    }

    fn stage(&mut self, change: Change) -> Result<()> {
        let (disk, index) = (self.disk.clone(), self.index.clone());
        match change {
            Change::Put(frames) => {
                self.reserve(frames.iter(), Space::room)?;
                disk.space.lock().last_change = Instant::now();
                frames.iter().try_for_each(|frame| self.store(frame))?;
            }
            Change::Delete(ids) => {
                disk.space.lock().last_change = Instant::now();
                disk.space.lock().deleted += ids.len() as u64;
                ids.into_iter().try_for_each(|id| self.update.set(&index, id, None))?;
            }
            Change::RenewIndex => self.batch.renews_index = true,
            Change::Close(extent) if extent >= self.update.ledger.tail.0 => {
                self.close();
                self.update.ledger.tail.0 = extent.saturating_add(1);
            }
            Change::Close(_) => {}
            Change::Count(extent, length) => {
                let live = self.update.ledger.live.get(&extent).copied().unwrap_or(0);
                disk.space.lock().set_extent(extent, length, live);
            }
            Change::Index(frames) => {
                for (frame, place) in frames {
                    let id = frame.header.id;
                    if self
                        .update
                        .get(&index, id)?
                        .is_none_or(|record| record.place.precedes(&place))
                    {
                        self.update.set(&index, id, Some(disk.record(place, &frame)))?;
                    }
                }
            }
            Change::Relocate(frames) => {
                self.reserve(frames.iter().map(|(frame, _)| frame), Space::room_to_compact)?;
                for (frame, from) in frames {
                    if self
                        .update
                        .get(&index, frame.header.id)?
                        .is_some_and(|record| record.place == from)
                    {
                        self.store(&frame)?;
                    }
                }
            }
            Change::Retire(extent)
                if self.update.ledger.live.get(&extent) > Some(&0)
                    || disk.unread.lock().may_include(extent) =>
            {
                return Err(StoreError::Unaccounted);
            }
            Change::Retire(extent) | Change::Forget(extent) => {
                self.update.forget_extent(extent);
                self.batch.retired.push(extent);
            }
        }
        Ok(())
    }

    fn reserve<'a>(
        &mut self,
        frames: impl Iterator<Item = &'a Frame>,
        room: fn(&Space) -> u64,
    ) -> Result<()> {
        let bytes: u64 = frames.map(|frame| frame_bytes(frame.header.length) as u64).sum();
        if bytes > 0 && self.batch.bytes + bytes > room(&self.disk.space.lock()) {
            return Err(StoreError::Full);
        }
        self.batch.bytes += bytes;
        Ok(())
    }

    fn store(&mut self, frame: &Frame) -> Result<()> {
        let place = self.append(frame)?;
        let record = self.disk.record(place, frame);
        self.batch.copied_bytes += record.copy().map_or(0, |copy| copy.len() as u64);
        self.update.set(&self.index, frame.header.id, Some(record))
    }

    fn append(&mut self, frame: &Frame) -> Result<Place> {
        let (extent, length) = self.update.ledger.tail;
        let faulty = self.disk.extents.faulty.lock().contains_key(&extent);
        if faulty || length >= self.disk.space.lock().extent_limit() {
            self.close();
        }
        let (extent, offset) = self.update.ledger.tail;
        let place = Place { extent, offset, length: frame.header.length };
        let written = match self.open.take().map_or_else(|| self.disk.extents.create(extent), Ok) {
            Ok(file) => self.disk.extents.write(self.open.insert(file), &place, frame),
            Err(error) => Err(error),
        };
        // A failed write may have left part of a frame: it is counted as dead, and not built upon.
        self.update.ledger.tail.1 = place.end();
        self.batch.appended = true;
        if written.is_err() {
            self.close();
        }
        written?;
        Ok(place)
    }

    fn close(&mut self) {
        self.publish_tail();
        self.batch.closed.extend(self.open.take());
        self.update.ledger.tail = (self.update.ledger.tail.0 + 1, 0);
    }

    fn publish_tail(&self) {
        let (extent, length) = self.update.ledger.tail;
        if self.open.is_some() {
            let live = self.update.ledger.live.get(&extent).copied().unwrap_or(0);
            self.disk.space.lock().set_extent(extent, length, live);
        }
    }

    /// Frames are synced before any record points to them, and before the extent that they were
    /// moved from is removed. sled need not be: start-up indexes again whatever it has lost.
    fn commit(&mut self) -> Result<()> {
        let batch = std::mem::take(&mut self.batch);
        let open = self.open.iter().filter(|_| batch.appended);
        batch.closed.iter().chain(open).try_for_each(File::sync_data)?;
        self.publish_tail();
        let touched = self.update.apply(&self.index)?;

        for &extent in &batch.retired {
            // The next start finds the file, with nothing live in it.
            if let Err(error) = self.disk.extents.remove(extent) {
                let file = self.disk.extents.path(extent);
                tracing::warn!(%error, file = %file.display(), "cannot remove an extent");
            }
        }

        let mut space = self.disk.space.lock();
        space.chunks = self.update.ledger.chunks;
        space.index_bytes += batch.copied_bytes;
        for extent in touched {
            match self.update.ledger.live.get(&extent) {
                Some(&live) => space.set_live(extent, live),
                None => space.remove_extent(extent),
            }
        }
        Ok(())
    }
}
