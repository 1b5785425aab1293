//! Collecting garbage. The node lists chunks, the coordinator says which may go, and only those are
//! deleted. Orders say where to look; losing them delays collection, and nothing more.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::{Coordinators, cause};
use binom_platform::world::blocking;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, ChunkRange, JudgeReply, JudgeRequest};
use metrics::counter;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;

use crate::Node;

/// Everything is swept this often anyway, in case an order was missed.
const FULL_SWEEP_EVERY: Duration = Duration::from_secs(6 * 3600);

/// Between pages, so that sweeps cost the coordinator little even when every node is at it.
const PAUSE: Duration = Duration::from_millis(20);

const RETRY_AFTER: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(30);

/// Spares that could not be decided are asked about again after a pause that doubles up to this.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Of those, more than this are left to the next sweep of everything.
const MAX_UNDECIDED: usize = 50_000;

/// The chunks that the node has asked about, and may be about to delete.
///
/// Whatever makes the catalog count on a chunk here, a rebuild or a deep probe, first waits for it to
/// leave this set. Any later question about it then comes after the command that made it wanted.
#[derive(Default)]
pub struct Collecting(watch::Sender<BTreeSet<ChunkId>>);

impl Collecting {
    pub async fn outlast(&self, id: ChunkId) {
        let _ = self.0.subscribe().wait_for(|ids| !ids.contains(&id)).await;
    }
}

pub async fn run(node: &Arc<Node>, coordinator: &Coordinators) -> Infallible {
    let agenda = &node.agenda;
    let mut next_full = Instant::now() + FULL_SWEEP_EVERY;
    let (mut undecided, mut wait, mut ask_again) = (BTreeSet::new(), RETRY_AFTER, Instant::now());
    loop {
        if Instant::now() >= next_full {
            next_full = Instant::now() + FULL_SWEEP_EVERY;
            agenda.add_all();
        }
        if !undecided.is_empty() && Instant::now() >= ask_again {
            agenda.add(std::mem::take(&mut undecided).into_iter().map(ChunkRange::chunk).collect());
            wait = LONGEST_WAIT.min(2 * wait);
        }
        // A node that is out of touch says so elsewhere.
        let _ = node.attending.subscribe().wait_for(|&attending| attending).await;
        let ranges = agenda.take();
        if ranges.is_empty() {
            node.failing.clear("collecting garbage");
            wait = if undecided.is_empty() { RETRY_AFTER } else { wait };
            let until = if undecided.is_empty() { next_full } else { ask_again };
            let _ = timeout_at(until, agenda.added.notified()).await;
            continue;
        }
        let swept =
            sweep_page(node, coordinator, ranges.clone()).await.map_err(|status| cause(&status));
        node.failing.note("collecting garbage", &swept);
        let Ok(later) = swept else {
            agenda.add(ranges);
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

/// Sweeps one page of chunks, puts the rest back on the agenda, and returns the undecided spares.
async fn sweep_page(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    ranges: Vec<ChunkRange>,
) -> Result<Vec<ChunkId>, Status> {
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
        Ok::<_, Status>((second.spare, second.later))
    };
    let collected = collected.await;
    node.collecting.0.send_replace(BTreeSet::new());
    let (again, mut later) = collected?;
    rest.extend(again.into_iter().map(ChunkRange::chunk));
    node.agenda.add(rest);
    later.append(&mut first.later);
    Ok(later)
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
    about_to_delete: bool,
) -> Result<JudgeReply, Status> {
    if ids.is_empty() {
        return Ok(JudgeReply::default());
    }
    let request =
        JudgeRequest { node: node.identity.id(), seen: node.identity.seen(), ids, about_to_delete };
    let call =
        coordinator.attempt(DEADLINE, |to| async move { to.membership().judge(request).await });
    let mut reply = call.await?;
    node.agenda.note_open(std::mem::take(&mut reply.open_sessions));
    Ok(reply)
}
