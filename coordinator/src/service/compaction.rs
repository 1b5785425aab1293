//! Starting a compaction, and saying how far it has come.

use std::sync::atomic::Ordering::Relaxed;

use binom_proto::level;
use binom_proto::v1::{CompactRequest, Compaction, Nothing, Reason, Refusal};
use tonic::Status;

use crate::catalog::tables::{HEAD, RETIRED};
use crate::ids::Revision;
use crate::leader::Leader;
use crate::records::command::Action;

pub async fn follow(leader: &Leader, request: CompactRequest) -> Result<Compaction, Status> {
    let read =
        leader.term.read(|rows| Ok((HEAD.require(rows, &())?, RETIRED.has_any(rows, &true)?)));
    let (head, kept_for_backup) = read.await?;
    level::require(head.level(), level::SECOND, "packing")?;
    if head.collection_paused {
        let message = "the catalog was restored or recovered: run `binom catalog release` first";
        return Err(Refusal::new(Reason::Unsafe, message).into());
    }
    let mut ticket = Revision(request.ticket);
    // A catalog that has been restored meanwhile may not know the ticket.
    if ticket == Revision::NONE || ticket > head.compact_requested {
        ticket = leader.propose(Action::RequestCompaction(Nothing {})).await?.revision;
    }
    let mut answer = leader.compaction.lock().clone();
    answer.ticket = ticket.0;
    answer.done = head.compacted >= ticket && !leader.term.replica.should_shrink.load(Relaxed);
    answer.kept_for_backup = answer.done && kept_for_backup;
    match answer.done {
        true => answer.doing.clear(),
        false => answer.problem.clear(),
    }
    Ok(answer)
}
