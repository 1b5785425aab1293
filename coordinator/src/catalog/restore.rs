//! A catalog that has come back from a backup, and is older than what the nodes hold.
//!
//! Until an operator releases it, it calls nothing garbage. Chunks that were moved after the backup
//! are spare copies to it, and are adopted as any others are.

use super::tables::{GROUPS, MEMBERS, Revision, SESSIONS};
use super::{Edit, Result, garbage, members};
use crate::records::{Group, Member};

pub fn begin(edit: &mut Edit, nonce: u64, previous: Revision) -> Result<()> {
    members::begin_era(edit, nonce, previous)?;
    (edit.head.restored_at, edit.head.holding) = (edit.head.revision, true);
    let sessions = SESSIONS.first(&edit.rows, &(), usize::MAX)?;
    garbage::fence(edit, &sessions.into_iter().map(|(session, ())| session).collect::<Vec<_>>())?;
    // A move may have been called off since, and what it had built collected.
    for group in GROUPS.values(&edit.rows)?.into_iter().filter(|group| group.moved.is_some()) {
        GROUPS.put(&mut edit.rows, &group.id.clone(), &Group { moved: None, ..group })?;
    }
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
