//! The packer's two walks, over the loose versions and over the packs that are partly dead. Each
//! fills a backlog, from which packs are made.
//!
//! What cannot be packed is passed over, so that it holds nothing up. The walk is later taken up
//! again from there.

use std::sync::Arc;

use binom_code::Code;
use binom_platform::world::blocking;
use binom_proto::v1::Placement;

use super::job;
use crate::catalog;
use crate::catalog::packable::{self, Candidate, Origin};
use crate::catalog::packs::Tier;
use crate::catalog::rows::{Cut, Rows};
use crate::catalog::tables::{PACKS, PGS, SPARSE, STRIPES};
use crate::ids::{Revision, VersionId};
use crate::leader::Leader;
use crate::plan::Cluster;
use crate::plan::packing::{self, Backlog, Partial};
use crate::records::command::Action;
use crate::work::WorkError;

/// The rows of `PARTS` that one step looks at.
const STEP_ROWS: usize = 1000;

/// The walk's place is recorded after this many of its steps that had rows to look at.
const RECORD_EVERY: u32 = 16;

/// A compaction leaves a pack alone if less than one part in this many is dead.
const DEAD_ONE_IN: u64 = 20;

/// What is due in a step.
#[derive(Clone, Copy)]
pub struct Due {
    /// The newest loose version to pack.
    pub settled: VersionId,
    pub partial: Partial,
    /// Packs that have changed since this may be losing more, and wait unless they are mostly dead.
    pub quiet_since: Revision,
    /// It is a compaction.
    pub thorough: bool,
}

pub struct Packer {
    /// Loose versions up to this one are packed, in the backlog, or were passed over.
    scanned: VersionId,
    loose: Backlog,
    passed_over: Option<VersionId>,
    unrecorded_steps: u32,
    /// Where the walk over the sparse packs goes on, unless it is over.
    sparse_from: Option<Cut>,
    sparse: Backlog,
    /// Why something was passed over, since the last retry.
    pub problem: Option<WorkError>,
}

impl Packer {
    pub fn new(packed_through: VersionId) -> Self {
        let (loose, passed_over, unrecorded_steps, sparse_from, sparse, problem) =
            Default::default();
        Self {
            scanned: packed_through,
            loose,
            passed_over,
            unrecorded_steps,
            sparse_from,
            sparse,
            problem,
        }
    }

    /// No version up to this one is still to be packed.
    fn through(&self) -> VersionId {
        let waiting = [self.loose.oldest(), self.passed_over].into_iter().flatten();
        waiting.map(|id| VersionId(id.0.saturating_sub(1))).fold(self.scanned, VersionId::min)
    }

    /// Goes back to what was passed over.
    pub fn retry(&mut self) {
        *self = Self::new(self.through());
    }

    /// Begins a walk over the sparse packs, unless one is under way.
    pub fn look_for_sparse(&mut self) {
        if self.sparse.oldest().is_none() {
            self.sparse_from.get_or_insert(SPARSE.at(&()));
        }
    }

    /// Makes a pack or looks for more to pack, and says whether there was anything to do.
    pub async fn step(&mut self, leader: &Arc<Leader>, due: Due) -> Result<bool, WorkError> {
        let partial = if self.sparse_from.is_none() { Partial::All } else { Partial::None };
        if let Some(pack) = self.sparse.take(partial) {
            self.make(leader, pack, Origin::Packs).await;
            return Ok(true);
        } else if let Some(from) = self.sparse_from.clone() {
            let cluster = leader.recent_cluster().await?;
            let next =
                leader.term.read(move |rows| next_sparse(rows, &cluster, &from, due)).await?;
            let (residents, from) = next.unzip();
            self.sparse.add(residents.unwrap_or_default());
            self.sparse_from = from;
            return Ok(true);
        }
        let has_scanned = self.scanned >= due.settled;
        if let Some(pack) = self.loose.take(if has_scanned { due.partial } else { Partial::None }) {
            self.make(leader, pack, Origin::Loose).await;
        } else if has_scanned {
            return Ok(false);
        } else {
            self.scan(leader, due.settled).await?;
        }
        Ok(true)
    }

    async fn scan(&mut self, leader: &Leader, settled: VersionId) -> Result<(), WorkError> {
        if self.unrecorded_steps >= RECORD_EVERY {
            leader.propose(Action::PackedThrough(self.through().0)).await?;
            self.unrecorded_steps = 0;
        }
        let range = (self.scanned, settled);
        let (found, reached, rows) =
            leader.term.read(move |rows| packable::loose(rows, range, STEP_ROWS)).await?;
        self.loose.add(found);
        self.scanned = reached;
        self.unrecorded_steps += u32::from(rows > 0);
        Ok(())
    }

    async fn make(&mut self, leader: &Arc<Leader>, pack: (u32, Vec<VersionId>), origin: Origin) {
        let first = pack.1.first().copied().filter(|_| origin == Origin::Loose);
        let packed = async {
            let cluster = leader.cluster().await?;
            let placement = place(leader, &cluster, pack.0).await?;
            job::run(leader, cluster, placement, pack, origin).await
        };
        let problem = match packed.await {
            Ok(None) => return,
            Ok(Some(cause)) => WorkError::TaskFailed(cause),
            Err(error) => error,
        };
        tracing::debug!(%problem, "some objects were not packed");
        self.passed_over = self.passed_over.into_iter().chain(first).min();
        self.problem = Some(problem);
    }
}

/// Where to write a pack of a code. Empty versions have no code, and need no place.
async fn place(
    leader: &Leader,
    cluster: &Arc<Cluster>,
    code: u32,
) -> Result<Option<Placement>, WorkError> {
    let Ok(code) = Code::from_id(code) else { return Ok(None) };
    let (cluster, min_tolerance) = (cluster.clone(), leader.config.min_tolerance);
    let keeps_old = cluster.head.backed_up_ms > leader.backups_since_ms();
    let place = move || packing::place(&cluster, code, min_tolerance, keeps_old, &mut rand::rng());
    blocking(place).await.map(Some).ok_or_else(|| WorkError::NoPlace(code.spec().to_string()))
}

/// The versions to move out of the next sparse pack that is due, and the point after it.
fn next_sparse(
    rows: &dyn Rows,
    cluster: &Cluster,
    from: &Cut,
    due: Due,
) -> catalog::Result<Option<(Vec<Candidate>, Cut)>> {
    let tiers = [
        (Tier::Mostly, Revision(u64::MAX)),
        (Tier::Much, due.quiet_since),
        (Tier::Little, due.quiet_since),
    ];
    for tier in tiers.into_iter().filter(|(tier, _)| due.thorough || *tier != Tier::Little) {
        let Some((id, after)) = packable::next_sparse(rows, from, tier)? else { continue };
        let (pack, stripe) = (PACKS.require(rows, &id)?, STRIPES.require(rows, &id.stripe(0))?);
        let length = u64::from(pack.length);
        // What can still be read of a damaged pack is worth saving.
        let is_worth_it = DEAD_ONE_IN * length.saturating_sub(pack.live_bytes) >= length
            || stripe.disputed
            || cluster.stripe_safety(&PGS.require(rows, &stripe.pg)?, &stripe).is_none();
        let residents = if is_worth_it { packable::residents(rows, id)? } else { Vec::new() };
        return Ok(Some((residents, after)));
    }
    Ok(None)
}
