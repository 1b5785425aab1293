//! Giving space back: the live frames of a partly dead extent are written again, and it is removed.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::space::Space;
use super::writer::{Change, Job};
use super::{Disk, Result, StoreError};

const TICK: Duration = Duration::from_millis(500);

/// Handed to the writer at a time, so that new chunks wait behind little.
const STEP_BYTES: u64 = 4 << 20;

/// How long an extent that could not be compacted is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// Compacts and keeps the accounts of space fresh, until told to stop.
pub fn run(disk: &Disk, jobs: &mpsc::Sender<Job>, stop: &mpsc::Receiver<()>) {
    let mut failed: HashMap<u64, Instant> = HashMap::new();
    let mut pause = TICK;
    while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        // sled removes files while they are being measured. The last figures then stand.
        if let (Ok(()), Ok(bytes)) = (Space::refresh(&disk.space), disk.index.bytes_on_disk()) {
            disk.space.lock().index_bytes = bytes;
        }
        failed.retain(|_, at| at.elapsed() < RETRY_AFTER);
        let worth = disk.space.lock().worth_compacting(Instant::now());
        let next = worth.into_iter().find(|extent| !failed.contains_key(extent));
        pause = if next.is_some() { Duration::ZERO } else { TICK };
        if let Some(extent) = next
            && let Err(error) = compact(disk, jobs, extent)
        {
            tracing::warn!(extent, %error, "cannot compact an extent");
            failed.insert(extent, Instant::now());
        }
    }
}

/// The extent goes only if the records and the count of live bytes agree that it is empty.
fn compact(disk: &Disk, jobs: &mpsc::Sender<Job>, extent: u64) -> Result<()> {
    let submit = |change| {
        let (done, answer) = oneshot::channel();
        jobs.send(Job { change, done }).map_err(|_| StoreError::Stopped)?;
        answer.blocking_recv().unwrap_or(Err(StoreError::Stopped))
    };
    submit(Change::Close(extent))?;
    let mut scan = match disk.extents.scan(extent, 0) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return submit(Change::Forget(extent));
        }
        scan => scan?,
    };
    let (mut step, mut step_bytes) = (Vec::new(), 0);
    while let Some((header, place)) = scan.next_header()? {
        if disk.index.get(header.id)?.is_some_and(|record| record.1 == place) {
            step.push((scan.frame(header, &place)?, place));
            step_bytes += place.bytes();
        }
        if step_bytes >= STEP_BYTES {
            submit(Change::Relocate(std::mem::take(&mut step)))?;
            step_bytes = 0;
        }
    }
    submit(Change::Relocate(step))?;
    submit(Change::Retire(extent))
}
