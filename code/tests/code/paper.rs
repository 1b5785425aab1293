//! The claims of Anyu Wang and Zhifang Zhang, "Achieving Arbitrary Locality and Availability in
//! Binary Codes", and the figures in the manual that follow from them.

use std::collections::BTreeSet;

use binom_code::{Code, Form, Labels};

use crate::reference::{LARGE, SMALL, code, rank, stripe, subsets, sum};

/// The rows of the paper's H(m,t).
fn h(m: usize, t: usize) -> Vec<Labels> {
    if m == t {
        vec![Labels::single(0); m]
    } else {
        code(&format!("{},{t}", m - t)).checks().to_vec()
    }
}

/// Every (m, t) with 1 < t < m <= 9.
fn sizes() -> impl Iterator<Item = (usize, usize)> {
    (3..=9).flat_map(|m| (2..m).map(move |t| (m, t)))
}

fn every_code() -> impl Iterator<Item = &'static Code> {
    let others = SMALL.into_iter().chain(LARGE).map(code);
    sizes().map(|(m, t)| code(&format!("{},{t}", m - t))).chain(others)
}

#[test]
fn figure_1_is_the_matrix_of_2_3() {
    let code = code("2,3");
    let names: Vec<_> = (0..10).map(|label| code.name(label)).collect();
    assert_eq!(
        names.join(" "),
        "{1,2,3} {1,2,4} {1,2,5} {1,3,4} {1,3,5} {1,4,5} {2,3,4} {2,3,5} {2,4,5} {3,4,5}"
    );
    let row = |check: &Labels| (0..10).map(|l| if check.contains(l) { '1' } else { '0' }).collect();
    let figure = [
        "1110000000", // 1,2
        "1001100000", // 1,3
        "0101010000", // 1,4
        "0010110000", // 1,5
        "1000001100", // 2,3
        "0100001010", // 2,4
        "0010000110", // 2,5
        "0001001001", // 3,4
        "0000100101", // 3,5
        "0000010011", // 4,5
    ];
    assert_eq!(code.checks().iter().map(row).collect::<Vec<String>>(), figure);
}

#[test]
fn the_first_lemma_gives_the_block_form() {
    for (m, t) in sizes() {
        let left = subsets(m - 1, t - 1).len();
        let lower = h(m - 1, t)
            .into_iter()
            .enumerate()
            .map(|(i, row)| Labels::single(i) | row.iter().map(|column| left + column).collect());
        let blocks: Vec<_> = h(m - 1, t - 1).into_iter().chain(lower).collect();
        assert_eq!(h(m, t), blocks, "H({m},{t})");
    }
}

#[test]
fn the_second_lemma_gives_the_rank() {
    for (m, t) in sizes() {
        let (rows, expected) = (h(m, t), subsets(m - 1, t - 1).len());
        assert_eq!(rank(rows[rows.len() - expected..].to_vec()), expected, "H({m},{t}) below");
        assert_eq!(rank(rows), expected, "H({m},{t})");
    }
}

#[test]
fn theorem_4_gives_every_chunk_t_disjoint_groups_of_r() {
    for code in every_code() {
        let chunks = stripe(code, Form::Full, 8);
        for label in 0..code.n() {
            let groups = code.groups(Form::Full, label);
            let members: Labels = groups.iter().copied().flatten().chain([label]).collect();
            assert_eq!((groups.len(), members.len()), (code.t(), code.r() * code.t() + 1));
            for group in groups {
                assert_eq!(group.len(), code.r());
                assert_eq!(sum(&chunks, group), chunks[label], "{code:?} {label}");
            }
        }
    }
}

#[test]
fn the_formulas_give_the_sizes_of_the_built_code() {
    for code in every_code() {
        let params = code.spec().params().unwrap();
        let built = [code.n(), code.k(), code.d(), code.r(), code.t()].map(|size| size as u128);
        assert_eq!([params.n, params.k, params.d, params.r, params.t], built, "{code:?}");
        assert_eq!(rank(code.checks().to_vec()), code.n() - code.k(), "{code:?}");
    }
}

#[test]
fn the_distance_is_the_weight_of_the_lightest_codeword() {
    for code in every_code().filter(|code| code.k() <= 21) {
        let rows: Vec<_> = (0..code.k()).map(|i| code.stored(Form::Short(i))).collect();
        let words = (1..1usize << code.k()).scan(Labels::EMPTY, |word, count| {
            *word ^= rows[count.trailing_zeros() as usize];
            Some(word.len())
        });
        assert_eq!(words.min(), Some(code.d()), "{code:?}");
    }
    for (m, t) in sizes() {
        assert_eq!(code(&format!("{},{t}", m - t)).d(), t + 1);
    }
}

#[test]
fn availability_2_is_the_complete_graph_code() {
    for vertices in 3..=23 {
        let edges = subsets(vertices, 2);
        let star = |vertex| (0..edges.len()).filter(|&e| edges[e].contains(vertex)).collect();
        let stars: Vec<Labels> = (0..vertices).map(star).collect();
        assert_eq!(code(&format!("{},2", vertices - 2)).checks(), stars);
    }
}

#[test]
fn the_nine_point_design_is_the_product_code() {
    let rows = [[0, 3, 6], [1, 4, 7], [2, 5, 8], [0, 1, 2], [3, 4, 5], [6, 7, 8]];
    assert_eq!(code("product:2,2").checks(), rows.map(Labels::from_iter));
}

#[test]
fn the_rate_beats_the_product_code_and_loses_to_the_simplex() {
    let rate = |spec: String| spec.parse::<binom_code::Spec>().unwrap().params().unwrap().rate();
    for (r, t) in (1..=10).flat_map(|r| (2..=10).map(move |t| (r, t))) {
        assert!((rate(format!("{r},{t}")) - f64::from(r) / f64::from(r + t)).abs() < 1e-12);
        assert!(rate(format!("{r},{t}")) > rate(format!("product:{r},{t}")));
    }
    for m in 3..=20 {
        assert!(rate(format!("simplex:{m}")) > rate(format!("2,{}", (1 << (m - 1)) - 1)));
    }
}

#[test]
fn most_losses_beyond_t_are_recoverable() {
    let table = [
        ("2,2", 6, 3, (16, 20), (0, 15)),
        ("3,2", 10, 6, (110, 120), (125, 210)),
        ("4,2", 15, 10, (435, 455), (1080, 1365)),
        ("5,2", 21, 15, (1295, 1330), (5250, 5985)),
        ("2,3", 10, 4, (205, 210), (222, 252)),
        ("3,3", 20, 10, (4830, 4845), (15264, 15504)),
        ("4,3", 35, 20, (52325, 52360), (323547, 324632)),
    ];
    for row @ (spec, ..) in table {
        let code = code(spec);
        let count = |losses| {
            let all = subsets(code.n(), losses);
            (all.iter().filter(|&&lost| code.recoverable(Form::Full, lost)).count(), all.len())
        };
        assert_eq!((spec, code.n(), code.k(), count(code.t() + 1), count(code.t() + 2)), row);
    }
}

#[test]
fn a_short_stripe_is_d_copies_with_all_its_groups() {
    for code in every_code() {
        for form in [Form::Short(0), Form::Short(code.k() - 1)] {
            let (chunks, stored) = (stripe(code, form, 8), code.stored(form));
            assert_eq!(stored, (0..code.n()).filter(|&label| chunks[label] != [0; 8]).collect());
            assert_eq!(stored.iter().map(|l| &chunks[l]).collect::<BTreeSet<_>>().len(), 1);
            assert_eq!(stored.len(), code.d());
            for label in stored {
                let groups = code.groups(form, label);
                assert_eq!(groups.len(), code.t());
                assert!(groups.iter().all(|&group| group.len() == 1 && group.is_subset(stored)));
                assert!(code.recoverable(form, stored - Labels::single(label)));
            }
            assert!(!code.recoverable(form, stored));
        }
    }
}
