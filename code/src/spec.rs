//! The name of a code: as people type it, as it is stored, and the sizes that follow from it.
//!
//! Nothing here builds a code, so it all works for codes far too large to store with.

use std::fmt;
use std::str::FromStr;

use crate::family::{Family, TENSOR_BITS};
use crate::{MAX_CHUNKS, orthogonal};

/// Names a code: `3,2` (Wang and Zhang's, with r = 3 and t = 2), `product:2,2`, `simplex:3`,
/// `tensor:6` or `orthogonal:8`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Spec(pub(crate) Family);

/// The sizes of a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Params {
    /// Chunks in a stripe.
    pub n: u128,
    /// Data chunks in a stripe.
    pub k: u128,
    /// Minimum distance: any `d - 1` lost chunks can be rebuilt.
    pub d: u128,
    /// Locality: the chunks in one group.
    pub r: u128,
    /// Availability: the disjoint groups of each chunk.
    pub t: u128,
}

impl Params {
    /// The share of a stripe that is data, `k / n`.
    pub fn rate(&self) -> f64 {
        self.k as f64 / self.n as f64
    }
}

/// Why a code cannot be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SpecError {
    /// The text is not the name of a code.
    #[error(
        "{0:?} is not a code: write R,T or product:R,T with R and T at least 1, \
         simplex:M with M at least 2, tensor:M with M a multiple of 3, \
         or orthogonal:K with K from 6 to 9"
    )]
    Invalid(String),
    /// The number of chunks is beyond counting.
    #[error(
        "code {0} has too many chunks a stripe to count; the limit for storage is {MAX_CHUNKS}"
    )]
    Overflow(String),
    /// The code has more than [`MAX_CHUNKS`] chunks.
    #[error("code {spec} has {n} chunks a stripe; the limit for storage is {MAX_CHUNKS}")]
    TooLarge {
        /// The code.
        spec: Spec,
        /// Its number of chunks.
        n: u128,
    },
    /// The stored identity is damaged, or comes from a newer release.
    #[error("code id {0:#x} names no code that this version knows")]
    UnknownId(u32),
}

impl Spec {
    /// The code's sizes, from their formulas. Fails only if `n` does not fit a `u128`.
    pub fn params(self) -> Result<Params, SpecError> {
        self.checked_params().ok_or_else(|| SpecError::Overflow(self.to_string()))
    }

    fn checked_params(self) -> Option<Params> {
        Some(match self.0 {
            Family::Subsets { r, t } => {
                let (r, t) = (r as u128, t as u128);
                Params { n: binomial(r + t, t)?, k: binomial(r + t - 1, t)?, d: t + 1, r, t }
            }
            Family::Product { r, t } => {
                let (r, power) = (r as u128, u32::try_from(t).ok()?);
                let n = (r + 1).checked_pow(power)?;
                Params { n, k: r.pow(power), d: 1 << power, r, t: t as u128 }
            }
            Family::Simplex { m } => {
                let n = u128::MAX >> 128usize.checked_sub(m)?;
                Params { n, k: m as u128, d: n / 2 + 1, r: 2, t: n / 2 }
            }
            Family::Tensor { m } => {
                let n = u128::MAX >> 128usize.checked_sub(m)?;
                let block = Self(Family::Simplex { m: TENSOR_BITS }).checked_params()?;
                Params { n, k: n / block.n * block.k, ..block }
            }
            Family::Orthogonal { k } => {
                let grid = Self(Family::GRID).checked_params()?;
                Params { k: k as u128, d: orthogonal::distance(k) as u128, ..grid }
            }
        })
    }

    /// One byte each for the family and two parameters, which is enough for every storage code.
    pub(crate) fn id(self) -> u32 {
        let (family, first, second) = match self.0 {
            Family::Subsets { r, t } => (1, r, t),
            Family::Product { r, t } => (2, r, t),
            Family::Simplex { m } => (3, m, 0),
            Family::Tensor { m } => (4, m, 0),
            Family::Orthogonal { k } => (5, k, 0),
        };
        u32::from_be_bytes([0, family, first as u8, second as u8])
    }

    pub(crate) fn from_id(id: u32) -> Option<Self> {
        Some(Self(match id.to_be_bytes().map(usize::from) {
            [0, 1, r @ (1..), t @ (1..)] => Family::Subsets { r, t },
            [0, 2, r @ (1..), t @ (1..)] => Family::Product { r, t },
            [0, 3, m @ (2..), 0] => Family::Simplex { m },
            [0, 4, m @ (1..), 0] if m % TENSOR_BITS == 0 => Family::Tensor { m },
            [0, 5, k, 0] if orthogonal::SIZES.contains(&k) => Family::Orthogonal { k },
            _ => return None,
        }))
    }
}

/// `m` choose `t`, or `None` if the result itself overflows.
fn binomial(m: u128, t: u128) -> Option<u128> {
    // The value at least doubles with each factor, so a huge `t` ends within 128 rounds.
    (1..=t.min(m - t)).try_fold(1, |value: u128, i| {
        let factor = m - i + 1;
        (value / i).checked_mul(factor)?.checked_add(value % i * factor / i)
    })
}

impl Default for Spec {
    /// `3,2`: ten chunks that survive any two of five nodes.
    fn default() -> Self {
        Self(Family::Subsets { r: 3, t: 2 })
    }
}

impl FromStr for Spec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let invalid = || SpecError::Invalid(text.to_owned());
        let number = |digits: &str| {
            let digits = digits.trim();
            if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(invalid());
            }
            digits.parse().map_err(|_| SpecError::Overflow(text.split_whitespace().collect()))
        };
        let (family, numbers) = match text.split_once(':') {
            Some((family, numbers)) => (Some(family.trim()), numbers),
            None => (None, text),
        };
        let numbers: Vec<usize> = numbers.split(',').map(number).collect::<Result<_, _>>()?;
        Ok(Self(match (family, numbers.as_slice()) {
            (None, &[r @ (1..), t @ (1..)]) => Family::Subsets { r, t },
            (Some("product"), &[r @ (1..), t @ (1..)]) => Family::Product { r, t },
            (Some("simplex"), &[m @ (2..)]) => Family::Simplex { m },
            (Some("tensor"), &[m @ (1..)]) if m % TENSOR_BITS == 0 => Family::Tensor { m },
            (Some("orthogonal"), &[k]) if orthogonal::SIZES.contains(&k) => {
                Family::Orthogonal { k }
            }
            _ => return Err(invalid()),
        }))
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.0 {
            Family::Subsets { r, t } => format!("{r},{t}"),
            Family::Product { r, t } => format!("product:{r},{t}"),
            Family::Simplex { m } => format!("simplex:{m}"),
            Family::Tensor { m } => format!("tensor:{m}"),
            Family::Orthogonal { k } => format!("orthogonal:{k}"),
        })
    }
}
