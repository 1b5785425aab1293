//! Giving space back: the live frames of a partly dead extent are written again, and it is removed.
//! Where there is no room for that, holes are punched in place of its dead frames.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::blocking::BlockingStore;
use super::writer::Change;
use super::{Result, StoreError};

/// Handed to the writer at a time, so that new chunks wait behind little.
pub const STEP_BYTES: u64 = 4 << 20;

/// How long an extent that could not be compacted is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Compactor {
    failed: HashMap<u64, Instant>,
    /// The extents that there was no room for, each with its live bytes then.
    crowded_out: HashMap<u64, u64>,
}

impl Compactor {
    /// Compacts the extent that is most worth it, and says whether there was one.
    pub fn step(&mut self, store: &BlockingStore) -> bool {
        let disk = &store.disk;
        self.failed.retain(|_, at| at.elapsed() < RETRY_AFTER);
        let worth = {
            let space = disk.space.lock();
            self.crowded_out.retain(|&extent, live| {
                *live == space.live(extent) && *live > space.room_to_compact()
            });
            space.worth_compacting(Instant::now())
        };
        let possible = |extent: &u64| {
            !self.failed.contains_key(extent)
                && !self.crowded_out.contains_key(extent)
                && !disk.unread.lock().may_include(*extent)
        };
        let Some(extent) = worth.into_iter().find(possible) else { return false };
        let (work, live) = (store.work_on("compacting", extent), disk.space.lock().live(extent));
        match compact(store, extent) {
            Err(StoreError::Full) if live > disk.space.lock().room_to_compact() => {
                self.crowded_out.insert(extent, live);
            }
            outcome => {
                if outcome.is_err() {
                    self.failed.insert(extent, Instant::now());
                }
                disk.failing.note(&work, &outcome);
            }
        }
        true
    }
}

/// The extent goes only if the records and the count of live bytes agree that it is empty. A frame
/// that cannot be read stays where it is, until repair has replaced its chunk.
fn compact(store: &BlockingStore, extent: u64) -> Result<()> {
    let disk = &store.disk;
    store.submit(Change::Close(extent))?;
    let index = disk.index()?;
    let mut scan = match disk.extents.scan(extent, 0) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return store.submit(Change::Forget(extent));
        }
        scan => scan?,
    };
    let (mut step, mut step_bytes, mut moved) = (Vec::new(), 0, Ok(()));
    let mut dead: Vec<Range<u64>> = Vec::new();
    while let Some((header, place)) = scan.next_header() {
        if index.get(header.id)?.is_none_or(|record| record.place != place) {
            let start =
                dead.pop_if(|run| run.end == place.offset).map_or(place.offset, |run| run.start);
            dead.push(start..place.end());
        } else if moved.is_ok() {
            step.extend(scan.frame(header, &place).map(|frame| (frame, place)));
            step_bytes += place.bytes();
        }
        if step_bytes >= STEP_BYTES {
            moved = store.submit(Change::Relocate(std::mem::take(&mut step)));
            step_bytes = 0;
        }
    }
    let moved = moved.and_then(|()| store.submit(Change::Relocate(step)));
    if matches!(moved, Err(StoreError::Full)) && !disk.unread.lock().may_include(extent) {
        disk.extents.punch(extent, &dead)?;
    }
    moved?;
    store.submit(Change::Retire(extent)).inspect_err(|error| {
        if matches!(error, StoreError::Unaccounted) {
            disk.extents.note_error(extent, error);
        }
    })
}
