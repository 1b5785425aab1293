//! Which buckets' re-coding is held up, why, and when each is tried again.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::ids::BucketId;

/// The pause doubles with each pass over a queue that leaves something behind.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

struct Stall {
    reason: String,
    /// Passes in a row that have left something behind.
    passes: u32,
    until: Instant,
}

#[derive(Default)]
pub struct Stalls {
    buckets: BTreeMap<BucketId, Stall>,
    /// All of them wait for repair.
    pub yielding: bool,
}

impl Stalls {
    /// Notes how a pass over a bucket's queue has ended.
    pub fn note(&mut self, bucket: BucketId, problem: Option<String>) {
        let passes = self.buckets.remove(&bucket).map_or(0, |stall| stall.passes);
        let until = Instant::now() + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << passes.min(16)));
        self.buckets
            .extend(problem.map(|reason| (bucket, Stall { reason, passes: passes + 1, until })));
    }

    pub fn is_due(&self, bucket: BucketId) -> bool {
        self.buckets.get(&bucket).is_none_or(|stall| stall.until <= Instant::now())
    }

    pub fn reason(&self, bucket: BucketId) -> Option<String> {
        let stall = self.buckets.get(&bucket).map(|stall| stall.reason.clone());
        stall.or_else(|| self.yielding.then(|| "repair or rebalancing goes first".to_owned()))
    }

    /// Why a bucket is held up, if it has been for at least so many passes.
    pub fn after(&self, bucket: BucketId, passes: u32) -> Option<&str> {
        self.buckets.get(&bucket).filter(|stall| stall.passes >= passes).map(|it| &*it.reason)
    }

    /// Has all of them tried again at once.
    pub fn clear(&mut self) {
        self.buckets.clear();
    }
}
