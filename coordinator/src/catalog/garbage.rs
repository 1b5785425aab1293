//! What is garbage, and how it comes to be.
//!
//! A chunk is garbage only when no later command could make the catalog count on it: its session
//! has been fenced and no stripe of that id exists, or the stripe exists and names other nodes.
//! Timers decide when to fence and to purge. They never decide what a node deletes.

use binom_proto::v1::ChunkId;
use binom_proto::{NO_NODE, NodeId};

use super::rows::Rows;
use super::tables::{
    DOOMED, GROUPS, HEAD, PARTS, PENDING, RECEIPTS, SESSIONS, STRIPES, SessionId, TRASH,
};
use super::{Edit, Result, content, groups, members};
use crate::records::Trash;

/// Rows that one purge removes at most, so that other commands never wait long behind it.
/// Part of the format: a log must replay to the same state.
const PURGE_BUDGET: usize = 2000;

/// Ends sessions. What they had not committed can now never be.
pub fn fence(edit: &mut Edit, sessions: &[SessionId]) -> Result<()> {
    for session in sessions {
        SESSIONS.remove(&mut edit.rows, session)?;
        for (receipt, _) in RECEIPTS.first(&edit.rows, session, usize::MAX)? {
            RECEIPTS.remove(&mut edit.rows, &receipt)?;
        }
        for (blob, _) in PENDING.first(&edit.rows, session, usize::MAX)? {
            PENDING.remove(&mut edit.rows, &blob)?;
            DOOMED.put(&mut edit.rows, &blob, &())?;
        }
    }
    Ok(())
}

/// Takes versions out of the trash for good, then removes the stripes of blobs that nothing uses.
/// What the budget does not cover is left for the next purge.
pub fn purge(edit: &mut Edit, trash: &[Trash]) -> Result<()> {
    let mut budget = PURGE_BUDGET;
    for &Trash { revision, version } in trash {
        if TRASH.get(&edit.rows, &(revision, version))?.is_none() {
            continue;
        }
        let parts = PARTS.first(&edit.rows, &version, budget)?;
        budget -= parts.len();
        for (key, part) in parts {
            PARTS.remove(&mut edit.rows, &key)?;
            content::release(edit, part.blob_id(), version)?;
        }
        if budget == 0 {
            return Ok(());
        }
        TRASH.remove(&mut edit.rows, &(revision, version))?;
    }
    for (blob, ()) in DOOMED.first(&edit.rows, &(), budget)? {
        let stripes = STRIPES.first(&edit.rows, &blob, budget)?;
        budget -= stripes.len();
        for (id, stripe) in &stripes {
            groups::remove_stripe(edit, *id, stripe)?;
        }
        if budget == 0 {
            break;
        }
        DOOMED.remove(&mut edit.rows, &blob)?;
    }
    Ok(())
}

/// Which of these chunks a node may delete.
pub fn judge(rows: &dyn Rows, node: NodeId, ids: Vec<ChunkId>) -> Result<Vec<ChunkId>> {
    let head = HEAD.require(rows, &())?;
    let mut garbage = Vec::new();
    for id in ids.into_iter().filter(|_| !head.holding) {
        let fenced = match STRIPES.get(rows, &id.stripe_id())? {
            Some(stripe) => {
                let group = GROUPS.require(rows, &stripe.group)?;
                let label = id.label as usize;
                // While a chunk is missing, any copy of it may turn out to be the one that is needed.
                let missing = group.holder(label, &stripe.exceptions) == NO_NODE;
                !stripe.geometry()?.stored().contains(label)
                    || (!missing
                        && groups::keepers(&group, &stripe, label).all(|keeper| keeper != node))
            }
            None if SESSIONS.get(rows, &id.session)?.is_some() => false,
            None => {
                rows.confirm_absent(&STRIPES.at(&id.stripe_id()).0)?;
                rows.confirm_absent(&SESSIONS.at(&id.session).0)?;
                // A session outside this catalog's history was never fenced by it, unless by a restore.
                id.session < head.restored_at || members::era_of(rows, &head, id.session)?.is_some()
            }
        };
        garbage.extend(fenced.then_some(id));
    }
    Ok(garbage)
}
