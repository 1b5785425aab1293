//! Space, maintenance and advice, on simulated clusters of a few hosts with several disks each.

use std::collections::BTreeSet;
use std::time::Duration;

use binom_proto::ids::NodeId;
use binom_proto::v1::{ClusterStatus, CoordinatorStatus};

use super::{Cluster, Life, health, maintenance, moves, space};
use crate::records::command::Action;
use crate::records::{Member, MemberState, Record, SetMemberState};
use crate::simulate::{Simulation, node_id};

const MIB: u64 = 1 << 20;

/// Each of its chunks is 100,000 bytes, so a stripe takes a million.
const STRIPE: u32 = 600_000;

const HOUR: Duration = Duration::from_secs(3600);

/// One zone for each list of disks, whose sizes are in MiB.
fn zones(zones: &[&[u64]]) -> Simulation {
    let mut simulation = Simulation::new("3,2", 0, 1);
    for (zone, disks) in ('a'..).zip(zones) {
        disks.iter().for_each(|&size| add(&mut simulation, &zone.to_string(), size));
    }
    simulation
}

fn add(simulation: &mut Simulation, zone: &str, size: u64) {
    let id = simulation.add_node(zone, 1);
    simulation.machines.get_mut(&id).unwrap().capacity = size * MIB;
}

fn three_by_two(size: u64, stripes: usize) -> Simulation {
    let mut simulation = zones(&[&[size, size][..]; 3]);
    simulation.fill(stripes, STRIPE, 1);
    settle(&mut simulation);
    simulation
}

/// Has each node report what it holds.
fn measure(simulation: &mut Simulation) {
    simulation.sweep();
    for machine in simulation.machines.values_mut() {
        machine.used = machine.chunks.len() as u64 * 100_000;
    }
}

fn settle(simulation: &mut Simulation) {
    for _ in 0..100 {
        measure(simulation);
        if simulation.plan_moves() + simulation.run_jobs(|_| {}) == 0 {
            simulation.verify();
            return;
        }
    }
    panic!("the planners do not come to rest");
}

fn fullest(simulation: &Simulation) -> f64 {
    let up = simulation.machines.values().filter(|machine| machine.life == Life::Up);
    up.map(|machine| machine.used as f64 / machine.capacity as f64).fold(0.0, f64::max)
}

fn advises(status: &ClusterStatus, text: &str) -> bool {
    status.advice.iter().any(|advice| advice.contains(text))
}

fn margins(status: &ClusterStatus) -> (u32, Option<u32>) {
    (status.tolerates, status.tolerates_zones)
}

fn set(simulation: &mut Simulation, nodes: &[u64], life: Life, maintenance: Option<Duration>) {
    for &node in nodes {
        let machine = simulation.machines.get_mut(&node_id(node)).unwrap();
        (machine.life, machine.maintenance) = (life, maintenance);
    }
}

fn ids(nodes: &[u64]) -> BTreeSet<NodeId> {
    nodes.iter().copied().map(node_id).collect()
}

#[test]
fn unequal_disks_fill_as_evenly_as_safety_allows() {
    // Each case has the least share of the fullest disk, when 400 stripes are stored.
    let cases: [(&[&[u64]], f64); 4] = [
        (&[&[400, 100], &[400, 100], &[400, 100]], 0.509),
        (&[&[400], &[400], &[400], &[400], &[100], &[100]], 0.382),
        (&[&[400], &[400], &[400], &[400], &[400], &[100]], 0.182),
        (&[&[400, 400], &[400, 400], &[400, 400], &[100, 100]], 0.147),
    ];
    for (disks, least) in cases {
        let mut simulation = zones(disks);
        simulation.fill(400, STRIPE, 1);
        measure(&mut simulation);
        assert!(fullest(&simulation) < 1.2 * least, "{disks:?}: {}", fullest(&simulation));
        settle(&mut simulation);
        assert!(fullest(&simulation) < 1.12 * least, "{disks:?}: {}", fullest(&simulation));
        assert_eq!(simulation.status().tolerates, 2, "{disks:?}");
    }
}

#[test]
fn data_that_was_placed_without_regard_to_size_is_evened_out() {
    let mut simulation = three_by_two(400, 400);
    for small in [2, 4, 6] {
        simulation.machines.get_mut(&node_id(small)).unwrap().capacity = 100 * MIB;
    }
    settle(&mut simulation);
    assert!(fullest(&simulation) < 0.56, "{}", fullest(&simulation));
    assert_eq!(margins(&simulation.status()), (2, Some(1)));
}

#[test]
fn what_is_said_to_fit_does_and_warnings_come_before_safety_is_given_up() {
    let mut simulation = zones(&[&[400, 100][..]; 3]);
    let status = simulation.status();
    assert_eq!(status.free_bytes / 1_000_000, 96 * MIB * 3 / 4 * 6 / 1_000_000);
    assert!(advises(&status, "too unequal to fill evenly: code 3,2 can use 49%"), "{status:?}");
    let (promised, mut stored, mut warned) = (status.free_bytes as f64, 0, false);
    while simulation.status().tolerates == 2 {
        warned |= advises(&simulation.status(), "Once the nearly full nodes are full, new objects");
        simulation.fill(10, STRIPE, 1);
        stored += 10 * STRIPE;
        settle(&mut simulation);
    }
    let status = simulation.status();
    assert!(warned && (0.95..1.06).contains(&(f64::from(stored) / promised)), "{stored}");
    assert!(advises(&status, "survive the loss of 1 node instead of 2"), "{status:?}");
    assert_eq!(status.free_bytes, 0);
}

#[test]
fn nodes_on_one_file_system_share_what_is_free_there() {
    let mut cluster = Cluster::clone(&Simulation::new("3,2", 5, 1).cluster());
    for id in ids(&[1, 2, 3, 4, 5]) {
        let node = cluster.nodes.get_mut(&id).unwrap();
        (node.host, node.usage.file_system, node.usage.file_system_free_bytes) = (1, 7, 1020 * MIB);
    }
    let code = binom_code::Code::shared(Default::default()).unwrap();
    assert_eq!(space::free_bytes(&cluster, code, 1).div_ceil(MIB), 600);
}

#[test]
fn repair_leaves_room_for_writes_and_a_warning_comes_first() {
    assert_eq!(three_by_two(200, 500).status().advice, [""; 0]);
    let mut simulation = three_by_two(200, 880);
    let status = simulation.status();
    assert!(advises(&status, "no room to repair the loss of c"), "{status:?}");
    assert_eq!(status.repair_room_lacking_bytes / MIB, 172);
    set(&mut simulation, &[5, 6], Life::Overdue, None);
    settle(&mut simulation);
    let status = simulation.status();
    assert!((0.8..0.905).contains(&fullest(&simulation)), "{}", fullest(&simulation));
    assert!(status.chunks_missing > 0 && status.repair.unwrap().groups_pending == 0);
    assert!(
        advises(&status, "no room to repair all") && status.free_bytes > 30 * MIB,
        "{status:?}"
    );
    simulation.fill(40, STRIPE, 1);
    measure(&mut simulation);
    assert!(simulation.place().is_ok());
    ["a", "b"].into_iter().for_each(|zone| add(&mut simulation, zone, 200));
    settle(&mut simulation);
    assert_eq!(simulation.status().chunks_missing, 0);
}

#[test]
fn a_new_disk_is_refilled_however_full_the_old_one_was() {
    let mut simulation = zones(&[&[200][..]; 5]);
    simulation.fill(960, STRIPE, 1);
    measure(&mut simulation);
    assert_eq!(simulation.status().repair_room_lacking_bytes, 0, "four nodes would repair nothing");
    simulation.kill(node_id(1));
    add(&mut simulation, "a", 200);
    let successor = Member { zone: "a".into(), ..Member::named(node_id(6), "node-1") };
    simulation.apply(Action::Join(successor.into_stored()));
    settle(&mut simulation);
    assert_eq!((simulation.status().chunks_missing, simulation.status().tolerates), (0, 2));
}

#[test]
fn a_host_that_reboots_is_to_be_brought_back_and_only_one_that_is_forgotten_replaced() {
    let mut simulation = three_by_two(1000, 200);
    set(&mut simulation, &[1, 2], Life::Awaited, None);
    let status = simulation.status();
    assert!(advises(&status, "node-1, node-2: down, and waited for; bring them back"));
    assert!(!advises(&status, "Add") && !advises(&status, "Even out"), "{status:?}");
    set(&mut simulation, &[1, 2], Life::Overdue, None);
    let status = simulation.status();
    assert!(advises(&status, "Add 1 node only if node-1, node-2 cannot be brought back"));
    assert!(!advises(&status, "Add a zone"), "{status:?}");
    for node in [1, 2] {
        let state = MemberState::Forgotten.into();
        simulation.apply(Action::SetMemberState(SetMemberState { node, state }));
    }
    let status = simulation.status();
    assert!(advises(&status, "Add 1 node: ") && advises(&status, "Add a zone"), "{status:?}");
}

#[test]
fn following_the_advice_on_uneven_zones_gives_the_tolerance() {
    let mut simulation = zones(&[&[1000; 4], &[1000; 2], &[1000]]);
    add(&mut simulation, "a", 1000);
    assert!(!advises(&simulation.status(), "Even out"), "{:?}", simulation.status());
    let mut simulation = zones(&[&[1000; 4], &[1000], &[1000]]);
    simulation.fill(100, STRIPE, 1);
    let status = simulation.status();
    assert!(
        status.tolerates == 1 && advises(&status, "zones by adding 1 node to b."),
        "{status:?}"
    );
    add(&mut simulation, "b", 1000);
    settle(&mut simulation);
    assert_eq!(margins(&simulation.status()), (2, Some(1)));
}

#[test]
fn a_stop_is_judged_together_with_what_is_down_or_under_maintenance() {
    let mut simulation = three_by_two(1000, 200);
    let judge = |simulation: &Simulation, nodes: &[u64]| {
        let verdict = maintenance::judge(&simulation.cluster(), &ids(nodes), simulation.code, 1);
        (verdict.objections.join("; "), verdict.tolerates)
    };
    assert_eq!(
        [judge(&simulation, &[1]), judge(&simulation, &[1, 2])],
        [1, 0].map(|t| (String::new(), t))
    );
    for (life, maintenance) in [(Life::Up, Some(HOUR)), (Life::Awaited, None)] {
        set(&mut simulation, &[3, 4], life, maintenance);
        let (objections, _) = judge(&simulation, &[1, 2]);
        assert!(
            objections.starts_with("200 stripes could not be read; puts would fail"),
            "{objections}"
        );
        assert_eq!(judge(&simulation, &[3, 4]).0, "");
    }
    let three = zones(&[&[1000][..]; 3]);
    assert!(
        judge(&three, &[1]).0.ends_with("needs 3 nodes to survive 1 loss, and 2 would be left)")
    );
}

#[test]
fn a_name_means_a_node_a_zone_or_a_host_and_its_coordinator_may_be_needed() {
    let mut cluster = Cluster::clone(&zones(&[&[1000, 1000][..]; 3]).cluster());
    for node in 1..=6_u64 {
        let address = format!("Host{}.example:{node}", node.div_ceil(2));
        cluster.nodes.get_mut(&node_id(node)).unwrap().member.address = address;
    }
    let select = |name| {
        let nodes = maintenance::select(&cluster, name).map_err(|refusal| refusal.message)?;
        Ok(Vec::from_iter(nodes.iter().map(|node| node.member.id.get())))
    };
    assert_eq!(
        ["node-3", "c", "host1.example"].map(select),
        [vec![3], vec![5, 6], vec![1, 2]].map(Ok)
    );
    assert_eq!(select(""), Err("no such node or zone: \"\"; the zones include a, b, c".to_owned()));
    let needed = |stopping: &[u64], states: [&str; 3]| {
        let coordinators = Vec::from_iter((1..).zip(states).map(|(host, state)| {
            let mut coordinator = CoordinatorStatus::default();
            (coordinator.address, coordinator.state) =
                (format!("host{host}.example:9"), state.into());
            coordinator
        }));
        maintenance::needed_coordinators(&cluster, &ids(stopping), &coordinators).join(" ")
    };
    assert_eq!(needed(&[1, 2], ["leader", "follower", "follower"]), "");
    assert_eq!(needed(&[1, 2], ["leader", "follower", "down"]), "host1.example:9");
    assert_eq!(needed(&[1], ["leader", "follower", "down"]), "");

    // The coordinators go by other names than the nodes.
    let unplaced = |stopping: &[u64], states: [&str; 3]| {
        let coordinators = Vec::from_iter((1..).zip(states).map(|(host, state)| {
            let mut coordinator = CoordinatorStatus::default();
            (coordinator.address, coordinator.state) = (format!("10.0.0.{host}:9"), state.into());
            coordinator
        }));
        maintenance::unplaced_coordinators(&cluster, &ids(stopping), &coordinators).join(" ")
    };
    assert_eq!(unplaced(&[1, 2], ["leader", "follower", "follower"]), "");
    assert_eq!(unplaced(&[1, 2], ["leader", "follower", "down"]), "10.0.0.1:9 10.0.0.2:9");
    assert_eq!(unplaced(&[1], ["leader", "follower", "down"]), "");
}

#[test]
fn a_coordinator_that_is_down_with_its_host_under_maintenance_is_away() {
    let mut status = zones(&[&[1000, 1000]]).status();
    let mut coordinator = CoordinatorStatus::default();
    (coordinator.address, coordinator.state) = ("host:9".into(), "down".into());
    status.coordinators = vec![coordinator];
    status.nodes.iter_mut().for_each(|node| node.address = "host:1".into());
    let away = [0, 1].map(|node| {
        status.nodes[node].maintenance_seconds = 60;
        maintenance::coordinators_away(&status)
    });
    assert_eq!(away, [0, 1]);
}

#[test]
fn maintenance_holds_off_repair_and_balance_but_not_the_repair_of_another_loss() {
    let mut simulation = three_by_two(1000, 200);
    set(&mut simulation, &[1], Life::Overdue, None);
    assert!(simulation.plan_moves() > 0);
    set(&mut simulation, &[1], Life::Overdue, Some(HOUR));
    add(&mut simulation, "d", 1000);
    settle(&mut simulation);
    let status = simulation.status();
    assert!(simulation.machines.values().all(|machine| machine.served == 0));
    assert!(advises(&status, "node-1: down for maintenance; bring it back within 60 minutes"));
    assert_eq!((status.tolerates, status.nodes[0].maintenance_seconds), (1, 3600));
    set(&mut simulation, &[3], Life::Overdue, None);
    settle(&mut simulation);
    assert_eq!(simulation.status().nodes[2].chunks, 0);
}

#[test]
fn a_fourth_host_gets_its_share_and_leaves_nothing_to_advise() {
    let mut simulation = three_by_two(1000, 640);
    (0..2).for_each(|_| add(&mut simulation, "d", 1000));
    settle(&mut simulation);
    let status = simulation.status();
    assert!(margins(&status) == (2, Some(1)) && status.advice.is_empty(), "{status:?}");
    assert!(fullest(&simulation) < 1.1 * 80e6 / (1000 * MIB) as f64, "{status:?}");
}

#[test]
fn losing_the_majority_is_an_objection_unless_the_coordinator_is_alone() {
    let objection = |needed: &[&str], states: &[&str]| {
        let coordinators = Vec::from_iter(states.iter().map(|&state| {
            let mut coordinator = CoordinatorStatus::default();
            coordinator.state = state.into();
            coordinator
        }));
        maintenance::lost_majority(needed, &coordinators)
    };
    let said = objection(&["a:9"], &["leader", "follower", "down"]).unwrap();
    assert!(said.ends_with("no majority without a:9"), "{said}");
    assert_eq!(objection(&[], &["leader", "follower", "follower"]), None);
    assert_eq!(objection(&["a:9"], &["leader"]), None);
    assert_eq!(objection(&["a:9"], &["leader", "joining"]), None);
}

#[test]
fn a_full_disk_is_relieved_without_being_given_other_labels() {
    let mut simulation = three_by_two(400, 400);
    for small in [4, 6] {
        simulation.machines.get_mut(&node_id(small)).unwrap().capacity = 100 * MIB;
    }
    let mut planned = 0;
    for _ in 0..10 {
        measure(&mut simulation);
        let donor = simulation.machines.get_mut(&node_id(2)).unwrap();
        donor.capacity = donor.used + MIB;
        planned += simulation.plan_moves();
        let cluster = simulation.cluster();
        assert!(cluster.nodes[&node_id(2)].is_full());
        for pg in cluster.pgs.iter().filter(|pg| pg.is_moving()) {
            assert!(moves::is_still_good(&cluster, pg), "{:?} to {:?}", pg.nodes, pg.target);
        }
        simulation.run_jobs(|_| {});
    }
    assert!(planned > 0);
}

#[test]
fn forgetting_a_node_whose_repair_lacks_room_supposes_no_further_loss() {
    let mut simulation = three_by_two(200, 880);
    set(&mut simulation, &[5, 6], Life::Overdue, None);
    settle(&mut simulation);
    let lacking = simulation.status().repair_room_lacking_bytes;
    for node in [5, 6] {
        let state = MemberState::Forgotten.into();
        simulation.apply(Action::SetMemberState(SetMemberState { node, state }));
    }
    let status = simulation.status();
    assert!(lacking > 0 && status.repair_room_lacking_bytes == lacking, "{status:?}");
    assert!(!advises(&status, "no room to repair the loss of"), "{status:?}");
}

#[test]
fn too_few_nodes_are_up_when_nothing_could_be_decoded_from_them() {
    let too_few = |simulation: &Simulation, up: u64| {
        health::too_few_up(&simulation.cluster(), simulation.code, |id| id.get() <= up)
    };
    let fewest = |nodes: usize| {
        let simulation = zones(&[&vec![1000; nodes]]);
        (0..).find(|&up| !too_few(&simulation, up)).unwrap()
    };
    assert_eq!([1, 3, 5, 6, 10, 20].map(fewest), [1, 2, 3, 3, 6, 6]);
    let mut simulation = three_by_two(1000, 20);
    assert!(too_few(&simulation, 2) && !too_few(&simulation, 4));
    // Nodes that hold nothing are not missed.
    (0..6).for_each(|_| add(&mut simulation, "d", 1000));
    assert!(!too_few(&simulation, 4));
}
