//! Layouts: fresh, after a loss, after growth and across zones.

use std::collections::BTreeSet;

use binom_code::{Code, Form, Labels, Safety, Site};
use proptest::prelude::*;

use crate::reference::{self, SMALL, WEIGHTED, code, seeded};

/// Sites dealt in turn to this many zones.
fn zoned(count: usize, zones: usize) -> Vec<Site> {
    (0..count).map(|site| Site { zone: (site % zones) as u64 }).collect()
}

fn nodes(count: usize) -> Vec<Site> {
    zoned(count, count)
}

fn fresh(code: &Code, sites: &[Site]) -> Vec<usize> {
    code.layout(sites, &vec![None; code.n()])
}

fn safety(code: &Code, sites: &[Site], layout: &[usize]) -> Safety {
    let places: Vec<_> = layout.iter().map(|&s| Some((s as u64, sites[s].zone))).collect();
    code.safety(Form::Full, &places).expect("nothing is lost")
}

fn tolerance(code: &Code, layout: &[usize]) -> Option<usize> {
    reference::tolerance(code, &layout.iter().map(|&s| Some(s as u64)).collect::<Vec<_>>())
}

fn placed(layout: &[usize]) -> Vec<Option<usize>> {
    layout.iter().copied().map(Some).collect()
}

/// What is left of a layout when a site is struck from the list.
fn without(layout: &[usize], dead: usize) -> Vec<Option<usize>> {
    layout.iter().map(|&site| (site != dead).then(|| site - usize::from(site > dead))).collect()
}

fn moves(current: &[Option<usize>], layout: &[usize]) -> usize {
    current.iter().zip(layout).filter(|&(was, &is)| was.is_some_and(|was| was != is)).count()
}

fn loads(layout: &[usize], count: usize) -> Vec<usize> {
    (0..count).map(|site| layout.iter().filter(|&&other| other == site).count()).collect()
}

const FEWEST_NODES: [(&str, usize); 8] = [
    ("2,2", 5),
    ("3,2", 5),
    ("4,2", 7),
    ("5,2", 7),
    ("9,2", 11),
    ("2,3", 5),
    ("3,3", 7),
    ("4,3", 8),
];

#[test]
fn few_nodes_survive_any_t_losses_and_more_nodes_do_too() {
    for (spec, fewest) in FEWEST_NODES {
        let code = code(spec);
        assert_eq!(code.nodes_needed(code.t()), Some(fewest), "{spec}");
        assert_eq!((code.nodes_needed(0), code.nodes_needed(code.d())), (Some(1), None));
        assert!(tolerance(code, &fresh(code, &nodes(fewest - 1))) < Some(code.t()));
        for count in fewest..=code.n() {
            assert_eq!(
                tolerance(code, &fresh(code, &nodes(count))),
                Some(code.t()),
                "{spec} {count}"
            );
        }
    }
}

#[test]
fn the_nodes_needed_by_orthogonal_8_and_tensor_6_give_what_they_promise() {
    for (spec, needed) in [("orthogonal:8", &[2, 4, 7, 10, 16][..]), ("tensor:6", &[2, 4, 7])] {
        let code = code(spec);
        let found = Vec::from_iter((1..code.d()).filter_map(|losses| code.nodes_needed(losses)));
        assert_eq!(found, needed, "{spec}");
        for (&count, losses) in needed.iter().zip(1..) {
            assert_eq!(tolerance(code, &fresh(code, &nodes(count))), Some(losses), "{spec}");
        }
    }
}

#[test]
fn fresh_layouts_are_even_and_favour_early_sites() {
    for code in ["2,2", "3,2", "4,2", "5,2", "2,3", "3,3", "product:2,2", "simplex:3"].map(code) {
        for count in 1..code.n() + 3 {
            let share = |site| code.n() / count + usize::from(site < code.n() % count);
            let even: Vec<_> = (0..count).map(share).collect();
            assert_eq!(loads(&fresh(code, &nodes(count)), count), even, "{code:?}");
        }
    }
    let mut layout = fresh(code("3,2"), &zoned(300, 3));
    layout.sort_unstable();
    assert!(layout.into_iter().eq(0..10));
}

#[test]
fn losing_a_node_keeps_the_tolerance_while_enough_remain() {
    for (spec, fewest) in FEWEST_NODES {
        let code = code(spec);
        for count in [fewest + 1, code.n()] {
            for dead in 0..=fewest {
                let current = without(&code.rotate(&fresh(code, &nodes(count)), 7 * dead), dead);
                let layout = code.layout(&nodes(count - 1), &current);
                assert_eq!(tolerance(code, &layout), Some(code.t()), "{spec} {count} {dead}");
            }
        }
    }
}

#[test]
fn a_spare_site_takes_a_lost_label_and_nothing_else_moves() {
    let code = code("3,2");
    let current = without(&fresh(code, &nodes(14)), 4);
    assert_eq!(code.layout(&nodes(13), &current), [0, 1, 2, 3, 9, 4, 5, 6, 7, 8]);
}

/// The fewest moves to a layout on `count` nodes with tolerance `d - 1`, which is one that spreads
/// every codeword over `d` nodes.
fn fewest_moves(code: &Code, count: usize, current: &[Option<usize>]) -> usize {
    let mut words = vec![Labels::EMPTY];
    for row in (0..code.k()).map(|i| code.stored(Form::Short(i))) {
        words.extend(words.clone().into_iter().map(|word| word ^ row));
    }
    let mut prefixes = vec![vec![]];
    for label in 0..code.n() {
        let ending: Vec<_> = words.iter().filter(|w| w.iter().last() == Some(label)).collect();
        let spread = |layout: &Vec<usize>| {
            ending.iter().all(|w| w.iter().map(|l| layout[l]).collect::<Labels>().len() >= code.d())
        };
        let longer = |prefix: Vec<usize>| (0..count).map(move |s| [&prefix[..], &[s]].concat());
        prefixes = prefixes.into_iter().flat_map(longer).filter(spread).collect();
    }
    prefixes.iter().map(|layout| moves(current, layout)).min().expect("enough nodes")
}

#[test]
fn shrinking_or_growing_to_five_nodes_moves_the_fewest_labels() {
    for code in ["3,2", "2,3", "2,2"].map(code) {
        let six = code.rotate(&fresh(code, &nodes(6)), 11);
        let grown = (1..5).map(|count| placed(&fresh(code, &nodes(count))));
        for current in (0..6).map(|dead| without(&six, dead)).chain(grown) {
            let layout = code.layout(&nodes(5), &current);
            assert_eq!(tolerance(code, &layout), Some(code.t()));
            assert_eq!(moves(&current, &layout), fewest_moves(code, 5, &current), "{current:?}");
        }
    }
}

#[test]
fn a_zone_can_be_lost_as_soon_as_parity_covers_one() {
    for code in ["3,2", "5,2", "9,2", "21,2", "4,3", "product:3,2", "simplex:4"].map(code) {
        let zones = code.n().div_ceil(code.n() - code.k());
        assert_eq!(code.nodes_needed(1), Some(zones));
        let sites = zoned(code.n() * zones, zones);
        let layout = fresh(code, &sites);
        assert_eq!(safety(code, &sites, &layout), Safety { zones: 1, nodes: code.d() - 1 });
    }
    let code = code("3,2");
    let reached = |zones: &[u64]| {
        let sites: Vec<_> = zones.iter().map(|&zone| Site { zone }).collect();
        let Safety { zones, nodes } = safety(code, &sites, &fresh(code, &sites));
        (zones, nodes)
    };
    assert_eq!(reached(&[1, 1, 1, 1, 1]), (0, 2));
    assert_eq!(reached(&[1, 2, 1, 2, 1]), (0, 2));
    assert_eq!(reached(&[1, 2, 3, 3, 2]), (1, 2));
    assert_eq!(reached(&[1, 2, 3, 4, 5, 5]), (2, 2));
    // Two lone nodes must take six labels between them: a zone's safety costs a node's.
    assert_eq!(reached(&[1, 1, 1, 1, 1, 1, 2, 3]), (1, 1));
}

#[test]
fn the_largest_codes_get_layouts() {
    for (spec, count, least) in
        [("21,2", 23, 2), ("4,5", 24, 3), ("simplex:8", 9, 4), ("1,255", 99, 98)]
    {
        let (code, sites) = (code(spec), nodes(count));
        assert!(safety(code, &sites, &fresh(code, &sites)).nodes >= least, "{spec}");
    }
}

#[test]
fn rotation_maps_checks_to_checks_and_shares_out_the_data() {
    let larger = ["3,3", "product:2,3", "simplex:6", "simplex:8", "tensor:6"];
    for code in SMALL.into_iter().chain(WEIGHTED).chain(larger).map(code) {
        let identity: Vec<_> = (0..code.n()).collect();
        assert_eq!(code.rotate(&identity, 0), identity);
        let checks: BTreeSet<_> = code.checks().iter().copied().collect();
        for turn in (1..20).chain([usize::MAX]) {
            let image = code.rotate(&identity, turn);
            let moved = checks.iter().map(|check| check.iter().map(|l| image[l]).collect());
            assert_eq!(moved.collect::<BTreeSet<Labels>>(), checks, "{code:?} turn {turn}");
        }
        let round =
            if code.spec().to_string().contains(':') { code.n() } else { code.r() + code.t() };
        let data_sites = (round..2 * round).flat_map(|turn| {
            let layout = code.rotate(&identity, turn);
            code.data().iter().map(move |&label| layout[label])
        });
        let shares = loads(&data_sites.collect::<Vec<_>>(), code.n());
        assert_eq!(shares, vec![round * code.k() / code.n(); code.n()], "{code:?}");
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn any_start_reaches_a_fresh_layouts_safety_and_then_stays(
        spec in prop::sample::select([&SMALL[..], &WEIGHTED].concat()),
        zones in prop::collection::vec(0..6u64, 1..14),
        start in prop::collection::vec(prop::option::of(0..1000usize), 16),
    ) {
        let code = code(spec);
        let sites: Vec<_> = zones.into_iter().map(|zone| Site { zone }).collect();
        let current: Vec<_> = start[..code.n()].iter().map(|s| s.map(|s| s % sites.len())).collect();
        let layout = code.layout(&sites, &current);
        prop_assert!(safety(code, &sites, &layout) >= safety(code, &sites, &fresh(code, &sites)));
        prop_assert_eq!(&code.layout(&sites, &placed(&layout)), &layout);
        // A code that remembers nothing gives the same answer.
        prop_assert_eq!(Code::new(code.spec()).unwrap().layout(&sites, &current), layout);
    }
}
