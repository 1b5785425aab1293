//! The check before a read: that nobody else can have been elected.
//!
//! Another leader needs the votes of a majority, so there is none while a majority has cast no vote
//! later than ours. Nor can this leader's catalog lag behind an answer that was given: it applied
//! all of the earlier terms before it began, and applies each change before it acknowledges it.
//!
//! openraft has such a check, but runs it in the task that also waits for the log's syncs. Every
//! read would then be as slow as the busiest disk.

use std::collections::BTreeSet;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::{Replica, ReplicaId, Vote};

impl Replica {
    /// Whether this coordinator was still the leader of a term when the call began.
    pub(super) async fn still_leads(&self, term: u64) -> bool {
        let ours = Vote::new_committed(term, self.id);
        let no_later_vote = |id, address: String| async move {
            self.network.vote_of(id, &address).await.is_some_and(|vote| vote <= ours)
        };
        self.majority(no_later_vote).await && *self.vote.lock() == ours
    }

    /// Asks the other voters something, and says whether this coordinator and those that agree are
    /// a majority.
    pub(super) async fn majority<F: Future<Output = bool>>(
        &self,
        agrees: impl Fn(ReplicaId, String) -> F,
    ) -> bool {
        let peers = self.raft.metrics().borrow().membership_config.clone();
        let voters = BTreeSet::from_iter(peers.voter_ids());
        let mut answers = FuturesUnordered::new();
        for (&id, node) in peers.nodes() {
            if id != self.id && voters.contains(&id) {
                let answer = agrees(id, node.addr.clone());
                answers.push(async move { answer.await.then_some(id) });
            }
        }
        let mut agreed = BTreeSet::from([self.id]);
        // While the voters are changing, it takes a majority of the old and of the new.
        let sets = peers.membership().get_joint_config();
        while !sets.iter().all(|set| 2 * set.intersection(&agreed).count() > set.len()) {
            let Some(answer) = answers.next().await else { return false };
            agreed.extend(answer);
        }
        true
    }
}
