//! The planners together, on a simulated cluster whose nodes count what they are asked for.

use std::collections::BTreeSet;

use binom_code::{Form, Labels};
use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Reason, RepairStatus};

use super::*;
use crate::catalog::tables::STRIPES;
use crate::ids::Position;
use crate::records::command::Action;
use crate::records::{Motive, Progress, Relocation, SetMemberState};
use crate::simulate::{Simulation, node_id};

const STRIPE: u32 = 3 << 20;

fn filled(code: &str, nodes: usize, objects: usize) -> Simulation {
    let mut simulation = Simulation::new(code, nodes, 1);
    simulation.fill(objects, STRIPE, 1);
    simulation
}

fn set_state(simulation: &mut Simulation, node: NodeId, state: MemberState) {
    simulation
        .apply(Action::SetMemberState(SetMemberState { node: node.get(), state: state.into() }));
}

fn repair(simulation: &Simulation) -> RepairStatus {
    simulation.status().repair.unwrap()
}

fn served(simulation: &Simulation) -> u64 {
    simulation.machines.values().map(|machine| machine.served).sum()
}

/// Settles, checking after every job that the data is no less safe than before it.
fn settle_safely(simulation: &mut Simulation) {
    let mut tolerated = simulation.status().tolerates;
    simulation.settle(|now| {
        let tolerates = now.status().tolerates;
        assert!(tolerates >= tolerated, "tolerance fell to {tolerates}");
        tolerated = tolerates;
    });
    simulation.sweep();
    simulation.verify();
}

fn bytes_by_node(simulation: &Simulation) -> Vec<f64> {
    simulation.status().nodes.iter().map(|node| node.chunk_bytes as f64).collect()
}

fn spread(bytes: &[f64]) -> f64 {
    bytes.iter().copied().fold(0.0, f64::max) / bytes.iter().copied().fold(f64::MAX, f64::min)
}

#[test]
fn a_fresh_cluster_is_as_safe_as_its_code_allows_and_needs_no_move() {
    for (code, nodes, tolerates) in
        [("3,2", 3, 1), ("3,2", 5, 2), ("3,2", 10, 2), ("5,2", 7, 2), ("2,3", 5, 3)]
    {
        let mut simulation = filled(code, nodes, 640);
        assert_eq!(simulation.status().tolerates, tolerates, "{code} on {nodes}");
        assert_eq!(simulation.plan_moves(), 0, "{code} on {nodes}");
    }
}

#[test]
fn rotation_spreads_the_roles_and_adds_no_fatal_set() {
    let simulation = filled("3,2", 10, 1);
    let (cluster, code) = (simulation.cluster(), simulation.code);
    let triples = (1..=10).flat_map(|a| (1..a).flat_map(move |b| (1..b).map(move |c| [a, b, c])));
    let is_fatal = |dead: &[u64; 3]| {
        let lost = |pg: &PlacementGroup| {
            (0..10).filter(|&l| dead.contains(&pg.nodes[l].get())).collect::<Labels>()
        };
        cluster.pgs.iter().any(|pg| !code.recoverable(Form::Full, lost(pg)))
    };
    assert_eq!(triples.filter(is_fatal).count(), 10);
    for node in 1..=10 {
        let has_data = |pg: &&PlacementGroup| {
            code.data().iter().any(|&label| pg.nodes[label] == node_id(node))
        };
        assert!((34..=43).contains(&cluster.pgs.iter().filter(has_data).count()));
    }
}

#[test]
fn one_lost_node_is_rebuilt_from_local_groups_by_many_nodes() {
    for (code, nodes) in
        [("3,2", 6), ("3,2", 10), ("3,2", 20), ("5,2", 8), ("5,2", 22), ("2,3", 6), ("2,3", 11)]
    {
        let mut simulation = filled(code, nodes, 300);
        let lost = simulation.machines[&node_id(1)].chunks.len() as u64;
        simulation.kill(node_id(1));
        simulation.plan_moves();
        simulation.run_jobs(|_| {});
        let (status, done, r) =
            (simulation.status(), repair(&simulation), simulation.code.r() as u64);
        assert_eq!(
            (status.chunks_missing, status.tolerates as usize),
            (0, simulation.code.t()),
            "{code}"
        );
        assert_eq!((done.local, done.global), (lost, 0), "{code} on {nodes}");
        assert!(done.bytes_read <= r * done.bytes_rebuilt, "{code} on {nodes}");
        assert!(
            (done.bytes_read..=done.bytes_read + done.bytes_moved).contains(&served(&simulation))
        );
        // With all t groups in use, no helper serves much more than 1/t of the lost bytes.
        let busiest = simulation.machines.values().map(|m| m.served).max().unwrap() as f64;
        let share = busiest * simulation.code.t() as f64 / done.bytes_rebuilt as f64;
        assert!(nodes < simulation.code.n() || share < 1.1, "{code} on {nodes}: {share}");
        settle_safely(&mut simulation);
    }
}

#[test]
fn a_node_of_five_is_replaced_with_five_reads_for_two_chunks() {
    let mut simulation = filled("3,2", 5, 100);
    simulation.kill(node_id(3));
    settle_safely(&mut simulation);
    assert_eq!(served(&simulation), 0, "no move adds safety");
    assert!(simulation.status().advice.iter().any(|advice| advice.starts_with("Add 1 node")));
    simulation.add_node("", 1);
    settle_safely(&mut simulation);
    assert_eq!(served(&simulation), 100 * 5 * u64::from(STRIPE) / 6);
    assert_eq!((repair(&simulation).local, simulation.status().tolerates), (200, 2));
}

#[test]
fn several_losses_are_peeled_and_the_closest_to_loss_go_first() {
    let mut simulation = filled("3,2", 14, 400);
    [1, 2].into_iter().for_each(|node| simulation.kill(node_id(node)));
    simulation.plan_moves();
    let cluster = simulation.cluster();
    let urgency = |id: &PgId| cluster.urgency(cluster.pg(*id).unwrap()).map(|safety| safety.nodes);
    let order: Vec<_> = shifts::due(&cluster).iter().filter_map(urgency).collect();
    assert!(order.is_sorted() && order[0] == 0 && order.last() == Some(&1), "{order:?}");
    settle_safely(&mut simulation);
    let done = repair(&simulation);
    assert!(done.global == 0 && done.bytes_read <= 3 * done.bytes_rebuilt);
    assert_eq!(simulation.status().tolerates, 2);
}

#[test]
fn elimination_takes_over_where_peeling_cannot_start() {
    let mut simulation = filled("5,3", 56, 1);
    let (cluster, code) = (simulation.cluster(), simulation.code);
    let pg = cluster.pgs.iter().find(|pg| !pg.classes.is_empty()).unwrap();
    let lost = "124 127 128 134 135 136 156 178 235 237 238 245 348 367 456 468 678";
    for label in
        (0..code.n()).filter(|&label| lost.contains(&code.name(label).replace(['{', ',', '}'], "")))
    {
        simulation.kill(pg.nodes[label]);
        simulation.add_node("", 1);
    }
    simulation.settle(|_| {});
    assert_eq!(simulation.verify(), 56);
    let done = repair(&simulation);
    assert!(done.chunks_rebuilt == 17 && done.global >= 1 && done.local >= 1, "{done:?}");
}

#[test]
fn a_node_that_returns_catches_up_only_on_what_it_missed() {
    let mut simulation = filled("3,2", 5, 100);
    simulation.set_life(node_id(2), Life::Awaited);
    simulation.fill(7, STRIPE, 1);
    assert_eq!((simulation.status().tolerates, simulation.plan_moves()), (1, 0));
    simulation.set_life(node_id(2), Life::Up);
    assert_eq!(simulation.status().chunks_missing, 14);
    settle_safely(&mut simulation);
    assert_eq!((repair(&simulation).chunks_rebuilt, simulation.status().tolerates), (14, 2));
}

#[test]
fn nodes_that_return_after_an_emergency_move_still_have_their_chunks() {
    let mut simulation = filled("3,2", 5, 100);
    [1, 2].into_iter().for_each(|node| simulation.kill(node_id(node)));
    settle_safely(&mut simulation);
    assert_eq!(simulation.status().tolerates, 1);
    let before = served(&simulation);
    [1, 2].into_iter().for_each(|node| simulation.set_life(node_id(node), Life::Up));
    simulation.sweep();
    settle_safely(&mut simulation);
    assert_eq!((simulation.status().tolerates, served(&simulation)), (2, before));
    assert!(simulation.machines.values().all(|machine| machine.chunks.len() == 200));
}

#[test]
fn chunks_kept_for_a_return_go_once_there_is_nothing_to_return_to() {
    let mut simulation = filled("3,2", 5, 100);
    [1, 2].into_iter().for_each(|node| simulation.kill(node_id(node)));
    settle_safely(&mut simulation);
    set_state(&mut simulation, node_id(1), MemberState::Draining);
    set_state(&mut simulation, node_id(2), MemberState::Forgotten);
    simulation.set_life(node_id(1), Life::Up);
    assert_eq!(simulation.machines[&node_id(1)].chunks.len(), 200);
    settle_safely(&mut simulation);
    assert_eq!(simulation.machines[&node_id(1)].chunks.len(), 0);
    assert!(simulation.cluster().pgs.iter().all(|pg| pg.former.is_empty()));
}

#[test]
fn a_write_goes_around_dead_nodes_or_says_how_many_it_needs() {
    let mut simulation = filled("3,2", 10, 1);
    (1..=5).for_each(|node| simulation.set_life(node_id(node), Life::Awaited));
    let cluster = simulation.cluster();
    for placement in simulation.place().unwrap() {
        assert_eq!(
            cluster
                .safety(simulation.code, Form::Full, &NodeId::from_labels(&placement.nodes))
                .unwrap()
                .nodes,
            2
        );
    }
    (6..=8).for_each(|node| simulation.set_life(node_id(node), Life::Awaited));
    let refusal = simulation.place().unwrap_err();
    assert_eq!(refusal.reason(), Reason::TooFewNodes);
    assert!(
        refusal.message.contains("needs 3 nodes") && refusal.message.contains("2 of 10"),
        "{refusal}"
    );
}

#[test]
fn an_eleventh_node_gets_its_share_and_little_else_moves() {
    for (objects, length) in [(170, 6 << 20), (1000, 1 << 20), (5000, 4096)] {
        for seed in 0..3 {
            let mut simulation = Simulation::new("3,2", 10, seed);
            simulation.fill(objects, length, 1);
            simulation.add_node("", 1);
            simulation.settle(|_| {});
            let bytes = bytes_by_node(&simulation);
            let moved = repair(&simulation).bytes_moved as f64 / (bytes.iter().sum::<f64>() / 11.0);
            assert!(
                spread(&bytes) <= 1.1 && moved <= 1.3,
                "{length}, seed {seed}: {moved}, {bytes:?}"
            );
            assert_eq!(simulation.status().tolerates, 2);
        }
    }
}

#[test]
fn data_is_shared_in_proportion_to_capacity() {
    let mut simulation = filled("3,2", 10, 1000);
    simulation.add_node("", 2);
    settle_safely(&mut simulation);
    let mut bytes = bytes_by_node(&simulation);
    bytes[10] /= 2.0;
    assert!(spread(&bytes) <= 1.1, "{bytes:?}");
}

#[test]
fn a_cluster_that_grows_from_three_nodes_becomes_safer() {
    let mut simulation = filled("3,2", 3, 300);
    for tolerates in [1, 2, 2, 2] {
        simulation.add_node("", 1);
        settle_safely(&mut simulation);
        assert_eq!(simulation.status().tolerates, tolerates);
    }
    assert!(spread(&bytes_by_node(&simulation)) <= 1.15, "{:?}", bytes_by_node(&simulation));
}

#[test]
fn a_drain_empties_a_node_unless_that_would_cost_safety() {
    assert!(!moves::can_spare(&filled("3,2", 5, 10).cluster(), node_id(1)));
    let mut simulation = filled("3,2", 6, 200);
    assert!(moves::can_spare(&simulation.cluster(), node_id(1)));
    set_state(&mut simulation, node_id(1), MemberState::Draining);
    settle_safely(&mut simulation);
    assert!(simulation.machines[&node_id(1)].chunks.is_empty());
    assert_eq!(
        (&simulation.status().nodes[0].state[..], repair(&simulation).chunks_rebuilt),
        ("drained", 0)
    );
}

#[test]
fn a_node_whose_drain_must_wait_still_has_its_lost_chunks_rebuilt() {
    let mut simulation = filled("3,2", 5, 10);
    set_state(&mut simulation, node_id(1), MemberState::Draining);
    let (chunk, _) = simulation.machines.get_mut(&node_id(1)).unwrap().chunks.pop_first().unwrap();
    let cluster = simulation.cluster();
    let lost = Relocation::lost(chunk, node_id(1));
    let pg = STRIPES.require(&simulation.rows, &chunk.stripe_id()).unwrap().pg;
    let progress = Progress::new(cluster.pg(pg).unwrap());
    simulation.apply(Action::Progress(Progress { relocations: vec![lost], ..progress }));
    assert_eq!(simulation.status().chunks_missing, 1);
    settle_safely(&mut simulation);
    assert_eq!((simulation.status().chunks_missing, simulation.status().tolerates), (0, 2));
}

#[test]
fn layouts_survive_a_zone_before_and_after_a_repair() {
    let mut simulation = Simulation::new("3,2", 0, 1);
    for index in 0..12 {
        simulation.add_node(["a", "b", "c"][index % 3], 1);
    }
    simulation.fill(300, STRIPE, 1);
    simulation.kill(node_id(1));
    settle_safely(&mut simulation);
    assert_eq!((simulation.status().tolerates, simulation.status().tolerates_zones), (2, Some(1)));
    [2, 5, 8, 11].into_iter().for_each(|node| simulation.kill(node_id(node)));
    assert_eq!(simulation.status().stripes_unreadable, 0);
}

#[test]
fn a_put_that_commits_after_its_placement_group_has_moved_is_brought_along() {
    let mut simulation = filled("3,2", 11, 100);
    let placement = simulation.place().unwrap().remove(0);
    let put = simulation.upload("late", &placement, STRIPE);
    let leaving = node_id(placement.nodes[0]);
    set_state(&mut simulation, leaving, MemberState::Draining);
    settle_safely(&mut simulation);
    simulation.change(Operation::PutObject(put)).unwrap();
    assert_eq!((simulation.verify(), simulation.status().tolerates), (1010, 2));
    settle_safely(&mut simulation);
    assert!(simulation.machines[&leaving].chunks.is_empty());
}

#[test]
fn a_repair_is_called_off_when_its_node_returns() {
    let mut simulation = filled("3,2", 10, 100);
    simulation.kill(node_id(1));
    assert_eq!(simulation.plan_moves(), 64);
    assert!(simulation.cluster().pgs.iter().all(|pg| pg.motive() == Motive::Repair));
    simulation.set_life(node_id(1), Life::Up);
    settle_safely(&mut simulation);
    assert_eq!(served(&simulation), 0);
}

#[test]
fn a_stripe_beyond_repair_is_left_behind_and_the_rest_of_its_placement_group_goes_on() {
    let mut simulation = filled("3,2", 10, 200);
    let beyond_repair = *simulation.written.keys().next().unwrap();
    let survivors: BTreeSet<NodeId> = (2..=3).map(node_id).collect();
    for (_, machine) in simulation
        .machines
        .iter_mut()
        .filter(|(id, _)| **id > node_id(1) && !survivors.contains(id))
    {
        machine.chunks.retain(|chunk, _| chunk.stripe_id() != beyond_repair);
    }
    simulation.kill(node_id(1));
    simulation.settle(|_| {});
    assert_eq!(
        (simulation.status().stripes_unreadable, repair(&simulation).chunks_rebuilt),
        (1, 199)
    );
    simulation.set_life(node_id(1), Life::Up);
    simulation.sweep();
    assert!(
        simulation.machines[&node_id(1)]
            .chunks
            .keys()
            .map(|chunk| chunk.stripe_id())
            .eq([beyond_repair])
    );
}

#[test]
fn a_node_that_fails_every_read_is_drained_from_its_groups() {
    let mut simulation = filled("3,2", 11, 100);
    simulation.machines.get_mut(&node_id(1)).unwrap().sick = true;
    set_state(&mut simulation, node_id(1), MemberState::Draining);
    settle_safely(&mut simulation);
    assert!(simulation.machines[&node_id(1)].chunks.is_empty() && repair(&simulation).local > 0);
}

#[test]
fn no_move_is_planned_onto_a_node_without_room_for_it() {
    let mut simulation = Simulation::new("3,2", 5, 1);
    simulation.fill(3200, 6 << 20, 4);
    simulation.kill(node_id(1));
    let small = simulation.add_node("", 1);
    simulation.machines.get_mut(&small).unwrap().capacity = 20 << 20;
    assert_eq!(simulation.plan_moves(), 0);
}

#[test]
fn a_move_goes_on_from_its_bookmark_unless_a_receiver_has_restarted() {
    use crate::catalog::{placement_groups, tables::BY_PG};
    use crate::plan::repair::{Page, resume_at};
    use crate::records::{Member, Record};

    let mut simulation = Simulation::new("3,2", 11, 1);
    simulation.fill(400, 1 << 20, 8);
    simulation.kill(node_id(1));
    simulation.plan_moves();
    let cluster = simulation.cluster();
    let pg = cluster.pgs.iter().find(|pg| pg.is_moving() && pg.positions > Position(2)).unwrap();
    let (stripes, load) = (
        placement_groups::page(&simulation.rows, &BY_PG, pg.id, Position::FIRST, 2).unwrap(),
        &mut Default::default(),
    );
    let (progress, _) =
        Page::plan(&cluster, pg, stripes, u64::MAX, load).unwrap().close(&cluster, pg, load);
    simulation.apply(Action::Progress(progress.unwrap()));
    let resumes_at = |simulation: &Simulation| {
        let cluster = simulation.cluster();
        resume_at(&cluster, cluster.pg(pg.id).unwrap())
    };
    assert_eq!(resumes_at(&simulation), Position(2));
    let receiver = cluster.nodes[&pg.target[0]].member.clone();
    simulation.apply(Action::Join(Member { boot: 7, ..receiver }.into_stored()));
    assert_eq!(resumes_at(&simulation), Position(0));
}
