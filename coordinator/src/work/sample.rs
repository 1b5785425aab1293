//! Adding a sample to the leader's history.

use std::sync::Arc;

use binom_platform::world::now_us;
use tokio::time::Instant;

use super::WorkError;
use crate::history::Space;
use crate::leader::Leader;

pub async fn take(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let cluster = leader.recent_cluster().await?;
    let mut space = Space { object_bytes: cluster.head.object_bytes, ..Space::default() };
    for node in cluster.nodes.values().filter(|node| node.is_up() && !node.is_gone()) {
        space.used_bytes = space.used_bytes.saturating_add(node.usage.used_bytes);
        space.capacity_bytes = space.capacity_bytes.saturating_add(node.usage.capacity_bytes);
    }
    leader.history.lock().sample(space, Instant::now(), now_us() / 1000);
    Ok(())
}
