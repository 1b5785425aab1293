//! One page of a queue's small versions: as many as fill a pack of the new code.

use std::collections::BTreeSet;
use std::sync::Arc;

use binom_code::Code;
use binom_proto::limits::MAX_PACKED;
use binom_proto::stripe_bytes;
use binom_proto::v1::Refusal;

use super::{Goal, Page, yield_to_repair};
use crate::catalog;
use crate::catalog::packable::{self, Origin, Place};
use crate::catalog::rows::{Cut, Rows};
use crate::catalog::tables::{MISCODED, Spot};
use crate::leader::Leader;
use crate::plan::packing::most_sources;
use crate::records::command::Action;
use crate::work::pack::job;
use crate::work::{Pace, WorkError};

/// The rows that one command takes out of the queue.
const DEQUEUE_ROWS: usize = 250;

/// The next rows, and whether any needs to be moved. Versions that share bytes are not parted, unless
/// they are more than a pack can have.
fn fill(rows: &dyn Rows, goal: Goal, from: Cut) -> catalog::Result<(Vec<Spot>, bool)> {
    let (queue, mut spots) = ((goal.bucket, true), Vec::<Spot>::new());
    let (mut room, mut sources) = (stripe_bytes(goal.code) as u32, BTreeSet::new());
    let from = from.max(MISCODED.at(&queue));
    for row in MISCODED.between(rows, from, MISCODED.at(&queue).past())? {
        let ((_, spot @ (place, version)), _) = row?;
        if spots.len() == MAX_PACKED {
            let others = spots.iter().take_while(|(other, _)| *other != place).count();
            spots.truncate(if others > 0 { others } else { MAX_PACKED });
            break;
        }
        // It may have been packed again since it was queued, and apart from its copies.
        let found = packable::place(rows, version)?.filter(|it| it.code != goal.code.id());
        if let Some(Place { needle, code, .. }) = found.filter(|it| !it.needle.is_empty())
            && !sources.contains(&(needle.pack, needle.window.offset))
        {
            let most = most_sources(Code::from_id(code).map_err(Refusal::invalid)?);
            if !sources.is_empty() && (needle.window.length > room || sources.len() >= most) {
                break;
            }
            room = room.saturating_sub(needle.window.length);
            sources.insert((needle.pack, needle.window.offset));
        }
        spots.push(spot);
    }
    Ok((spots, !sources.is_empty()))
}

/// `None` if there are no more from that point on.
pub async fn page(leader: &Arc<Leader>, goal: Goal, from: Cut) -> Result<Option<Page>, WorkError> {
    yield_to_repair(leader).await;
    let pace = Pace::begin_move(leader);
    let (spots, moves) = leader.term.read(move |rows| fill(rows, goal, from)).await?;
    let Some(last) = spots.last() else { return Ok(None) };
    let next = MISCODED.at(&((goal.bucket, true), *last)).past();
    let problem = if moves { pack(leader, goal, &spots).await.err() } else { None };
    for spots in spots.chunks(DEQUEUE_ROWS) {
        leader.propose(Action::Dequeue(goal.dequeue(leader, true, spots))).await?;
    }
    pace.rest().await;
    Ok(Some(Page { next, problem }))
}

async fn pack(leader: &Arc<Leader>, goal: Goal, spots: &[Spot]) -> Result<(), WorkError> {
    let (cluster, places) = goal.places(leader).await?;
    let pack = (goal.code.id(), spots.iter().map(|(_, version)| *version).collect());
    let left_out = job::run(leader, cluster, places.into_iter().next(), pack, Origin::OtherCodes);
    left_out.await?.map_or(Ok(()), |cause| Err(WorkError::TaskFailed(cause)))
}
