//! Fencing the sessions that have lapsed, ending stale uploads, and purging the trash that nobody is reading.

use std::sync::Arc;

use binom_platform::world::now_us;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::UploadName;
use tonic::Status;

use crate::catalog::tables::{DOOMED, HEAD, SESSIONS, TRASH, UPLOAD_OWNERS};

use crate::records::command::Action;
use crate::records::{Fence, Owner, Purge, Trash};
use crate::state::Coordinator;

/// Purges in one tick, so that a mountain of trash does not stop the leases' clock.
const PURGES: usize = 32;

/// A session takes its receipts with it, so few go in one command.
const SESSIONS_PER_FENCE: usize = 64;

pub async fn tick(coordinator: &Arc<Coordinator>) -> Result<(), Status> {
    let read = coordinator.term.read(|rows| {
        let open = SESSIONS.under(rows, &())?.map(|row| row.map(|(session, ())| session));
        Ok((HEAD.require(rows, &())?.revision, open.collect::<Result<_, _>>()?))
    });
    let (revision, open) = read.await?;
    let lapsed = coordinator.leases.lock().tick(revision, open);
    for sessions in lapsed.chunks(SESSIONS_PER_FENCE) {
        coordinator.propose(Action::Fence(Fence { sessions: sessions.to_vec() })).await?;
    }
    expire_uploads(coordinator).await?;
    for _ in 0..PURGES {
        let Some(purge) = purgeable(coordinator).await? else { break };
        coordinator.propose(Action::Purge(purge)).await?;
    }
    Ok(())
}

/// An upload's id is the time at which it began.
async fn expire_uploads(coordinator: &Coordinator) -> Result<(), Status> {
    let oldest = now_us().saturating_sub(coordinator.config.upload_expiry.as_micros() as u64);
    let read = coordinator.term.read(|rows| UPLOAD_OWNERS.first(rows, &(), PURGES));
    for (id, Owner { bucket, key }) in read.await?.into_iter().filter(|(id, _)| *id < oldest) {
        coordinator.propose(Action::ExpireUpload(UploadName { bucket, key, id })).await?;
    }
    Ok(())
}

async fn purgeable(coordinator: &Arc<Coordinator>) -> Result<Option<Purge>, Status> {
    let reader = coordinator.clone();
    let horizon = coordinator.leases.lock().horizon().unwrap_or(0);
    let read = coordinator.term.read(move |rows| {
        let mut trash = Vec::new();
        for row in TRASH.between(rows, TRASH.at(&()), TRASH.at(&horizon).past())? {
            let ((revision, version), ()) = row?;
            if trash.len() == MAX_PAGE {
                break;
            } else if !reader.leases.lock().is_being_read(version) {
                trash.push(Trash { revision, version });
            }
        }
        Ok((!trash.is_empty() || DOOMED.has_any(rows, &())?).then_some(Purge { trash }))
    });
    read.await
}
