//! Which buckets' re-coding is held up, why, and when each is tried again.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::ids::BucketId;

/// The pause doubles with each pass over a queue that leaves something behind.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Stall {
    /// Why the present pass has left something behind, or the last if it is over.
    reason: Option<String>,
    /// Passes in a row that have.
    passes: u32,
    until: Option<Instant>,
}

#[derive(Default)]
pub struct Stalls {
    buckets: BTreeMap<BucketId, Stall>,
    /// All of them wait for repair.
    pub yielding: bool,
}

impl Stalls {
    pub fn explain(&mut self, bucket: BucketId, reason: Option<String>) {
        self.buckets.entry(bucket).or_default().reason = reason;
    }

    /// If the pass has left something behind, the next one waits.
    pub fn end_pass(&mut self, bucket: BucketId) {
        let Some(stall) = self.buckets.remove(&bucket).filter(|it| it.reason.is_some()) else {
            return;
        };
        let pause = LONGEST_PAUSE.min(FIRST_PAUSE * (1 << stall.passes.min(16)));
        let (passes, until) = (stall.passes + 1, Some(Instant::now() + pause));
        self.buckets.insert(bucket, Stall { passes, until, ..stall });
    }

    pub fn is_due(&self, bucket: BucketId) -> bool {
        self.buckets.get(&bucket).is_none_or(|stall| stall.until <= Some(Instant::now()))
    }

    pub fn reason(&self, bucket: BucketId) -> Option<String> {
        let for_repair = self.yielding.then_some("repair or rebalancing goes first");
        self.after(bucket, 0).or(for_repair).map(str::to_owned)
    }

    /// Why a bucket is held up, if it has been for at least so many passes.
    pub fn after(&self, bucket: BucketId, passes: u32) -> Option<&str> {
        self.buckets.get(&bucket).filter(|stall| stall.passes >= passes)?.reason.as_deref()
    }

    /// Has all of them tried again at once.
    pub fn clear(&mut self) {
        self.buckets.clear();
    }
}
