//! Raft's calls to the other coordinators.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use binom_proto::transport::{Authorized, Channels, cause, within};
use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::{StreamExt, stream};
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory, Snapshot};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::machine::SnapshotRows;
use super::{ReplicaId, Types, Vote, archive};
use crate::records::peer_client::PeerClient;
use crate::records::{self, AppendReply, AppendRequest, SnapshotPiece};

/// Between tries at a coordinator that cannot be reached. A restarted one must hear from its
/// leader before it would call an election.
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// After this long without an answer, a connection is given up for a new one.
const SILENCE: Duration = Duration::from_secs(2);

/// For a whole snapshot, which is as large as the catalog.
const SNAPSHOT_DEADLINE: Duration = Duration::from_secs(6 * 3600);

type Answer<T> = Result<T, RPCError<ReplicaId, BasicNode, RaftError<ReplicaId>>>;

struct Contact {
    heard: Option<Instant>,
    /// Which of the candidate addresses is being tried, and since when without an answer.
    turn: usize,
    since: Instant,
}

#[derive(Clone)]
pub struct Network {
    pub channels: Arc<Channels>,
    /// The addresses that this process was given. They are tried for a peer that is no longer at
    /// its recorded one, since recording another takes a leader.
    pub peers: Arc<[String]>,
    contacts: Arc<Mutex<HashMap<ReplicaId, Contact>>>,
}

impl Network {
    pub fn new(channels: Channels, peers: &[String]) -> Self {
        Self { channels: Arc::new(channels), peers: peers.into(), contacts: Arc::default() }
    }

    pub fn has_heard_from(&self, id: ReplicaId) -> bool {
        self.contacts
            .lock()
            .get(&id)
            .and_then(|contact| contact.heard)
            .is_some_and(|at| at.elapsed() < SILENCE)
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, to: ReplicaId, node: &BasicNode) -> Link {
        Link { network: self.clone(), to, recorded: node.addr.clone() }
    }
}

pub struct Link {
    network: Network,
    to: ReplicaId,
    recorded: String,
}

impl Link {
    fn with_contact<T>(&self, work: impl FnOnce(&mut Contact) -> T) -> T {
        let new = || Contact { heard: None, turn: 0, since: Instant::now() };
        work(self.network.contacts.lock().entry(self.to).or_insert_with(new))
    }

    /// Every other turn is the recorded address's.
    fn address(&self, turn: usize) -> &str {
        let peers = &self.network.peers;
        let other = (turn % 2 == 1 && !peers.is_empty()).then(|| &peers[turn / 2 % peers.len()]);
        other.unwrap_or(&self.recorded)
    }

    async fn call<T, F: Future<Output = Result<tonic::Response<T>, Status>>>(
        &self,
        deadline: Duration,
        call: impl FnOnce(PeerClient<Authorized>) -> F,
    ) -> Result<T, Unreachable> {
        // openraft drops a call that takes too long, so silence shows only here, at the next.
        let turn = self.with_contact(|contact| {
            if contact.since.elapsed() > SILENCE {
                self.network.channels.reset(self.address(contact.turn));
                (contact.turn, contact.since) = (0, Instant::now());
            }
            contact.turn
        });
        let answer = match self.network.channels.to(self.address(turn)) {
            Ok(channel) => within(deadline, call(PeerClient::new(channel.0))).await,
            Err(refusal) => Err(refusal.into()),
        };
        self.with_contact(|contact| match &answer {
            Ok(_) => (contact.heard, contact.since) = (Some(Instant::now()), Instant::now()),
            Err(status) if status.code() == tonic::Code::DeadlineExceeded => {}
            Err(_) => (contact.turn, contact.since) = (turn.wrapping_add(1), Instant::now()),
        });
        answer.map_err(|status| Unreachable::new(&std::io::Error::other(cause(&status))))
    }
}

/// An archive that breaks off is refused by its receiver.
fn install(
    mut peer: PeerClient<Authorized>,
    first: SnapshotPiece,
    rows: SnapshotRows,
) -> BoxFuture<'static, Result<tonic::Response<records::Vote>, Status>> {
    let (pieces, queue) = futures::channel::mpsc::channel(1);
    let piece = |bytes: crate::catalog::Result<Bytes>| {
        ready(bytes.ok().map(|bytes| SnapshotPiece { bytes, ..SnapshotPiece::default() }))
    };
    let feed = stream::iter([first])
        .chain(archive::write(rows.0).filter_map(piece))
        .map(Ok)
        .forward(pieces);
    let feed = AbortOnDropHandle::new(tokio::spawn(feed));
    Box::pin(async move { (peer.install_snapshot(queue).await, feed).0 })
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<ReplicaId>> {
        let request = AppendRequest {
            to: self.to,
            vote: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        };
        Ok(match self.call(SILENCE, |mut peer| async move { peer.append(request).await }).await? {
            AppendReply { higher: Some(vote), .. } => {
                AppendEntriesResponse::HigherVote(vote.into())
            }
            AppendReply { conflict: true, .. } => AppendEntriesResponse::Conflict,
            AppendReply { .. } => AppendEntriesResponse::Success,
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<ReplicaId>,
        _: RPCOption,
    ) -> Answer<VoteResponse<ReplicaId>> {
        let (vote, last) = (Some(request.vote.into()), request.last_log_id.map(Into::into));
        let request = records::VoteRequest { to: self.to, vote, last };
        let reply =
            self.call(SILENCE, |mut peer| async move { peer.request_vote(request).await }).await?;
        let (vote, last_log_id) =
            (reply.vote.unwrap_or_default().into(), reply.last.map(Into::into));
        Ok(VoteResponse { vote, vote_granted: reply.granted, last_log_id })
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<ReplicaId>, StreamingError<Types, Fatal<ReplicaId>>> {
        let applied = Some((&snapshot.meta).into());
        let first = SnapshotPiece {
            to: self.to,
            vote: Some(vote.into()),
            applied,
            bytes: Default::default(),
        };
        let call = self.call(SNAPSHOT_DEADLINE, |peer| install(peer, first, *snapshot.snapshot));
        tokio::select! {
            vote = call => Ok(SnapshotResponse::new(vote?.into())),
            closed = cancel => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY_AFTER))
    }
}
