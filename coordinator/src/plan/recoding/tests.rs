use super::*;
use crate::simulate::{Simulation, node_id};

const TERABYTE: u64 = 1 << 40;

fn code(text: &str) -> &'static Code {
    Code::shared(text.parse().unwrap()).unwrap()
}

/// A terabyte in a bucket of code 3,2.
fn holdings() -> Holdings {
    let bucket = Bucket { name: "photos".into(), code: code("3,2").id(), ..Bucket::default() };
    let mut usage = BucketUsage::default();
    (usage.bytes, usage.stored_bytes) = (TERABYTE, TERABYTE * 10 / 6);
    Holdings { bucket, usage, longest: 1 << 30, shared: 0.0, promised: 0 }
}

fn fill(simulation: &mut Simulation, percent: u64) {
    simulation.machines.values_mut().for_each(|it| it.used = it.capacity / 100 * percent);
}

#[test]
fn a_change_says_what_it_gives_and_its_floor_is_the_lower_tolerance() {
    let planned =
        |nodes, to| change(&Simulation::new("3,2", nodes, 1).cluster(), &holdings(), code(to), 1);
    let (cheaper, floor) = planned(7, "5,2").unwrap();
    assert_eq!((cheaper.stored_bytes_after, floor.nodes), (TERABYTE * 21 / 15, 2));
    assert!(cheaper.notes.is_empty());
    let (crowded, floor) = planned(6, "5,2").unwrap();
    assert_eq!(floor.nodes, 1);
    assert!(
        crowded.notes[0].contains("1 node instead of 2; code 5,2 needs 7 nodes"),
        "{crowded:?}"
    );
    assert_eq!(planned(10, "2,3").unwrap().1.nodes, 2);
    assert_eq!(planned(3, "5,2").unwrap_err().reason(), Reason::TooFewNodes);
}

#[test]
fn a_change_is_refused_without_room_unless_it_makes_room() {
    let mut simulation = Simulation::new("3,2", 7, 1);
    let mut refusal = |percent, to| {
        fill(&mut simulation, percent);
        change(&simulation.cluster(), &holdings(), code(to), 1).err().map(|it| it.reason())
    };
    assert_eq!(refusal(60, "1,2"), None);
    assert_eq!(refusal(70, "1,2"), Some(Reason::DiskFull));
    assert_eq!(refusal(90, "5,2"), None);
    assert_eq!(refusal(93, "5,2"), Some(Reason::DiskFull));
    fill(&mut simulation, 70);
    let fits = |holdings| change(&simulation.cluster(), &holdings, code("5,2"), 1).is_ok();
    assert!(fits(holdings()));
    assert!(!fits(Holdings { shared: 1.0, ..holdings() }));
    assert!(!fits(Holdings { promised: 2 * TERABYTE, ..holdings() }));
}

#[test]
fn no_stripe_is_placed_below_the_floor_or_into_the_last_room() {
    let mut simulation = Simulation::new("5,2", 8, 1);
    simulation.place().unwrap();
    let has_place = |simulation: &Simulation| {
        let floor = tolerance(Safety { nodes: 2, zones: 2 });
        !places(&simulation.cluster(), simulation.code, floor, false, &mut rand::rng()).is_empty()
    };
    fill(&mut simulation, 93);
    assert!(!has_place(&simulation));
    fill(&mut simulation, 50);
    simulation.kill(node_id(1));
    assert!(has_place(&simulation));
    simulation.kill(node_id(2));
    assert!(simulation.place().is_ok() && !has_place(&simulation));
}

#[test]
fn a_cheaper_code_is_suggested_only_if_it_is_as_safe() {
    let suggested = |zones: &[&str]| {
        let mut simulation = Simulation::new("3,2", 0, 1);
        zones.iter().for_each(|zone| _ = simulation.add_node(zone, 1));
        cheaper(&simulation.cluster(), code("3,2")).map(|code| code.spec().to_string())
    };
    assert_eq!(suggested(&[""; 6]), None, "4,2 needs seven nodes too");
    assert_eq!(suggested(&[""; 7]).unwrap(), "5,2");
    assert_eq!(suggested(&[""; 12]).unwrap(), "9,2");
    assert_eq!(suggested(&["a", "b", "c"].repeat(4)).unwrap(), "4,2", "it must survive a zone too");
    let bucket = holdings().bucket;
    let said = suggestions(&Simulation::new("3,2", 7, 1).cluster(), &[bucket.clone(), bucket]);
    assert!(
        said.len() == 1 && said[0].contains("`binom bucket set photos --code 5,2`"),
        "{said:?}"
    );
}
