//! Accounts of disk space: what is used, what may still be written, and what is worth reclaiming.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use binom_platform::mounts::size_and_free;
use binom_proto::v1::Usage;

use super::extents::Place;

/// Extents are this long on any real disk: few files, yet one is rewritten in about a second.
const MAX_EXTENT_BYTES: u64 = 64 << 20;
const MIN_EXTENT_BYTES: u64 = 1 << 20;

/// Kept free for sled, which never recovers from a failed write.
const INDEX_HEADROOM_BYTES: u64 = 8 << 20;

/// While chunks are arriving, an extent is rewritten once this share of it is dead, which costs
/// at most one byte written for each byte freed.
const DEAD_WHEN_BUSY: f64 = 0.5;

/// With nothing else to do, or no room, the disk may as well work harder for its space.
const DEAD_WHEN_IDLE: f64 = 0.03;

/// The pause in writes and deletions after which the store counts as idle.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// The index is written anew after so many deletions at least. Writes wait for that, so it is not
/// done with more than so many records.
const RENEW_AFTER_DELETIONS: u64 = 2000;
const RENEW_UP_TO_CHUNKS: u64 = 100_000;

#[derive(Clone, Copy, Debug, Default)]
struct Extent {
    length: u64,
    live: u64,
}

impl Extent {
    fn reclaimable(&self) -> u64 {
        let dead = self.length.saturating_sub(self.live);
        if dead as f64 >= DEAD_WHEN_IDLE * self.length as f64 { dead } else { 0 }
    }
}

pub struct Space {
    dir: PathBuf,
    device: u64,
    capacity: u64,
    available: u64,
    extents: BTreeMap<u64, Extent>,
    extent_bytes: u64,
    pub index_bytes: u64,
    pub chunks: u64,
    /// Chunks that have been deleted since the index was opened or last written anew.
    pub deleted: u64,
    pub last_change: Instant,
}

impl Space {
    pub fn measure(dir: &Path, capacity: Option<u64>) -> io::Result<Self> {
        let (size, available) = size_and_free(dir)?;
        Ok(Self {
            dir: dir.to_owned(),
            device: dir.metadata()?.dev(),
            capacity: capacity.unwrap_or(size),
            available,
            extents: BTreeMap::new(),
            extent_bytes: 0,
            index_bytes: 0,
            chunks: 0,
            deleted: 0,
            last_change: Instant::now(),
        })
    }

    /// Asks the file system again, without holding the lock meanwhile.
    pub fn refresh(space: &parking_lot::Mutex<Self>) -> io::Result<()> {
        let dir = space.lock().dir.clone();
        let (_, available) = size_and_free(&dir)?;
        space.lock().available = available;
        Ok(())
    }

    /// The length at which an extent is closed.
    pub fn extent_limit(&self) -> u64 {
        (self.capacity / 32).clamp(MIN_EXTENT_BYTES, MAX_EXTENT_BYTES)
    }

    /// What the file system had free when it was last asked.
    pub fn available(&self) -> u64 {
        self.available
    }

    /// Whether an index that has left the disk would fit there again, and not only just.
    pub fn has_room_for_index(&self) -> bool {
        self.available > 2 * self.index_bytes + INDEX_HEADROOM_BYTES
    }

    pub fn live(&self, extent: u64) -> u64 {
        self.extents.get(&extent).map_or(0, |extent| extent.live)
    }

    /// What compaction may write. It may use the room that new chunks may not.
    pub fn room_to_compact(&self) -> u64 {
        self.available.saturating_sub(INDEX_HEADROOM_BYTES)
    }

    /// What may be written as new chunks.
    pub fn room(&self) -> u64 {
        self.room_on_disk().min(self.capacity.saturating_sub(self.extent_bytes + self.index_bytes))
    }

    fn room_on_disk(&self) -> u64 {
        self.room_to_compact().saturating_sub(2 * self.extent_limit())
    }

    pub fn usage(&self) -> Usage {
        Usage {
            capacity_bytes: self.capacity,
            used_bytes: self.extent_bytes + self.index_bytes,
            free_bytes: self.room(),
            chunks: self.chunks,
            file_system: self.device,
            file_system_free_bytes: self.room_on_disk(),
            reclaimable_bytes: self.extents.values().map(Extent::reclaimable).sum::<u64>()
                + if self.index_is_mostly_dead() { self.index_bytes } else { 0 },
            ..Usage::default()
        }
    }

    /// Each extent, with the length that it should have.
    pub fn lengths(&self) -> Vec<(u64, u64)> {
        self.extents.iter().map(|(&number, extent)| (number, extent.length)).collect()
    }

    pub fn holds(&self, place: &Place) -> bool {
        self.extents.get(&place.extent).is_some_and(|extent| place.end() <= extent.length)
    }

    pub fn set_extent(&mut self, number: u64, length: u64, live: u64) {
        self.remove_extent(number);
        self.extents.insert(number, Extent { length, live });
        self.extent_bytes += length;
    }

    pub fn set_live(&mut self, number: u64, live: u64) {
        self.extents.entry(number).and_modify(|extent| extent.live = live);
    }

    pub fn remove_extent(&mut self, number: u64) {
        self.extent_bytes -= self.extents.remove(&number).unwrap_or_default().length;
    }

    /// Whether most of what sled has written is for chunks that are gone.
    pub fn index_is_mostly_dead(&self) -> bool {
        self.deleted >= RENEW_AFTER_DELETIONS.max(2 * self.chunks)
            && self.chunks <= RENEW_UP_TO_CHUNKS
    }

    pub fn is_idle(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.last_change) >= IDLE_AFTER
    }

    /// The extents that are worth rewriting now, emptiest first.
    pub fn worth_compacting(&self, now: Instant) -> Vec<u64> {
        let eager = self.is_idle(now) || self.room() < self.extent_limit();
        let enough = if eager { DEAD_WHEN_IDLE } else { DEAD_WHEN_BUSY };
        let mut worth: Vec<(u64, u64)> = (self.extents.iter())
            .filter(|(_, extent)| {
                let dead = extent.length.saturating_sub(extent.live);
                // While busy, a few dead bytes in a young extent are not worth a new file.
                let large = eager || dead >= self.extent_limit() / 4;
                dead > 0 && large && dead as f64 >= enough * extent.length as f64
            })
            .map(|(&number, extent)| (extent.live, number))
            .collect();
        worth.sort_unstable();
        worth.into_iter().map(|(_, number)| number).collect()
    }
}
