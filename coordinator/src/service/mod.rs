//! The coordinator's gRPC services: for clients, for operators and for nodes. Only the leader
//! answers them; the others say where it is.

mod admin;
mod admission;
mod catalog;
mod collection;
mod mapping;
mod membership;
mod peer;
mod upgrade;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_proto::limits::MAX_MESSAGE_BYTES;
use binom_proto::v1::admin_server::AdminServer;
use binom_proto::v1::catalog_server::CatalogServer;
use binom_proto::v1::membership_server::MembershipServer;
use binom_proto::v1::{Nothing, Reason, Refusal};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tonic::service::Routes;
use tonic::{Response, Status};

use crate::raft::Replica;
use crate::records::peer_server::PeerServer;
use crate::state::Coordinator;

/// With no leader known, a call waits this long in case this coordinator is about to be it.
const ELECTION_WAIT: Duration = Duration::from_millis(100);

/// Far more than any change needs. A few such must fit in one call between coordinators.
const MAX_CHANGE_BYTES: usize = 2 << 20;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Service {
    pub replica: Arc<Replica>,
    pub leader: watch::Sender<Option<Arc<Coordinator>>>,
}

impl Service {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self { replica, leader: watch::Sender::new(None) }
    }

    pub fn routes(&self) -> Routes {
        let peer = PeerServer::new(self.clone());
        Routes::new(CatalogServer::new(self.clone()).max_decoding_message_size(MAX_CHANGE_BYTES))
            .add_service(AdminServer::new(self.clone()))
            .add_service(MembershipServer::new(self.clone()))
            .add_service(peer.max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    async fn leader(&self) -> Result<Arc<Coordinator>, Status> {
        let current = self.leader.borrow().clone();
        if current.is_none() && !self.replica.follows() {
            let _ = timeout(ELECTION_WAIT, self.leader.subscribe().wait_for(Option::is_some)).await;
        }
        current.or_else(|| self.leader.borrow().clone()).ok_or_else(|| self.replica.not_leader())
    }

    /// The same for a client. A leader without nodes that may have been started on the wrong
    /// directory would tell it that its buckets do not exist. It is sent on to other coordinators.
    async fn leader_with_data(&self) -> Result<Arc<Coordinator>, Status> {
        let leader = self.leader().await?;
        let turns_nodes_away = leader.mistaken.load(Relaxed)
            && !leader.roster.lock().refusals(Instant::now()).is_empty();
        if turns_nodes_away
            || (self.replica.may_be_second() && leader.recent_cluster().await?.nodes.is_empty())
        {
            let message =
                "the coordinator was started on an empty directory, and no node has joined it";
            return Err(Refusal::new(Reason::NotLeader, message).into());
        }
        Ok(leader)
    }
}

fn done() -> Answer<Nothing> {
    Ok(Response::new(Nothing {}))
}
