//! A catalog that has come back from a backup or from the nodes, and may be older than their chunks.
//!
//! Until an operator releases it, it calls nothing garbage. Chunks that were moved after the backup
//! are spare copies to it, and are adopted as any others are.

use binom_proto::level;

use super::hints::GarbageHint;
use super::tables::{MEMBERS, PGS, SESSIONS};
use super::{Edit, Result, garbage, members, placement_groups};
use crate::ids::Revision;
use crate::records::{Member, PlacementGroup};

pub fn begin(edit: &mut Edit, nonce: u64, previous: Revision, recovered_to_us: u64) -> Result<()> {
    edit.head.recovered_to_us = recovered_to_us;
    members::begin_epoch(edit, nonce, previous)?;
    (edit.head.restored_at, edit.head.collection_paused) = (edit.head.revision, true);
    let sessions = SESSIONS.first(&edit.rows, &(), usize::MAX)?;
    garbage::fence(edit, sessions.into_iter().map(|(session, ())| session))?;
    // Moves start over: since the backup, one may have been called off and its new chunks
    // collected.
    for pg in PGS.values(&edit.rows)?.into_iter().filter(|pg| pg.moved.is_some()) {
        placement_groups::save(edit, PlacementGroup { moved: None, ..pg })?;
    }
    // What was deleted after the backup is found out by checking every node.
    for member in MEMBERS.values(&edit.rows)? {
        members::save(edit, Member { checked_boot: !member.boot, ..member })?;
    }
    Ok(())
}

pub fn release(edit: &mut Edit) {
    (edit.head.collection_paused, edit.head.salvaged) = (false, false);
    if edit.head.level() >= level::SECOND {
        edit.head.note_change();
        edit.head.released = edit.head.revision;
    }
    edit.hints.push(GarbageHint::Anywhere);
}

/// An upgraded catalog has no record of its changes and releases so far. Any mirror that the nodes
/// have is of a history that it was restored over.
pub fn first_mirrored(edit: &mut Edit) {
    if edit.head.epoch.is_some() {
        edit.head.note_change();
        if !edit.head.collection_paused {
            edit.head.released = edit.head.revision;
        }
    }
}
