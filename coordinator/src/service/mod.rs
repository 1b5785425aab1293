//! The coordinator's gRPC services: where requests come in, and errors go out.
//!
//! There is one for each kind of caller:
//!
//! - [`catalog`] serves clients. [`writes`] tells a put where to write, and checks before its
//!   commit that what it wrote would survive further losses. [`mapping`] tells a reader where to
//!   read.
//! - [`membership`] serves nodes. Each keeps a stream of heartbeats open, and is up for as long as
//!   that lasts. [`admission`] decides whether it may join, and [`collection`] which chunks it may
//!   delete.
//! - [`admin`] serves operators, with [`upgrade`] for raising the cluster's level and [`release`]
//!   for what must be over before collection goes on. [`unreadable`] names what cannot be read, and
//!   [`compaction`] follows a `binom compact`.
//! - [`peer`] serves the other coordinators.
//!
//! Every coordinator listens, but only the leader answers, apart from Raft's own calls and the
//! question of who is there. The others refuse and say where the leader is, and the caller tries
//! there.
//!
//! A handler gets the [`Leader`] of the current term, turns the request's numbers into typed ids,
//! and checks whatever depends on soft state, such as who is up. Then it reads the catalog or
//! proposes a command. A client's change goes into the log as the message that it came in, and the
//! catalog checks the rest as it applies it, since only there can nothing come in between.
//!
//! The invariant is that an answer never rests on a stale catalog: a change is answered once it is
//! committed, and a read once the leadership is confirmed. Any call can fail after it has taken
//! effect, so every change must be safe to send again.
//!
//! Only this module answers with a `Status`. Raft and background work have errors of their own,
//! which [`errors`] translates.

mod admin;
mod admission;
mod catalog;
mod collection;
mod compaction;
mod errors;
mod maintenance;
mod mapping;
mod membership;
mod peer;
mod recoding;
mod release;
mod unreadable;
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
use tokio::time::timeout;
use tonic::service::Routes;
use tonic::{Response, Status};

use crate::leader::{Leader, STARTED_EMPTY};
use crate::mirror::recovery::Recovery;
use crate::raft::Replica;
use crate::records::peer_server::PeerServer;

/// With no leader known, a call waits this long in case this coordinator is about to be it.
const ELECTION_WAIT: Duration = Duration::from_millis(100);

/// Far more than any change needs. A few such must fit in one call between coordinators.
const MAX_CHANGE_BYTES: usize = 2 << 20;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub struct Service {
    pub replica: Arc<Replica>,
    pub leader: watch::Sender<Option<Arc<Leader>>>,
    /// While the catalog is being recovered from the nodes.
    pub recovery: Option<Arc<Recovery>>,
}

impl Service {
    pub fn new(replica: Arc<Replica>, recovery: Option<Arc<Recovery>>) -> Self {
        Self { replica, leader: watch::Sender::new(None), recovery }
    }

    pub fn routes(&self) -> Routes {
        let peer = PeerServer::new(self.clone());
        Routes::new(CatalogServer::new(self.clone()).max_decoding_message_size(MAX_CHANGE_BYTES))
            .add_service(AdminServer::new(self.clone()))
            .add_service(MembershipServer::new(self.clone()))
            .add_service(peer.max_decoding_message_size(MAX_MESSAGE_BYTES))
    }

    async fn leader(&self) -> Result<Arc<Leader>, Status> {
        if let Some(recovery) = &self.recovery {
            return Err(recovery.refusal().into());
        }
        let current = self.leader.borrow().clone();
        if current.is_none() && !self.replica.follows() {
            let _ = timeout(ELECTION_WAIT, self.leader.subscribe().wait_for(Option::is_some)).await;
        }
        current
            .or_else(|| self.leader.borrow().clone())
            // A leader that is stopping has hung up on its nodes, and takes them all for down.
            .filter(|leader| !leader.over.is_cancelled())
            .ok_or_else(|| self.replica.not_leader().into())
    }

    /// The leader, for a client's call. A leader that has no nodes and may have been started on the
    /// wrong directory would tell the client that its buckets do not exist. So it sends the client
    /// on to the other coordinators instead.
    async fn leader_with_data(&self) -> Result<Arc<Leader>, Status> {
        let leader = self.leader().await?;
        let in_doubt = leader.may_be_misplaced.load(Relaxed) || self.replica.may_be_second();
        if in_doubt && leader.recent_cluster().await?.nodes.is_empty() {
            return Err(Refusal::new(Reason::NotLeader, format!("the {STARTED_EMPTY}")).into());
        }
        Ok(leader)
    }
}

fn done() -> Answer<Nothing> {
    Ok(Response::new(Nothing {}))
}

/// Tells the operator why a node or coordinator was turned away, if it was.
fn report_refusal(leader: &Leader, role: &str, status: &Status) {
    if let Some(refusal) = Refusal::of(status) {
        leader.report_refusal(role, &refusal);
    }
}
