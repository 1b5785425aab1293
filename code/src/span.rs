//! Gaussian elimination over GF(2), one vector at a time.
//!
//! A new vector is reduced by the rows before it and those are never touched again, so a search
//! can take back its last insertions at no cost.

use crate::Labels;

/// The span of some vectors, for questions of rank.
pub(crate) struct Span {
    /// `rows[p]` is the row whose first position is `p`, for each `p` in `pivots`.
    rows: Vec<Labels>,
    /// The rows in use. Setting it to an earlier value takes back the insertions since then.
    pub pivots: Labels,
    /// Set operations spent so far.
    pub work: usize,
}

impl Span {
    /// The span of nothing, for vectors of `n` positions.
    pub fn new(n: usize) -> Self {
        Self { rows: vec![Labels::EMPTY; n], pivots: Labels::EMPTY, work: 0 }
    }

    /// Adds a vector, and says whether it was independent of the others.
    pub fn insert(&mut self, mut vector: Labels) -> bool {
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
    vectors: &'a [Labels],
    rows: Vec<Row>,
}

struct Row {
    pivot: usize,
    vector: Labels,
    made_of: Labels,
}

impl<'a> Basis<'a> {
    /// Takes from `labels`, in order, each whose vector is independent of those taken before.
    pub fn of(vectors: &'a [Labels], labels: impl IntoIterator<Item = usize>) -> Self {
        let mut basis = Self { vectors, rows: Vec::with_capacity(vectors.len()) };
        for label in labels {
            basis.insert(label);
        }
        basis
    }

    /// Adds a label, unless it depends on those taken: then returns the ones that sum to it.
    pub fn insert(&mut self, label: usize) -> Option<Labels> {
        let (vector, mut made_of) = self.reduce(label);
        let Some(pivot) = vector.first() else { return Some(made_of) };
        made_of.insert(label);
        self.rows.push(Row { pivot, vector, made_of });
        None
    }

    /// The labels taken whose vectors sum to that of `label`, if any do.
    pub fn express(&self, label: usize) -> Option<Labels> {
        let (rest, made_of) = self.reduce(label);
        rest.is_empty().then_some(made_of)
    }

    fn reduce(&self, label: usize) -> (Labels, Labels) {
        let (mut vector, mut made_of) = (self.vectors[label], Labels::EMPTY);
        for row in &self.rows {
            if vector.contains(row.pivot) {
                vector ^= row.vector;
                made_of ^= row.made_of;
            }
        }
        (vector, made_of)
    }
}
