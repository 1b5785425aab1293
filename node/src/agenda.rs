//! Where a node is still to look for garbage.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, ChunkRange};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// Ranges that may wait. Past this, everything is swept instead.
const MAX_RANGES: usize = 100_000;

/// Open sessions that are remembered. Past this they are all asked about again.
const MAX_SESSIONS: usize = 1 << 16;

#[derive(Default)]
pub struct Agenda {
    /// Each as its first and last id.
    ranges: Mutex<BTreeSet<(ChunkId, ChunkId)>>,
    /// Sessions whose chunks are going to be swept anyway, when they end.
    open_sessions: Mutex<HashSet<u64>>,
    pub added: Notify,
    /// Some ranges have been taken and are being swept.
    taken: AtomicBool,
}

impl Agenda {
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
        all.extend(ranges.iter().filter_map(|r| r.first.zip(r.last)).filter(|(a, b)| a <= b));
        self.added.notify_one();
    }

    pub fn add_all(&self) {
        self.add(vec![ChunkRange::all()]);
    }

    /// Notes chunks that a client has written. Those of a session that is not known to be open may
    /// have come too late for the order to sweep it.
    pub fn add_written(&self, mut ids: Vec<ChunkId>) {
        let open = self.open_sessions.lock();
        ids.retain(|id| !open.contains(&id.session));
        drop(open);
        self.add(ids.into_iter().map(ChunkRange::chunk).collect());
    }

    pub fn note_open(&self, sessions: Vec<u64>) {
        let mut open = self.open_sessions.lock();
        if open.len() > MAX_SESSIONS {
            open.clear();
        }
        open.extend(sessions);
    }

    pub fn is_done(&self) -> bool {
        let ranges = self.ranges.lock();
        ranges.is_empty() && !self.taken.load(Relaxed)
    }

    /// Takes ranges from the end, where the newest chunks are, so that fresh orders do not wait
    /// behind a sweep of everything.
    pub fn take(&self) -> Vec<ChunkRange> {
        let mut all = self.ranges.lock();
        self.taken.store(!all.is_empty(), Relaxed);
        let taken = std::iter::from_fn(|| all.pop_last()).take(MAX_PAGE);
        let taken = Vec::from_iter(
            taken.map(|(first, last)| ChunkRange { first: Some(first), last: Some(last) }),
        );
        // This may be the sweep that the end of those sessions has ordered.
        let mut open = self.open_sessions.lock();
        for range in &taken {
            let session = range.first.unwrap_or_default().session;
            if *range == ChunkRange::all() {
                open.clear();
            } else if *range == ChunkRange::session(session) {
                open.remove(&session);
            }
        }
        taken
    }
}
