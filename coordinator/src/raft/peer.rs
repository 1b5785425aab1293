//! Raft's calls from the other coordinators.

use std::io::{BufReader, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use binom_proto::datadir::blocking;
use binom_proto::v1::{Nothing, Reason, Refusal};
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::machine::SnapshotRows;
use super::{Replica, ReplicaId, archive, unavailable};
use crate::records::{
    AppendReply, AppendRequest, EnlistRequest, SnapshotPiece, Vote, VoteReply, VoteRequest,
    peer_server,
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
        self.check_addressee(to)?;
        let request = AppendEntriesRequest {
            vote: vote.unwrap_or_default().into(),
            prev_log_id: previous.map(Into::into),
            entries: entries.into_iter().map(Into::into).collect(),
            leader_commit: committed.map(Into::into),
        };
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
        self.check_addressee(to)?;
        let request =
            openraft::raft::VoteRequest::new(vote.unwrap_or_default().into(), last.map(Into::into));
        let reply = self.0.raft.vote(request).await.map_err(unavailable)?;
        let (vote, last) = (Some(reply.vote.into()), reply.last_log_id.map(Into::into));
        Ok(Response::new(VoteReply { vote, granted: reply.vote_granted, last }))
    }

    /// The snapshot goes to a nameless file and is verified there, because one that fails while it
    /// is being installed would stop Raft.
    async fn install_snapshot(&self, request: Request<Streaming<SnapshotPiece>>) -> Answer<Vote> {
        let mut pieces = request.into_inner();
        let first = next_piece(&mut pieces).await?.unwrap_or_default();
        self.check_addressee(first.to)?;
        let dir = self.0.dir.path().to_owned();
        let mut file = blocking(move || tempfile::tempfile_in(dir)).await?;
        while let Some(piece) = next_piece(&mut pieces).await? {
            file = blocking(move || file.write_all(&piece.bytes).map(|()| file)).await?;
        }
        let verified = blocking(move || {
            file.rewind()?;
            archive::read(BufReader::new(&file)).try_for_each(|row| row.map(drop))?;
            file.rewind()?;
            Ok::<_, Status>(SnapshotRows(Box::new(archive::read(BufReader::new(file)))))
        });
        let snapshot = Snapshot {
            meta: first.applied.unwrap_or_default().meta(),
            snapshot: Box::new(verified.await?),
        };
        // It runs to its end even if the caller gives up, since the log waits for it.
        let replica = self.0.clone();
        let installed = tokio::spawn(async move {
            let _alone = replica.changing_voters.lock().await;
            replica.installing.send_replace(snapshot.meta.last_log_id);
            let installed = replica
                .raft
                .install_full_snapshot(first.vote.unwrap_or_default().into(), snapshot)
                .await;
            replica.installing.send_replace(None);
            installed
        });
        Ok(Response::new(installed.await.map_err(unavailable)?.map_err(unavailable)?.vote.into()))
    }

    async fn enlist(&self, request: Request<EnlistRequest>) -> Answer<Nothing> {
        let EnlistRequest { id, address } = request.into_inner();
        self.0.network.channels.to(&address)?;
        self.0.admit(id, address).await?;
        Ok(Response::new(Nothing {}))
    }
}
