//! The sweep queue: the ranges of chunk ids in which a node has yet to look for garbage.
//!
//! It is kept in memory only. Whenever ranges may have been lost, everything is queued instead.
//!
//! Garbage that no order led to shows as a *surplus*: more chunks here than the catalog counts on.
//! Puts and deletes under way make one too, but only for a moment.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use binom_proto::ids::SessionId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, ChunkRange};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// Ranges that may wait. Past this, everything is swept instead.
const MAX_RANGES: usize = 100_000;

/// Open sessions that are remembered. Past this they are all asked about again.
const MAX_SESSIONS: usize = 1 << 16;

/// A sweep of everything is worth its cost if one chunk in this many is surplus.
const CHUNKS_PER_FIND: u64 = 1000;

/// A [`ChunkRange`] that has both its ends, in order. Both are included.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct IdRange {
    pub first: ChunkId,
    pub last: ChunkId,
}

impl IdRange {
    fn parse(range: &ChunkRange) -> Option<Self> {
        let (first, last) = (range.first?, range.last?);
        (first <= last).then_some(Self { first, last })
    }
}

impl From<IdRange> for ChunkRange {
    fn from(IdRange { first, last }: IdRange) -> Self {
        Self { first: Some(first), last: Some(last) }
    }
}

#[derive(Default)]
pub struct SweepQueue {
    ranges: Mutex<BTreeSet<IdRange>>,
    /// Sessions whose chunks are going to be swept anyway, when they end.
    open_sessions: Mutex<HashSet<SessionId>>,
    pub added: Notify,
    /// Some ranges have been taken and are being swept.
    taken: AtomicBool,
    /// Some spare copies wait outside the queue, to be asked about again.
    pub has_undecided: AtomicBool,
    /// The revision up to which the leader's orders have been queued.
    ordered_through: Mutex<Option<u64>>,
    /// Whether every count since the last look showed a surplus, if there was any count.
    lasting_surplus: Mutex<Option<bool>>,
}

impl SweepQueue {
    pub fn add(&self, ranges: Vec<ChunkRange>) {
        if ranges.is_empty() {
            return;
        }
        let mut all = self.ranges.lock();
        let overflow = all.len() + ranges.len() > MAX_RANGES;
        if overflow {
            all.clear();
        }
        let ranges = if overflow { vec![ChunkRange::all()] } else { ranges };
        all.extend(ranges.iter().filter_map(IdRange::parse));
        self.added.notify_one();
    }

    pub fn add_all(&self) {
        self.add(vec![ChunkRange::all()]);
    }

    /// Notes chunks that a client has written. Unless their session is known to be open, they are
    /// queued: it may have ended, and been swept, before they arrived.
    pub fn add_written(&self, mut ids: Vec<ChunkId>) {
        let open = self.open_sessions.lock();
        ids.retain(|id| !open.contains(&id.session_id()));
        drop(open);
        self.add(ids.into_iter().map(ChunkRange::chunk).collect());
    }

    pub fn note_open(&self, sessions: impl Iterator<Item = SessionId>) {
        let mut open = self.open_sessions.lock();
        if open.len() > MAX_SESSIONS {
            open.clear();
        }
        open.extend(sessions);
    }

    pub fn note_ordered(&self, through: Option<u64>) {
        *self.ordered_through.lock() = through;
    }

    /// The revision up to which all garbage has been collected, if nothing is left to do.
    pub fn swept_through(&self) -> Option<u64> {
        self.ordered_through.lock().filter(|_| self.is_done() && !self.has_undecided.load(Relaxed))
    }

    pub fn note_count(&self, stored: u64, expected: u64) {
        let surplus = stored.saturating_sub(expected) > expected / CHUNKS_PER_FIND;
        *self.lasting_surplus.lock().get_or_insert(true) &= surplus;
    }

    /// Queues everything, unless the counts since the last call show that there is little to find.
    pub fn add_all_if_surplus(&self) {
        if self.lasting_surplus.lock().take() != Some(false) {
            self.add_all();
        }
    }

    pub fn is_done(&self) -> bool {
        let ranges = self.ranges.lock();
        ranges.is_empty() && !self.taken.load(Relaxed)
    }

    /// Takes ranges from the end, where the newest chunks are, so that fresh orders do not wait
    /// behind a sweep of everything.
    pub fn take(&self) -> Vec<IdRange> {
        let mut all = self.ranges.lock();
        self.taken.store(!all.is_empty(), Relaxed);
        let taken = Vec::from_iter(std::iter::from_fn(|| all.pop_last()).take(MAX_PAGE));
        // The end of a session may be why its range is here, so it no longer counts as open.
        let mut open = self.open_sessions.lock();
        for &range in &taken {
            let (session, range) = (range.first.session_id(), ChunkRange::from(range));
            if range == ChunkRange::all() {
                open.clear();
            } else if range == ChunkRange::session(session.0) {
                open.remove(&session);
            }
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sweeps_after(counts: &[(u64, u64)]) -> bool {
        let queue = SweepQueue::default();
        counts.iter().for_each(|&(stored, expected)| queue.note_count(stored, expected));
        queue.add_all_if_surplus();
        !queue.is_done()
    }

    #[test]
    fn everything_is_swept_only_for_a_surplus_that_lasts_or_a_leader_that_gives_no_count() {
        assert!(sweeps_after(&[]));
        assert!(sweeps_after(&[(11, 10), (21, 20)]));
        assert!(sweeps_after(&[(1_001_001, 1_000_000)]));
        assert!(!sweeps_after(&[(1_001_000, 1_000_000)]));
        assert!(!sweeps_after(&[(500, 10), (500, 500), (900, 500)]));
    }
}
