//! Who the coordinators are, and how the leader changes that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use binom_platform::transport::within;
use binom_proto::v1::{Identity, Nothing, Reason, Refusal};
use openraft::{BasicNode, ChangeMembers, RaftMetrics};
use tokio::sync::MutexGuard;
use tokio::time::timeout;

use super::{Replica, ReplicaError, ReplicaId, unavailable};
use crate::records::LogId;

pub const ASK_DEADLINE: Duration = Duration::from_secs(2);

/// For one step of a change. A newcomer whose catalog takes longer to send asks again.
pub const STEP_DEADLINE: Duration = Duration::from_secs(10);

/// While this exists, nobody else changes the voters.
pub type VotersHeld<'a> = MutexGuard<'a, ()>;

impl Replica {
    pub(super) fn addresses(&self) -> BTreeMap<ReplicaId, String> {
        self.metrics()
            .membership_config
            .nodes()
            .map(|(&id, node)| (id, node.addr.clone()))
            .collect()
    }

    pub(super) fn voters(&self) -> BTreeSet<ReplicaId> {
        self.metrics().membership_config.voter_ids().collect()
    }

    /// Whether it has ever been part of a cluster.
    pub fn is_founded(&self) -> bool {
        !self.voters().is_empty()
    }

    /// Asks who is at an address.
    pub async fn identify(&self, address: &str) -> Result<Identity, ReplicaError> {
        let answer =
            within(ASK_DEADLINE, self.network.channels.to(address)?.admin().identify(Nothing {}))
                .await;
        answer.map_err(|status| ReplicaError::Call(status.into()))
    }

    pub async fn hold_voters(&self) -> VotersHeld<'_> {
        self.changing_voters.lock().await
    }

    /// On the leader: whether a coordinator is a voter, or about to be one. A removal counts only
    /// once it is committed.
    pub fn has_member(&self, id: ReplicaId) -> Result<bool, ReplicaError> {
        let RaftMetrics { membership_config: members, last_applied, .. } = self.metrics();
        match members.membership().get_node(&id) {
            None if *members.log_id() > last_applied => Err(unavailable("the voters are changing")),
            node => Ok(node.is_some()),
        }
    }

    /// The entry that last changed the coordinators.
    pub fn peers_since(&self) -> Option<LogId> {
        self.metrics().membership_config.log_id().map(Into::into)
    }

    /// The voter that a coordinator would replace, if it were admitted at this address.
    pub fn would_oust(&self, id: ReplicaId, address: &str) -> Option<ReplicaId> {
        let (voters, recorded) = (self.voters(), self.addresses());
        let there = |other: &&ReplicaId| recorded.get(other).is_some_and(|at| at == address);
        voters.iter().find(there).copied().filter(|_| !voters.contains(&id))
    }

    async fn change(
        &self,
        change: ChangeMembers<ReplicaId, BasicNode>,
    ) -> Result<(), ReplicaError> {
        let changed = timeout(STEP_DEADLINE, self.raft.change_membership(change, false)).await;
        changed.map_err(unavailable)?.map(drop).map_err(unavailable)
    }

    async fn until(
        &self,
        holds: impl Fn(&RaftMetrics<ReplicaId, BasicNode>) -> bool + Send,
    ) -> Result<(), ReplicaError> {
        self.raft
            .wait(Some(STEP_DEADLINE))
            .metrics(holds, "admitting")
            .await
            .map(drop)
            .map_err(unavailable)
    }

    /// On the leader: ends a change of voters that was cut short between its two steps, and gives
    /// up on newcomers at whose address another coordinator now is.
    pub async fn settle_voters(&self) -> Result<(), ReplicaError> {
        let _alone = self.changing_voters.lock().await;
        match &self.metrics().membership_config.membership().get_joint_config()[..] {
            [_, .., wanted] => self.change(ChangeMembers::ReplaceAllVoters(wanted.clone())).await,
            _ => {
                let vanished = &self.observations.lock().displaced() - &self.voters();
                match vanished.iter().any(|id| self.addresses().contains_key(id)) {
                    true => self.change(ChangeMembers::RemoveNodes(vanished)).await,
                    false => Ok(()),
                }
            }
        }
    }

    /// On the leader: brings a coordinator up to date, and only then gives it a vote.
    pub async fn admit(
        &self,
        _: &VotersHeld<'_>,
        id: ReplicaId,
        address: &str,
    ) -> Result<(), ReplicaError> {
        // A catalog that was restored is not in the log, so every newcomer gets a snapshot.
        if self.metrics().purged.is_none() {
            self.raft.trigger().snapshot().await.map_err(unavailable)?;
            self.until(|metrics| metrics.snapshot.is_some()).await?;
            self.raft.trigger().purge_log(0).await.map_err(unavailable)?;
            self.until(|metrics| metrics.purged.is_some()).await?;
        }
        let recorded = self.addresses();
        if recorded.get(&id).is_none_or(|at| at != address) {
            self.change(ChangeMembers::SetNodes(BTreeMap::from([(id, BasicNode::new(address))])))
                .await?;
        }
        let mut voters = self.voters();
        if voters.insert(id) {
            let needed = self.metrics().last_applied;
            self.until(|m| m.replication.as_ref().and_then(|all| *all.get(&id)?) >= needed).await?;
            voters
                .retain(|other| *other == id || recorded.get(other).is_none_or(|at| at != address));
            self.change(ChangeMembers::ReplaceAllVoters(voters)).await?;
        }
        Ok(())
    }

    /// On the leader: removes the coordinator at an address, which must be down.
    pub async fn dismiss(&self, address: &str) -> Result<(), ReplicaError> {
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
}
