//! The network of a Raft group with one voter, in which no peer can be reached.

use std::io;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory, Snapshot};

use super::{ReplicaId, Types, Vote};

type Answer<T> = Result<T, RPCError<ReplicaId, BasicNode, RaftError<ReplicaId>>>;

pub struct Alone;

fn no_peers() -> Unreachable {
    Unreachable::new(&io::Error::other("this coordinator has no peers"))
}

impl RaftNetworkFactory<Types> for Alone {
    type Network = Self;

    async fn new_client(&mut self, _: ReplicaId, _: &BasicNode) -> Self {
        Self
    }
}

impl RaftNetwork<Types> for Alone {
    async fn append_entries(
        &mut self,
        _: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<ReplicaId>> {
        Err(no_peers().into())
    }

    async fn vote(
        &mut self,
        _: VoteRequest<ReplicaId>,
        _: RPCOption,
    ) -> Answer<VoteResponse<ReplicaId>> {
        Err(no_peers().into())
    }

    async fn full_snapshot(
        &mut self,
        _: Vote,
        _: Snapshot<Types>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<ReplicaId>, StreamingError<Types, Fatal<ReplicaId>>> {
        Err(no_peers().into())
    }
}
