//! Re-coding: what a bucket holds in a code that it had before is written again in its present one.
//!
//! The catalog has a queue of that for each bucket, which this first has filled. It then makes passes
//! over the queue, a page at a time. The parts of large versions get twins ([`parts`]), and small
//! versions go into new packs ([`small`]). What cannot be moved now is passed over, so that it holds
//! nothing else up, and the next pass begins after a pause.
//!
//! It rests while repair is under way, and for most of the time while clients are at work.
//!
//! The invariant is that a version moves only to stripes that have its bytes, verified, with every
//! chunk synced, and that survive as many losses as the bucket's floor says.

mod parts;
mod small;
mod twin;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_code::Code;
use binom_platform::world::blocking;
use binom_proto::v1::{Bucket, Placement, Refusal, Tolerance};
use tokio::time::sleep;

use super::{Pace, WorkError};
use crate::catalog::rows::{Cut, Rows};
use crate::catalog::tables::{CONVERSIONS, HEAD, MISCODED, Spot};
use crate::catalog::{self, miscoded};
use crate::ids::BucketId;
use crate::leader::Leader;
use crate::plan::wording::count;
use crate::plan::{Cluster, recoding};
use crate::records::command::Action;
use crate::records::{Conversion, Dequeue};

const TICK: Duration = Duration::from_millis(250);

/// A bucket, and what its stripes are to be.
#[derive(Clone, Copy)]
struct Goal {
    bucket: BucketId,
    code: &'static Code,
    floor: Tolerance,
}

impl Goal {
    /// A bucket that has been deleted leaves only its queue, which any goal empties.
    fn of(leader: &Leader, id: BucketId, bucket: Option<Bucket>) -> Result<Self, WorkError> {
        let bucket =
            bucket.unwrap_or(Bucket { code: leader.config.code.id(), ..Bucket::default() });
        let mut floor = bucket.floor.unwrap_or_default();
        floor.nodes = floor.nodes.max(leader.config.min_tolerance as u32);
        let code = Code::from_id(bucket.code).map_err(Refusal::invalid)?;
        Ok(Self { bucket: id, code, floor })
    }

    fn out_of_reach(&self) -> WorkError {
        let losses = count(self.floor.nodes.into(), "loss", "losses");
        WorkError::BelowFloor { code: self.code.spec().to_string(), losses }
    }

    /// Where new stripes may go now, and the snapshot that says so.
    async fn places(self, leader: &Leader) -> Result<(Arc<Cluster>, Vec<Placement>), WorkError> {
        let cluster = leader.with_pool(leader.recent_cluster().await?, self.code).await?;
        let (planning, since_ms) = (cluster.clone(), leader.backups_since_ms());
        let places = blocking(move || {
            let keeps_old = planning.head.backed_up_ms > since_ms;
            recoding::places(&planning, self.code, self.floor, keeps_old, &mut rand::rng())
        });
        match places.await {
            places if places.is_empty() => Err(self.out_of_reach()),
            places => Ok((cluster, places)),
        }
    }

    /// The command that takes these rows out of the queue, if nothing is left to do for them.
    fn dequeue(&self, leader: &Leader, small: bool, spots: &[Spot]) -> Dequeue {
        Dequeue {
            bucket: self.bucket.0,
            code: self.code.id(),
            small,
            blobs: spots.iter().map(|((blob, _), _)| *blob).collect(),
            offsets: spots.iter().map(|((_, offset), _)| *offset).collect(),
            versions: spots.iter().map(|(_, version)| version.0).collect(),
            twin: None,
            backups_since_ms: leader.backups_since_ms(),
        }
    }
}

async fn yield_to_repair(leader: &Leader) {
    while leader.repairing.load(Relaxed) {
        leader.recoding.lock().yielding = true;
        sleep(TICK).await;
    }
    leader.recoding.lock().yielding = false;
}

/// How one page of a queue has gone.
struct Page {
    /// Where the next begins.
    next: Cut,
    /// Why some of it stayed as it was.
    problem: Option<WorkError>,
}

/// A pass over one bucket's queue.
struct Pass {
    code: u32,
    from: Cut,
    problem: Option<WorkError>,
}

#[derive(Default)]
struct Recoder {
    passes: BTreeMap<BucketId, Pass>,
    /// The buckets take turns, a page each. This one had the last.
    last: Option<BucketId>,
}

pub async fn run(leader: &Arc<Leader>) -> Infallible {
    let mut recoder = Recoder::default();
    loop {
        let stepped = recoder.step(leader).await;
        leader.failing.note("re-coding", &stepped);
        if !matches!(stepped, Ok(true)) {
            sleep(TICK).await;
        }
    }
}

/// The first bucket after `last` that is not held up, going round.
fn next_due(
    leader: &Leader,
    rows: &dyn Rows,
    last: Option<BucketId>,
) -> catalog::Result<Option<(BucketId, Conversion, Option<Bucket>)>> {
    let (start, end) = (CONVERSIONS.at(&()), CONVERSIONS.at(&()).past());
    let turn = last.map_or(start.clone(), |last| CONVERSIONS.at(&last).past());
    let later = CONVERSIONS.between(rows, turn.clone(), end)?;
    for row in later.chain(CONVERSIONS.between(rows, start, turn)?) {
        let (id, conversion) = row?;
        if leader.recoding.lock().is_due(id) && !HEAD.require(rows, &())?.collection_paused {
            let bucket = miscoded::bucket_of(rows, id, &conversion)?;
            return Ok(Some((id, conversion, bucket)));
        }
    }
    Ok(None)
}

/// Shows in `status` why some of a bucket has stayed as it was, or that nothing has.
fn show(leader: &Leader, (id, name): (BucketId, &str), problem: Option<&WorkError>) {
    leader.recoding.lock().explain(id, problem.map(WorkError::to_string));
    // Nodes that are down or full are in `status` already.
    let failure = problem.filter(|problem| !matches!(problem, WorkError::BelowFloor { .. }));
    leader.failing.note(&format!("re-coding {name}"), &failure.map_or(Ok(()), Err));
}

impl Recoder {
    /// Takes a step for the next bucket, and says whether there was one.
    async fn step(&mut self, leader: &Arc<Leader>) -> Result<bool, WorkError> {
        let (reader, last) = (leader.clone(), self.last);
        let due = leader.term.read(move |rows| next_due(&reader, rows, last)).await?;
        let Some((id, Conversion { bucket: name, listed, .. }, bucket)) = due else {
            return Ok(false);
        };
        self.last = Some(id);
        let (exists, goal) = (bucket.is_some(), Goal::of(leader, id, bucket)?);
        let earlier = self.passes.remove(&id).filter(|pass| pass.code == goal.code.id());
        let problem = if listed {
            let fresh = Pass { code: goal.code.id(), from: MISCODED.at(&id), problem: None };
            let mut pass = earlier.unwrap_or(fresh);
            if pass.advance(leader, goal).await? {
                show(leader, (id, &name), pass.problem.as_ref());
                self.passes.insert(id, pass);
                return Ok(true);
            }
            pass.problem
        } else {
            let pace = Pace::begin(leader);
            leader.propose(Action::ListMiscoded(id.0)).await?;
            pace.rest().await;
            None
        };
        let is_over = !leader.term.read(move |rows| CONVERSIONS.has_any(rows, &id)).await?;
        if is_over && exists {
            leader.report("recoded", format!("all of {name} is in code {}", goal.code.spec()));
        }
        show(leader, (id, &name), problem.as_ref().filter(|_| !is_over));
        leader.recoding.lock().end_pass(id);
        Ok(true)
    }
}

impl Pass {
    /// Works on the next page, and says whether the pass goes on.
    async fn advance(&mut self, leader: &Arc<Leader>, goal: Goal) -> Result<bool, WorkError> {
        let page = match parts::page(leader, goal, self.from.clone()).await? {
            None => small::page(leader, goal, self.from.clone()).await?,
            page => page,
        };
        let Some(Page { next, problem }) = page else { return Ok(false) };
        // Where there is no place for one stripe, there is none for the next.
        let is_blocked = matches!(problem, Some(WorkError::BelowFloor { .. }));
        (self.from, self.problem) = (next, problem.or(self.problem.take()));
        let queued = leader.term.read(move |rows| MISCODED.has_any(rows, &goal.bucket)).await?;
        Ok(queued && !is_blocked)
    }
}
