//! Taking the buckets' lifecycle passes forward, a step of each in turn.

use std::convert::Infallible;
use std::time::Duration;

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::Reason;
use itertools::Itertools;
use metrics::counter;
use tokio::time::sleep;

use super::{Pace, WorkError};
use crate::catalog::lifecycle::{self, Stride};
use crate::catalog::tables::{HEAD, PASSES};
use crate::leader::Leader;
use crate::raft::ReplicaError;
use crate::records::command::Action;

/// Between two looks for a pass that is due.
const REST: Duration = Duration::from_millis(500);

/// A step looks at this many rows for each that it may expire.
const ROWS_PER_ITEM: usize = 8;

pub async fn run(leader: &Leader) -> Infallible {
    loop {
        let outcome = round(leader).await;
        leader.failing.note("applying lifecycle rules", &outcome);
        if !matches!(outcome, Ok(true)) {
            sleep(REST).await;
        }
    }
}

fn stride(leader: &Leader, items: usize) -> Stride {
    let day_ms = leader.config.lifecycle_day.as_millis().try_into().unwrap_or(u64::MAX).max(1);
    Stride { passed_ms: leader.term.passed_ms(), day_ms, rows: items * ROWS_PER_ITEM, items }
}

/// Takes one step in each bucket that has one, and says whether any had.
async fn round(leader: &Leader) -> Result<bool, WorkError> {
    let (mut after, mut has_worked) = (String::new(), false);
    loop {
        let read = leader.term.read(move |rows| {
            // A catalog that was restored may have rules that were since taken back.
            let limit = if HEAD.require(rows, &())?.collection_paused { 0 } else { MAX_PAGE };
            PASSES
                .between(rows, PASSES.at(&after).past(), PASSES.at(&()).past())?
                .take(limit)
                .try_collect()
        });
        let page: Vec<_> = read.await?;
        let Some((last, _)) = page.last() else { return Ok(has_worked) };
        after = last.clone();
        let is_last = page.len() < MAX_PAGE;
        for (name, pass) in page {
            if pass.is_due(stride(leader, 0)) {
                has_worked |= step(leader, name).await?;
            }
        }
        if is_last {
            return Ok(has_worked);
        }
    }
}

async fn step(leader: &Leader, name: String) -> Result<bool, WorkError> {
    let pace = Pace::begin(leader);
    let stride = stride(leader, pace.items);
    let Some(step) = leader.term.read(move |rows| lifecycle::plan(rows, &name, stride)).await?
    else {
        return Ok(false);
    };
    let items = step.versions.len() + step.uploads.len();
    match leader.propose(Action::Expire(step)).await {
        Ok(_) => counter!("binom_lifecycle_due_total").increment(items as u64),
        Err(ReplicaError::Refused(refusal))
            if matches!(refusal.reason(), Reason::Stale | Reason::NoSuchBucket) => {}
        Err(error) => return Err(error.into()),
    }
    pace.rest().await;
    Ok(true)
}
