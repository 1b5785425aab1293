//! A catalog that has come back from a backup, and is older than what the nodes hold.
//!
//! Until an operator releases it, it calls nothing garbage. Meanwhile the nodes' sweeps show it
//! the chunks that were moved after the backup, and it adopts those.

use binom_proto::NodeId;
use binom_proto::v1::ChunkId;

use super::rows::Rows;
use super::tables::{GROUPS, MEMBERS, Revision, SESSIONS, STRIPES};
use super::{Edit, Result, garbage, members};
use crate::records::Member;

pub fn begin(edit: &mut Edit, nonce: u64, previous: Revision) -> Result<()> {
    members::begin_era(edit, nonce, previous)?;
    (edit.head.restored_at, edit.head.holding) = (edit.head.revision, true);
    let sessions = SESSIONS.first(&edit.rows, &(), usize::MAX)?;
    garbage::fence(edit, &sessions.into_iter().map(|(session, ())| session).collect::<Vec<_>>())?;
    // What was deleted after the backup is found out by checking every node.
    for member in MEMBERS.values(&edit.rows)? {
        MEMBERS.put(
            &mut edit.rows,
            &member.id.clone(),
            &Member { checked_boot: !member.boot, ..member },
        )?;
    }
    Ok(())
}

/// Those of a node's chunks that the catalog knows but has elsewhere, each with that place.
pub fn misplaced(rows: &dyn Rows, node: NodeId, ids: &[ChunkId]) -> Result<Vec<(ChunkId, NodeId)>> {
    let mut misplaced = Vec::new();
    for &id in ids {
        let Some(stripe) = STRIPES.get(rows, &id.stripe_id())? else { continue };
        let label = id.label as usize;
        let holder = GROUPS.require(rows, &stripe.group)?.holder(label, &stripe.exceptions);
        if holder != node && stripe.geometry()?.stored().contains(label) && !stripe.distrusts(label)
        {
            misplaced.push((id, holder));
        }
    }
    Ok(misplaced)
}
