//! Collecting garbage: the node lists its chunks, the leader says which may go, and only those go.
//!
//! The leader's orders never say what to delete, only where to look. So an order that is lost
//! delays collection, and one that is late or repeated does no harm.
//!
//! Each page of chunks is judged twice:
//!
//! 1. The first question is about all of them. Most pages hold no garbage, and end here.
//! 2. The chunks that are dead or spare enter [`Collecting`], which holds back any request to
//!    rebuild or verify them. Then the node asks again, about just those.
//! 3. It deletes what the second answer calls garbage, and empties the set.
//!
//! Without the set, a repair could find a chunk here and have the catalog count on it, between the
//! leader's answer and the deletion.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_platform::transport::{CallError, Coordinators};
use binom_platform::world::blocking;
use binom_proto::ids::SessionId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, ChunkRange, JudgeReply, JudgeRequest};
use metrics::counter;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use crate::Node;
use crate::store::StoreError;
use crate::sweep_queue::IdRange;

/// Everything is swept this often, if the counts suggest that an order was missed.
const FULL_SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

/// Between pages, so that sweeps cost the coordinator little even when every node is at it.
const PAUSE: Duration = Duration::from_millis(20);

const RETRY_AFTER: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(30);

/// Spares that could not be decided are asked about again after a pause that doubles up to this.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Of those, more than this are left to the next sweep of everything.
const MAX_UNDECIDED: usize = 50_000;

/// What this is called among the failing work.
const WORK: &str = "collecting garbage";

/// Why a page could not be swept.
#[derive(Debug, thiserror::Error)]
enum SweepError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Judge(#[from] CallError),
}

/// The chunks that the node has asked about, and may be about to delete.
///
/// A rebuild or a deep probe can make the catalog count on a chunk here, so each first waits for the
/// chunk to leave this set. By then it is either gone, or safe until the node asks about it again,
/// and that question reaches the leader after the command that made the chunk wanted.
#[derive(Default)]
pub struct Collecting(watch::Sender<BTreeSet<ChunkId>>);

impl Collecting {
    pub async fn wait_until_decided(&self, id: ChunkId) {
        let _ = self.0.subscribe().wait_for(|ids| !ids.contains(&id)).await;
    }
}

pub async fn run(node: &Arc<Node>, coordinator: &Coordinators) -> Infallible {
    let queue = &node.sweep_queue;
    let mut next_full = Instant::now() + FULL_SWEEP_EVERY;
    let (mut undecided, mut wait, mut ask_again) = (BTreeSet::new(), RETRY_AFTER, Instant::now());
    loop {
        if Instant::now() >= next_full {
            next_full = Instant::now() + FULL_SWEEP_EVERY;
            queue.add_all_if_surplus();
        }
        if !undecided.is_empty() && Instant::now() >= ask_again {
            queue.add(std::mem::take(&mut undecided).into_iter().map(ChunkRange::chunk).collect());
            wait = LONGEST_WAIT.min(2 * wait);
        }
        // Being out of touch is logged by the heartbeat, and is no failure of the sweep.
        let _ = node.joined.subscribe().wait_for(|&joined| joined).await;
        queue.has_undecided.store(!undecided.is_empty(), Relaxed);
        let ranges = queue.take();
        if ranges.is_empty() {
            node.failing.clear(WORK);
            wait = if undecided.is_empty() { RETRY_AFTER } else { wait };
            let until = if undecided.is_empty() { next_full } else { ask_again };
            let _ = timeout_at(until, queue.added.notified()).await;
            continue;
        }
        let swept = sweep_page(node, coordinator, ranges.clone()).await;
        node.failing.note(WORK, &swept);
        let Ok(later) = swept else {
            queue.add(ranges.into_iter().map(ChunkRange::from).collect());
            sleep(RETRY_AFTER).await;
            continue;
        };
        if undecided.is_empty() {
            ask_again = Instant::now() + wait;
        }
        undecided.extend(later.into_iter().take(MAX_UNDECIDED - undecided.len()));
        sleep(PAUSE).await;
    }
}

/// Sweeps one page of chunks, puts the rest back in the queue, and returns the undecided spares.
async fn sweep_page(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    ranges: Vec<IdRange>,
) -> Result<Vec<ChunkId>, SweepError> {
    let listing = node.clone();
    let (ids, mut rest) = blocking(move || list_page(&listing, ranges)).await?;
    counter!("binom_node_swept_chunks_total").increment(ids.len() as u64);
    // Most pages hold no garbage, and those need not hold up any rebuild.
    let mut first = judge(node, coordinator, ids, false).await?;
    let likely = [first.garbage, first.spare].concat();
    node.collecting.0.send_replace(likely.iter().copied().collect());
    let collected = async {
        let second = judge(node, coordinator, likely, true).await?;
        let asked = |id: &ChunkId| node.collecting.0.borrow().contains(id);
        let garbage = Vec::from_iter(second.garbage.into_iter().filter(asked));
        if !garbage.is_empty() {
            tracing::debug!(chunks = garbage.len(), "collecting");
            node.store.delete(garbage).await?;
        }
        Ok::<_, SweepError>((second.spare, second.later))
    };
    let collected = collected.await;
    node.collecting.0.send_replace(BTreeSet::new());
    let (again, mut later) = collected?;
    rest.extend(again.into_iter().map(ChunkRange::chunk));
    node.sweep_queue.add(rest);
    later.append(&mut first.later);
    Ok(later)
}

/// The first page of chunks in some ranges, and the ranges that did not fit in it.
fn list_page(
    node: &Node,
    ranges: Vec<IdRange>,
) -> Result<(Vec<ChunkId>, Vec<ChunkRange>), StoreError> {
    let (mut ids, mut rest) = (Vec::new(), Vec::new());
    for range in ranges {
        let room = MAX_PAGE - ids.len();
        let mut found = node.store.list(range.first..=range.last, room + 1)?;
        if found.len() > room {
            rest.push(ChunkRange { first: found.pop(), last: Some(range.last) });
        }
        ids.extend(found);
    }
    Ok((ids, rest))
}

async fn judge(
    node: &Node,
    coordinator: &Coordinators,
    ids: Vec<ChunkId>,
    about_to_delete: bool,
) -> Result<JudgeReply, CallError> {
    if ids.is_empty() {
        return Ok(JudgeReply::default());
    }
    let request = JudgeRequest {
        node: node.identity.id().get(),
        seen: node.identity.seen(),
        ids,
        about_to_delete,
    };
    let call =
        coordinator.attempt(DEADLINE, |to| async move { to.membership().judge(request).await });
    let reply = call.await?;
    node.sweep_queue.note_open(reply.open_sessions.iter().copied().map(SessionId));
    Ok(reply)
}
