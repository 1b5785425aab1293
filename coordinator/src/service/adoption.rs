//! After a restore: taking in the chunks that were moved since the backup.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_proto::NodeId;
use binom_proto::transport::within;
use binom_proto::v1::{ChunkId, Condition, ProbeRequest};
use tonic::Status;

use crate::catalog::restore;
use crate::plan::Node;
use crate::records::Adopt;
use crate::records::command::Action;
use crate::state::Coordinator;

const DEADLINE: Duration = Duration::from_secs(5);

/// Makes `node` the holder of those of its chunks that the recorded holder cannot show.
pub async fn adopt(
    coordinator: &Coordinator,
    node: NodeId,
    ids: Vec<ChunkId>,
) -> Result<(), Status> {
    coordinator.settled().await;
    let mut by_holder: BTreeMap<NodeId, Vec<ChunkId>> = BTreeMap::new();
    for (id, holder) in
        coordinator.term.read(move |rows| restore::misplaced(rows, node, &ids)).await?
    {
        by_holder.entry(holder).or_default().push(id);
    }
    let (cluster, mut chunks) = (coordinator.recent_cluster().await?, Vec::new());
    for (holder, mut ids) in by_holder {
        if cluster.is(holder, Node::is_up) {
            let request = ProbeRequest { node: holder, ids: ids.clone(), deep: false };
            let reply =
                within(DEADLINE, coordinator.channel(&cluster, holder)?.node().probe(request))
                    .await?;
            let mut findings = reply.findings.iter();
            ids.retain(|_| {
                findings.next().is_some_and(|finding| finding.condition() != Condition::Present)
            });
        }
        chunks.extend(ids);
    }
    if !chunks.is_empty() {
        coordinator.propose(Action::Adopt(Adopt { node, chunks })).await?;
    }
    Ok(())
}
