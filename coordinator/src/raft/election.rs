//! When to call an election: only once a majority says that it has no leader either.
//!
//! In plain Raft, a follower that was paused or cut off raises the term, and so deposes a leader
//! that everyone else could hear. Asking first, a *pre-vote*, changes nothing on those who are
//! asked. openraft 0.9 has none, so its own timer is off and elections are called from here.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use openraft::LogIdOptionExt;
use openraft::storage::RaftLogStorage;
use tokio::time::{Instant, sleep};

use super::{LogId, Replica, ReplicaError, Vote, term, unavailable};
use crate::records::{VoteReply, VoteRequest};

/// For this long after it has heard from its leader, a follower votes for nobody else.
pub const LEASE: Duration = Duration::from_millis(700);

/// The silence after which a follower asks the others. So a leader is replaced in about 1.5 s.
const ELECTION_TIMEOUT_MS: Range<u64> = 1100..1400;

/// Between one try and the next.
const RETRY_MS: Range<u64> = 300..700;

const POLL: Duration = Duration::from_millis(50);

impl Replica {
    /// Notes a call from a leader, or from a candidate that has this coordinator's vote.
    pub(super) fn hear(&self, vote: &Vote) {
        if *vote >= *self.vote.lock() {
            *self.heard.lock() = Instant::now();
        }
    }

    async fn last_log_id(&self) -> Result<Option<LogId>, ReplicaError> {
        Ok(self.log.clone().get_log_state().await.map_err(unavailable)?.last_log_id)
    }

    pub async fn pre_vote(&self, request: VoteRequest) -> Result<VoteReply, ReplicaError> {
        self.check_addressee(request.to)?;
        let led = self.heard.lock().elapsed() < LEASE || term::leads_in_touch(&self.metrics());
        let granted = !led && request.last.map(LogId::from) >= self.last_log_id().await?;
        Ok(VoteReply { granted, ..VoteReply::default() })
    }

    pub async fn campaign(&self) -> Infallible {
        let draw = |range| Duration::from_millis(rand::random_range(range));
        let mut timeout = draw(ELECTION_TIMEOUT_MS);
        loop {
            let metrics = self.metrics();
            let voters = Vec::from_iter(metrics.membership_config.voter_ids());
            let silent = || voters == [self.id] || self.heard.lock().elapsed() > timeout;
            if metrics.state.is_leader() || !voters.contains(&self.id) || !silent() {
                sleep(POLL).await;
                continue;
            }
            let Ok(last) = self.last_log_id().await else { return std::future::pending().await };
            let agreed = self.majority(|id, address| async move {
                self.network.would_vote(id, &address, last).await
            });
            // The leader may have spoken while the others were being asked.
            if agreed.await && silent() && *self.vote.lock() == metrics.vote {
                tracing::debug!(last = last.index(), "calling an election");
                let _ = self.raft.trigger().elect().await;
                // Slow disks must have the time to record their votes.
                sleep(LEASE).await;
            }
            sleep(draw(RETRY_MS)).await;
            timeout = draw(ELECTION_TIMEOUT_MS);
        }
    }
}
