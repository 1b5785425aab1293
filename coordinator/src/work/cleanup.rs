//! Fencing the sessions that have lapsed, ending stale uploads, and purging the trash that nobody
//! is reading.

use std::sync::Arc;

use binom_platform::world::now_us;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::UploadName;

use super::WorkError;
use crate::catalog::tables::{HEAD, SESSIONS, TRASH, UNREFERENCED, UPLOAD_OWNERS};
use crate::ids::Revision;
use crate::leader::Leader;
use crate::records::command::Action;
use crate::records::{Fence, Owner, Purge, Trash};

/// The most purges in one tick. Leases are counted in ticks, so a tick must not take long.
const PURGES: usize = 32;

/// A session takes its receipts with it, so few go in one command.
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
    expire_uploads(leader).await?;
    for _ in 0..PURGES {
        let Some(purge) = purgeable(leader).await? else { break };
        leader.propose(Action::Purge(purge)).await?;
    }
    Ok(())
}

/// An upload's id is the time at which it began.
async fn expire_uploads(leader: &Leader) -> Result<(), WorkError> {
    let oldest = now_us().saturating_sub(leader.config.upload_expiry.as_micros() as u64);
    let read = leader.term.read(|rows| UPLOAD_OWNERS.first(rows, &(), PURGES));
    for (id, Owner { bucket, key }) in read.await?.into_iter().filter(|(id, _)| id.0 < oldest) {
        leader.propose(Action::ExpireUpload(UploadName { bucket, key, id: id.0 })).await?;
    }
    Ok(())
}

async fn purgeable(leader: &Arc<Leader>) -> Result<Option<Purge>, WorkError> {
    let reader = leader.clone();
    let horizon = leader.leases.lock().horizon().unwrap_or(Revision::NONE);
    let read = leader.term.read(move |rows| {
        let mut trash = Vec::new();
        for row in TRASH.between(rows, TRASH.at(&()), TRASH.at(&horizon).past())? {
            let ((revision, version), ()) = row?;
            if trash.len() == MAX_PAGE {
                break;
            } else if !reader.leases.lock().is_being_read(version) {
                trash.push(Trash { revision: revision.0, version: version.0 });
            }
        }
        Ok((!trash.is_empty() || UNREFERENCED.has_any(rows, &())?).then_some(Purge { trash }))
    });
    Ok(read.await?)
}
