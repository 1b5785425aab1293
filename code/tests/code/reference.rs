//! Slow and obvious answers, computed from a code's checks alone.

use binom_code::{Code, Form, Labels};
use proptest::test_runner::{Config, RngSeed};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Every binary family, and every corner of one, at sizes where brute force is quick.
pub const SMALL: [&str; 14] = [
    "1,1",
    "4,1",
    "1,4",
    "2,2",
    "3,2",
    "2,3",
    "4,2",
    "product:2,2",
    "product:1,3",
    "simplex:2",
    "simplex:3",
    "simplex:4",
    "tensor:3",
    "orthogonal:9",
];

/// The codes that have extra checks.
pub const WEIGHTED: [&str; 3] = ["orthogonal:6", "orthogonal:7", "orthogonal:8"];

/// The extremes of what may be stored with.
pub const LARGE: [&str; 10] = [
    "2,21",
    "21,2",
    "4,5",
    "6,4",
    "255,1",
    "1,255",
    "simplex:8",
    "product:1,8",
    "product:3,4",
    "tensor:6",
];

pub fn code(spec: &str) -> &'static Code {
    spec.parse().and_then(Code::shared).expect("a storage code")
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// The `size`-subsets of `0..n`, in lexical order.
pub fn subsets(n: usize, size: usize) -> Vec<Labels> {
    let extend = |set: Labels| {
        (set.iter().last().map_or(0, |last| last + 1)..n).map(move |l| set | Labels::single(l))
    };
    (0..size).fold(vec![Labels::EMPTY], |sets, _| sets.into_iter().flat_map(extend).collect())
}

pub fn rank(rows: impl IntoIterator<Item = Labels>) -> usize {
    let mut rows: Vec<_> = rows.into_iter().collect();
    let mut rank = 0;
    while let Some(row) = rows.pop() {
        if let Some(pivot) = row.iter().next() {
            rows.iter_mut().filter(|other| other.contains(pivot)).for_each(|other| *other ^= row);
            rank += 1;
        }
    }
    rank
}

/// The product of two elements of GF(16), by long multiplication and division.
pub fn times(a: u8, b: u8) -> u8 {
    let product = (0..4).filter(|bit| b >> bit & 1 == 1).fold(0, |sum, bit| sum ^ a << bit);
    (0..3).rev().fold(product, |rest, by| rest.min(rest ^ 0b10011 << by))
}

/// The rank of a matrix over GF(16).
pub fn weighted_rank(mut rows: Vec<Vec<u8>>) -> usize {
    let mut rank = 0;
    while let Some(row) = rows.pop() {
        let Some(pivot) = row.iter().position(|&entry| entry != 0) else { continue };
        for other in rows.iter_mut().filter(|other| other[pivot] != 0) {
            let by = other[pivot];
            other
                .iter_mut()
                .zip(&row)
                .for_each(|(x, &y)| *x = times(*x, row[pivot]) ^ times(y, by));
        }
        rank += 1;
    }
    rank
}

/// The rank of some columns of the parity-check matrix.
fn rank_of(code: &Code, columns: Labels) -> usize {
    if code.is_binary() {
        return rank(code.checks().iter().map(|&check| check & columns));
    }
    let ones = |check: &Labels| (0..code.n()).map(|l| u8::from(check.contains(l))).collect();
    let rows = code.checks().iter().map(ones).chain(code.extra_checks(code.stored(Form::Full)));
    weighted_rank(rows.map(|row| columns.iter().map(|label| row[label]).collect()).collect())
}

/// Whether the lost columns of the parity-check matrix are independent.
pub fn recoverable(code: &Code, lost: Labels) -> bool {
    rank_of(code, lost) == lost.len()
}

/// Whether some sum of checks has `label` as its only lost member.
pub fn determined(code: &Code, lost: Labels, label: usize) -> bool {
    !lost.contains(label) || rank_of(code, lost) > rank_of(code, lost - Labels::single(label))
}

/// All that follows from `known` by checks with one unknown.
pub fn peel(code: &Code, mut known: Labels) -> Labels {
    while let Some(&check) = code.checks().iter().find(|&&check| (check - known).len() == 1) {
        known |= check;
    }
    known
}

/// Tries every set of the domains, which must be numbered from zero.
pub fn tolerance(code: &Code, domains: &[Option<u64>]) -> Option<usize> {
    let count = domains.iter().flatten().max().map_or(0, |last| *last as usize + 1);
    let fatal = |dead: Labels| {
        let gone = |&label: &usize| domains[label].is_none_or(|d| dead.contains(d as usize));
        !recoverable(code, (0..code.n()).filter(gone).collect())
    };
    (0..=count).find(|&size| subsets(count, size).into_iter().any(fatal))?.checked_sub(1)
}

/// The `n` chunks of a stripe with this data.
pub fn encode(code: &Code, data: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut parity = vec![vec![0xff; data[0].len()]; code.n() - code.k()];
    code.encode(
        &data.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(),
    );
    let labels = code.data().iter().chain(code.parity());
    let mut chunks: Vec<_> = labels.zip(data.iter().cloned().chain(parity)).collect();
    chunks.sort();
    chunks.into_iter().map(|(_, chunk)| chunk).collect()
}

/// A stripe of random data, zero chunks included.
pub fn stripe(code: &Code, form: Form, len: usize) -> Vec<Vec<u8>> {
    let mut rng = SmallRng::seed_from_u64(len as u64);
    let copy: Vec<u8> = (0..len).map(|_| rng.random()).collect();
    let chunk = |number: usize| match form {
        Form::Short(only) if only == number => copy.clone(),
        Form::Short(_) if !code.is_binary() && code.stored(form).contains(code.data()[number]) => {
            copy.clone()
        }
        Form::Short(_) => vec![0; len],
        Form::Full => (0..len).map(|_| rng.random()).collect(),
    };
    encode(code, &(0..code.k()).map(chunk).collect::<Vec<_>>())
}

pub fn sum(chunks: &[Vec<u8>], labels: Labels) -> Vec<u8> {
    (0..chunks[0].len()).map(|at| labels.iter().fold(0, |sum, l| sum ^ chunks[l][at])).collect()
}
