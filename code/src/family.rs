//! The five constructions. Each supplies its labels, its checks, which labels are data, and its
//! symmetries; the rest of the crate works from those and never asks which family it has.
//!
//! Behind each label is a *point*, a short list of numbers, and labels are in the lexical order
//! of their points. That order and the choice of data labels are part of the stored format.

use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::{Labels, orthogonal};

/// A construction with its parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Family {
    /// Wang and Zhang's code. A point is a t-subset of `0..r+t`, and the points that contain one
    /// (t-1)-subset are a check.
    Subsets { r: usize, t: usize },
    /// The direct product of t single-parity codes. A point is a cell of a t-dimensional cube of
    /// side r+1, and each line parallel to an axis is a check.
    Product { r: usize, t: usize },
    /// The simplex code. A point is a non-zero vector of m bits, and three that sum to zero are a
    /// check. Label `l` is the binary form of `l + 1`.
    Simplex { m: usize },
    /// Goparaju and Calderbank's code of 2^m - 1 chunks. Its checks are the tensor product of an
    /// identity matrix with those of `simplex:3`, so it is blocks of seven chunks, each of which is
    /// that code. A point is a block, and then a point of the simplex.
    Tensor { m: usize },
    /// Tamo and Barg's code with k data chunks: [`Family::GRID`] and [`orthogonal`]'s extra checks.
    Orthogonal { k: usize },
}

/// The m of the simplex in a tensor code. Seven divides 2^m - 1 when this divides m.
pub(crate) const TENSOR_BITS: usize = 3;

/// The chunks in one block of a tensor code.
const BLOCK: usize = (1 << TENSOR_BITS) - 1;

pub(crate) type Point = Vec<u8>;

/// A primitive polynomial over GF(2) of each degree from 2 to 8.
const PRIMITIVE: [usize; 7] = [0x7, 0xb, 0x13, 0x25, 0x43, 0x83, 0x11d];

impl Family {
    pub const GRID: Self = Self::Product { r: orthogonal::SIDE - 1, t: 2 };
    const BLOCK: Self = Self::Simplex { m: TENSOR_BITS };

    /// The point of each label. The code must be small enough to store with.
    pub fn points(self) -> Vec<Point> {
        match self {
            Self::Subsets { r, t } => {
                let first = (0..t).map(|element| element as u8).collect();
                std::iter::successors(Some(first), |subset| next_subset(subset, r)).collect()
            }
            Self::Product { r, t } => {
                (0..(r + 1).pow(t as u32)).map(|cell| digits(cell, r + 1, t)).collect()
            }
            Self::Simplex { m } => (1..1 << m).map(|vector| digits(vector, 2, m)).collect(),
            Self::Tensor { m } => {
                let block = Self::BLOCK.points();
                let point =
                    |label: usize| [&[(label / BLOCK) as u8], &block[label % BLOCK][..]].concat();
                (0..(1 << m) - 1).map(point).collect()
            }
            Self::Orthogonal { .. } => Self::GRID.points(),
        }
    }

    /// Every local check: the rows of the parity-check matrix, dependent ones included.
    pub fn checks(self, points: &[Point]) -> Vec<Labels> {
        match self {
            Self::Subsets { .. } => sharing(points, |_, rest| rest),
            Self::Product { .. } => sharing(points, |axis, rest| (axis, rest)),
            Self::Simplex { m } => (1..1usize << m)
                .flat_map(|a| (a + 1..1 << m).map(move |b| [a, b, a ^ b]))
                .filter(|[_, b, sum]| b < sum)
                .map(|vectors| vectors.into_iter().map(|vector| vector - 1).collect())
                .collect(),
            Self::Tensor { .. } => {
                let block = Self::BLOCK.checks(&Self::BLOCK.points());
                let moved = |by: usize| {
                    block.iter().map(move |check| check.iter().map(|label| label + by).collect())
                };
                (0..points.len()).step_by(BLOCK).flat_map(moved).collect()
            }
            Self::Orthogonal { .. } => Self::GRID.checks(points),
        }
    }

    /// The checks beyond the local ones, each with a factor for every label.
    pub fn extra_checks(self) -> Vec<Vec<u8>> {
        match self {
            Self::Orthogonal { k } => orthogonal::extra_checks(k),
            _ => Vec::new(),
        }
    }

    /// Whether the local checks leave the point free. It is then data, unless an extra check takes it.
    pub fn is_free(self, point: &[u8]) -> bool {
        match self {
            Self::Subsets { .. } | Self::Product { .. } | Self::Orthogonal { .. } => {
                !point.contains(&0)
            }
            Self::Simplex { .. } => point.iter().sum::<u8>() == 1,
            Self::Tensor { .. } => Self::BLOCK.is_free(&point[1..]),
        }
    }

    /// The point as people read it, counting from 1 as the paper does.
    pub fn name(self, point: &[u8]) -> String {
        let join = |base: usize, separator| {
            let numbers: Vec<_> = point.iter().map(|&x| (base + x as usize).to_string()).collect();
            numbers.join(separator)
        };
        match self {
            Self::Subsets { .. } => format!("{{{}}}", join(1, ",")),
            Self::Product { .. } | Self::Orthogonal { .. } => format!("({})", join(1, ",")),
            Self::Simplex { .. } => join(0, ""),
            Self::Tensor { .. } => format!("({},{})", point[0] + 1, Self::BLOCK.name(&point[1..])),
        }
    }

    /// The `turn`-th of a sequence of permutations of the labels that map the code onto itself,
    /// and local checks to local checks.
    ///
    /// Turn 0 is the identity. The sequence runs in rounds, of r+t turns for subsets and n for the
    /// others, and within a round every label is the image of a data label equally often.
    pub fn automorphism(self, points: &[Point], turn: usize) -> Vec<usize> {
        let relabel = |image: &dyn Fn(&Point) -> Point| {
            let label_of = |image: Point| points.partition_point(|point| *point < image);
            points.iter().map(image).map(label_of).collect()
        };
        match self {
            Self::Subsets { r, t } => {
                // Cyclic shifts alone would even out the roles. Shuffling between rounds also
                // takes each single label everywhere, which short stripes need.
                let m = r + t;
                let mut elements: Vec<u8> = (0..m).map(|element| element as u8).collect();
                if turn >= m {
                    elements.shuffle(&mut SmallRng::seed_from_u64((turn / m) as u64));
                }
                elements.rotate_left(turn % m);
                relabel(&|subset| {
                    let mut image: Point = subset.iter().map(|&x| elements[x as usize]).collect();
                    image.sort_unstable();
                    image
                })
            }
            Self::Product { r, t } => {
                // Every translation of the cube, ordered so that each turn moves along all axes.
                let mut shift: Vec<usize> =
                    digits(turn, r + 1, t).into_iter().map(usize::from).collect();
                shift[..t - 1].iter_mut().for_each(|by| *by += turn % (r + 1));
                relabel(&|cell| {
                    let moved = cell.iter().zip(&shift).map(|(&x, by)| (x as usize + by) % (r + 1));
                    moved.map(|x| x as u8).collect()
                })
            }
            Self::Simplex { m } => {
                // In GF(2^m) the data labels are x^0..x^(m-1), so multiplying by x^m moves them
                // on to the next m powers.
                let times_x = |v: usize| (v << 1) ^ ((v >> (m - 1)) * PRIMITIVE[m - 2]);
                let power = turn % points.len() * m % points.len();
                (1..1 << m).map(|v| (0..power).fold(v, |v, _| times_x(v)) - 1).collect()
            }
            Self::Tensor { .. } => {
                let (n, within) = (points.len(), Self::BLOCK.automorphism(&points[..BLOCK], turn));
                let by = turn % n / BLOCK * BLOCK;
                (0..n).map(|l| (l - l % BLOCK + by) % n + within[l % BLOCK]).collect()
            }
            Self::Orthogonal { .. } => orthogonal::automorphism(turn),
        }
    }

    /// A colouring of the labels in which no check repeats a colour, if the family has one with
    /// few colours: the sum of a point, modulo the number of values its entries take.
    pub fn colouring(self, points: &[Point]) -> Option<Vec<usize>> {
        let colours = match self {
            Self::Subsets { r, t } => r + t,
            Self::Product { r, .. } => r + 1,
            Self::Orthogonal { .. } => orthogonal::SIDE,
            Self::Simplex { .. } | Self::Tensor { .. } => return None,
        };
        let sum = |point: &Point| point.iter().map(|&x| x as usize).sum::<usize>();
        Some(points.iter().map(|point| sum(point) % colours).collect())
    }
}

/// The lexical successor of a t-subset of `0..r+t`.
fn next_subset(subset: &Point, r: usize) -> Option<Point> {
    let grow = (0..subset.len()).rfind(|&i| (subset[i] as usize) < r + i)?;
    let raised = (subset[grow] + 1..=u8::MAX).take(subset.len() - grow);
    Some(subset[..grow].iter().copied().chain(raised).collect())
}

/// The last `count` digits of `value`, most significant first.
fn digits(value: usize, base: usize, count: usize) -> Point {
    (0..count as u32).rev().map(|place| (value / base.pow(place) % base) as u8).collect()
}

/// Strikes each entry out of each point in turn, and gathers the labels that leave the same key.
fn sharing<K: Ord>(points: &[Point], key: impl Fn(usize, Point) -> K) -> Vec<Labels> {
    let mut checks = BTreeMap::<K, Labels>::new();
    for (label, point) in points.iter().enumerate() {
        for position in 0..point.len() {
            let mut rest = point.clone();
            rest.remove(position);
            checks.entry(key(position, rest)).or_default().insert(label);
        }
    }
    checks.into_values().collect()
}
