//! Gaussian elimination over GF(2), one vector at a time.
//!
//! A new vector is reduced by the rows before it and those are never touched again, so a search
//! can take back its last insertions at no cost.
//!
//! GF(16) needs no elimination of its own. The multiples of a vector over it are the XORs of four:
//! the vector times 1, x, x² and x³. So a label brings those four rows, with four bits to an entry.

use crate::Labels;
use crate::field::{BITS, multiply};

/// A vector for each label, over GF(2) or GF(16).
pub(crate) struct Vectors {
    /// The bits in an entry, which is also the number of rows to a label.
    bits: usize,
    rows: Vec<Labels>,
}

impl Vectors {
    pub fn binary(rows: Vec<Labels>) -> Self {
        Self { bits: 1, rows }
    }

    /// At most 64 vectors over GF(16), of at most 64 entries.
    pub fn weighted(vectors: impl Iterator<Item = Vec<u8>>) -> Self {
        let mut rows = Vec::new();
        for vector in vectors {
            for shift in 0..BITS {
                let entries = vector.iter().map(|&entry| multiply(entry, 1 << shift));
                let bits = entries.flat_map(|entry| (0..BITS).map(move |bit| entry >> bit & 1));
                rows.push((0..).zip(bits).filter(|&(_, bit)| bit == 1).map(|(at, _)| at).collect());
            }
        }
        Self { bits: BITS, rows }
    }

    pub fn is_binary(&self) -> bool {
        self.bits == 1
    }

    /// The labels that some rows belong to.
    fn labels(&self, rows: Labels) -> Labels {
        if self.is_binary() { rows } else { rows.iter().map(|row| row / BITS).collect() }
    }
}

/// The span of some labels' vectors, for questions of rank.
pub(crate) struct Span<'a> {
    vectors: &'a Vectors,
    /// `rows[p]` is the row whose first position is `p`, for each `p` in `pivots`.
    rows: Vec<Labels>,
    /// The rows in use. Setting it to an earlier value takes back the insertions since then.
    pub pivots: Labels,
    /// Set operations spent so far.
    pub work: usize,
}

impl<'a> Span<'a> {
    /// The span of nothing. The vectors must have no more entries than there are labels.
    pub fn new(vectors: &'a Vectors) -> Self {
        let rows = vec![Labels::EMPTY; vectors.rows.len()];
        Self { vectors, rows, pivots: Labels::EMPTY, work: 0 }
    }

    /// Adds a label, and says whether it was independent of the others.
    pub fn insert(&mut self, label: usize) -> bool {
        let Vectors { bits, rows } = self.vectors;
        rows[label * bits..][..*bits].iter().all(|&row| self.insert_row(row))
    }

    fn insert_row(&mut self, mut vector: Labels) -> bool {
        // The codes' vectors are sparse, so going by pivot skips most rows.
        while let Some(pivot) = vector.first() {
            self.work += 1;
            if !self.pivots.contains(pivot) {
                self.pivots.insert(pivot);
                self.rows[pivot] = vector;
                return true;
            }
            vector ^= self.rows[pivot];
        }
        false
    }
}

/// The span of some labels' vectors, which also remembers how each row was made.
pub(crate) struct Basis<'a> {
    vectors: &'a Vectors,
    rows: Vec<Row>,
}

struct Row {
    pivot: usize,
    vector: Labels,
    /// The rows of `vectors` that XOR to it.
    made_of: Labels,
}

impl<'a> Basis<'a> {
    /// Takes from `labels`, in order, each whose vector is independent of those taken before.
    pub fn of(vectors: &'a Vectors, labels: impl IntoIterator<Item = usize>) -> Self {
        let mut basis = Self { vectors, rows: Vec::with_capacity(vectors.rows.len()) };
        for label in labels {
            basis.insert(label);
        }
        basis
    }

    /// Adds a label, unless it depends on those taken: then returns the ones that it is a sum of.
    pub fn insert(&mut self, label: usize) -> Option<Labels> {
        let bits = self.vectors.bits;
        // If a label's first row is independent, so are its others.
        for row in label * bits..(label + 1) * bits {
            let (vector, mut made_of) = self.reduce(row);
            let Some(pivot) = vector.first() else { return Some(self.vectors.labels(made_of)) };
            made_of.insert(row);
            self.rows.push(Row { pivot, vector, made_of });
        }
        None
    }

    /// The labels taken whose vectors have that of `label` as a sum, if any do.
    pub fn express(&self, label: usize) -> Option<Labels> {
        let (rest, made_of) = self.reduce(label * self.vectors.bits);
        rest.is_empty().then(|| self.vectors.labels(made_of))
    }

    /// The factor of every label in that sum.
    pub fn factors(&self, label: usize) -> Option<Vec<u8>> {
        let Vectors { bits, rows } = self.vectors;
        let (rest, made_of) = self.reduce(label * bits);
        let mut factors = vec![0; rows.len() / bits];
        made_of.iter().for_each(|row| factors[row / bits] |= 1 << (row % bits));
        rest.is_empty().then_some(factors)
    }

    fn reduce(&self, row: usize) -> (Labels, Labels) {
        let (mut vector, mut made_of) = (self.vectors.rows[row], Labels::EMPTY);
        for row in &self.rows {
            if vector.contains(row.pivot) {
                vector ^= row.vector;
                made_of ^= row.made_of;
            }
        }
        (vector, made_of)
    }
}
