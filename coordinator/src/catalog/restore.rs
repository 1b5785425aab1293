//! A catalog that has come back from a backup, and is older than what the nodes hold.
//!
//! Until an operator releases it, it calls nothing garbage. Chunks that were moved after the backup
//! are spare copies to it, and are adopted as any others are.

use super::tables::{MEMBERS, PGS, SESSIONS};
use super::{Edit, Result, garbage, members, placement_groups};
use crate::ids::Revision;
use crate::records::{Member, PlacementGroup};

pub fn begin(edit: &mut Edit, nonce: u64, previous: Revision) -> Result<()> {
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
