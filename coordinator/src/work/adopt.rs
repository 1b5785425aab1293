//! Adoption: making a spare copy the recorded one, when the recorded holder cannot show its own.
//!
//! The stripe becomes a stray, and repair later brings the chunk to where its group wants it.

use std::collections::BTreeMap;
use std::sync::Arc;

use binom_proto::v1::ChunkId;
use binom_proto::{NodeId, level};
use itertools::Itertools;
use tonic::Status;

use super::inspect;
use crate::catalog::garbage::Spare;
use crate::catalog::tables::GROUPS;
use crate::plan::Cluster;
use crate::plan::health::count;
use crate::records::command::Action;
use crate::records::{Group, Motive, Progress, Relocation, Retarget, TakeBack};
use crate::state::Coordinator;

/// While this exists, no spare of the node is called garbage. Otherwise it could be told to delete
/// a chunk between showing it and the catalog's counting on it.
struct Adopting(Arc<Coordinator>, NodeId);

impl Adopting {
    fn begin(coordinator: &Arc<Coordinator>, node: NodeId) -> Self {
        *coordinator.adopting.lock().entry(node).or_default() += 1;
        Self(coordinator.clone(), node)
    }
}

impl Drop for Adopting {
    fn drop(&mut self) {
        self.0.adopting.lock().retain(|&node, count| {
            *count -= usize::from(node == self.1);
            *count > 0
        });
    }
}

/// Adopts those of at most a page of spares that their node can read. Says for each whether it
/// could, as far as it has come in a few seconds.
pub async fn spares(
    coordinator: &Arc<Coordinator>,
    cluster: &Arc<Cluster>,
    node: NodeId,
    mut spares: Vec<Spare>,
) -> Result<BTreeMap<ChunkId, bool>, Status> {
    if spares.is_empty() {
        return Ok(BTreeMap::new());
    }
    let adopting = Adopting::begin(coordinator, node);
    let ids = Vec::from_iter(spares.iter().map(|spare| spare.id));
    let (adopted, cluster) =
        (inspect::verify_some(coordinator, cluster, node, &ids).await?, cluster.clone());
    spares.retain(|spare| adopted.get(&spare.id) == Some(&true));
    // A command that has been proposed takes effect whether or not anyone waits for it.
    let recorded = tokio::spawn(async move {
        let adopting = adopting;
        record(&adopting.0, &cluster, node, spares).await
    });
    recorded.await.map_err(|error| Status::aborted(error.to_string()))?.map(|()| adopted)
}

async fn record(
    coordinator: &Coordinator,
    cluster: &Cluster,
    node: NodeId,
    spares: Vec<Spare>,
) -> Result<(), Status> {
    if spares.is_empty() {
        return Ok(());
    }
    let (chunks, mut actions) = (count(spares.len() as u64, "chunk", "chunks"), Vec::new());
    let relocation = |spare: Spare| {
        let (chunk, from) = (Some(spare.id), spare.holder);
        (spare.group, Relocation { chunk, from, to: node, distrusted: false })
    };
    for (group, relocations) in spares.into_iter().map(relocation).into_group_map() {
        if cluster.head.level() >= level::SECOND {
            actions.push(Action::TakeBack(TakeBack { group, relocations }));
        } else {
            let group = coordinator.term.read(move |rows| GROUPS.require(rows, &group)).await?;
            actions.extend(at_first_level(group, node, relocations));
        }
    }
    coordinator.propose_on_word_of(cluster, [node], actions).await?;
    coordinator.report("adopted", format!("took {chunks} on {} back into use", cluster.name(node)));
    coordinator.roster.lock().generation += 1;
    coordinator.changed.notify_one();
    Ok(())
}

/// The first release relocates chunks only to their group's target. So in one entry of the log, the
/// node becomes the target of every label, takes the chunks, and gives way to the real target again.
///
/// That restarts a move. If the group has changed since it was read, the last command may also undo
/// one change of target, which the planner then makes again.
fn at_first_level(group: Group, node: NodeId, relocations: Vec<Relocation>) -> [Action; 3] {
    let Group { id: group, epoch, nodes, target, motive, .. } = group;
    [
        Action::Retarget(Retarget {
            group,
            epoch,
            target: vec![node; nodes.len()],
            motive: Motive::Adoption.into(),
        }),
        Action::Progress(Progress { group, epoch: epoch + 1, relocations, ..Progress::default() }),
        Action::Retarget(Retarget { group, epoch: epoch + 1, target, motive }),
    ]
}
