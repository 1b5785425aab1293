//! Sets of labels, which double as vectors over GF(2): `^` adds two of them.

use std::fmt;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, BitXor, BitXorAssign, Sub, SubAssign};

use crate::MAX_CHUNKS;

const WORDS: usize = MAX_CHUNKS / 64;

/// A set of labels below [`MAX_CHUNKS`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Labels([u64; WORDS]);

impl Labels {
    /// The set of no labels.
    pub const EMPTY: Self = Self([0; WORDS]);

    /// The set of one label.
    ///
    /// # Panics
    /// If `label` is not below [`MAX_CHUNKS`].
    #[inline]
    pub fn single(label: usize) -> Self {
        let mut set = Self::EMPTY;
        set.insert(label);
        set
    }

    /// Adds a label.
    ///
    /// # Panics
    /// If `label` is not below [`MAX_CHUNKS`].
    #[inline]
    pub fn insert(&mut self, label: usize) {
        self.0[label / 64] |= 1 << (label % 64);
    }

    /// Takes a label out, if it is there.
    #[inline]
    pub fn remove(&mut self, label: usize) {
        if let Some(word) = self.0.get_mut(label / 64) {
            *word &= !(1 << (label % 64));
        }
    }

    /// Whether the label is in the set.
    #[inline]
    pub fn contains(self, label: usize) -> bool {
        self.0.get(label / 64).is_some_and(|word| word >> (label % 64) & 1 == 1)
    }

    /// The number of labels.
    #[inline]
    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether there are no labels.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    /// Whether `other` has every label of this set.
    #[inline]
    pub fn is_subset(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    /// The labels in ascending order.
    #[inline]
    pub fn iter(self) -> LabelsIter {
        LabelsIter { set: self, word: 0, bits: self.0[0] }
    }

    #[inline]
    pub(crate) fn first(self) -> Option<usize> {
        let (index, word) = self.0.into_iter().enumerate().find(|&(_, word)| word != 0)?;
        Some(index * 64 + word.trailing_zeros() as usize)
    }

    #[inline]
    pub(crate) fn meets(self, other: Self) -> bool {
        !(self & other).is_empty()
    }
}

/// The labels of a [`Labels`], in ascending order.
#[derive(Clone, Debug)]
pub struct LabelsIter {
    set: Labels,
    word: usize,
    /// What is left of `set.0[word]`.
    bits: u64,
}

impl Iterator for LabelsIter {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        while self.bits == 0 {
            self.bits = *self.set.0.get(self.word + 1)?;
            self.word += 1;
        }
        let bit = self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        Some(self.word * 64 + bit)
    }
}

impl IntoIterator for Labels {
    type Item = usize;
    type IntoIter = LabelsIter;

    #[inline]
    fn into_iter(self) -> LabelsIter {
        self.iter()
    }
}

impl FromIterator<usize> for Labels {
    fn from_iter<I: IntoIterator<Item = usize>>(labels: I) -> Self {
        let mut set = Self::EMPTY;
        labels.into_iter().for_each(|label| set.insert(label));
        set
    }
}

impl fmt::Debug for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

macro_rules! operator {
    ($Op:ident::$op:ident, $Assign:ident::$assign:ident, $on_words:expr) => {
        impl $Op for Labels {
            type Output = Self;

            #[inline]
            fn $op(self, other: Self) -> Self {
                let on_words: fn(u64, u64) -> u64 = $on_words;
                Self(std::array::from_fn(|i| on_words(self.0[i], other.0[i])))
            }
        }

        impl $Assign for Labels {
            #[inline]
            fn $assign(&mut self, other: Self) {
                *self = $Op::$op(*self, other);
            }
        }
    };
}

operator!(BitOr::bitor, BitOrAssign::bitor_assign, |a, b| a | b);
operator!(BitAnd::bitand, BitAndAssign::bitand_assign, |a, b| a & b);
operator!(BitXor::bitxor, BitXorAssign::bitxor_assign, |a, b| a ^ b);
operator!(Sub::sub, SubAssign::sub_assign, |a, b| a & !b);
