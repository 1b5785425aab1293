//! Removing the placement groups of the codes that nobody uses. Empty ones would still be moved and
//! scrubbed, and would count against draining a node.
//!
//! A put that began before its bucket changed may have written to one and not said so yet. So a pool
//! goes only once every session has ended that may have been offered it.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_proto::level;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::Refusal;
use tokio::time::{Instant, sleep};

use super::WorkError;
use crate::catalog::tables::{BUCKETS, SESSIONS};
use crate::ids::Revision;
use crate::leader::Leader;
use crate::records::RemovePool;
use crate::records::command::Action;

const TICK: Duration = Duration::from_secs(1);

/// Writers stop using an offer well within this.
const OFFERS_LAST: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Pools {
    /// The codes that the buckets had when they last changed, and when that was.
    wanted: Option<(BTreeSet<u32>, Revision)>,
    /// Since when each code has been unused, and a revision by which its last offer had run out.
    unused: BTreeMap<u32, (Instant, Revision)>,
}

pub async fn run(leader: &Arc<Leader>) -> Infallible {
    let mut pools = Pools::default();
    loop {
        sleep(TICK).await;
        leader.failing.note("removing unused placement groups", &pools.round(leader).await);
    }
}

async fn codes_of_buckets(leader: &Leader) -> Result<BTreeSet<u32>, WorkError> {
    let (mut codes, mut from) = (BTreeSet::new(), BUCKETS.at(&()));
    loop {
        let to = BUCKETS.at(&()).past();
        let page =
            leader.term.read(|rows| BUCKETS.values_between(rows, from, to, MAX_PAGE)).await?;
        let Some(last) = page.last() else { return Ok(codes) };
        from = BUCKETS.at(&last.name).past();
        codes.extend(page.iter().map(|bucket| bucket.code));
    }
}

impl Pools {
    async fn round(&mut self, leader: &Leader) -> Result<(), WorkError> {
        let cluster = leader.recent_cluster().await?;
        let head = cluster.head;
        let mut empty = BTreeSet::from_iter(cluster.pgs.iter().map(|pg| pg.code));
        for pg in cluster.pgs.iter().filter(|pg| !pg.classes.is_empty()) {
            empty.remove(&pg.code);
        }
        if empty.is_empty() || head.level() < level::SECOND || head.collection_paused {
            self.unused.clear();
            return Ok(());
        }
        let wanted = match self.wanted.take().filter(|(_, at)| *at == head.buckets_changed) {
            Some((wanted, _)) => wanted,
            None => codes_of_buckets(leader).await?,
        };
        empty.retain(|code| !wanted.contains(code));
        self.wanted = Some((wanted, head.buckets_changed));
        self.unused.retain(|code, _| empty.contains(code));
        for code in empty {
            let (since, offered) =
                self.unused.entry(code).or_insert((Instant::now(), head.revision));
            if since.elapsed() < OFFERS_LAST + TICK {
                *offered = head.revision;
                continue;
            }
            let oldest = leader.term.read(|rows| SESSIONS.first(rows, &(), 1)).await?.pop();
            if oldest.is_none_or(|(session, ())| Revision(session.0) > *offered) {
                let pool = RemovePool { code, buckets_changed: head.buckets_changed.0 };
                leader.propose(Action::RemovePool(pool)).await?;
                leader.roster.lock().change_count += 1;
                let code = Code::from_id(code).map_err(Refusal::invalid)?.spec();
                leader.report("recoded", format!("removed the placement groups of code {code}"));
            }
        }
        Ok(())
    }
}
