//! Adoption: making a spare copy the recorded one, when the recorded holder cannot show its own.
//!
//! The stripe becomes degraded, and repair later brings the chunk to where its placement group
//! wants it.

use std::collections::BTreeMap;
use std::sync::Arc;

use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::ChunkId;
use itertools::Itertools;

use super::{WorkError, inspect};
use crate::catalog::garbage::Spare;
use crate::catalog::tables::PGS;
use crate::leader::Leader;
use crate::plan::Cluster;
use crate::plan::wording::count;
use crate::records::command::Action;
use crate::records::{Motive, PlacementGroup, Progress, Relocation, Retarget, TakeBack};
use crate::task;

/// While this exists, no spare of the node is called garbage. Otherwise it could be told to delete
/// a chunk between showing it and the catalog's counting on it.
struct Adopting {
    leader: Arc<Leader>,
    node: NodeId,
}

impl Adopting {
    fn begin(leader: &Arc<Leader>, node: NodeId) -> Self {
        *leader.adopting.lock().entry(node).or_default() += 1;
        Self { leader: leader.clone(), node }
    }
}

impl Drop for Adopting {
    fn drop(&mut self) {
        self.leader.adopting.lock().retain(|&node, count| {
            *count -= usize::from(node == self.node);
            *count > 0
        });
    }
}

/// Has a node read its spare copies, at most a page of them, and adopts those that are intact. Says
/// for each whether it was adopted. Those that the node did not get to in a few seconds are left
/// out.
pub async fn spares(
    leader: &Arc<Leader>,
    cluster: &Arc<Cluster>,
    node: NodeId,
    mut spares: Vec<Spare>,
) -> Result<BTreeMap<ChunkId, bool>, WorkError> {
    if spares.is_empty() {
        return Ok(BTreeMap::new());
    }
    let adopting = Adopting::begin(leader, node);
    let ids = Vec::from_iter(spares.iter().map(|spare| spare.id));
    let (adopted, cluster) =
        (inspect::verify_some(leader, cluster, node, &ids).await?, cluster.clone());
    spares.retain(|spare| adopted.get(&spare.id) == Some(&true));
    // A command that has been proposed takes effect whether or not anyone waits for it.
    // So the guard moves into a task that runs on even if this call is dropped.
    let recorded = task::run_to_end(async move {
        let recorded = record(&adopting.leader, &cluster, node, spares).await;
        drop(adopting);
        recorded
    });
    recorded.await.map_err(WorkError::Interrupted)??;
    Ok(adopted)
}

async fn record(
    leader: &Leader,
    cluster: &Cluster,
    node: NodeId,
    spares: Vec<Spare>,
) -> Result<(), WorkError> {
    if spares.is_empty() {
        return Ok(());
    }
    let (chunks, mut actions) = (count(spares.len() as u64, "chunk", "chunks"), Vec::new());
    let relocation = |spare: Spare| (spare.pg, Relocation::found(spare.id, spare.holder, node));
    for (pg, relocations) in spares.into_iter().map(relocation).into_group_map() {
        if cluster.head.level() >= level::SECOND {
            actions.push(Action::TakeBack(TakeBack { pg: pg.0, relocations }));
        } else {
            let pg = leader.term.read(move |rows| PGS.require(rows, &pg)).await?;
            actions.extend(at_first_level(&pg, node, relocations));
        }
    }
    leader.propose_on_word_of(cluster, [node], actions).await?;
    leader.report("adopted", format!("took {chunks} on {} back into use", cluster.name(node)));
    leader.roster.lock().change_count += 1;
    leader.changed.notify_one();
    Ok(())
}

/// The first release relocates chunks only to their placement group's target. So in one entry of
/// the log, the node becomes the target of every label, takes the chunks, and gives way to the real
/// target again.
///
/// That restarts a move. If the placement group has changed since it was read, the last command may
/// also undo one change of target, which the planner then makes again.
fn at_first_level(pg: &PlacementGroup, node: NodeId, relocations: Vec<Relocation>) -> [Action; 3] {
    let generation = pg.generation + 1;
    let real_target = Retarget::new(pg, &pg.target, pg.motive());
    [
        Action::Retarget(Retarget::new(pg, &vec![node; pg.nodes.len()], Motive::Adoption)),
        Action::Progress(Progress { generation, relocations, ..Progress::new(pg) }),
        Action::Retarget(Retarget { generation, motive: pg.motive, ..real_target }),
    ]
}
