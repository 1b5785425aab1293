//! Between openraft's types and our records, so that the stored format is ours.

use std::collections::BTreeMap;

use openraft::{
    BasicNode, CommittedLeaderId, EntryPayload, Membership, SnapshotMeta, StoredMembership,
};

use super::{Entry, LogId, ReplicaId, Vote};
use crate::records::{self, log_entry::Payload};

impl From<LogId> for records::LogId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<records::LogId> for LogId {
    fn from(id: records::LogId) -> Self {
        Self::new(CommittedLeaderId::new(id.term, id.leader), id.index)
    }
}

impl From<Vote> for records::Vote {
    fn from(vote: Vote) -> Self {
        Self {
            term: vote.leader_id.term,
            leader: vote.leader_id.node_id,
            committed: vote.committed,
        }
    }
}

impl From<records::Vote> for Vote {
    fn from(vote: records::Vote) -> Self {
        Self { committed: vote.committed, ..Self::new(vote.term, vote.leader) }
    }
}

impl From<&Membership<ReplicaId, BasicNode>> for records::Peers {
    fn from(membership: &Membership<ReplicaId, BasicNode>) -> Self {
        let voters = membership.get_joint_config().iter();
        Self {
            configs: voters
                .map(|ids| records::Voters { ids: Vec::from_iter(ids.clone()) })
                .collect(),
            addresses: membership.nodes().map(|(&id, node)| (id, node.addr.clone())).collect(),
        }
    }
}

impl From<records::Peers> for Membership<ReplicaId, BasicNode> {
    fn from(peers: records::Peers) -> Self {
        let configs = peers.configs.into_iter().map(|voters| voters.ids.into_iter().collect());
        let nodes = peers.addresses.into_iter().map(|(id, address)| (id, BasicNode::new(address)));
        Self::new(configs.collect(), nodes.collect::<BTreeMap<_, _>>())
    }
}

impl From<Entry> for records::LogEntry {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(batch) => Some(Payload::Batch(batch)),
            EntryPayload::Membership(membership) => Some(Payload::Peers((&membership).into())),
        };
        Self { id: Some(entry.log_id.into()), payload }
    }
}

impl From<records::LogEntry> for Entry {
    fn from(entry: records::LogEntry) -> Self {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(Payload::Batch(batch)) => EntryPayload::Normal(batch),
            Some(Payload::Peers(peers)) => EntryPayload::Membership(peers.into()),
        };
        Self { log_id: entry.id.unwrap_or_default().into(), payload }
    }
}

impl From<&SnapshotMeta<ReplicaId, BasicNode>> for records::Applied {
    fn from(meta: &SnapshotMeta<ReplicaId, BasicNode>) -> Self {
        Self {
            last: meta.last_log_id.map(Into::into),
            peers_since: meta.last_membership.log_id().map(Into::into),
            peers: Some(meta.last_membership.membership().into()),
        }
    }
}

impl records::Applied {
    pub fn meta(&self) -> SnapshotMeta<ReplicaId, BasicNode> {
        let last_log_id = self.last.map(LogId::from);
        let snapshot_id = last_log_id.map(|id| id.to_string()).unwrap_or_default();
        SnapshotMeta { last_log_id, last_membership: self.membership(), snapshot_id }
    }

    pub fn membership(&self) -> StoredMembership<ReplicaId, BasicNode> {
        let peers = self.peers.clone().map(Into::into).unwrap_or_default();
        StoredMembership::new(self.peers_since.map(Into::into), peers)
    }
}
