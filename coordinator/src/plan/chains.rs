//! Which rebuilds go along a chain of their sources, and in what order.
//!
//! A chain sends as many bytes as fetching does, but only one chunk's worth to the receiver. That
//! helps a receiver that gets much more than its share of a repair, as a replaced disk does. It
//! does not help when a dead node's chunks go to all the others, whose links then all work
//! already. A chain also helps where two sources share a far zone, which it leaves only once.

use std::collections::{BTreeMap, BTreeSet};

use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::Task;
use rustc_hash::FxHashSet;

use super::{Cluster, Node, shifts};
use crate::sorting::Arrange;

/// A receiver is crowded if it has to rebuild this many times as much as the average node.
const CROWDED_AT: f64 = 2.0;

/// What is known about a repair as a whole. The default lays no chain.
#[derive(Debug, Default)]
pub struct Chains {
    /// The nodes whose binary is new enough to be part of a chain.
    able: FxHashSet<NodeId>,
    crowded: FxHashSet<NodeId>,
}

/// By receiver, the bytes that are waiting to be rebuilt.
fn backlog(cluster: &Cluster) -> BTreeMap<NodeId, u64> {
    let mut backlog = BTreeMap::new();
    for pg in &cluster.pgs {
        let classes = pg.classes.iter();
        for class in classes.filter(|class| pg.is_moving() || !class.exceptions.is_empty()) {
            let shifts = shifts::needed(cluster, pg, class.form(), &class.exceptions);
            for shift in shifts.iter().filter(|shift| !cluster.is(shift.from, Node::is_up)) {
                *backlog.entry(shift.to).or_default() += class.chunk_bytes;
            }
        }
    }
    backlog
}

impl Chains {
    /// For a cluster in which the `able` nodes know chains.
    pub fn new(cluster: &Cluster, able: BTreeSet<NodeId>) -> Self {
        if cluster.head.level() < level::SECOND {
            return Self::default();
        }
        let backlog = backlog(cluster);
        let up = cluster.nodes.values().filter(|node| node.is_up()).count();
        let mean = backlog.values().map(|&bytes| bytes as f64).sum::<f64>() / up as f64;
        let crowded = backlog.into_iter().filter(|&(_, bytes)| bytes as f64 >= CROWDED_AT * mean);
        Self { able: able.into_iter().collect(), crowded: crowded.map(|(node, _)| node).collect() }
    }

    /// Whether a node knows what the second level adds to tasks: chains and terms.
    pub fn is_able(&self, node: NodeId) -> bool {
        self.able.contains(&node)
    }

    /// Gives a task's steps their chains, where that helps. `shunned` nodes have failed this job,
    /// perhaps as part of a chain, and so are read from in the plain way. So are a step's terms,
    /// since a chain only XORs.
    pub fn lay(
        &self,
        cluster: &Cluster,
        receiver: NodeId,
        task: &mut Task,
        shunned: &BTreeSet<NodeId>,
    ) {
        let Some(home) = cluster.nodes.get(&receiver) else { return };
        let crowded = self.crowded.contains(&receiver);
        let is_far = |node: &Node| !node.shares_named_zone(home);
        if !crowded && !task.sources.iter().any(|s| cluster.is(NodeId::new(s.node), is_far)) {
            return;
        }
        let sound = |number| {
            NodeId::new(number)
                .is_some_and(|node| self.able.contains(&node) && !shunned.contains(&node))
        };
        if !self.able.contains(&receiver) || !task.sources.iter().all(|s| sound(s.node)) {
            return;
        }
        let before = Cost::of(cluster, home, task);
        let mut links = Vec::with_capacity(task.sources.len());
        for index in 0..task.steps.len() {
            links.clear();
            // What the receiver keeps must come to it anyway.
            for &label in task.steps[index].inputs.iter().filter(|label| !task.keep.contains(label))
            {
                if let Some(node) = cluster.node(task.source(label).filter(|&id| id != receiver)) {
                    links.push((label, node));
                }
            }
            // Neighbours stay together, and those nearest the receiver come last.
            links.arrange_by_key(|(_, node)| {
                let (near, beside) = (node.zone == home.zone, node.host == home.host);
                (near, node.zone, beside, node.host, node.member.id)
            });
            if links.len() >= 2 {
                task.steps[index].chain = links.iter().map(|&(label, _)| label).collect();
            }
        }
        let after = Cost::of(cluster, home, task);
        let relieves = crowded && after.received < before.received;
        if !relieves && after.crossings >= before.crossings {
            task.steps.iter_mut().for_each(|step| step.chain.clear());
        }
    }
}

/// In chunks.
#[derive(Default)]
struct Cost {
    received: usize,
    /// From one named zone to another.
    crossings: usize,
}

impl Cost {
    fn of(cluster: &Cluster, receiver: &Node, task: &Task) -> Self {
        let mut cost = Self::default();
        let mut travel = |labels: &[u32]| {
            let mut next = receiver;
            for &label in labels.iter().rev() {
                let Some(node) = cluster.node(task.source(label)) else { continue };
                cost.crossings += usize::from(!node.shares_named_zone(next));
                next = node;
            }
            cost.received += 1;
        };
        task.chains().for_each(|step| travel(&step.chain));
        for source in task.unchained().filter(|source| source.node != receiver.member.id.get()) {
            travel(&[source.label]);
        }
        cost
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::RepairStatus;

    use super::*;
    use crate::catalog::placement_groups;
    use crate::catalog::tables::BY_PG;
    use crate::ids::Position;
    use crate::plan::repair::Page;
    use crate::plan::transfer::Load;
    use crate::records::command::Action;
    use crate::records::{Exception, MemberState, SetMemberState};
    use crate::simulate::{Simulation, node_id};

    fn repaired(mut simulation: Simulation) -> RepairStatus {
        simulation.settle(|_| ());
        simulation.verify();
        simulation.status().repair.unwrap()
    }

    fn without_a_node(code: &str, nodes: usize) -> Simulation {
        let mut simulation = Simulation::new(code, nodes, 1);
        simulation.fill(640, 3 << 20, 1);
        simulation.settle(|_| ());
        simulation.kill(node_id(1));
        simulation
    }

    #[test]
    fn a_replaced_disk_is_refilled_along_chains() {
        for (code, nodes) in [("3,2", 5), ("3,2", 10), ("5,2", 10)] {
            let mut simulation = without_a_node(code, nodes);
            let state = MemberState::Replaced.into();
            simulation.apply(Action::SetMemberState(SetMemberState { node: 1, state }));
            simulation.add_node("", 1);
            let repair = repaired(simulation);
            assert!(repair.chunks_rebuilt > 0, "{repair:?}");
            assert_eq!(repair.chunks_chained, repair.chunks_rebuilt, "{code} on {nodes}");
        }
    }

    #[test]
    fn five_replaced_disks_of_an_orthogonal_code_get_the_right_bytes() {
        let mut simulation = Simulation::new("orthogonal:8", 16, 1);
        simulation.fill(200, 3 << 20, 1);
        simulation.fill(50, 1000, 1);
        simulation.settle(|_| ());
        for node in 1..=5 {
            simulation.kill(node_id(node));
            let state = MemberState::Replaced.into();
            simulation.apply(Action::SetMemberState(SetMemberState { node, state }));
            simulation.add_node("", 1);
        }
        let repair = repaired(simulation);
        assert!(repair.global > 0 && repair.chunks_chained > 0, "{repair:?}");
    }

    #[test]
    fn a_repair_that_is_spread_over_many_receivers_is_not_chained() {
        let repair = repaired(without_a_node("3,2", 20));
        assert!(repair.chunks_rebuilt > 0 && repair.chunks_chained == 0, "{repair:?}");
        assert!(repair.network_bytes <= repair.bytes_read + repair.bytes_moved, "{repair:?}");
    }

    #[test]
    fn terms_are_never_chained_and_go_to_a_node_that_can_multiply() {
        let mut simulation = Simulation::new("orthogonal:8", 16, 1);
        simulation.fill(1, 3 << 20, 1);
        let cluster = simulation.cluster();
        let pg = cluster.pgs.iter().find(|pg| !pg.classes.is_empty()).unwrap();
        // The corners of a rectangle, of which one has to be found with factors.
        let corners = [0, 1, 4, 5];
        let (id, mut stripe) =
            placement_groups::page(&simulation.rows, &BY_PG, pg.id, Position::FIRST, 1)
                .unwrap()
                .remove(0);
        let missing = |label| Exception { label: label as u32, node: None, distrusted: false };
        stripe.exceptions = corners.map(missing).into();
        for newest in corners.map(|label| pg.nodes[label]) {
            let is_able =
                |node: &NodeId| *node == newest || !corners.iter().any(|&l| pg.nodes[l] == *node);
            let able = cluster.nodes.keys().copied().filter(is_able).collect();
            let chains = Chains { able, crowded: cluster.nodes.keys().copied().collect() };
            let mut load = Load::new(chains.into());
            let mut page =
                Page::plan(&cluster, pg, vec![(id, stripe.clone())], u64::MAX, &mut load).unwrap();
            let rounds = std::iter::from_fn(|| page.next_round());
            let tasks =
                Vec::from_iter(rounds.flatten().map(|(to, mut tasks)| (to, tasks.remove(0))));
            assert_eq!(tasks.len(), 4);
            for (receiver, task) in tasks {
                let weighted = Vec::from_iter(task.steps.iter().filter(|s| !s.terms.is_empty()));
                assert_eq!(!weighted.is_empty(), receiver == newest, "{task:?}");
                assert!(
                    weighted.iter().all(|step| step.inputs.is_empty() && step.chain.is_empty())
                );
            }
        }
    }

    /// The nodes of the chain for a receiver in the first zone, and a source in each of the others.
    fn chain(zones: [&str; 4], change: impl Fn(&mut Cluster, &mut BTreeSet<NodeId>)) -> Vec<u64> {
        use binom_proto::v1::{Source, Step};
        let mut simulation = Simulation::new("3,2", 0, 1);
        let mut able = zones.iter().map(|zone| simulation.add_node(zone, 1)).collect();
        let mut cluster = Cluster::clone(&simulation.cluster());
        change(&mut cluster, &mut able);
        let mut task = Task {
            sources: (1..=3).map(|label| Source { label, node: u64::from(label) + 1 }).collect(),
            steps: vec![Step { target: 0, inputs: vec![1, 2, 3], ..Step::default() }],
            keep: vec![0],
            ..Task::default()
        };
        Chains::new(&cluster, able).lay(&cluster, node_id(1), &mut task, &BTreeSet::new());
        task.hops(&task.steps[0]).iter().map(|hop| NodeId::number(hop.0)).collect()
    }

    #[test]
    fn a_chain_leaves_each_zone_once_and_ends_in_the_receivers() {
        assert_eq!(chain(["a", "b", "a", "b"], |_, _| ()), [2, 4, 3]);
        assert_eq!(chain(["a", "b", "a", "c"], |_, _| ()), [0; 0]);
    }

    #[test]
    fn an_old_level_or_an_old_node_keeps_to_plain_reads() {
        let zones = ["a", "b", "a", "b"];
        assert_eq!(chain(zones, |cluster, _| cluster.head.level = level::FIRST), [0; 0]);
        assert_eq!(chain(zones, |_, able| _ = able.remove(&node_id(4))), [0; 0]);
    }
}
