//! A compaction: all that was there when an operator asked for it is re-coded and packed, and the
//! space that this and earlier deletions have freed is waited for.
//!
//! A new leader starts it over.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_proto::limits::MAX_PAGE;
use tokio::time::{Instant, sleep};

use super::packer::{Due, Packer};
use crate::catalog::tables::{CONVERSIONS, HEAD, RETIRED, TRASH};
use crate::ids::{Revision, VersionId};
use crate::leader::Leader;
use crate::plan::packing::Partial;
use crate::plan::wording::size;
use crate::records::Conversion;
use crate::records::command::Action;
use crate::work::retired::Terms;
use crate::work::{Pace, WorkError, cleanup};

const POLL: Duration = Duration::from_millis(250);

/// What is passed over gets this many tries, with a pause that outlasts a node's restart.
const TRIES: usize = 3;
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The same for re-coding, whose own pauses add up to 15 seconds by then.
const RECODING_TRIES: u32 = 5;

/// The nodes are done once they have had nothing to do for this long, which covers a few heartbeats.
const QUIET_FOR: Duration = Duration::from_secs(2);

/// Nor are they waited for once they have made no progress for this long.
const STUCK_AFTER: Duration = Duration::from_secs(30);

fn say(leader: &Leader, doing: &str) {
    doing.clone_into(&mut leader.compaction.lock().doing);
}

pub async fn run(
    leader: &Arc<Leader>,
    packer: &mut Packer,
    request: Revision,
) -> Result<(), WorkError> {
    let not_recoded = await_recoding(leader).await?;
    for tries in 1..=TRIES {
        pack_all(leader, packer, request).await?;
        if packer.problem.is_none() || tries == TRIES {
            break;
        }
        sleep(RETRY_AFTER).await;
    }
    leader.compaction.lock().problem =
        not_recoded.or(packer.problem.as_ref().map(WorkError::to_string)).unwrap_or_default();
    say(leader, "waiting for readers to leave the old chunks");
    await_purge(leader).await?;
    say(leader, "waiting for the nodes to give space back");
    await_nodes(leader).await?;
    say(leader, "shrinking the catalog");
    leader.propose(Action::Compacted(request.0)).await?;
    Ok(())
}

async fn revision(leader: &Leader) -> Result<Revision, WorkError> {
    Ok(leader.term.read(|rows| Ok(HEAD.require(rows, &())?.revision)).await?)
}

/// Waits until every bucket is re-coded or held up, and says what holds one up.
async fn await_recoding(leader: &Leader) -> Result<Option<String>, WorkError> {
    leader.recoding.lock().clear();
    loop {
        let left = leader.term.read(|rows| CONVERSIONS.first(rows, &(), MAX_PAGE)).await?;
        let stalled = |(id, it): &(_, Conversion)| {
            Some(format!("{}: {}", it.bucket, leader.recoding.lock().after(*id, RECODING_TRIES)?))
        };
        let Some((_, active)) = left.iter().find(|conversion| stalled(conversion).is_none()) else {
            return Ok(left.iter().find_map(stalled));
        };
        say(leader, &format!("re-coding {}, {} to go", active.bucket, size(active.bytes_left)));
        sleep(POLL).await;
    }
}

async fn pack_all(
    leader: &Arc<Leader>,
    packer: &mut Packer,
    request: Revision,
) -> Result<(), WorkError> {
    let (settled, quiet_since) = (VersionId(request.0), revision(leader).await?);
    let due = Due { settled, partial: Partial::All, quiet_since, thorough: true };
    packer.retry();
    packer.look_for_sparse();
    loop {
        while leader.repairing.load(Relaxed) {
            say(leader, "waiting for repair");
            sleep(POLL).await;
        }
        say(leader, "packing");
        let pace = Pace::begin_move(leader);
        if !packer.step(leader, due).await? {
            return Ok(());
        }
        pace.rest().await;
    }
}

/// Waits until what is in the trash or retired now has been purged, unless a client is reading it.
async fn await_purge(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let now = revision(leader).await?;
    loop {
        let (reader, terms) = (leader.clone(), Terms::now(leader, now).await?);
        let has_room = !leader.mirror.state.borrow().no_room;
        let waits = leader.term.read(move |rows| {
            for row in TRASH.between(rows, TRASH.at(&()), TRASH.at(&now).past())? {
                let (((_, version), ()), leases) = (row?, reader.leases.lock());
                if !leases.is_being_read(version) || leases.horizon() < Some(now) {
                    return Ok(true);
                }
            }
            let (from, to) = (RETIRED.at(&false), RETIRED.at(&(false, now)).past());
            let first = RETIRED.values_between(rows, from, to, 1)?.pop();
            let goes = first.map_or(Ok(false), |row| terms.is_replaced(rows, &row))? && has_room;
            Ok(goes || cleanup::has_leftovers(rows)?)
        });
        if !waits.await? {
            if leader.term.read(|rows| RETIRED.has_any(rows, &false)).await? {
                let problem = "old chunks are kept until the nodes that are down or full are back";
                problem.clone_into(&mut leader.compaction.lock().problem);
            }
            return Ok(());
        }
        sleep(POLL).await;
    }
}

async fn await_nodes(leader: &Leader) -> Result<(), WorkError> {
    let (mut busy_at, mut progress_at, mut least) =
        (Instant::now(), Instant::now(), (u64::MAX, u64::MAX));
    while busy_at.elapsed() < QUIET_FOR && progress_at.elapsed() < STUCK_AFTER {
        sleep(POLL).await;
        let cluster = leader.recent_cluster().await?;
        let usages = || cluster.nodes.values().filter(|node| node.is_up()).map(|node| node.usage);
        if usages().any(|usage| usage.sweeping || usage.reclaimable_bytes > 0)
            || leader.mirror.has_slack.load(Relaxed)
        {
            busy_at = Instant::now();
        }
        let (chunks, bytes) = usages().fold((0u64, 0u64), |(chunks, bytes), usage| {
            (chunks.saturating_add(usage.chunks), bytes.saturating_add(usage.used_bytes))
        });
        if chunks < least.0 || bytes < least.1 {
            (least, progress_at) = ((least.0.min(chunks), least.1.min(bytes)), Instant::now());
        }
    }
    Ok(())
}
