//! When the old places of packed and re-coded versions may be released, and so their chunks collected.
//!
//! Unlike the trash, they are copies of objects that exist. So more than a lease must have passed.

use std::sync::Arc;

use binom_code::Safety;
use binom_proto::Geometry;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::BlobId;

use super::WorkError;
use crate::catalog::Result;
use crate::catalog::rows::Rows;
use crate::catalog::tables::{PGS, RETIRED, STRIPES};
use crate::ids::Revision;
use crate::leader::Leader;
use crate::plan::{Cluster, Node};
use crate::records::{Retired, RetiredKey};

/// Whether every stripe of a blob can be read from the nodes that count, with a safety that passes.
pub fn every_stripe(
    rows: &dyn Rows,
    (cluster, counts): (&Cluster, fn(&Node) -> bool),
    blob: BlobId,
    passes: &dyn Fn(Safety) -> bool,
) -> Result<bool> {
    for row in STRIPES.under(rows, &blob)? {
        let (_, stripe) = row?;
        let Geometry { code, form, .. } = stripe.geometry()?;
        let holders = PGS.require(rows, &stripe.pg)?.holders(code, form, &stripe.exceptions);
        if stripe.disputed
            || !cluster.safety_among(code, form, &holders, counts).is_some_and(passes)
        {
            return Ok(false);
        }
    }
    Ok(true)
}

pub struct Terms {
    cluster: Arc<Cluster>,
    min_tolerance: usize,
    /// Readers have left what was retired up to this revision, and the catalog's mirror has it. A
    /// mirror that lacks room does not hold up collection, so that cannot be left to the nodes' sweeps.
    through: Revision,
    backups_since_ms: u64,
}

impl Terms {
    /// `horizon` is the revision of one lease ago.
    pub async fn now(leader: &Leader, horizon: Revision) -> Result<Self, WorkError> {
        let cluster = leader.recent_cluster().await?;
        // A restored catalog may have no mirror before its release, which waits for its old places.
        let through =
            horizon.min(cluster.head.restored_at.max(leader.mirror.state.borrow().safe.0));
        let (min_tolerance, backups_since_ms) =
            (leader.config.min_tolerance, leader.backups_since_ms());
        Ok(Self { cluster, min_tolerance, through, backups_since_ms })
    }

    /// Whether the blob that took their place is as safe as a put must be, or is no longer needed.
    pub fn is_replaced(&self, rows: &dyn Rows, row: &Retired) -> Result<bool> {
        let is_enough = |safety: Safety| safety.nodes >= self.min_tolerance;
        every_stripe(
            rows,
            (&self.cluster, Node::is_confirmed),
            row.into.unwrap_or_default(),
            &is_enough,
        )
    }

    /// The first rows that may go, until they have `limit` references.
    pub fn releasable(&self, rows: &dyn Rows, mut limit: usize) -> Result<Vec<RetiredKey>> {
        let mut keys = Vec::new();
        for for_backup in [false, true] {
            let (from, to) =
                (RETIRED.at(&for_backup), RETIRED.at(&(for_backup, self.through)).past());
            for row in RETIRED.between(rows, from, to)?.take(MAX_PAGE) {
                let (key @ ((_, revision), _), row) = row?;
                // What a restored catalog was keeping may have been collected since its backup.
                let is_inherited = revision < self.cluster.head.restored_at;
                if limit == 0 || (!is_inherited && row.backup_ms > self.backups_since_ms) {
                    break;
                } else if is_inherited || self.is_replaced(rows, &row)? {
                    keys.push(RetiredKey::new(key));
                    limit = limit.saturating_sub(row.references.len());
                }
            }
        }
        Ok(keys)
    }
}
