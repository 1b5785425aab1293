//! Packing: small objects are moved into shared stripes, where they take what the code takes.
//!
//! A put of a small object is stored as t+1 copies, which is quick. Once it has lasted for a while,
//! the [`packer`] finds it among others, and a [`job`] has a node write them all as one *pack*. Packs
//! whose objects have been deleted in part are packed again. [`compact`] does both without the waits.
//!
//! It makes one pack at a time. It rests while repair is under way, and for most of the time while
//! clients are at work.
//!
//! The invariant is that a version moves only to a stripe that has its bytes, verified, with every
//! chunk synced in its proper place.

mod compact;
pub(super) mod job;
mod packer;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_proto::level;
use tokio::time::{Instant, sleep};

use super::{Pace, WorkError};
use crate::catalog::tables::HEAD;
use crate::ids::{Revision, VersionId};
use crate::leader::Leader;
use crate::plan::packing::Partial;
use crate::records::command::Action;
use packer::{Due, Packer};

const TICK: Duration = Duration::from_millis(500);

/// In multiples of `--pack-after`: when a pack is made although it is not full, and the longest pause
/// before what was passed over is tried again.
const PARTIAL_AFTER: u32 = 10;
const LONGEST_RETRY: u32 = 64;

/// A pack is quiet if nothing in it was deleted for this part of `--pack-after`.
const QUIET_PARTS: u32 = 3;

/// The catalog's revision is sampled this often in `--pack-after`.
const SAMPLES: u32 = 12;

/// `status` says so once this many tries in a row have passed something over.
const FAILING_AFTER: u32 = 3;

const WORK: &str = "packing small objects";

/// The revisions that the catalog had lately. Ages are measured by these, so no clock's jump counts.
#[derive(Default)]
struct Ages(VecDeque<(Instant, Revision)>);

impl Ages {
    fn note(&mut self, revision: Revision, pack_after: Duration) {
        if self.0.back().is_none_or(|(at, _)| at.elapsed() >= pack_after / SAMPLES) {
            self.0.push_back((Instant::now(), revision));
        }
        if self.0.len() as u32 > SAMPLES * PARTIAL_AFTER + 1 {
            self.0.pop_front();
        }
    }

    /// A revision that is at least so old.
    fn of(&self, age: Duration) -> Revision {
        self.0.iter().rfind(|(at, _)| at.elapsed() >= age).map_or(Revision::NONE, |sample| sample.1)
    }
}

#[derive(Default)]
struct Routine {
    packer: Option<Packer>,
    ages: Ages,
    /// Tries in a row that have passed something over, and when the last did.
    failures: u32,
    failed_at: Option<Instant>,
}

pub async fn run(leader: &Arc<Leader>) -> Infallible {
    let mut routine = Routine::default();
    loop {
        if let Err(error) = routine.round(leader).await {
            leader.failing.note(WORK, &Err::<(), _>(error));
        }
        sleep(TICK).await;
    }
}

impl Routine {
    /// Does what is due now.
    async fn round(&mut self, leader: &Arc<Leader>) -> Result<(), WorkError> {
        let head = leader.term.read(|rows| HEAD.require(rows, &())).await?;
        let pack_after = leader.config.pack_after;
        self.ages.note(head.revision, pack_after);
        if head.level() < level::SECOND || head.collection_paused {
            leader.failing.clear(WORK);
            return Ok(());
        }
        let is_compacting = head.compact_requested > head.compacted;
        if head.upgraded_ms != 0 && (is_compacting || head.upgraded_ms <= leader.backups_since_ms())
        {
            leader.propose(Action::PackedThrough(0)).await?;
            self.packer = None;
            return Ok(());
        }
        let packer = self.packer.get_or_insert_with(|| Packer::new(head.packed_through));
        if is_compacting {
            self.failed_at = None;
            return compact::run(leader, packer, head.compact_requested).await;
        }
        let pause =
            pack_after.max(TICK).saturating_mul(LONGEST_RETRY.min(1 << self.failures.min(16)));
        if self.failed_at.take_if(|at| at.elapsed() >= pause).is_some() {
            packer.retry();
        }
        if packer.problem.is_none() {
            packer.look_for_sparse();
        }
        let due = Due {
            settled: VersionId(self.ages.of(pack_after).0),
            partial: Partial::Through(VersionId(
                self.ages.of(pack_after.saturating_mul(PARTIAL_AFTER)).0,
            )),
            quiet_since: self.ages.of(pack_after / QUIET_PARTS),
            thorough: false,
        };
        let (began, mut is_done) = (Instant::now(), false);
        // A long backlog is left now and then, for a look at what else has become due.
        while !is_done && !leader.repairing.load(Relaxed) && began.elapsed() < 10 * TICK {
            let pace = Pace::begin_move(leader);
            is_done = !packer.step(leader, due).await?;
            pace.rest().await;
        }
        match &packer.problem {
            Some(_) if self.failed_at.is_none() => {
                (self.failures, self.failed_at) = (self.failures + 1, Some(Instant::now()));
            }
            None if is_done => self.failures = 0,
            _ => {}
        }
        // Nodes that are down or full are in `status` already.
        match packer.problem.as_ref().filter(|problem| !matches!(problem, WorkError::NoPlace(_))) {
            Some(problem) if self.failures >= FAILING_AFTER => {
                leader.failing.note(WORK, &Err::<(), _>(problem))
            }
            _ => leader.failing.clear(WORK),
        }
        Ok(())
    }
}
