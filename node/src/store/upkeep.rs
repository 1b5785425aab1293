//! The store's background thread: it keeps the accounts of space fresh, follows up on disk errors,
//! and compacts. It changes nothing by itself, but hands jobs to the writer.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::blocking::BlockingStore;
use super::compact::Compactor;
use super::salvage::Salvager;
use super::space::Space;
use super::writer::Change;

const TICK: Duration = Duration::from_millis(500);

/// Works until told to stop.
pub fn run(store: &BlockingStore, stop: &mpsc::Receiver<()>) {
    let (disk, mut pause) = (&store.disk, TICK);
    let (mut compactor, mut salvager) = (Compactor::default(), Salvager::new());
    while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        disk.extents.open.close();
        disk.failing.note("measuring the file system", &Space::refresh(&disk.space));
        let Ok(index) = disk.index() else { return };
        // sled removes files while they are being measured. The last figure then stands.
        if let Ok(bytes) = index.bytes_on_disk() {
            disk.space.lock().index_bytes = bytes;
        }
        let on_disk = if index.is_fallback() { Err("it is full or failing") } else { Ok(()) };
        disk.failing.note("keeping the index on the disk", &on_disk);
        if disk.should_move(&index) {
            // An empty job wakes the writer, which moves the index before it starts on a batch.
            let _ = store.submit(Change::Put(Vec::new()));
        }
        drop(index);
        salvager.step(store);
        pause = if compactor.step(store) { Duration::ZERO } else { TICK };
        let space = disk.space.lock();
        let is_due = pause == TICK && space.is_idle(Instant::now()) && space.index_is_mostly_dead();
        drop(space);
        if is_due {
            let _ = store.submit(Change::RenewIndex);
        }
    }
}
