//! How much of the log is kept.
//!
//! openraft would purge the log while a snapshot is on its way. The follower then needs entries
//! that have gone, is sent another snapshot, and under steady load never catches up. So its purging
//! is off, and the log is kept back to where the slowest follower that answers will go on from.
//! The mirror on the nodes counts as one more follower.
//!
//! After `binom compact` no more than that is kept, and both files shrink.

use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_platform::mounts::size_and_free;
use binom_platform::world::blocking;
use openraft::LogIdOptionExt;
use tokio::time::{sleep, timeout};

use super::Replica;

/// Entries that are kept after a checkpoint, so that a follower that was away for a restart can do
/// without a snapshot.
const ENTRIES_KEPT: u64 = 5000;

/// The most that are kept for a follower: a quarter of an hour of the busiest cluster.
const MOST_ENTRIES_KEPT: u64 = 1_000_000;

/// A follower that has been silent for this long is not waited for.
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

/// A purge costs syncs and holds up the log, so it takes neither very few entries nor very many.
const FEWEST_PURGED: u64 = 250;
const MOST_PURGED: u64 = 10_000;

const PURGE_DEADLINE: Duration = Duration::from_secs(10);

/// Shrinking more would hold clients up for too long. A larger file only uses its free pages again.
const MOST_SHRUNK_BYTES: u64 = 256 << 20;

const TICK: Duration = Duration::from_millis(500);

/// The last entry to purge now, given the last that each follower has or is being sent.
fn purge_through(
    purged: u64,
    checkpoint: u64,
    followers: impl Iterator<Item = u64>,
) -> Option<u64> {
    let usual = checkpoint.checked_sub(ENTRIES_KEPT)?;
    let last = followers.fold(usual, u64::min).max(checkpoint.saturating_sub(MOST_ENTRIES_KEPT));
    (last >= purged + FEWEST_PURGED).then(|| last.min(purged + MOST_PURGED))
}

impl Replica {
    /// The last entry that each follower has, or is being sent.
    fn followers(&self) -> Vec<u64> {
        let metrics = self.metrics();
        let followers = metrics.replication.iter().flatten().filter_map(|(&id, matched)| {
            let snapshot = self.network.snapshot_for(id);
            let answers = self.network.has_heard_within(id, GIVE_UP_AFTER)
                || snapshot.is_some_and(|(_, sending)| sending);
            matched.index().max(snapshot.map(|(index, _)| index)).filter(|_| answers)
        });
        followers.chain([self.mirrored_through.load(Relaxed)]).collect()
    }

    pub async fn purge_log(&self) -> Infallible {
        loop {
            sleep(TICK).await;
            if self.should_shrink.load(Relaxed) {
                self.shrink().await;
                self.should_shrink.store(false, Relaxed);
            }
            let metrics = self.metrics();
            let [purged, checkpoint] =
                [metrics.purged, metrics.snapshot].map(|id| id.index().unwrap_or(0));
            if let Some(last) = purge_through(purged, checkpoint, self.followers().into_iter()) {
                let _ = self.raft.trigger().purge_log(last).await;
            }
        }
    }

    async fn shrink(&self) {
        let (applied, mut metrics) = (self.metrics().last_applied, self.raft.metrics());
        let purge = async {
            let _ = self.raft.trigger().snapshot().await;
            let _ = metrics.wait_for(|now| now.snapshot >= applied).await;
            let last = self.followers().into_iter().fold(applied.index().unwrap_or(0), u64::min);
            while let Some(purged) =
                Some(self.metrics().purged.index().unwrap_or(0)).filter(|&it| it < last)
            {
                let step = last.min(purged + MOST_PURGED);
                let _ = self.raft.trigger().purge_log(step).await;
                if metrics.wait_for(|now| now.purged.index() >= Some(step)).await.is_err() {
                    break;
                }
            }
        };
        let _ = timeout(PURGE_DEADLINE, purge).await;
        for disk in [self.catalog.clone(), self.log.disk.clone()] {
            // The file grows before it shrinks, and a failed write would stop every coordinator alike.
            let dir = self.dir.clone();
            let free = move || size_and_free(dir.path()).map_or(0, |(_, free)| free);
            let shrink = move || disk.shrink(MOST_SHRUNK_BYTES.min(free() / 4));
            if let Err(error) = blocking(shrink).await {
                tracing::warn!(%error, "cannot shrink a file");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_waits_for_a_slow_follower_but_not_without_end() {
        assert_eq!(purge_through(0, 4000, [].into_iter()), None);
        assert_eq!(purge_through(0, 9000, [9000].into_iter()), Some(4000));
        assert_eq!(purge_through(0, 90_000, [90_000, 700].into_iter()), Some(700));
        assert_eq!(purge_through(700, 90_000, [700].into_iter()), None);
        assert_eq!(purge_through(700, MOST_ENTRIES_KEPT + 2000, [700].into_iter()), Some(2000));
    }
}
