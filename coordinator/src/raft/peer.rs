//! Raft's calls from the other coordinators. Each is validated before openraft sees it.

use std::io::{BufReader, Seek, Write};
use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::blocking;
use binom_proto::v1::{Reason, Refusal};
use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use prost::Message;
use tokio::time::{Instant, timeout};
use tonic::Streaming;

use super::machine::SnapshotRows;
use super::validate::Validator;
use super::{Install, Replica, ReplicaError, ReplicaId, archive, unavailable};
use crate::catalog::tables::APPLIED;
use crate::records::{AppendReply, AppendRequest, SnapshotPiece, Vote, VoteReply, VoteRequest};
use crate::task;

/// Less than a heartbeat, which so always gets a follower up to date.
const APPLY_EVERY: Duration = Duration::from_millis(50);

/// For each piece of a snapshot.
const PIECE_DEADLINE: Duration = Duration::from_secs(60);

impl Replica {
    pub(super) fn check_addressee(&self, to: ReplicaId) -> Result<(), Refusal> {
        if to == self.id {
            return Ok(());
        }
        self.remember_predecessor();
        Err(Refusal::new(Reason::WrongNode, "another coordinator has this address"))
    }

    async fn validator(&self, to: ReplicaId) -> Result<Validator, ReplicaError> {
        self.check_addressee(to)?;
        let known = self.raft.with_raft_state(move |state| Validator {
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
) -> Result<Option<SnapshotPiece>, ReplicaError> {
    let piece = timeout(PIECE_DEADLINE, pieces.message()).await;
    piece
        .map_err(|_| ReplicaError::SnapshotStalled)?
        .map_err(|status| ReplicaError::Call(status.into()))
}

impl Replica {
    /// Nobody reads a follower's catalog, and many entries cost little more to apply than one. So it
    /// ignores most news of commits. Every later call repeats that, the heartbeats too.
    fn is_time_to_apply(&self) -> bool {
        let (mut from, now) = (self.applies_from.lock(), Instant::now());
        let is_time = now >= *from;
        if is_time {
            *from = now + APPLY_EVERY;
        }
        is_time
    }

    pub async fn append(&self, request: AppendRequest) -> Result<AppendReply, ReplicaError> {
        // A missing vote becomes an uncommitted one, which the validator refuses.
        let AppendRequest { to, vote, previous, entries, committed } = request;
        let mut request = AppendEntriesRequest {
            vote: vote.unwrap_or_default().into(),
            prev_log_id: previous.map(Into::into),
            entries: entries.into_iter().map(Into::into).collect(),
            leader_commit: committed.map(Into::into),
        };
        self.check_addressee(to)?;
        self.hear(&request.vote);
        require(self.validator(to).await?.takes_entries(&request))?;
        request.leader_commit.take_if(|_| !self.is_time_to_apply());
        Ok(match self.raft.append_entries(request).await.map_err(unavailable)? {
            AppendEntriesResponse::Success => AppendReply::default(),
            AppendEntriesResponse::Conflict => AppendReply { conflict: true, higher: None },
            AppendEntriesResponse::HigherVote(vote) => {
                AppendReply { conflict: false, higher: Some(vote.into()) }
            }
            AppendEntriesResponse::PartialSuccess(_) => {
                return Err(unavailable("only some entries were taken"));
            }
        })
    }

    pub async fn request_vote(&self, request: VoteRequest) -> Result<VoteReply, ReplicaError> {
        let VoteRequest { to, vote, last } = request;
        let request =
            openraft::raft::VoteRequest::new(vote.unwrap_or_default().into(), last.map(Into::into));
        require(self.validator(to).await?.takes_candidate(&request.vote, request.last_log_id))?;
        let reply = self.raft.vote(request).await.map_err(unavailable)?;
        let (vote, last) = (Some(reply.vote.into()), reply.last_log_id.map(Into::into));
        if reply.vote_granted {
            self.hear(&reply.vote);
        }
        Ok(VoteReply { vote, granted: reply.vote_granted, last })
    }

    /// The snapshot goes to a nameless file and is verified there, because one that fails while it
    /// is being installed would stop Raft.
    pub async fn install_snapshot(
        self: &Arc<Self>,
        mut pieces: Streaming<SnapshotPiece>,
    ) -> Result<Vote, ReplicaError> {
        let first = next_piece(&mut pieces).await?.unwrap_or_default();
        let (vote, applied) =
            (first.vote.unwrap_or_default().into(), first.applied.unwrap_or_default());
        let meta = applied.meta();
        require(self.validator(first.to).await?.takes_snapshot(&vote, &meta))?;
        let dir = self.dir.path().to_owned();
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
            Ok::<_, ReplicaError>(SnapshotRows::received(archive::read(BufReader::new(file))))
        });
        let snapshot = Snapshot { meta, snapshot: Box::new(verified.await?) };
        // It runs to its end even if the caller gives up, since the log waits for it.
        let replica = self.clone();
        let installed = task::run_to_end(async move {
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
        Ok(installed.await.map_err(unavailable)?.map_err(unavailable)?.vote.into())
    }

    pub fn show_vote(&self, to: ReplicaId) -> Result<Vote, Refusal> {
        self.check_addressee(to)?;
        Ok((*self.vote.lock()).into())
    }
}
