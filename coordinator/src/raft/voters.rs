//! Who the coordinators are: founding a cluster, joining it, and leaving it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use binom_proto::transport::{cause, within};
use binom_proto::v1::{CoordinatorStatus, Nothing, Reason, Refusal};
use futures::future::join_all;
use openraft::{BasicNode, ChangeMembers, RaftMetrics};
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use super::{Replica, ReplicaId, unavailable};
use crate::Error;
use crate::records::EnlistRequest;
use crate::records::peer_client::PeerClient;

const RETRY_AFTER: Duration = Duration::from_millis(200);
pub const ASK_DEADLINE: Duration = Duration::from_secs(2);

/// For one step of a change. A newcomer whose catalog takes longer to send asks again.
const STEP_DEADLINE: Duration = Duration::from_secs(10);

impl Replica {
    fn addresses(&self) -> BTreeMap<ReplicaId, String> {
        self.metrics()
            .membership_config
            .nodes()
            .map(|(&id, node)| (id, node.addr.clone()))
            .collect()
    }

    fn voters(&self) -> BTreeSet<ReplicaId> {
        self.metrics().membership_config.voter_ids().collect()
    }

    /// Whether it has ever been part of a cluster.
    pub fn is_founded(&self) -> bool {
        !self.voters().is_empty()
    }

    /// Returns once this coordinator is a voter at its address.
    ///
    /// A blank one founds a cluster only if it is first among its peers and all the others say
    /// that they are blank too. So one that has lost its disk never starts a second cluster.
    pub async fn enlist(&self, address: &str) -> Result<(), Error> {
        let mut last_complaint = String::new();
        loop {
            let (peers, recorded) = (&self.network.peers, self.addresses());
            if self.voters().contains(&self.id)
                && recorded.get(&self.id).is_some_and(|known| known == address)
            {
                return Ok(());
            }
            // Its own former address may be anyone's by now.
            let others =
                recorded.iter().filter(|(id, _)| **id != self.id).map(|(_, address)| address);
            let mut all: BTreeSet<&str> =
                peers.iter().chain(others).map(|peer| &peer[..]).collect();
            all.insert(address);
            let answers = join_all(all.iter().map(|peer| async move {
                within(ASK_DEADLINE, self.network.channels.to(peer)?.admin().identify(Nothing {}))
                    .await
            }));
            let answers: BTreeMap<&str, _> = all.iter().copied().zip(answers.await).collect();
            let first = peers.first().is_none_or(|first| {
                answers[&first[..]].as_ref().is_ok_and(|who| who.id == self.id)
            });
            let blank = |peer: &String| {
                answers[&peer[..]].as_ref().is_ok_and(|who| !who.founded || who.id == self.id)
            };
            let restored = self.restored && !self.is_founded();
            if let Some(peer) =
                peers.iter().find(|peer| restored && answers[&peer[..]].is_ok() && !blank(peer))
            {
                return Err(Error::Raft(format!(
                    "{peer} has a catalog too; restore on one coordinator, and start the others empty"
                )));
            }
            let leader =
                answers.iter().find(|(_, answer)| answer.as_ref().is_ok_and(|who| who.leads));
            let step = if (first || restored) && !self.is_founded() && peers.iter().all(blank) {
                self.found(address).await
            } else if let Some((leader, _)) = leader {
                self.ask_to_join(leader, address).await
            } else {
                let unreachable =
                    answers.into_iter().find_map(|(peer, answer)| Some((peer, answer.err()?)));
                Err(unreachable.map_or(unavailable("no peer leads yet"), |(peer, status)| {
                    Status::new(status.code(), format!("{peer}: {}", cause(&status)))
                }))
            };
            match step {
                Err(status) if status.code() == Code::Unauthenticated && !self.is_founded() => {
                    return Err(Error::Raft(cause(&status)));
                }
                Err(status) if cause(&status) != last_complaint => {
                    last_complaint = cause(&status);
                    tracing::info!(
                        cause = last_complaint,
                        "waiting to join the other coordinators"
                    );
                }
                _ => {}
            }
            let enlisted = self.raft.wait(Some(RETRY_AFTER));
            let changed = |metrics: &RaftMetrics<_, BasicNode>| {
                metrics.membership_config.voter_ids().any(|id| id == self.id)
                    && !recorded.contains_key(&self.id)
            };
            let _ = enlisted.metrics(changed, "enlisting").await;
        }
    }

    async fn found(&self, address: &str) -> Result<(), Status> {
        if self.raft.is_initialized().await.map_err(unavailable)? {
            sleep(RETRY_AFTER).await;
            return Ok(());
        }
        self.raft
            .initialize(BTreeMap::from([(self.id, BasicNode::new(address))]))
            .await
            .map_err(unavailable)
    }

    async fn ask_to_join(&self, leader: &str, address: &str) -> Result<(), Status> {
        let mut leader = PeerClient::new(self.network.channels.to(leader)?.0);
        let request = EnlistRequest { id: self.id, address: address.to_owned() };
        within(4 * STEP_DEADLINE, leader.enlist(request)).await.map(drop)
    }

    async fn change(&self, change: ChangeMembers<ReplicaId, BasicNode>) -> Result<(), Status> {
        let changed = timeout(STEP_DEADLINE, self.raft.change_membership(change, false)).await;
        changed.map_err(unavailable)?.map(drop).map_err(unavailable)
    }

    async fn until(
        &self,
        holds: impl Fn(&RaftMetrics<ReplicaId, BasicNode>) -> bool + Send,
    ) -> Result<(), Status> {
        self.raft
            .wait(Some(STEP_DEADLINE))
            .metrics(holds, "admitting")
            .await
            .map(drop)
            .map_err(unavailable)
    }

    /// On the leader: ends a change of voters that was cut short between its two steps.
    pub async fn settle_voters(&self) -> Result<(), Status> {
        let _alone = self.changing_voters.lock().await;
        match &self.metrics().membership_config.membership().get_joint_config()[..] {
            [_, .., wanted] => self.change(ChangeMembers::ReplaceAllVoters(wanted.clone())).await,
            _ => Ok(()),
        }
    }

    /// On the leader: brings a coordinator up to date, and only then gives it a vote.
    pub(super) async fn admit(&self, id: ReplicaId, address: String) -> Result<(), Status> {
        self.settle_voters().await?;
        let _alone = self.changing_voters.lock().await;
        // A catalog that was restored is not in the log, so every newcomer gets a snapshot.
        if self.metrics().purged.is_none() {
            self.raft.trigger().snapshot().await.map_err(unavailable)?;
            self.until(|metrics| metrics.snapshot.is_some()).await?;
            self.raft.trigger().purge_log(0).await.map_err(unavailable)?;
            self.until(|metrics| metrics.purged.is_some()).await?;
        }
        let recorded = self.addresses();
        if recorded.get(&id) != Some(&address) {
            self.change(ChangeMembers::SetNodes(BTreeMap::from([(id, BasicNode::new(&address))])))
                .await?;
        }
        let mut voters = self.voters();
        if voters.insert(id) {
            let needed = self.metrics().last_applied;
            self.until(|m| m.replication.as_ref().and_then(|all| *all.get(&id)?) >= needed).await?;
            voters.retain(|other| *other == id || recorded.get(other) != Some(&address));
            self.change(ChangeMembers::ReplaceAllVoters(voters)).await?;
        }
        Ok(())
    }

    /// On the leader: removes the coordinator at an address, which must be down.
    pub async fn dismiss(&self, address: &str) -> Result<(), Status> {
        let _alone = self.changing_voters.lock().await;
        let ids: BTreeSet<_> = self
            .addresses()
            .into_iter()
            .filter(|(_, at)| at == address)
            .map(|(id, _)| id)
            .collect();
        if ids.is_empty() {
            return Err(Refusal::new(
                Reason::NoSuchNode,
                format!("no such coordinator: {address:?}"),
            )
            .into());
        }
        if ids.iter().any(|&id| id == self.id || self.network.has_heard_from(id)) {
            return Err(Refusal::new(
                Reason::Unsafe,
                format!("the coordinator {address} is up; stop it first"),
            )
            .into());
        }
        self.change(ChangeMembers::RemoveVoters(ids.clone())).await?;
        self.change(ChangeMembers::RemoveNodes(ids)).await
    }

    /// The coordinators, as the leader sees them.
    pub fn coordinators(&self) -> Vec<CoordinatorStatus> {
        let RaftMetrics { membership_config: members, last_applied, .. } = self.metrics();
        // In the middle of a change, the old voters are needed as well as the new.
        let settled =
            members.membership().get_joint_config().len() == 1 && *members.log_id() <= last_applied;
        let voters: BTreeSet<_> = members.voter_ids().filter(|_| settled).collect();
        let describe = |(id, address): (ReplicaId, String)| {
            let mut status = CoordinatorStatus::default();
            status.address = address;
            status.state = match id {
                _ if id == self.id => "leader",
                _ if !self.network.has_heard_from(id) => "down",
                _ if voters.contains(&id) => "follower",
                _ => "joining",
            }
            .into();
            status
        };
        let mut all: Vec<_> = self.addresses().into_iter().map(describe).collect();
        all.sort_by(|a, b| a.address.cmp(&b.address));
        all
    }
}
