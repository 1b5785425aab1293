//! Fencing the sessions that have lapsed, ending stale uploads, and purging the trash and the old
//! places of moved versions once nobody is reading them.

use std::sync::Arc;

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::UploadName;

use super::retired::Terms;
use super::{Pace, WorkError};
use crate::catalog::rows::Rows;
use crate::catalog::tables::{FENCED, HEAD, SESSIONS, TRASH, UNREFERENCED, UPLOAD_OWNERS};
use crate::catalog::{self, uploads};
use crate::ids::Revision;
use crate::leader::Leader;
use crate::records::command::Action;
use crate::records::{Fence, Owner, Purge, Trash};

/// The most uploads that one tick ends. Leases are counted in ticks, so a tick must not take long.
const UPLOADS_PER_TICK: usize = 32;

/// At the first level a session takes all its receipts with it, so few go in one command.
const SESSIONS_PER_FENCE: usize = 64;

pub async fn tick(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let read = leader.term.read(|rows| {
        let open = SESSIONS.under(rows, &())?.map(|row| row.map(|(session, ())| session));
        Ok((HEAD.require(rows, &())?.revision, open.collect::<Result<_, _>>()?))
    });
    let (revision, open) = read.await?;
    let lapsed = leader.leases.lock().tick(revision, open);
    for sessions in lapsed.chunks(SESSIONS_PER_FENCE) {
        leader.propose(Action::Fence(Fence::new(sessions))).await?;
    }
    expire_uploads(leader).await
}

/// Ids rise with time, so the oldest uploads come first.
async fn expire_uploads(leader: &Leader) -> Result<(), WorkError> {
    let oldest_ms =
        leader.term.passed_ms().saturating_sub(leader.config.upload_expiry.as_millis() as u64);
    let read = leader.term.read(move |rows| {
        let mut stale = Vec::new();
        for (id, Owner { bucket, key }) in UPLOAD_OWNERS.first(rows, &(), UPLOADS_PER_TICK)? {
            let name = UploadName { bucket, key, id: id.0 };
            stale.extend((uploads::find(rows, &name)?.modified_ms < oldest_ms).then_some(name));
        }
        Ok(stale)
    });
    for name in read.await? {
        leader.propose(Action::ExpireUpload(name)).await?;
    }
    Ok(())
}

/// Purges until nothing is left. If clients delete faster than it goes, its steps grow.
pub async fn purge(leader: &Arc<Leader>) -> Result<(), WorkError> {
    loop {
        let pace = Pace::begin(leader);
        let Some(purge) = purgeable(leader, pace.items).await? else { return Ok(()) };
        leader.propose(Action::Purge(purge)).await?;
        pace.rest().await;
    }
}

async fn purgeable(leader: &Arc<Leader>, items: usize) -> Result<Option<Purge>, WorkError> {
    let reader = leader.clone();
    let horizon = leader.leases.lock().horizon().unwrap_or(Revision::NONE);
    let lease_us = leader.config.lease.as_micros().max(1) as u64;
    let terms = Terms::now(leader, horizon).await?;
    let read = leader.term.read(move |rows| {
        let mut trash: Vec<Trash> = Vec::new();
        for row in TRASH.between(rows, TRASH.at(&()), TRASH.at(&horizon).past())? {
            let ((revision, version), ()) = row?;
            // Revisions count microseconds.
            let leases_behind =
                trash.first().map_or(0, |first| (horizon.0 - first.revision) / lease_us);
            if trash.len() >= items.saturating_mul(1 + leases_behind as usize).min(MAX_PAGE) {
                break;
            } else if !reader.leases.lock().is_being_read(version) {
                trash.push(Trash { revision: revision.0, version: version.0 });
            }
        }
        let retired = terms.releasable(rows, items)?;
        let is_due = !trash.is_empty() || !retired.is_empty() || has_leftovers(rows)?;
        Ok(is_due.then_some(Purge { trash, retired }))
    });
    Ok(read.await?)
}

/// Whether earlier commands have left rows for a purge to remove.
pub fn has_leftovers(rows: &dyn Rows) -> catalog::Result<bool> {
    Ok(UNREFERENCED.has_any(rows, &())? || FENCED.has_any(rows, &())?)
}
