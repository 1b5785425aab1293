//! Following up on disk errors.
//!
//! An extent that has given one is *ailing*: its chunks are all read, and those that fail are
//! reported, so that repair replaces them without waiting for a scrub. Once it has none left, it goes.
//! An extent that is *unread* is scanned again, in case the error has passed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use binom_proto::v1::ChunkRange;

use super::compact::STEP_BYTES;
use super::upkeep::Keeper;
use super::writer::Change;
use super::{Result, StoreError, unread};

/// A round walks the whole index, so the pause after it doubles for as long as nothing changes.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(600);

/// Damaged chunks that one round reports.
const MAX_REPORTED: usize = 5000;

pub struct Mender {
    /// What the last round left: the unread extents, and the ailing ones with their live bytes.
    left: (Vec<u64>, Vec<(u64, u64)>),
    rest: Duration,
    ended: Instant,
}

impl Mender {
    pub fn new() -> Self {
        Self { left: Default::default(), rest: FIRST_REST, ended: Instant::now() }
    }

    pub fn step(&mut self, keeper: &Keeper) {
        let disk = &keeper.disk;
        let survey = || {
            let ailing = Vec::from_iter(disk.extents.ailing.lock().keys().copied());
            let ailing =
                ailing.into_iter().map(|extent| (extent, disk.space.lock().live(extent))).collect();
            (Vec::from_iter(disk.unread.lock().extents.iter().copied()), ailing)
        };
        let now = survey();
        let rest = if now == self.left { self.rest } else { FIRST_REST };
        if now == Default::default() || self.ended.elapsed() < rest {
            return;
        }
        for &extent in &now.0 {
            let work = if extent == unread::ANY {
                "listing the extents".to_owned()
            } else {
                keeper.work_on("indexing", extent)
            };
            disk.failing.note(&work, &read_again(keeper, extent));
        }
        disk.failing.note("looking into disk errors", &examine(keeper));
        (self.left, self.rest, self.ended) = (survey(), LONGEST_REST.min(2 * rest), Instant::now());
    }
}

/// Indexes what an unread extent holds and the index lacks.
fn read_again(keeper: &Keeper, extent: u64) -> Result<()> {
    let (disk, index) = (&keeper.disk, keeper.disk.index()?);
    if extent == unread::ANY {
        let all = disk.extents.list()?;
        disk.unread.lock().extents.extend(all);
    } else {
        keeper.submit(Change::Close(extent))?;
        match disk.extents.scan(extent, 0) {
            // It stays on the list, since it may have been taken away only to be rescued.
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            scan => index_frames(keeper, extent, scan?)?,
        }
    }
    // The list on disk may forget the extent only once the index there cannot.
    index.flush()?;
    if index.is_in_refuge() || !Arc::ptr_eq(&index, &disk.index()?) {
        return Err(StoreError::Starved);
    }
    // sled's flush is no sync.
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(File::open(&disk.dir)?).map_err(io::Error::from)?;
    let mut unread = disk.unread.lock();
    unread.extents.remove(&extent);
    Ok(unread.save()?)
}

fn index_frames(keeper: &Keeper, extent: u64, mut scan: super::extents::Scan) -> Result<()> {
    let disk = &keeper.disk;
    scan.settle()?;
    let length = disk.extents.measure(extent)?.1;
    keeper.submit(Change::Count(extent, length))?;
    let (mut step, mut step_bytes) = (Vec::new(), 0);
    loop {
        let next = scan.next_header();
        if let Some((header, place)) = next
            && disk.index()?.get(header.id)?.is_none_or(|record| record.1.precedes(&place))
        {
            step.extend(scan.frame(header, &place).filter(|f| f.is_intact()).map(|f| (f, place)));
            step_bytes += place.bytes();
        }
        if step_bytes >= STEP_BYTES || next.is_none() {
            // Some may have been deleted before, or be missed by their stripes.
            let found =
                Vec::from_iter(step.iter().map(|(frame, _)| ChunkRange::chunk(frame.header.id)));
            keeper.submit(Change::Index(std::mem::take(&mut step)))?;
            disk.news.lock().found.extend(found);
            step_bytes = 0;
        }
        if next.is_none() {
            return scan.error.map_or(Ok(()), |error| Err(error.into()));
        }
    }
}

/// Reads the chunks of the ailing extents.
fn examine(keeper: &Keeper) -> Result<()> {
    let disk = &keeper.disk;
    // By extent: its error, its chunks, and those of them that are damaged.
    let ailing = disk.extents.ailing.lock().clone().into_iter();
    let mut ailing: BTreeMap<_, _> =
        ailing.map(|(extent, error)| (extent, (error, 0, 0))).collect();
    if ailing.is_empty() {
        return Ok(());
    }
    ailing.keys().try_for_each(|&extent| keeper.submit(Change::Close(extent)))?;
    let mut reported = Vec::new();
    for row in disk.index()?.places() {
        let (id, place) = row?;
        let Some((_, chunks, damaged)) = ailing.get_mut(&place.extent) else { continue };
        *chunks += 1;
        if matches!(disk.extents.read(id, &place, None), Err(StoreError::Damaged(_))) {
            *damaged += 1;
            reported.extend((reported.len() < MAX_REPORTED).then_some(id));
        }
    }
    disk.news.lock().damaged = reported;
    for (extent, (error, chunks, damaged)) in ailing {
        let work = keeper.work_on("reading", extent);
        if damaged > 0 {
            disk.failing.note(&work, &Err::<(), _>(error));
            continue;
        }
        if chunks == 0 && !disk.unread.lock().may_include(extent) {
            keeper.submit(Change::Retire(extent))?;
            disk.failing.clear(&keeper.work_on("compacting", extent));
        }
        disk.failing.clear(&work);
        disk.extents.ailing.lock().remove(&extent);
    }
    Ok(())
}
