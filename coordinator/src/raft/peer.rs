//! Raft's calls from the other coordinators.

use std::io::{BufReader, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use binom_proto::transport::within;
use binom_proto::v1::{Nothing, Reason, Refusal};
use binom_proto::world::blocking;
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use prost::Message;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::machine::SnapshotRows;
use super::vet::Listener;
use super::voters::ASK_DEADLINE;
use super::{Install, Replica, ReplicaId, archive, unavailable};
use crate::catalog::tables::APPLIED;
use crate::records::{
    AppendReply, AppendRequest, EnlistRequest, ShowVoteRequest, SnapshotPiece, Vote, VoteReply,
    VoteRequest, peer_server,
};

/// For each piece of a snapshot.
const PIECE_DEADLINE: Duration = Duration::from_secs(60);

type Answer<T> = Result<Response<T>, Status>;

pub struct Service(pub Arc<Replica>);

impl Service {
    fn check_addressee(&self, to: ReplicaId) -> Result<(), Refusal> {
        match to == self.0.id {
            true => Ok(()),
            false => Err(Refusal::new(Reason::WrongNode, "another coordinator has this address")),
        }
    }

    async fn listener(&self, to: ReplicaId) -> Result<Listener, Status> {
        self.check_addressee(to)?;
        let known = self.0.raft.with_raft_state(move |state| Listener {
            id: to,
            vote: *state.vote_ref(),
            committed: state.committed,
        });
        known.await.map_err(unavailable)
    }
}

fn require(sound: bool) -> Result<(), Refusal> {
    if sound { Ok(()) } else { Err(Refusal::invalid("the request contradicts itself or the log")) }
}

async fn next_piece(
    pieces: &mut Streaming<SnapshotPiece>,
) -> Result<Option<SnapshotPiece>, Status> {
    timeout(PIECE_DEADLINE, pieces.message())
        .await
        .map_err(|_| Status::deadline_exceeded("the snapshot stalled"))?
}

#[tonic::async_trait]
impl peer_server::Peer for Service {
    async fn append(&self, request: Request<AppendRequest>) -> Answer<AppendReply> {
        let AppendRequest { to, vote, previous, entries, committed } = request.into_inner();

        let request = AppendEntriesRequest {
            vote: vote.unwrap_or_default().into(),
            prev_log_id: previous.map(Into::into),
            entries: entries.into_iter().map(Into::into).collect(),
            leader_commit: committed.map(Into::into),
        };
        require(self.listener(to).await?.takes_entries(&request))?;
        Ok(Response::new(match self.0.raft.append_entries(request).await.map_err(unavailable)? {
            AppendEntriesResponse::Success => AppendReply::default(),
            AppendEntriesResponse::Conflict => AppendReply { conflict: true, higher: None },
            AppendEntriesResponse::HigherVote(vote) => {
                AppendReply { conflict: false, higher: Some(vote.into()) }
            }
            AppendEntriesResponse::PartialSuccess(_) => {
                return Err(unavailable("only some entries were taken"));
            }
        }))
    }

    async fn request_vote(&self, request: Request<VoteRequest>) -> Answer<VoteReply> {
        let VoteRequest { to, vote, last } = request.into_inner();

        let request =
            openraft::raft::VoteRequest::new(vote.unwrap_or_default().into(), last.map(Into::into));
        require(self.listener(to).await?.takes_candidate(&request.vote, request.last_log_id))?;
        let reply = self.0.raft.vote(request).await.map_err(unavailable)?;
        let (vote, last) = (Some(reply.vote.into()), reply.last_log_id.map(Into::into));
        Ok(Response::new(VoteReply { vote, granted: reply.vote_granted, last }))
    }

    /// The snapshot goes to a nameless file and is verified there, because one that fails while it
    /// is being installed would stop Raft.
    async fn install_snapshot(&self, request: Request<Streaming<SnapshotPiece>>) -> Answer<Vote> {
        let mut pieces = request.into_inner();
        let first = next_piece(&mut pieces).await?.unwrap_or_default();
        let (vote, applied) =
            (first.vote.unwrap_or_default().into(), first.applied.unwrap_or_default());
        let meta = applied.meta();
        require(self.listener(first.to).await?.takes_snapshot(&vote, &meta))?;
        let dir = self.0.dir.path().to_owned();
        let mut file = blocking(move || tempfile::tempfile_in(dir)).await?;
        while let Some(piece) = next_piece(&mut pieces).await? {
            file = blocking(move || file.write_all(&piece.bytes).map(|()| file)).await?;
        }
        let verified = blocking(move || {
            file.rewind()?;
            let mut as_announced = false;
            for row in archive::read(BufReader::new(&file)) {
                let (key, value) = row?;
                as_announced |= key == APPLIED.at(&()).0 && value == applied.encode_to_vec();
            }
            require(as_announced)?;
            file.rewind()?;
            Ok::<_, Status>(SnapshotRows(Box::new(archive::read(BufReader::new(file)))))
        });
        let snapshot = Snapshot { meta, snapshot: Box::new(verified.await?) };
        // It runs to its end even if the caller gives up, since the log waits for it.
        let replica = self.0.clone();
        let installed = tokio::spawn(async move {
            let _alone = replica.changing_voters.lock().await;
            replica.installing.send_replace(Install::Running(snapshot.meta.last_log_id));
            let installed = replica.raft.install_full_snapshot(vote, snapshot).await;
            replica.installing.send_modify(|state| {
                if *state != Install::Failed {
                    *state = Install::Idle
                }
            });
            installed
        });
        Ok(Response::new(installed.await.map_err(unavailable)?.map_err(unavailable)?.vote.into()))
    }

    async fn show_vote(&self, request: Request<ShowVoteRequest>) -> Answer<Vote> {
        self.check_addressee(request.into_inner().to)?;
        Ok(Response::new((*self.0.vote.lock()).into()))
    }

    async fn enlist(&self, request: Request<EnlistRequest>) -> Answer<Nothing> {
        let EnlistRequest { id, address } = request.into_inner();
        let mut newcomer = self.0.network.channels.to(&address)?.admin();
        require(within(ASK_DEADLINE, newcomer.identify(Nothing {})).await?.id == id)?;
        self.0.admit(id, address).await?;
        Ok(Response::new(Nothing {}))
    }
}
