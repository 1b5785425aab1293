//! Checks on what other coordinators say. openraft trusts its peers, and panics or stores a broken
//! log where they contradict themselves. A peer that lies consistently cannot be found out.

use openraft::raft::AppendEntriesRequest;
use openraft::{BasicNode, EntryPayload, LogIdOptionExt, Membership, SnapshotMeta};

use super::{LogId, ReplicaId, Types, Vote};

/// No honest term or index comes near this, and one beyond it could overflow.
const MAX_PLAUSIBLE: u64 = 1 << 62;

/// Whether two ids can be in one log, where a later entry never has an earlier leader.
fn in_one_log(a: Option<LogId>, b: Option<LogId>) -> bool {
    a.zip(b).is_none_or(|(a, b)| a.cmp(&b) == a.index.cmp(&b.index))
}

fn within(vote: &Vote, id: Option<LogId>) -> bool {
    id.is_none_or(|id| id.index < MAX_PLAUSIBLE && id.leader_id <= vote.leader_id)
}

fn is_whole(peers: &Membership<ReplicaId, BasicNode>) -> bool {
    let configs = peers.get_joint_config();
    (1..=2).contains(&configs.len())
        && configs
            .iter()
            .all(|ids| !ids.is_empty() && ids.iter().all(|id| peers.get_node(id).is_some()))
}

/// What a coordinator knows when another calls it, against which the call is checked.
pub struct Validator {
    pub id: ReplicaId,
    pub vote: Vote,
    pub committed: Option<LogId>,
}

impl Validator {
    fn is_anothers(&self, vote: &Vote) -> bool {
        vote.leader_id.term < MAX_PLAUSIBLE && vote.leader_id.node_id != self.id
    }

    /// Whether the caller can have this entry. A deposed leader's log may contradict what is
    /// committed. Its call is let through all the same, since openraft only answers with the newer
    /// vote.
    fn may_have(&self, vote: &Vote, id: Option<LogId>) -> bool {
        let agrees = id
            .zip(self.committed)
            .is_none_or(|(id, committed)| id <= committed || id.index > committed.index);
        within(vote, id) && (agrees || *vote < self.vote)
    }

    pub fn takes_candidate(&self, vote: &Vote, last: Option<LogId>) -> bool {
        self.is_anothers(vote) && !vote.committed && within(vote, last)
    }

    pub fn takes_entries(&self, request: &AppendEntriesRequest<Types>) -> bool {
        let (vote, mut last) = (&request.vote, request.prev_log_id);
        let start = self.is_anothers(vote) && vote.committed && self.may_have(vote, last);
        let follows = |entry: &super::Entry| {
            let (id, before) = (Some(entry.log_id), last.replace(entry.log_id));
            entry.log_id.index == before.next_index()
                && before < id
                && self.may_have(vote, id)
                && !matches!(&entry.payload, EntryPayload::Membership(peers) if !is_whole(peers))
        };
        start
            && request.entries.iter().all(follows)
            && self.may_have(vote, request.leader_commit)
            && (request.entries.iter().map(|entry| Some(entry.log_id)).chain([request.prev_log_id]))
                .all(|id| in_one_log(id, request.leader_commit))
    }

    pub fn takes_snapshot(&self, vote: &Vote, meta: &SnapshotMeta<ReplicaId, BasicNode>) -> bool {
        let (last, peers) = (meta.last_log_id, &meta.last_membership);
        self.is_anothers(vote)
            && vote.committed
            && last.is_some()
            && self.may_have(vote, last)
            && *peers.log_id() <= last
            && in_one_log(*peers.log_id(), last)
            && is_whole(peers.membership())
    }
}

/// Whether a peer can have this vote, in answer to a call that carried ours.
pub fn may_answer(ours: &Vote, theirs: &Vote) -> bool {
    theirs.leader_id.term < MAX_PLAUSIBLE
        && (theirs.leader_id.node_id != ours.leader_id.node_id || theirs <= ours)
}
