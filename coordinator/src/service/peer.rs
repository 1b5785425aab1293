//! The service for other coordinators. Raft's own calls go straight to the replica.

use binom_proto::v1::{Build, Mounting, Nothing, Reason, Refusal};
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Service, done, report_refusal};
use crate::catalog::tables::HEAD;
use crate::catalog::{Fault, members};
use crate::ids::{DirectoryId, Revision};
use crate::leader::Leader;
use crate::records::{
    AppendReply, AppendRequest, EnlistRequest, Recognition, RecognizeRequest, ShowVoteRequest,
    SnapshotPiece, Summons, Vote, VoteReply, VoteRequest, peer_server,
};

/// Makes a coordinator a voter, unless it is too old for the cluster or its disk seems to be
/// missing.
async fn enlist(leader: &Leader, request: EnlistRequest) -> Result<(), Status> {
    let (replica, EnlistRequest { id, address, replace }) = (&leader.term.replica, request);
    let newcomer = replica.identify(&address).await?;
    if newcomer.id != id {
        return Err(Refusal::invalid(format!("another coordinator is at {address}")).into());
    }
    replica.settle_voters().await?;
    let voters = replica.hold_voters().await;
    let level = leader.term.read(|rows| HEAD.require(rows, &())).await?.level();
    let (build, whom) = (Build::reported(newcomer.build), format!("the coordinator {address}"));
    if build.level < level {
        let message = format!(
            "{whom} runs {}, and the cluster is at level {level}: upgrade it",
            build.version
        );
        return Err(Refusal::new(Reason::WrongNode, message).into());
    }
    let ousted = replica.would_oust(id, &address);
    if let Some(ousted) = ousted.filter(|_| !replace) {
        let roster = leader.roster.lock();
        let old = roster.notes(DirectoryId(ousted)).and_then(|notes| notes.mounting.as_ref());
        Mounting::check_successor(old, newcomer.mounting.as_ref(), &whom)?;
    }
    replica.admit(&voters, id, &address).await?;
    if ousted.is_some() {
        leader.report_takeover(DirectoryId(id), &whom);
    }
    Ok(())
}

#[tonic::async_trait]
impl peer_server::Peer for Service {
    async fn append(&self, request: Request<AppendRequest>) -> Answer<AppendReply> {
        Ok(Response::new(self.replica.append(request.into_inner()).await?))
    }

    async fn request_vote(&self, request: Request<VoteRequest>) -> Answer<VoteReply> {
        Ok(Response::new(self.replica.request_vote(request.into_inner()).await?))
    }

    async fn pre_vote(&self, request: Request<VoteRequest>) -> Answer<VoteReply> {
        Ok(Response::new(self.replica.pre_vote(request.into_inner()).await?))
    }

    async fn install_snapshot(&self, request: Request<Streaming<SnapshotPiece>>) -> Answer<Vote> {
        Ok(Response::new(self.replica.install_snapshot(request.into_inner()).await?))
    }

    async fn show_vote(&self, request: Request<ShowVoteRequest>) -> Answer<Vote> {
        Ok(Response::new(self.replica.show_vote(request.into_inner().to)?))
    }

    async fn enlist(&self, request: Request<EnlistRequest>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        let enlisted = enlist(&leader, request.into_inner()).await;
        enlisted.inspect_err(|status| report_refusal(&leader, "coordinator", status))?;
        done()
    }

    async fn summon(&self, request: Request<Summons>) -> Answer<Nothing> {
        self.replica.summon(request.into_inner().leader);
        done()
    }

    async fn recognize(&self, request: Request<RecognizeRequest>) -> Answer<Recognition> {
        let leader = self.leader().await?;
        let RecognizeRequest { id, seen, restored_at, peers_since } = request.into_inner();
        let member = self.replica.has_member(id)?;
        // The caller's log may hold entries that its catalog does not show. If the voters have
        // changed since the last change that it knows of, its removal came after all of those.
        let later = self
            .replica
            .peers_since()
            .zip(peers_since)
            .is_some_and(|(own, other)| own.index > other.index && own.term >= other.term);
        // The read also shows that no other leader can have taken it in since.
        let read = leader.term.read(move |rows| {
            let in_history = match members::check_mark(rows, "", seen.unwrap_or_default()) {
                Err(Fault::Refused(_)) => false,
                checked => checked.map(|()| true)?,
            };
            Ok(in_history && HEAD.require(rows, &())?.restored_at == Revision(restored_at))
        });
        Ok(Response::new(Recognition { member, supersedes: read.await? && later }))
    }
}
