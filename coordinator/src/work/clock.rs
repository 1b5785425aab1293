//! Keeping the cluster's clock with the nodes, and the catalog's record of it recent.

use std::time::Duration;

use binom_proto::level;
use binom_proto::v1::Nothing;
use itertools::Itertools;
use tokio::time::Instant;

use super::WorkError;
use crate::catalog::tables::{PASSES, UPLOAD_OWNERS};
use crate::leader::Leader;
use crate::records::command::Action;

pub const TICK: Duration = Duration::from_millis(500);

/// How old the catalog's record may get while no other command renews it.
const RECORD_EVERY_MS: u64 = 5 * 60_000;

pub async fn follow(leader: &Leader) -> Result<(), WorkError> {
    let cluster = leader.recent_cluster().await?;
    let read = leader
        .term
        .read(|rows| Ok(PASSES.has_any(rows, &())? || UPLOAD_OWNERS.has_any(rows, &())?));
    let is_needed = read.await? || cluster.head.locked_buckets > 0;
    let members = cluster.nodes.values().filter(|node| !node.is_gone());
    let hosts = members
        .map(|node| (node.host, node.member.id))
        .into_group_map()
        .into_values()
        .collect_vec();
    let is_stale = {
        let (roster, mut clock, now) =
            (leader.roster.lock(), leader.term.clock.lock(), Instant::now());
        clock.is_recorded = cluster.head.level() >= level::SECOND;
        clock.is_needed = is_needed;
        clock.follow(&hosts, |node| roster.is_up(node), now);
        clock.is_recorded && clock.now_ms(now).abs_diff(cluster.head.clock_ms) > RECORD_EVERY_MS
    };
    if is_needed && is_stale {
        leader.propose(Action::Tick(Nothing {})).await?;
    }
    Ok(())
}
