//! One page of a queue's parts. A few of their blobs get twins at a time.
//!
//! The page's new twins are written in one session, as a put's blob would be. So whatever becomes of a
//! node or of this leader, chunks that no command has taken into use are collected.

use std::sync::Arc;

use binom_proto::ids::SessionId;
use binom_proto::v1::{BlobId, Nothing};
use futures::{FutureExt, StreamExt, stream};
use itertools::Itertools;

use super::twin::Job;
use super::{Goal, Page};
use crate::catalog::rows::{Cut, Rows};
use crate::catalog::tables::{MISCODED, Spot};
use crate::catalog::{self, recoding};
use crate::leader::Leader;
use crate::records::command::Action;
use crate::records::{Blob, Fence};
use crate::work::WorkError;
use crate::work::pack::job::renew;

/// A page ends after this many rows, or once its blobs are this long. Other buckets, and a change of
/// this one's code, are looked at between pages.
const PAGE_ROWS: usize = 256;
const PAGE_BYTES: u64 = 1 << 30;

/// The most blobs at a time. It is also no more than one for every two nodes.
const LANES: usize = 8;

#[derive(Default)]
struct Work {
    /// Each blob that is to get a twin, and the rows that name it.
    blobs: Vec<(Blob, Vec<Spot>)>,
    /// The rows that need nothing.
    done: Vec<Spot>,
    last: Option<Spot>,
}

fn next_rows(rows: &dyn Rows, goal: Goal, from: Cut) -> catalog::Result<Work> {
    let (queue, mut work, mut bytes) = ((goal.bucket, false), Work::default(), 0);
    for row in MISCODED.between(rows, from, MISCODED.at(&queue).past())?.take(PAGE_ROWS) {
        let ((_, spot), row) = row?;
        let subject = recoding::subject(rows, queue, spot, &row)?;
        let blob = subject.filter(|it| it.code != goal.code.id()).map(|it| it.part.blob);
        match (blob, work.blobs.last_mut()) {
            (None, _) => work.done.push(spot),
            (Some(blob), Some((last, spots))) if *last == blob => spots.push(spot),
            (Some(_), _) if bytes >= PAGE_BYTES => break,
            (Some(blob), _) => {
                bytes += blob.length;
                work.blobs.push((blob, vec![spot]));
            }
        }
        work.last = Some(spot);
    }
    Ok(work)
}

/// `None` if there are no more from that point on.
pub async fn page(leader: &Arc<Leader>, goal: Goal, from: Cut) -> Result<Option<Page>, WorkError> {
    let work = leader.term.read(move |rows| next_rows(rows, goal, from)).await?;
    let Some(last) = work.last else { return Ok(None) };
    let mut page = Page { next: MISCODED.at(&((goal.bucket, false), last)).past(), problem: None };
    if !work.done.is_empty() {
        leader.propose(Action::Dequeue(goal.dequeue(leader, false, &work.done))).await?;
    }
    if work.blobs.is_empty() {
        return Ok(Some(page));
    }
    let serving =
        leader.recent_cluster().await?.nodes.values().filter(|it| it.is_serving()).count();
    let session = SessionId(leader.propose(Action::OpenSession(Nothing {})).await?.revision.0);
    let jobs = work.blobs.into_iter().zip(0..).map(|((source, spots), number)| {
        Job { leader, goal, source, spots }.run(BlobId { session: session.0, number }).boxed()
    });
    let outcomes = stream::iter(jobs.collect_vec()).buffer_unordered((serving / 2).clamp(1, LANES));
    let outcomes: Vec<_> = tokio::select! {
        outcomes = outcomes.collect() => outcomes,
        never = renew(leader, session) => match never {},
    };
    leader.propose(Action::Fence(Fence::new(&[session]))).await?;
    page.problem = outcomes.into_iter().find_map(Result::err);
    Ok(Some(page))
}
