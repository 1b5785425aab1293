//! The store as the upkeep thread sees it: it reads the disk itself, and waits for the writer to
//! make its changes.

use std::sync::{Arc, mpsc};

use tokio::sync::oneshot;

use super::writer::{Change, Job};
use super::{Disk, Result, StoreError};

pub struct BlockingStore {
    pub disk: Arc<Disk>,
    pub jobs: mpsc::Sender<Job>,
}

impl BlockingStore {
    pub fn submit(&self, change: Change) -> Result<()> {
        let (done, answer) = oneshot::channel();
        self.jobs.send(Job { change, done }).map_err(|_| StoreError::Stopped)?;
        answer.blocking_recv().unwrap_or(Err(StoreError::Stopped))
    }

    /// The name under which some work on an extent is listed if it keeps failing.
    pub fn work_on(&self, verb: &str, extent: u64) -> String {
        format!("{verb} {}", self.disk.extents.path(extent).display())
    }
}
