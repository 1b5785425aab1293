//! Salvaging what can be read after a disk error.
//!
//! An extent that gave an error is *faulty*: its chunks are all read, and those that fail are
//! reported, so that repair replaces them without waiting for a scrub. Once it has none left, it goes.
//! An extent that is *unread* is scanned again, in case the error has passed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use binom_proto::v1::ChunkRange;

use super::blocking::BlockingStore;
use super::compact::STEP_BYTES;
use super::writer::Change;
use super::{Result, StoreError, unread};

/// A round walks the whole index, so the pause after it doubles for as long as nothing changes.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(600);

/// Damaged chunks that one round reports.
const MAX_REPORTED: usize = 5000;

/// The extents that there is work on.
#[derive(Default, PartialEq)]
struct Backlog {
    unread: Vec<u64>,
    /// Each with its live bytes.
    faulty: Vec<(u64, u64)>,
}

pub struct Salvager {
    /// What the last round left.
    left: Backlog,
    rest: Duration,
    ended: Instant,
}

impl Salvager {
    pub fn new() -> Self {
        Self { left: Backlog::default(), rest: FIRST_REST, ended: Instant::now() }
    }

    pub fn step(&mut self, store: &BlockingStore) {
        let disk = &store.disk;
        let survey = || {
            let faulty = Vec::from_iter(disk.extents.faulty.lock().keys().copied());
            let faulty =
                faulty.into_iter().map(|extent| (extent, disk.space.lock().live(extent))).collect();
            Backlog { unread: Vec::from_iter(disk.unread.lock().extents.iter().copied()), faulty }
        };
        let now = survey();
        let rest = if now == self.left { self.rest } else { FIRST_REST };
        if now == Backlog::default() || self.ended.elapsed() < rest {
            return;
        }
        for &extent in &now.unread {
            let work = if extent == unread::ANY {
                "listing the extents".to_owned()
            } else {
                store.work_on("indexing", extent)
            };
            disk.failing.note(&work, &read_again(store, extent));
        }
        disk.failing.note("looking into disk errors", &examine(store));
        (self.left, self.rest, self.ended) = (survey(), LONGEST_REST.min(2 * rest), Instant::now());
    }
}

/// Indexes what an unread extent holds and the index lacks.
fn read_again(store: &BlockingStore, extent: u64) -> Result<()> {
    let (disk, index) = (&store.disk, store.disk.index()?);
    if extent == unread::ANY {
        let all = disk.extents.list()?;
        disk.unread.lock().extents.extend(all);
    } else {
        store.submit(Change::Close(extent))?;
        match disk.extents.scan(extent, 0) {
            // It stays on the list, since it may have been taken away only to be rescued.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            scan => index_frames(store, extent, scan?)?,
        }
    }
    // The extent may leave the stored list only once its records are durable in the index on disk.
    index.flush()?;
    if index.is_fallback() || !Arc::ptr_eq(&index, &disk.index()?) {
        return Err(StoreError::Starved);
    }
    // sled's flush is no sync.
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(File::open(&disk.dir)?).map_err(io::Error::from)?;
    let mut unread = disk.unread.lock();
    unread.extents.remove(&extent);
    Ok(unread.save()?)
}

fn index_frames(store: &BlockingStore, extent: u64, mut scan: super::extents::Scan) -> Result<()> {
    let disk = &store.disk;
    scan.settle()?;
    let length = disk.extents.measure(extent)?.1;
    store.submit(Change::Count(extent, length))?;
    let (mut step, mut step_bytes) = (Vec::new(), 0);
    loop {
        let next = scan.next_header();
        if let Some((header, place)) = next
            && disk.index()?.get(header.id)?.is_none_or(|record| record.place.precedes(&place))
        {
            step.extend(scan.frame(header, &place).filter(|f| f.is_intact()).map(|f| (f, place)));
            step_bytes += place.bytes();
        }
        if step_bytes >= STEP_BYTES || next.is_none() {
            // They are swept: some may have been deleted before, and others may be missed by their stripes.
            let found =
                Vec::from_iter(step.iter().map(|(frame, _)| ChunkRange::chunk(frame.header.id)));
            store.submit(Change::Index(std::mem::take(&mut step)))?;
            disk.news.lock().found.extend(found);
            step_bytes = 0;
        }
        if next.is_none() {
            return scan.error.map_or(Ok(()), |error| Err(error.into()));
        }
    }
}

/// Reads the chunks of the faulty extents.
fn examine(store: &BlockingStore) -> Result<()> {
    let disk = &store.disk;
    // By extent: its error, its chunks, and those of them that are damaged.
    let faulty = disk.extents.faulty.lock().clone().into_iter();
    let mut faulty: BTreeMap<_, _> =
        faulty.map(|(extent, error)| (extent, (error, 0, 0))).collect();
    if faulty.is_empty() {
        return Ok(());
    }
    faulty.keys().try_for_each(|&extent| store.submit(Change::Close(extent)))?;
    let mut reported = Vec::new();
    for row in disk.index()?.places() {
        let (id, place) = row?;
        let Some((_, chunks, damaged)) = faulty.get_mut(&place.extent) else { continue };
        *chunks += 1;
        if matches!(disk.extents.read(id, &place, None), Err(StoreError::Damaged(_))) {
            *damaged += 1;
            if reported.len() < MAX_REPORTED {
                reported.push(id);
            }
        }
    }
    disk.news.lock().damaged = reported;
    for (extent, (error, chunks, damaged)) in faulty {
        let work = store.work_on("reading", extent);
        if damaged > 0 {
            disk.failing.note(&work, &Err::<(), _>(error));
            continue;
        }
        if chunks == 0 && !disk.unread.lock().may_include(extent) {
            store.submit(Change::Retire(extent))?;
            disk.failing.clear(&store.work_on("compacting", extent));
        }
        disk.failing.clear(&work);
        disk.extents.faulty.lock().remove(&extent);
    }
    Ok(())
}
