//! Collecting garbage. The node lists chunks, the catalog says which it has fenced, and only
//! those are deleted. Orders say where to look; losing them delays collection, and nothing more.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use binom_proto::limits::MAX_PAGE;
use binom_proto::transport::{Coordinators, cause};
use binom_proto::v1::{ChunkId, ChunkRange, JudgeRequest};
use binom_proto::world::blocking;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;

use crate::Node;

/// Ranges that may wait. Past this, everything is swept instead.
const MAX_RANGES: usize = 100_000;

/// Everything is swept this often anyway, for chunks that arrived after their range was swept.
const FULL_SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

/// Between pages, so that sweeps cost the coordinator little even when every node is at it.
const PAUSE: Duration = Duration::from_millis(20);

const RETRY_AFTER: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(30);

/// The ranges still to be swept, each as its first and last id.
#[derive(Default)]
pub struct Agenda {
    ranges: Mutex<BTreeSet<(ChunkId, ChunkId)>>,
    added: Notify,
    /// Some ranges have been taken and are being swept.
    taken: AtomicBool,
}

impl Agenda {
    pub fn add(&self, ranges: Vec<ChunkRange>) {
        let mut all = self.ranges.lock();
        let overflow = all.len() + ranges.len() > MAX_RANGES;
        if overflow {
            all.clear();
        }
        let ranges = if overflow { vec![ChunkRange::all()] } else { ranges };
        all.extend(ranges.iter().filter_map(|r| r.first.zip(r.last)).filter(|(a, b)| a <= b));
        if !all.is_empty() {
            self.added.notify_one();
        }
    }

    pub fn is_done(&self) -> bool {
        let ranges = self.ranges.lock();
        ranges.is_empty() && !self.taken.load(Relaxed)
    }

    pub fn add_all(&self) {
        self.add(vec![ChunkRange::all()]);
    }

    /// Takes ranges from the end, where the newest chunks are, so that fresh orders do not wait
    /// behind a sweep of everything.
    fn take(&self) -> Vec<ChunkRange> {
        let mut all = self.ranges.lock();
        self.taken.store(!all.is_empty(), Relaxed);
        std::iter::from_fn(|| all.pop_last())
            .take(MAX_PAGE)
            .map(|(first, last)| ChunkRange { first: Some(first), last: Some(last) })
            .collect()
    }
}

pub async fn run(node: &Arc<Node>, coordinator: &Coordinators) -> Infallible {
    let agenda = &node.agenda;
    let mut next_full = Instant::now() + FULL_SWEEP_EVERY;
    loop {
        if Instant::now() >= next_full {
            next_full = Instant::now() + FULL_SWEEP_EVERY;
            agenda.add_all();
        }
        let ranges = agenda.take();
        if ranges.is_empty() {
            let _ = timeout_at(next_full, agenda.added.notified()).await;
            continue;
        }
        match sweep_page(node, coordinator, ranges.clone()).await {
            Ok(rest) => {
                agenda.add(rest);
                sleep(PAUSE).await;
            }
            Err(status) => {
                tracing::debug!(cause = cause(&status), "cannot sweep now");
                agenda.add(ranges);
                sleep(RETRY_AFTER).await;
            }
        }
    }
}

/// Sweeps one page of chunks, and returns what is left of the ranges.
async fn sweep_page(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    ranges: Vec<ChunkRange>,
) -> Result<Vec<ChunkRange>, Status> {
    let listing = node.clone();
    let (ids, rest) = blocking(move || list_page(&listing, ranges)).await?;
    // Most pages hold no garbage, and those need not hold up any rebuild.
    let likely = judge(node, coordinator, ids).await?;
    if !likely.is_empty() {
        let _alone = node.collecting.write().await;
        let garbage = judge(node, coordinator, likely).await?;
        tracing::debug!(chunks = garbage.len(), "collecting");
        node.store.delete(garbage).await?;
    }
    Ok(rest)
}

fn list_page(
    node: &Node,
    ranges: Vec<ChunkRange>,
) -> Result<(Vec<ChunkId>, Vec<ChunkRange>), Status> {
    let (mut ids, mut rest) = (Vec::new(), Vec::new());
    for range in ranges {
        let room = MAX_PAGE - ids.len();
        let bounds = range.first.unwrap_or_default()..=range.last.unwrap_or_default();
        let mut found = node.store.list(bounds, room + 1)?;
        if found.len() > room {
            rest.push(ChunkRange { first: found.pop(), ..range });
        }
        ids.extend(found);
    }
    Ok((ids, rest))
}

async fn judge(
    node: &Node,
    coordinator: &Coordinators,
    ids: Vec<ChunkId>,
) -> Result<Vec<ChunkId>, Status> {
    if ids.is_empty() {
        return Ok(ids);
    }
    let request = JudgeRequest { node: node.identity.id(), seen: node.identity.seen(), ids };
    let call =
        coordinator.attempt(DEADLINE, |to| async move { to.membership().judge(request).await });
    Ok(call.await?.garbage)
}
