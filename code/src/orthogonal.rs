//! Tamo and Barg's code from two orthogonal partitions of GF(16).
//!
//! Each chunk stands at an element of the field. The cosets of one additive subgroup are the rows of a
//! grid of four by four, and those of another are its columns. A codeword is the values of a
//! polynomial of degree below some m, such that every row and every column XORs to zero.
//!
//! The degree is below m exactly when the chunks, each times its element to the power j, sum to zero
//! for every j below 16 - m. The rows and columns already imply some of those sums. Each of the
//! others is an extra check, which costs one data chunk. The distance is that of Reed-Solomon, 17 - m.

use std::ops::RangeInclusive;

use crate::field::power;
use crate::span::{Basis, Vectors};

/// The chunks in a row or a column.
pub(crate) const SIDE: usize = 4;

pub(crate) const CHUNKS: usize = SIDE * SIDE;

/// The data chunks that the rows and columns alone leave.
const MOST_DATA: usize = (SIDE - 1) * (SIDE - 1);

/// The values of k: up to three extra checks.
pub(crate) const SIZES: RangeInclusive<usize> = 6..=MOST_DATA;

/// The two subgroups, each in an order in which the XOR of two places is the place of the sum. They
/// are part of the stored format. No other pair leaves `orthogonal:8` fewer fatal losses of six
/// chunks and also has short stripes of only six copies.
const FIRST_ROW: [u8; SIDE] = [0, 1, 6, 7];
const FIRST_COLUMN: [u8; SIDE] = [0, 2, 8, 10];

/// The element that a label stands at. Labels go row by row.
fn element(label: usize) -> u8 {
    FIRST_COLUMN[label / SIDE] ^ FIRST_ROW[label % SIDE]
}

fn power_sum(exponent: usize) -> Vec<u8> {
    (0..CHUNKS).map(|label| power(element(label), exponent)).collect()
}

/// The exponents whose sums do not follow from the rows, the columns and the sums before them.
fn exponents() -> Vec<usize> {
    let line = |index: usize| {
        let has = |label: usize| label / SIDE == index || label % SIDE + SIDE == index;
        (0..CHUNKS).map(|label| u8::from(has(label))).collect()
    };
    let lines = 2 * SIDE;
    let checks = Vectors::weighted((0..lines).map(line).chain((0..CHUNKS).map(power_sum)));
    let mut basis = Basis::of(&checks, 0..lines);
    (0..CHUNKS).filter(|exponent| basis.insert(lines + exponent).is_none()).collect()
}

/// The checks that leave `k` data chunks, each with a factor for every label.
pub(crate) fn extra_checks(k: usize) -> Vec<Vec<u8>> {
    exponents().into_iter().take(MOST_DATA - k).map(power_sum).collect()
}

/// One more than the number of sums, from the power zero on, that every codeword satisfies.
pub(crate) fn distance(k: usize) -> usize {
    exponents()[MOST_DATA - k] + 1
}

/// Adds one element to all, which keeps a polynomial's degree, and takes cosets to cosets. Adding
/// two elements is the XOR of their labels.
pub(crate) fn automorphism(turn: usize) -> Vec<usize> {
    // Each turn moves along both axes.
    let shift = (turn % CHUNKS) ^ (turn % SIDE * SIDE);
    (0..CHUNKS).map(|label| label ^ shift).collect()
}
