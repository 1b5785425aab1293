//! The orthogonal-partition codes against their definition: the values on GF(16) of the polynomials
//! of degree below m that sum to zero on every row and every column of the grid.

use binom_code::{Code, Form, Labels, weighted_sum};

use crate::reference::{self, WEIGHTED, code, stripe, subsets, sum, times, weighted_rank};

/// Each row is m, k and d.
const TABLE: [(usize, usize, usize); 4] = [(13, 9, 4), (11, 8, 6), (10, 7, 7), (9, 6, 8)];

/// The element of each label. The rows are the cosets of one subgroup, and the columns of another.
const GRID: [u8; 16] = [0, 1, 6, 7, 2, 3, 4, 5, 8, 9, 14, 15, 10, 11, 12, 13];

/// The values of 1, x, x² and so on at one label, up to the degree m - 1.
fn powers(label: usize, m: usize) -> Vec<u8> {
    std::iter::successors(Some(1), |&power| Some(times(power, GRID[label]))).take(m).collect()
}

/// The dimension of the polynomials of the code that are zero at these labels.
fn dimension(m: usize, zeros: Labels) -> usize {
    let total = |labels: [usize; 4]| {
        (0..m).map(|j| labels.iter().fold(0, |sum, &label| sum ^ powers(label, m)[j])).collect()
    };
    let lines =
        (0..4).flat_map(|i| [[0, 1, 2, 3].map(|j| 4 * i + j), [0, 4, 8, 12].map(|j| i + j)]);
    m - weighted_rank(lines.map(total).chain(zeros.iter().map(|l| powers(l, m))).collect())
}

/// Whether the low halves of the chunks' first bytes are the values of a polynomial of degree below m.
fn has_degree_below(m: usize, chunks: &[Vec<u8>]) -> bool {
    let row = |label: usize| [powers(label, m), vec![chunks[label][0] & 15]].concat();
    weighted_rank((0..16).map(row).collect()) == m
}

fn of_size(k: usize) -> &'static Code {
    code(&format!("orthogonal:{k}"))
}

#[test]
fn the_sizes_and_distances_follow_from_the_definition_by_rank() {
    let all: Labels = (0..16).collect();
    for (m, k, d) in TABLE {
        assert_eq!(dimension(m, Labels::EMPTY), k, "m = {m}");
        let is_fatal = |lost: Labels| dimension(m, all - lost) > 0;
        // A polynomial of degree below m has fewer than m roots, so no smaller loss can be fatal.
        assert_eq!(d, 17 - m);
        assert!(!subsets(16, d - 1).into_iter().any(is_fatal), "m = {m}");
        assert!(subsets(16, d).into_iter().any(is_fatal), "m = {m}");

        let (code, params) = (of_size(k), of_size(k).spec().params().unwrap());
        assert_eq!([code.n(), code.k(), code.d(), code.r(), code.t()], [16, k, d, 3, 2]);
        assert_eq!([params.n, params.k, params.d], [16, k as u128, d as u128]);
        assert_eq!(code.extra_checks(all).len(), 9 - k);
        for lost in subsets(16, d).into_iter().chain(subsets(16, d + 1)).step_by(7) {
            assert_eq!(code.recoverable(Form::Full, lost), !is_fatal(lost), "{code:?} {lost:?}");
        }
    }
}

#[test]
fn a_stripe_is_such_a_polynomial_however_it_is_rotated() {
    let identity: Vec<_> = (0..16).collect();
    for (m, k, _) in TABLE {
        let code = of_size(k);
        for turn in 0..50 {
            let chunks = stripe(code, Form::Full, 1 + turn);
            let moved = code.rotate(&identity, turn).into_iter().map(|l| chunks[l].clone());
            for chunks in [moved.collect(), chunks.clone()] {
                assert!(has_degree_below(m, &chunks), "{code:?} {turn}");
                assert!(
                    code.checks().iter().all(|&check| sum(&chunks, check) == vec![0; 1 + turn])
                );
            }
        }
    }
}

#[test]
fn a_short_stripe_is_a_codeword_of_copies_with_all_its_groups() {
    for code in WEIGHTED.map(code) {
        for (number, &own) in code.data().iter().enumerate() {
            let form = Form::Short(number);
            let (chunks, stored) = (stripe(code, form, 8), code.stored(form));
            assert!(stored.contains(own) && stored.len() == code.d().next_multiple_of(2));
            for (label, chunk) in chunks.iter().enumerate() {
                assert_eq!(
                    chunk[..],
                    *if stored.contains(label) { &chunks[own][..] } else { &[0; 8] }
                );
            }
            assert!(stored.iter().flat_map(|l| code.groups(form, l)).all(|group| group.len() == 1));
        }
    }
}

#[test]
fn the_checks_among_some_chunks_hold_and_test_every_chunk_that_the_others_determine() {
    for code in WEIGHTED.map(code) {
        let (all, chunks) = (code.stored(Form::Full), stripe(code, Form::Full, 300));
        let inputs: Vec<_> = chunks.iter().map(Vec::as_slice).collect();
        for lost in (0..8).flat_map(|size| subsets(16, size)).step_by(97) {
            let among = all - lost;
            let local = code.checks().iter().filter(|check| check.is_subset(among));
            let mut tested: Labels = local.copied().flatten().collect();
            for check in code.extra_checks(among) {
                let mut out = vec![1; 300];
                weighted_sum(&mut out, &inputs, &check);
                assert_eq!(out, [0; 300]);
                tested |= (0..16).filter(|&label| check[label] != 0).collect();
            }
            let follows = |&l: &usize| reference::determined(code, lost | Labels::single(l), l);
            assert_eq!(tested, among.iter().filter(follows).collect(), "{code:?} {lost:?}");
        }
    }
}
