//! Tolerances against trying every set of domains.

use binom_code::{Form, Safety};
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::reference::{self, LARGE, SMALL, WEIGHTED, code, seeded};

#[test]
fn one_chunk_a_domain_gives_the_distance_less_what_a_codeword_has_lost() {
    for code in SMALL.into_iter().chain(LARGE).map(code) {
        let mut domains: Vec<_> = (0..code.n() as u64).map(|i| Some(u64::MAX - i)).collect();
        assert_eq!(code.tolerance(Form::Full, &domains), Some(code.d() - 1));
        let form = Form::Short(code.k() / 2);
        for (label, left) in code.stored(form).iter().zip((0..code.d()).rev()) {
            domains[label] = None;
            assert_eq!(code.tolerance(Form::Full, &domains), left.checked_sub(1), "{code:?}");
            assert_eq!(code.tolerance(form, &domains), left.checked_sub(1), "{code:?}");
        }
    }
}

#[test]
fn a_large_code_gets_low_answers_right_and_never_overstates() {
    let mut rng = SmallRng::seed_from_u64(1);
    for code in ["2,21", "21,2", "4,5", "6,4", "product:3,4", "simplex:6"].map(code) {
        for count in [1, 2, 3, 4, 6] {
            let domains: Vec<_> = (0..code.n()).map(|_| Some(rng.random_range(0..count))).collect();
            let expected = reference::tolerance(code, &domains);
            assert_eq!(code.tolerance(Form::Full, &domains), expected, "{code:?} on {count}");
        }
        // Too many domains to try, but one codeword is planted on only a few.
        let mut domains: Vec<_> = (0..code.n()).map(|_| Some(rng.random_range(0..90))).collect();
        let few = code.d() as u64 / 2;
        for (label, i) in code.stored(Form::Short(0)).iter().zip(0..) {
            domains[label] = Some(100 + i % few);
        }
        assert!(code.tolerance(Form::Full, &domains).unwrap() < few as usize, "{code:?}");
    }
}

#[test]
fn a_short_stripe_counts_only_the_domains_of_its_copies() {
    let code = code("3,2");
    // Data chunk 0 is {2,3}, label 4. Its copies are {1,2} and {1,3}, labels 0 and 1.
    let mut places = vec![None; 10];
    (places[0], places[1], places[4]) = (Some((7, 1)), Some((8, 1)), Some((9, 2)));
    places[5] = Some((10, 3));
    assert_eq!(code.safety(Form::Short(0), &places), Some(Safety { zones: 1, nodes: 2 }));
    assert_eq!(code.safety(Form::Full, &places), None);
}

#[test]
fn one_zone_outranks_nodes_and_nodes_outrank_more_zones() {
    let ascending = [(0, 0), (0, 3), (1, 1), (1, 2), (2, 2), (1, 3)];
    let ascending = ascending.map(|(zones, nodes)| Safety { zones, nodes });
    assert!(ascending.is_sorted_by(|a, b| a < b));
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn tolerance_is_exact(
        spec in prop::sample::select([&SMALL[..], &WEIGHTED, &["3,3", "4,3", "2,6", "3,4", "product:2,3"]].concat()),
        count in 1..12u64,
        loss in 0.0..0.2,
        seed: u64,
    ) {
        let (code, mut rng) = (code(spec), SmallRng::seed_from_u64(seed));
        let domain = |_| (!rng.random_bool(loss)).then(|| rng.random_range(0..count));
        let domains: Vec<_> = (0..code.n()).map(domain).collect();
        prop_assert_eq!(code.tolerance(Form::Full, &domains), reference::tolerance(code, &domains));
    }
}
