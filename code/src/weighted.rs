//! Codes with *extra checks*, in which each chunk is multiplied by a *factor* from GF(16).
//!
//! The local checks of such a code are still XORs, and so are its groups and its peeling. Factors
//! come in only for the few parity chunks that the extra checks define, and in elimination.

use crate::field::multiply;
use crate::span::{Basis, Vectors};
use crate::{Code, Form, Labels, Step};

/// What follows from all the checks of a code that has extra ones.
pub(crate) struct Solution {
    /// The labels that the local checks leave free, and the extra ones make parity.
    pub weighted: Vec<usize>,
    /// For each label, the factor of each data chunk in it.
    pub recipes: Vec<Vec<u8>>,
    pub syndromes: Vectors,
}

/// Solves the checks for as many labels as they determine: all but the `free` ones, and then the
/// first of those that will do.
pub(crate) fn solve(checks: &[Labels], extra: &[Vec<u8>], free: &[usize], n: usize) -> Solution {
    let column = |label: usize| {
        let local = checks.iter().map(|check| u8::from(check.contains(label)));
        local.chain(extra.iter().map(|check| check[label])).collect()
    };
    let syndromes = Vectors::weighted((0..n).map(column));
    let mut parity = Basis::of(&syndromes, (0..n).filter(|label| !free.contains(label)));
    let (weighted, data): (Vec<_>, Vec<_>) =
        free.iter().partition(|&&label| parity.insert(label).is_none());
    let mut recipes = vec![vec![0; data.len()]; n];
    for (number, &label) in data.iter().enumerate() {
        let word = parity.factors(label).expect("a data label depends on the parity labels");
        recipes.iter_mut().zip(word).for_each(|(recipe, factor)| recipe[number] = factor);
        recipes[label][number] = 1;
    }
    Solution { weighted, recipes, syndromes }
}

impl Solution {
    /// For each data label, the labels of its short stripe.
    ///
    /// A stripe with one data chunk would have multiples of it in most parity chunks. So this takes
    /// the lightest codeword through the label that is only zeros and ones, and has at most two ones
    /// in any local check. Its chunks are copies, each with a copy in every group, and being a
    /// codeword it is as safe in any layout as a full stripe.
    pub fn short_stripes(&self, checks: &[Labels], data: &[usize]) -> Vec<Labels> {
        let word = |ones: usize| {
            let mut word = Labels::EMPTY;
            for (label, recipe) in self.recipes.iter().enumerate() {
                let term = |(number, &factor)| multiply(factor, (ones >> number & 1) as u8);
                match recipe.iter().enumerate().map(term).fold(0, |sum, term| sum ^ term) {
                    0 => {}
                    1 => word.insert(label),
                    _ => return None,
                }
            }
            checks.iter().all(|&check| (check & word).len() <= 2).then_some(word)
        };
        let words: Vec<_> = (1..1 << data.len()).filter_map(word).collect();
        // Of the lightest, each takes the one whose labels have been taken least.
        let mut taken = vec![0; self.recipes.len()];
        let choose = |&label: &usize| {
            let wear = |word: Labels| word.iter().map(|label| taken[label]).sum::<usize>();
            let through = words.iter().copied().filter(|word| word.contains(label));
            let word = through.min_by_key(|&word| (word.len(), wear(word), word));
            let word = word.expect("a family with extra checks has such a word through each label");
            word.iter().for_each(|label| taken[label] += 1);
            word
        };
        data.iter().map(choose).collect()
    }
}

impl Code {
    /// Whether XOR is all that the code needs: it has no [extra checks](Code::extra_checks).
    pub fn is_binary(&self) -> bool {
        self.recipes.is_binary()
    }

    /// The factors to give [`weighted_sum`](crate::weighted_sum) for a step of a plan, one for each
    /// source in ascending order. `None` if the step is a plain XOR, as it always is in a binary
    /// code, in a short stripe, and when it is local.
    ///
    /// # Panics
    /// If the step's sources do not determine its target, as those of a plan's steps do.
    pub fn factors(&self, form: Form, step: &Step) -> Option<Vec<u8>> {
        if self.is_binary() || form != Form::Full || step.local {
            return None;
        }
        let all = Basis::of(&self.recipes, step.sources).factors(step.target);
        let all = all.expect("a step's sources determine its target");
        let factors: Vec<_> = step.sources.iter().map(|label| all[label]).collect();
        factors.iter().any(|&factor| factor != 1).then_some(factors)
    }

    /// The checks on the chunks `among` these labels that do not follow from the
    /// [local ones](Code::checks) among them. Each has a factor for every label, and the
    /// [`weighted_sum`](crate::weighted_sum) of the chunks is zero. A binary code gives none.
    pub fn extra_checks(&self, among: Labels) -> Vec<Vec<u8>> {
        if self.is_binary() {
            return Vec::new();
        }
        let ones = |check: &Labels| (0..self.n()).map(|l| u8::from(check.contains(l))).collect();
        let local = self.checks().iter().filter(|check| check.is_subset(among));
        let mut checks: Vec<Vec<u8>> = local.map(ones).collect();
        let locals = checks.len();

        let labels = self.data().iter().chain(self.parity()).filter(|&&l| among.contains(l));
        let basis = Basis::of(&self.recipes, labels.clone().copied());
        for &label in labels {
            // For a label of the basis this is all zeros, which the rank leaves out below.
            let mut check = basis.factors(label).expect("the basis spans its own labels");
            check[label] ^= 1;
            checks.push(check);
        }
        let vectors = Vectors::weighted(checks.iter().cloned());
        let mut known = Basis::of(&vectors, 0..locals);
        let is_new = |&(index, _): &(usize, Vec<u8>)| known.insert(index).is_none();
        checks.into_iter().enumerate().skip(locals).filter(is_new).map(|(_, check)| check).collect()
    }
}
