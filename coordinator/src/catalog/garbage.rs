//! What is garbage, and how it comes to be.
//!
//! A chunk is *dead* when no later command could make the catalog count on it: its session has been
//! fenced, and no stripe of that id exists. Timers decide when to fence and to purge. They never
//! decide what a node deletes.
//!
//! A copy of a live chunk on a node that its stripe does not name is a *spare*. The catalog cannot
//! tell whether that is garbage, since the recorded holder may have lost its own.

use std::collections::BTreeSet;

use binom_proto::ids::{NodeId, PgId, SessionId};
use binom_proto::level;
use binom_proto::v1::ChunkId;

use super::hints::GarbageHint;
use super::rows::Rows;
use super::tables::{
    FENCED, HEAD, PARTS, PENDING, PGS, RECEIPTS, SESSIONS, STRIPES, TRASH, TWINS, UNREFERENCED,
};
use super::{Edit, Result, content, members, packs, placement_groups, repoint};
use crate::ids::{Revision, VersionId};
use crate::records::{PlacementGroup, Purge, Stripe, Trash};

/// Rows that one purge removes at most, so that other commands never wait long behind it.
/// Part of the format: a log must replay to the same state.
const PURGE_BUDGET: usize = 2000;

/// Ends sessions. What they had not committed can now never be.
pub fn fence(edit: &mut Edit, sessions: impl Iterator<Item = SessionId>) -> Result<()> {
    let mut budget = if edit.head.level() < level::SECOND { usize::MAX } else { PURGE_BUDGET };
    for session in sessions {
        SESSIONS.remove(&mut edit.rows, &session)?;
        edit.hints.push(GarbageHint::Session(session));
        if !remove_receipts(edit, session, &mut budget)? {
            FENCED.put(&mut edit.rows, &session, &())?;
        }
        for (blob, _) in PENDING.first(&edit.rows, &session, usize::MAX)? {
            PENDING.remove(&mut edit.rows, &blob)?;
            UNREFERENCED.put(&mut edit.rows, &blob, &())?;
        }
    }
    Ok(())
}

/// Removes as many of an ended session's receipts as the budget covers, and says whether that was all.
fn remove_receipts(edit: &mut Edit, session: SessionId, budget: &mut usize) -> Result<bool> {
    for (receipt, _) in RECEIPTS.first(&edit.rows, &session, *budget)? {
        RECEIPTS.remove(&mut edit.rows, &receipt)?;
        *budget -= 1;
    }
    Ok(!RECEIPTS.has_any(&edit.rows, &session)?)
}

/// Releases old places and takes versions out of the trash for good, then removes the stripes of blobs that nothing uses.
/// What the budget does not cover is left for the next purge.
pub fn purge(edit: &mut Edit, purge: &Purge) -> Result<()> {
    purge.retired.iter().try_for_each(|key| repoint::release(edit, key))?;
    let (mut budget, mut without_parts) = (PURGE_BUDGET, Vec::new());
    for &Trash { revision, version } in &purge.trash {
        let (revision, version) = (Revision(revision), VersionId(version));
        if TRASH.get(&edit.rows, &(revision, version))?.is_none() {
            continue;
        }
        let parts = PARTS.first(&edit.rows, &version, budget)?;
        budget -= parts.len();
        without_parts.extend(parts.is_empty().then_some(version));
        for (key, part) in parts {
            PARTS.remove(&mut edit.rows, &key)?;
            content::release(edit, part.blob.id, version)?;
        }
        if budget == 0 {
            break;
        }
        TRASH.remove(&mut edit.rows, &(revision, version))?;
    }
    packs::purge(edit, without_parts)?;
    for (blob, ()) in UNREFERENCED.first(&edit.rows, &(), budget)? {
        let stripes = STRIPES.first(&edit.rows, &blob, budget)?;
        budget -= stripes.len();
        for (id, stripe) in &stripes {
            placement_groups::remove_stripe(edit, *id, stripe)?;
        }
        if budget == 0 {
            break;
        }
        for (key, _) in TWINS.first(&edit.rows, &blob, usize::MAX)? {
            TWINS.remove(&mut edit.rows, &key)?;
        }
        UNREFERENCED.remove(&mut edit.rows, &blob)?;
    }
    if let Some((session, ())) = FENCED.first(&edit.rows, &(), 1)?.pop()
        && remove_receipts(edit, session, &mut budget)?
    {
        FENCED.remove(&mut edit.rows, &session)?;
    }
    Ok(())
}

/// A copy of a live chunk that is not the recorded one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spare {
    pub id: ChunkId,
    pub pg: PgId,
    /// The recorded holder, if there is one.
    pub holder: Option<NodeId>,
    /// Some chunk of its stripe is wrong although it passes its checksums, and this may be a copy
    /// of that, or the only right one.
    pub doubtful: bool,
}

impl Spare {
    pub fn of(id: ChunkId, pg: &PlacementGroup, stripe: &Stripe) -> Self {
        let label = id.label as usize;
        Self {
            id,
            pg: pg.id,
            holder: pg.holder(label, &stripe.exceptions),
            doubtful: stripe.disputed || stripe.distrusts(label),
        }
    }
}

/// How the catalog sorts a node's chunks. Those that are in neither list are to be kept.
#[derive(Debug, Default)]
pub struct Verdict {
    pub dead: Vec<ChunkId>,
    pub spares: Vec<Spare>,
    pub open_sessions: BTreeSet<SessionId>,
}

pub fn judge(rows: &dyn Rows, node: NodeId, ids: Vec<ChunkId>) -> Result<Verdict> {
    let (head, mut verdict) = (HEAD.require(rows, &())?, Verdict::default());
    for session in BTreeSet::from_iter(ids.iter().map(|id| id.session_id())) {
        verdict.open_sessions.extend(SESSIONS.get(rows, &session)?.map(|()| session));
    }
    for id in ids {
        let label = id.label as usize;
        let dead = match STRIPES.get(rows, &id.stripe_id())? {
            Some(stripe) if stripe.geometry()?.stored().contains(label) => {
                let pg = PGS.require(rows, &stripe.pg)?;
                if placement_groups::keepers(&pg, &stripe, label).all(|keeper| keeper != node) {
                    verdict.spares.push(Spare::of(id, &pg, &stripe));
                }
                false
            }
            Some(_) => true,
            None if verdict.open_sessions.contains(&id.session_id()) => false,
            None => {
                rows.confirm_absent(&STRIPES.at(&id.stripe_id()).0)?;
                rows.confirm_absent(&SESSIONS.at(&id.session_id()).0)?;
                // A session's id is the revision that opened it. One that this catalog never opened
                // was never fenced by it either, unless by a restore, which fences all earlier
                // ones.
                let opened_at = Revision(id.session);
                opened_at < head.restored_at || members::epoch_of(rows, &head, opened_at)?.is_some()
            }
        };
        verdict.dead.extend((dead && !head.collection_paused).then_some(id));
    }
    Ok(verdict)
}
