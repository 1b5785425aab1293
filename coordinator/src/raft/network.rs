//! Raft's calls to the other coordinators.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use binom_platform::transport::{Channel, Channels, cause, in_time};
use binom_platform::world::spawn;
use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, StreamExt, stream};
use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, EntryPayload, RaftNetwork, RaftNetworkFactory, Snapshot};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use super::machine::SnapshotRows;
use super::{Entry, LogId, ReplicaId, Types, Vote, archive, validate};
use crate::records::peer_client::PeerClient;
use crate::records::{self, AppendReply, AppendRequest, SnapshotPiece};

const APPEND: &str = "/binom.records.Peer/Append";
const PRE_VOTE: &str = "/binom.records.Peer/PreVote";
const REQUEST_VOTE: &str = "/binom.records.Peer/RequestVote";
const SHOW_VOTE: &str = "/binom.records.Peer/ShowVote";

/// Between tries at a coordinator that cannot be reached. A restarted one must hear from its
/// leader before it would call an election.
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// After this long without an answer, a connection is given up for a new one.
const SILENCE: Duration = Duration::from_secs(2);

const PRE_VOTE_DEADLINE: Duration = Duration::from_millis(700);

const CALL_BYTES: usize = 256 << 10;

/// For a whole snapshot, which is as large as the catalog.
const SNAPSHOT_DEADLINE: Duration = Duration::from_secs(6 * 3600);

type Answer<T> = Result<T, RPCError<ReplicaId, BasicNode, RaftError<ReplicaId>>>;

#[derive(Default)]
struct Contact {
    heard: Option<Instant>,
    /// Which of the candidate addresses is being tried.
    turn: usize,
    /// When the first call began that has had no answer there. Idle time is not silence.
    since: Option<Instant>,
    /// The index of the last snapshot that it was sent, and what lives while that is on its way.
    snapshot: Option<(u64, Weak<()>)>,
}

impl Contact {
    /// Notes a call that begins, and returns the turn that is given up for its silence, if any.
    fn begin(&mut self) -> Option<usize> {
        let silent = self.since.take_if(|since| since.elapsed() > SILENCE).map(|_| self.turn);
        if silent.is_some() {
            self.turn = self.turn.wrapping_add(1);
        }
        self.since.get_or_insert_with(Instant::now);
        silent
    }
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

    /// The latest vote of another coordinator, if it answers.
    pub async fn vote_of(&self, to: ReplicaId, address: &str) -> Option<Vote> {
        let route = Route { network: self.clone(), to, recorded: address.to_owned() };
        let asked = route.ask::<records::Vote>(SHOW_VOTE, records::ShowVoteRequest { to });
        asked.await.ok().map(Into::into)
    }

    /// Whether another coordinator would vote for one whose log ends here. One of the first release
    /// cannot be asked, and is taken to agree: the vote itself then decides, as it does among
    /// those.
    pub async fn would_vote(&self, to: ReplicaId, address: &str, last: Option<LogId>) -> bool {
        let route = Route { network: self.clone(), to, recorded: address.to_owned() };
        let request = records::VoteRequest { to, vote: None, last: last.map(Into::into) };
        let asked = route.call(PRE_VOTE_DEADLINE, |peer| async move {
            match peer.call::<records::VoteReply>(PRE_VOTE, &request).await {
                Err(status) if status.code() == tonic::Code::Unimplemented => Ok(true),
                answer => answer.map(|reply| reply.granted),
            }
        });
        asked.await.unwrap_or(false)
    }

    pub fn has_heard_within(&self, id: ReplicaId, time: Duration) -> bool {
        let heard = self.contacts.lock().get(&id).and_then(|contact| contact.heard);
        heard.is_some_and(|at| at.elapsed() < time)
    }

    pub fn has_heard_from(&self, id: ReplicaId) -> bool {
        self.has_heard_within(id, SILENCE)
    }

    /// The index of the last snapshot for a coordinator, and whether that is still on its way.
    pub fn snapshot_for(&self, id: ReplicaId) -> Option<(u64, bool)> {
        let contacts = self.contacts.lock();
        let (index, sending) = contacts.get(&id)?.snapshot.as_ref()?;
        Some((*index, sending.strong_count() > 0))
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, to: ReplicaId, node: &BasicNode) -> Link {
        Link {
            route: Route { network: self.clone(), to, recorded: node.addr.clone() },
            sending: None,
        }
    }
}

pub struct Link {
    route: Route,
    sending: Option<Sending>,
}

/// A call with entries that is under way. openraft waits one heartbeat for it and then asks again,
/// so on a slow link no call would ever finish. Instead it runs on in a task, and the next request
/// for the same entries waits for that task.
struct Sending {
    after: (Vote, Option<LogId>),
    last: Option<LogId>,
    reply: AbortOnDropHandle<Result<AppendReply, Unreachable>>,
}

fn unreachable(why: impl ToString) -> Unreachable {
    Unreachable::new(&std::io::Error::other(why.to_string()))
}

fn require(sound: bool) -> Result<(), Unreachable> {
    if sound { Ok(()) } else { Err(unreachable("the answer contradicts the question")) }
}

#[derive(Clone)]
struct Route {
    network: Network,
    to: ReplicaId,
    recorded: String,
}

impl Route {
    async fn append(
        self,
        request: AppendEntriesRequest<Types>,
    ) -> Result<AppendReply, Unreachable> {
        let request = AppendRequest {
            to: self.to,
            vote: Some(request.vote.into()),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
        };
        self.ask(APPEND, request).await
    }

    async fn ask<A: Message + Default>(
        &self,
        path: &'static str,
        request: impl Message,
    ) -> Result<A, Unreachable> {
        self.call(SILENCE, |peer| async move { peer.call(path, &request).await }).await
    }

    fn with_contact<T>(&self, work: impl FnOnce(&mut Contact) -> T) -> T {
        work(self.network.contacts.lock().entry(self.to).or_default())
    }

    /// Even turns try the recorded address, and odd ones go through the configured peers.
    fn address(&self, turn: usize) -> &str {
        let peers = &self.network.peers;
        let other = (turn % 2 == 1 && !peers.is_empty()).then(|| &peers[turn / 2 % peers.len()]);
        other.unwrap_or(&self.recorded)
    }

    async fn call<T, F: Future<Output = Result<T, Status>>>(
        &self,
        deadline: Duration,
        call: impl FnOnce(Channel) -> F,
    ) -> Result<T, Unreachable> {
        let turn = self.begin_call();
        let answer = match self.network.channels.to(self.address(turn)) {
            Ok(channel) => in_time(deadline, call(channel)).await,
            Err(refusal) => Err(refusal.into()),
        };
        self.end_call(turn, answer.as_ref().err());
        answer.map_err(|status| unreachable(cause(&status)))
    }

    /// Says which address's turn it is. openraft drops a call that takes too long, so silence is
    /// noticed only here, when the next call begins.
    fn begin_call(&self) -> usize {
        self.with_contact(|contact| {
            if let Some(silent) = contact.begin() {
                self.network.channels.reset(self.address(silent));
            }
            contact.turn
        })
    }

    fn end_call(&self, turn: usize, failure: Option<&Status>) {
        self.with_contact(|contact| match failure {
            None => (contact.heard, contact.since) = (Some(Instant::now()), None),
            Some(status) if status.code() == tonic::Code::DeadlineExceeded => {}
            Some(_) => (contact.turn, contact.since) = (turn.wrapping_add(1), None),
        });
    }
}

/// How many of these entries go in one call: the first, and more while they are small.
fn fitting(entries: &[Entry]) -> usize {
    let mut bytes = 0;
    let fits = |entry: &&Entry| {
        if let EntryPayload::Normal(batch) = &entry.payload {
            bytes += batch.encoded_len();
        }
        bytes <= CALL_BYTES
    };
    entries.iter().take_while(fits).count().max(1)
}

/// An archive that breaks off is refused by its receiver.
fn install(
    peer: Channel,
    first: SnapshotPiece,
    rows: SnapshotRows,
) -> BoxFuture<'static, Result<records::Vote, Status>> {
    let piece = |bytes: crate::catalog::Result<Bytes>| {
        ready(bytes.ok().map(|bytes| SnapshotPiece { bytes, ..SnapshotPiece::default() }))
    };
    let (pieces, queue) = futures::channel::mpsc::channel(1);
    let feed = stream::iter([first])
        .chain(archive::write(rows.level, rows.rows).filter_map(piece))
        .map(Ok)
        .forward(pieces);
    let feed = AbortOnDropHandle::new(spawn(feed.map(drop)));
    Box::pin(async move {
        let answer = PeerClient::new(peer.0).install_snapshot(queue).await;
        // The feeding task lives for exactly as long as the call.
        drop(feed);
        answer.map(tonic::Response::into_inner)
    })
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        mut request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<ReplicaId>> {
        let last_of = |request: &AppendEntriesRequest<Types>| {
            request.entries.last().map(|entry| entry.log_id)
        };
        let (after @ (vote, previous), wanted) =
            ((request.vote, request.prev_log_id), last_of(&request));
        let (last, reply) = if wanted.is_none() {
            (None, self.route.clone().append(request).await?)
        } else {
            self.sending.take_if(|sending| sending.after != after || sending.last > wanted);
            let sending = self.sending.get_or_insert_with(|| {
                request.entries.truncate(fitting(&request.entries));
                let last = last_of(&request);
                Sending {
                    after,
                    last,
                    reply: AbortOnDropHandle::new(tokio::spawn(self.route.clone().append(request))),
                }
            });
            let (last, reply) = (sending.last, (&mut sending.reply).await);
            self.sending = None;
            (last, reply.map_err(unreachable)??)
        };
        Ok(match (reply.higher.map(Vote::from), reply.conflict) {
            (Some(higher), _) => {
                require(higher > vote && validate::may_answer(&vote, &higher))?;
                AppendEntriesResponse::HigherVote(higher)
            }
            (None, true) => {
                require(previous.is_some())?;
                AppendEntriesResponse::Conflict
            }
            (None, false) if last == wanted => AppendEntriesResponse::Success,
            (None, false) => AppendEntriesResponse::PartialSuccess(last),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<ReplicaId>,
        _: RPCOption,
    ) -> Answer<VoteResponse<ReplicaId>> {
        let (vote, last) = (Some(request.vote.into()), request.last_log_id.map(Into::into));
        let asking = records::VoteRequest { to: self.route.to, vote, last };
        let reply: records::VoteReply = self.route.ask(REQUEST_VOTE, asking).await?;
        let (vote, last_log_id) =
            (reply.vote.unwrap_or_default().into(), reply.last.map(Into::into));
        require(
            validate::may_answer(&request.vote, &vote) && (!reply.granted || vote == request.vote),
        )?;
        Ok(VoteResponse { vote, vote_granted: reply.granted, last_log_id })
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<ReplicaId>, StreamingError<Types, Fatal<ReplicaId>>> {
        let (applied, sending) = (Some((&snapshot.meta).into()), Arc::new(()));
        let sent = snapshot.meta.last_log_id.map(|last| (last.index, Arc::downgrade(&sending)));
        self.route.with_contact(|contact| contact.snapshot = sent);
        let first = SnapshotPiece {
            to: self.route.to,
            vote: Some(vote.into()),
            applied,
            bytes: Default::default(),
        };
        let call =
            self.route.call(SNAPSHOT_DEADLINE, |peer| install(peer, first, *snapshot.snapshot));
        tokio::select! {
            theirs = call => {
                let theirs = theirs?.into();
                require(theirs >= vote && validate::may_answer(&vote, &theirs))?;
                Ok(SnapshotResponse::new(theirs))
            }
            closed = cancel => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY_AFTER))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_address_is_given_up_for_silence_and_not_for_idleness() {
        let mut contact = Contact::default();
        tokio::time::sleep(2 * SILENCE).await;
        assert_eq!((contact.begin(), contact.turn), (None, 0));
        tokio::time::sleep(2 * SILENCE).await;
        assert_eq!((contact.begin(), contact.turn), (Some(0), 1));
        assert_eq!((contact.begin(), contact.turn), (None, 1));
    }
}
