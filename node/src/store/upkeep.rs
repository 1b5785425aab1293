//! The store's background thread: it keeps the accounts of space fresh, follows up on disk errors,
//! and compacts. It changes nothing by itself, but hands jobs to the writer.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use tokio::sync::oneshot;

use super::compact::Compactor;
use super::mend::Mender;
use super::space::Space;
use super::writer::{Change, Job};
use super::{Disk, Result, StoreError};

const TICK: Duration = Duration::from_millis(500);

pub struct Keeper {
    pub disk: Arc<Disk>,
    pub jobs: mpsc::Sender<Job>,
}

impl Keeper {
    pub fn submit(&self, change: Change) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.jobs.send(Job { change, done }).map_err(|_| StoreError::Stopped)?;
        answer.blocking_recv().unwrap_or(Err(StoreError::Stopped))
    }

    /// What some work on an extent is called among the failing.
    pub fn work_on(&self, verb: &str, extent: u64) -> String {
        format!("{verb} {}", self.disk.extents.path(extent).display())
    }

    /// Works until told to stop.
    pub fn run(&self, stop: &mpsc::Receiver<()>) {
        let (disk, mut pause) = (&self.disk, TICK);
        let (mut compactor, mut mender) = (Compactor::default(), Mender::new());
        while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            disk.failing.note("measuring the file system", &Space::refresh(&disk.space));
            let Ok(index) = disk.index() else { return };
            // sled removes files while they are being measured. The last figure then stands.
            if let Ok(bytes) = index.bytes_on_disk() {
                disk.space.lock().index_bytes = bytes;
            }
            let at_home = if index.is_in_refuge() { Err("it is full or failing") } else { Ok(()) };
            disk.failing.note("keeping the index on the disk", &at_home);
            if disk.should_move(&index) {
                // The writer does that before any job.
                let _ = self.submit(Change::Put(Vec::new()));
            }
            drop(index);
            mender.step(self);
            pause = if compactor.step(self) { Duration::ZERO } else { TICK };
        }
    }
}
