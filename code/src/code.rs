//! A code, built from its list of checks.
//!
//! Solving the checks for the parity labels gives each label two vectors. Its *recipe* is the data
//! labels that XOR to it: a chunk can be computed from others exactly when its recipe is a sum of
//! theirs. Its *syndrome* is the parity labels whose equation it is part of: a loss is recoverable
//! exactly when the lost labels' syndromes are independent. A dependent set is the support of a
//! *codeword*, a way to change those chunks together that no check would notice.
//!
//! In a code with extra checks the vectors have factors, and [`weighted`] finds them.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{PoisonError, RwLock};

use crate::family::Point;
use crate::kernel::{Encoder, Equation};
use crate::layout::Memo;
use crate::span::{Span, Vectors};
use crate::{Labels, MAX_CHUNKS, Spec, SpecError, weighted};

/// Which chunks of a stripe exist.
///
/// Methods that take a form panic on `Short(i)` unless `i` is below [`Code::k`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Form {
    /// All `n` chunks.
    Full,
    /// The stripe in which only this data chunk (numbered `0..k`) is not zero. Zero chunks are not
    /// stored, read or lost, and each of the `d` stored chunks equals the data.
    ///
    /// In a code that is not [binary](Code::is_binary) it is another stripe of copies and zeros, with
    /// this data chunk among its copies. There are `d` of them, or `d + 1` if `d` is odd.
    Short(usize),
}

/// A code with locality `r` and availability `t` for every chunk.
pub struct Code {
    spec: Spec,
    d: usize,
    data: Vec<usize>,
    parity: Vec<usize>,
    checks: Vec<Labels>,
    /// For each label, the indices of its checks, ascending.
    checks_of: Vec<Vec<usize>>,
    encoder: Encoder,
    pub(crate) points: Vec<Point>,
    pub(crate) all: Labels,
    pub(crate) recipes: Vectors,
    pub(crate) syndromes: Vectors,
    /// For each data chunk, the codeword that its short stripe stores.
    pub(crate) short_stripes: Vec<Labels>,
    pub(crate) memo: Memo,
}

impl Code {
    /// Builds a code, unless it has more than [`MAX_CHUNKS`] chunks.
    pub fn new(spec: Spec) -> Result<Self, SpecError> {
        let params = spec.params()?;
        if params.n > MAX_CHUNKS as u128 {
            return Err(SpecError::TooLarge { spec, n: params.n });
        }
        let points = spec.0.points();
        let checks = spec.0.checks(&points);
        let n = points.len();
        let free: Vec<_> = (0..n).filter(|&label| spec.0.is_free(&points[label])).collect();

        let mut checks_of = vec![Vec::new(); n];
        for (index, check) in checks.iter().enumerate() {
            check.iter().for_each(|label| checks_of[label].push(index));
        }
        let (sums, extra) = (solve(&checks, &free, n), spec.0.extra_checks());
        let solution = (!extra.is_empty()).then(|| weighted::solve(&checks, &extra, &free, n));
        let weighted = solution.as_ref().map_or(&[][..], |solution| &solution.weighted);
        let (data, parity): (Vec<_>, Vec<_>) =
            (0..n).partition(|label| free.contains(label) && !weighted.contains(label));
        let equation = |&label: &usize| match &solution {
            Some(solution) if weighted.contains(&label) => {
                Equation::weighted(&solution.recipes[label])
            }
            _ => {
                let terms = data.iter().chain(weighted).enumerate();
                let terms = terms.filter(|&(_, &term)| sums[label].contains(term));
                Equation::Xor(terms.map(|(number, _)| number).collect())
            }
        };
        let encoder = Encoder::new(parity.iter().map(equation));

        let (short_stripes, recipes, syndromes) = match solution {
            Some(solution) => (
                solution.short_stripes(&checks, &data),
                Vectors::weighted(solution.recipes.into_iter()),
                solution.syndromes,
            ),
            None => {
                let word = |&label| (0..n).filter(|&other| sums[other].contains(label)).collect();
                let words: Vec<Labels> = data.iter().map(word).collect();
                let mut syndromes: Vec<_> = (0..n).map(Labels::single).collect();
                data.iter().zip(&words).for_each(|(&label, &word)| syndromes[label] ^= word);
                (words, Vectors::binary(sums), Vectors::binary(syndromes))
            }
        };
        Ok(Self {
            spec,
            d: params.d as usize,
            encoder,
            data,
            parity,
            checks,
            checks_of,
            points,
            all: (0..n).collect(),
            recipes,
            syndromes,
            short_stripes,
            memo: Memo::default(),
        })
    }

    /// Like [`Code::new`], but builds each code once and keeps it for the life of the process.
    pub fn shared(spec: Spec) -> Result<&'static Self, SpecError> {
        static CODES: RwLock<BTreeMap<Spec, &'static Code>> = RwLock::new(BTreeMap::new());
        if let Some(code) = CODES.read().unwrap_or_else(PoisonError::into_inner).get(&spec) {
            return Ok(code);
        }
        // Built outside the lock, so that users of other codes never wait for it.
        let code = Self::new(spec)?;
        let mut codes = CODES.write().unwrap_or_else(PoisonError::into_inner);
        Ok(codes.entry(spec).or_insert_with(|| Box::leak(Box::new(code))))
    }

    /// The shared code with this [`id`](Code::id).
    pub fn from_id(id: u32) -> Result<&'static Self, SpecError> {
        Spec::from_id(id).and_then(|spec| Self::shared(spec).ok()).ok_or(SpecError::UnknownId(id))
    }

    /// The identity to store beside chunks. It is never zero and never changes.
    pub fn id(&self) -> u32 {
        self.spec.id()
    }

    /// The code's name.
    pub fn spec(&self) -> Spec {
        self.spec
    }

    /// Chunks in a stripe.
    pub fn n(&self) -> usize {
        self.points.len()
    }

    /// Data chunks in a stripe.
    pub fn k(&self) -> usize {
        self.data.len()
    }

    /// Minimum distance: any `d - 1` lost chunks can be rebuilt.
    pub fn d(&self) -> usize {
        self.d
    }

    /// Locality: the chunks in one group.
    pub fn r(&self) -> usize {
        self.checks[0].len() - 1
    }

    /// Availability: the disjoint groups of each chunk.
    pub fn t(&self) -> usize {
        self.checks_of[0].len()
    }

    /// A label as people read it: a subset `{2,4}`, a grid's cell `(2,3)`, a simplex's `011`,
    /// or that with its block in a tensor code, `(2,011)`.
    pub fn name(&self, label: usize) -> String {
        self.spec.0.name(&self.points[label])
    }

    /// The labels of the `k` data chunks, ascending.
    pub fn data(&self) -> &[usize] {
        &self.data
    }

    /// The labels of the `n - k` parity chunks, ascending.
    pub fn parity(&self) -> &[usize] {
        &self.parity
    }

    /// Every local check: `r + 1` labels whose chunks XOR to zero.
    pub fn checks(&self) -> &[Labels] {
        &self.checks
    }

    /// The labels that a stripe of this form stores.
    pub fn stored(&self, form: Form) -> Labels {
        match form {
            Form::Full => self.all,
            Form::Short(number) => self.short_stripes[number],
        }
    }

    /// Overwrites `parity` with the parity chunks of `data`, both in the order of their labels.
    ///
    /// # Panics
    /// Unless there are `k` inputs and `n - k` outputs, all of one length.
    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        assert_eq!(data.len(), self.k(), "wrong number of data chunks");
        assert_eq!(parity.len(), self.parity.len(), "wrong number of parity chunks");
        self.encoder.run(parity, data);
    }

    /// The label's `t` disjoint groups, less the form's zero chunks. Each XORs to the label.
    pub fn groups(&self, form: Form, label: usize) -> Vec<Labels> {
        let stored = self.stored(form);
        self.groups_of(label).map(|group| group & stored).collect()
    }

    pub(crate) fn groups_of(&self, label: usize) -> impl Iterator<Item = Labels> {
        let own = Labels::single(label);
        self.checks_of[label].iter().map(move |&index| self.checks[index] - own)
    }

    /// Whether all the data can be had without the `lost` chunks.
    pub fn recoverable(&self, form: Form, lost: Labels) -> bool {
        if let Form::Short(_) = form {
            return !self.stored(form).is_subset(lost);
        }
        let (lost, mut span) = (lost & self.all, Span::new(&self.syndromes));
        lost.len() < self.d || lost.iter().all(|label| span.insert(label))
    }
}

/// The `free` labels that XOR to each label, found by using checks with one unknown label until none
/// is left.
fn solve(checks: &[Labels], free: &[usize], n: usize) -> Vec<Labels> {
    let mut recipes = vec![Labels::EMPTY; n];
    free.iter().for_each(|&label| recipes[label].insert(label));
    let mut known: Labels = free.iter().copied().collect();
    while known.len() < n {
        let before = known;
        for &check in checks {
            let mut unknown = (check - known).iter();
            if let (Some(label), None) = (unknown.next(), unknown.next()) {
                recipes[label] = check.iter().fold(Labels::EMPTY, |sum, l| sum ^ recipes[l]);
                known.insert(label);
            }
        }
        assert_ne!(known, before, "a family's checks must give its parity from its data");
    }
    recipes
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.spec)
    }
}
