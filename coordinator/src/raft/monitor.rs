//! How the leader watches the other coordinators: what each runs, how far behind it is, and whether
//! a stranger is at its address.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::convert::Infallible;
use std::time::Duration;

use binom_platform::transport::within;
use binom_proto::v1::{Build, CoordinatorStatus, Identity};
use futures::future::join_all;
use openraft::{LogIdOptionExt, RaftMetrics};
use tokio::time::{Instant, sleep};

use super::{Replica, ReplicaId};
use crate::records::Summons;
use crate::records::peer_client::PeerClient;

const EVERY: Duration = Duration::from_millis(250);

/// A coordinator that is frozen must not hold up the calls to the others for long.
const DEADLINE: Duration = Duration::from_secs(1);

/// A follower is behind if it lacks an entry that the leader applied this long ago.
const LAG: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Observations {
    /// By coordinator, who last answered at its address.
    answers: BTreeMap<ReplicaId, Identity>,
    /// What the leader had applied at each call, back to one that is older than `LAG`.
    applied: VecDeque<(Instant, u64)>,
}

impl Observations {
    /// The coordinators at whose address another is.
    pub fn displaced(&self) -> BTreeSet<ReplicaId> {
        self.answers.iter().filter(|(id, who)| who.id != **id).map(|(&id, _)| id).collect()
    }
}

impl Replica {
    /// Runs for as long as this coordinator leads.
    pub async fn monitor_peers(&self) -> Infallible {
        *self.observations.lock() = Observations::default();
        loop {
            self.ask_identities().await;
            {
                let applied = &mut self.observations.lock().applied;
                applied.push_back((Instant::now(), self.metrics().last_applied.next_index()));
                while applied.get(1).is_some_and(|(at, _)| at.elapsed() > LAG) {
                    applied.pop_front();
                }
            }
            sleep(EVERY).await;
        }
    }

    /// Asks who is at each coordinator's address. A stranger there is told where the leader is,
    /// since it may have been started on an empty directory and know of nobody to join.
    pub async fn ask_identities(&self) {
        let ask = |(id, address): (ReplicaId, String)| async move {
            let who = tokio::time::timeout(DEADLINE, self.identify(&address)).await.ok()?.ok()?;
            let stranger = who.id != id && who.id != self.id;
            self.observations.lock().answers.insert(id, who);
            let mut peer =
                PeerClient::new(self.network.channels.to(&address).ok().filter(|_| stranger)?.0);
            within(DEADLINE, peer.summon(Summons { leader: self.address.clone() })).await.ok()
        };
        let mut others = self.addresses();
        others.remove(&self.id);
        self.observations.lock().answers.retain(|id, _| others.contains_key(id));
        join_all(others.into_iter().map(ask)).await;
    }

    /// What this coordinator and those that have answered say of themselves.
    pub fn identities(&self) -> BTreeMap<ReplicaId, Identity> {
        let mut answers = self.observations.lock().answers.clone();
        answers.retain(|id, who| who.id == *id);
        answers.insert(self.id, self.identity(true));
        answers
    }

    /// The coordinators, as the leader sees them.
    pub fn coordinators(&self) -> Vec<(ReplicaId, CoordinatorStatus)> {
        let RaftMetrics { membership_config: members, last_applied, replication, .. } =
            self.metrics();
        // In the middle of a change, the old voters are needed as well as the new.
        let settled =
            members.membership().get_joint_config().len() == 1 && *members.log_id() <= last_applied;
        let voters: BTreeSet<_> = members.voter_ids().filter(|_| settled).collect();
        let oldest = self.observations.lock().applied.front().copied();
        let due = oldest.filter(|(at, _)| at.elapsed() > LAG).map_or(0, |(_, applied)| applied);
        let (mut identities, replication) = (self.identities(), replication.unwrap_or_default());
        let describe = |(id, address): (ReplicaId, String)| {
            let has = replication.get(&id).copied().flatten().next_index();
            let sending = self.network.snapshot_for(id).is_some_and(|(_, sending)| sending);
            let mut status = CoordinatorStatus::default();
            status.address = address;
            status.state = match id {
                _ if id == self.id => "leader",
                _ if !self.network.has_heard_from(id) => "down",
                _ if !voters.contains(&id) => "joining",
                _ if sending || has < due => "behind",
                _ => "follower",
            }
            .into();
            if id != self.id {
                status.entries_behind = last_applied.next_index().saturating_sub(has);
            }
            if let Some(who) = identities.remove(&id) {
                Build { version: status.version, level: status.level } = Build::reported(who.build);
            }
            (id, status)
        };
        self.addresses().into_iter().map(describe).collect()
    }
}
