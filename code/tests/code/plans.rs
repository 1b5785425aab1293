//! Plans are run on real bytes, and their prices compared with brute force.

use binom_code::{Code, Form, Labels, Plan, Unrecoverable, weighted_sum, xor};
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::seq::index::sample;
use rand::{Rng, SeedableRng};

use crate::reference::{self, LARGE, SMALL, WEIGHTED, code, seeded, stripe, subsets};

fn flat(code: &Code, lost: Labels) -> Vec<Option<u32>> {
    (0..code.n()).map(|label| (!lost.contains(label)).then_some(100)).collect()
}

fn labelled(code: &Code, names: &str) -> Labels {
    let digits = |label| code.name(label).replace(['{', ',', '}'], "");
    (0..code.n()).filter(|&label| names.split(' ').any(|name| name == digits(label))).collect()
}

/// Plans, and checks everything that a plan promises except its price.
fn run(code: &Code, form: Form, want: Labels, cost: &[Option<u32>]) -> Result<Plan, Unrecoverable> {
    let plan = code.plan(form, want, cost)?;
    let chunks = stripe(code, form, 8);
    assert!(plan.reads.iter().all(|l| cost[l].is_some() && code.stored(form).contains(l)));
    let (mut known, mut used) = (plan.reads, want);
    for step in &plan.steps {
        assert!(step.sources.is_subset(known) && !known.contains(step.target), "{plan:?}");
        assert_eq!(step.local, code.groups(form, step.target).contains(&step.sources));
        let mut out = [0xff; 8];
        let sources: Vec<_> = step.sources.iter().map(|l| &chunks[l][..]).collect();
        match code.factors(form, step) {
            Some(factors) => {
                assert!(!code.is_binary() && !step.local && !factors.contains(&0), "{plan:?}");
                weighted_sum(&mut out, &sources, &factors);
            }
            None => xor(&mut out, &sources),
        }
        assert_eq!(out, chunks[step.target][..], "{code:?} {plan:?}");
        known.insert(step.target);
        used |= step.sources;
    }
    assert_eq!(known, used, "a plan gets all that is wanted and nothing idle");
    Ok(plan)
}

#[test]
fn a_lost_chunk_is_rebuilt_from_its_cheaper_group() {
    let code = code("3,2");
    let want = labelled(code, "23");
    for (busy, reads) in [("24", "13 34 35"), ("35", "12 24 25")] {
        let mut cost = flat(code, want);
        labelled(code, busy).iter().for_each(|label| cost[label] = Some(101));
        assert_eq!(run(code, Form::Full, want, &cost).unwrap().reads, labelled(code, reads));
    }
}

#[test]
fn two_rebuilds_share_a_read() {
    let code = code("3,2");
    let want = labelled(code, "23 45");
    assert_eq!(run(code, Form::Full, want, &flat(code, want)).unwrap().reads.len(), 5);
}

#[test]
fn all_the_data_takes_k_reads_after_any_recoverable_loss() {
    for code in ["3,2", "2,3", "4,2", "product:2,2", "simplex:3"].map(code) {
        let data = code.data().iter().copied().collect();
        for lost in (0..=code.n() - code.k() + 1).flat_map(|size| subsets(code.n(), size)) {
            let plan = run(code, Form::Full, data, &flat(code, lost));
            let recoverable = reference::recoverable(code, lost);
            assert_eq!(code.recoverable(Form::Full, lost), recoverable);
            let outcome = plan.map(|plan| (plan.reads.len(), plan.steps.iter().all(|s| s.local)));
            assert_eq!(outcome.ok(), recoverable.then_some((code.k(), true)), "{code:?} {lost:?}");
        }
    }
}

#[test]
fn elimination_starts_where_peeling_cannot() {
    let code = code("5,3");
    let lost =
        labelled(code, "124 127 128 134 135 136 156 178 235 237 238 245 348 367 456 468 678");
    assert_eq!(lost.len(), 17);
    assert!(code.checks().iter().all(|&check| (check & lost).len() != 1));
    let plan = run(code, Form::Full, lost, &flat(code, lost)).unwrap();
    let mut rebuilds = plan.steps.iter().filter(|step| lost.contains(step.target));
    assert!(!rebuilds.next().unwrap().local);
    assert!(rebuilds.any(|step| step.local), "peeling resumes");
}

#[test]
fn a_chunk_is_rebuilt_though_its_neighbours_are_beyond_repair() {
    // Two lost triangles of the complete graph, and the lost edge between them.
    let code = code("4,2");
    let cost = flat(code, labelled(code, "12 13 23 34 45 46 56"));
    assert_eq!(run(code, Form::Full, labelled(code, "34"), &cost).unwrap().reads.len(), 8);
    let error = run(code, Form::Full, labelled(code, "12 14 34"), &cost).unwrap_err();
    assert_eq!(error.labels, labelled(code, "12"));
}

#[test]
fn every_loss_of_five_chunks_of_orthogonal_8_decodes() {
    let code = code("orthogonal:8");
    let (data, losses) = (code.data().iter().copied().collect(), subsets(16, 5));
    let mut multiplied = 0;
    for &lost in &losses {
        assert!(run(code, Form::Full, data, &flat(code, lost)).unwrap().reads.len() <= 9);
        let plan = run(code, Form::Full, lost, &flat(code, lost)).unwrap();
        multiplied += usize::from(plan.steps.iter().any(|s| code.factors(Form::Full, s).is_some()));
    }
    // Those that hold one of the grid's 36 rectangles, with any of the 12 other chunks.
    assert_eq!((losses.len(), multiplied), (4368, 36 * 12));
}

#[test]
fn one_lost_chunk_of_a_weighted_code_is_the_xor_of_three() {
    for code in WEIGHTED.map(code) {
        for lost in subsets(code.n(), 1) {
            let plan = run(code, Form::Full, lost, &flat(code, lost)).unwrap();
            assert!(plan.reads.len() == 3 && plan.steps[0].local, "{code:?} {plan:?}");
        }
    }
}

#[test]
fn the_largest_codes_rebuild_heavy_losses() {
    let mut rng = SmallRng::seed_from_u64(1);
    for code in LARGE.map(code) {
        for losses in [1, code.d() - 1, (code.n() - code.k()) * 3 / 4] {
            let lost: Labels = sample(&mut rng, code.n(), losses).into_iter().collect();
            let plan = run(code, Form::Full, lost, &flat(code, lost));
            assert_eq!(plan.is_ok(), reference::recoverable(code, lost), "{code:?} {lost:?}");
            let limit = if losses == 1 { code.r() } else { code.k() };
            assert!(plan.map_or(0, |plan| plan.reads.len()) <= limit, "{code:?} {lost:?}");
        }
    }
}

/// Wanted labels and costs, with a random share of losses and, half the time, wild prices.
fn request(code: &Code, seed: u64) -> (Labels, Vec<Option<u32>>) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (lost, wanted) = (rng.random_range(0.1..0.6), rng.random_range(0.1..0.6));
    let prices = if rng.random() { [100, 103, 110, 125] } else { [0, 1, 50, u32::MAX] };
    let want = (0..code.n()).filter(|_| rng.random_bool(wanted)).collect();
    let cost = |_| (!rng.random_bool(lost)).then(|| prices[rng.random_range(0..4)]);
    (want, (0..code.n()).map(cost).collect())
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_plan_fails_only_for_labels_that_are_not_determined(
        spec in prop::sample::select([&SMALL[..], &WEIGHTED, &["5,2", "3,3", "5,3", "product:3,2"]].concat()),
        seed: u64,
    ) {
        let code = code(spec);
        let (want, cost) = request(code, seed);
        let lost: Labels = (0..code.n()).filter(|&label| cost[label].is_none()).collect();
        let hopeless = want.iter().filter(|&l| !reference::determined(code, lost, l)).collect();
        let plan = run(code, Form::Full, want, &cost);
        prop_assert_eq!(plan.as_ref().err().map_or(Labels::EMPTY, |e| e.labels), hopeless);
        let peelable = reference::peel(code, code.stored(Form::Full) - lost);
        for step in plan.iter().flat_map(|plan| &plan.steps) {
            prop_assert!(step.local || !peelable.contains(step.target));
        }
    }

    #[test]
    fn no_local_plan_of_a_small_code_is_cheaper(
        spec in prop::sample::select(&["2,2", "3,2", "2,3", "product:2,2", "simplex:3"][..]),
        seed: u64,
    ) {
        let code = code(spec);
        let (want, cost) = request(code, seed);
        let price = |reads: Labels| reads.iter().map(|l| cost[l].map(u64::from)).sum::<Option<u64>>();
        let have: Labels = want.iter().filter(|&label| cost[label].is_some()).collect();
        let choices = (0..=code.k()).flat_map(|size| subsets(code.n(), size)).map(|set| set | have);
        let enough = choices.filter(|&reads| want.is_subset(reference::peel(code, reads)));
        if let Some(least) = enough.filter_map(price).min() {
            prop_assert_eq!(price(run(code, Form::Full, want, &cost).unwrap().reads), Some(least));
        }
    }

    #[test]
    fn a_short_stripe_needs_only_its_cheapest_copy(
        spec in prop::sample::select([&SMALL[..], &WEIGHTED].concat()),
        number: prop::sample::Index,
        seed: u64,
    ) {
        let code = code(spec);
        let form = Form::Short(number.index(code.k()));
        let (want, cost) = request(code, seed);
        let stored = code.stored(form);
        let have: Labels = (want & stored).iter().filter(|&label| cost[label].is_some()).collect();
        let plan = run(code, form, want, &cost);
        if !have.is_empty() || (want & stored).is_empty() {
            prop_assert_eq!(plan.unwrap().reads, have);
        } else if let Some(least) = stored.iter().filter_map(|label| cost[label]).min() {
            prop_assert!(plan.unwrap().reads.iter().map(|label| cost[label]).eq([Some(least)]));
        } else {
            prop_assert_eq!(plan, Err(Unrecoverable { labels: want & stored }));
        }
    }
}
