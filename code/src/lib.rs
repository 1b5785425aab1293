//! Binary codes with locality and availability.
//!
//! A stripe is `n` chunks of equal length, `k` of them data. A code is a list of *checks*: sets
//! of chunks that XOR to zero. Each chunk lies in `t` checks that share no other chunk, so it can
//! be rebuilt from any of `t` disjoint *groups* of `r` chunks. The main construction is that of
//! Anyu Wang and Zhifang Zhang, "Achieving Arbitrary Locality and Availability in Binary Codes".
//!
//! This crate is the mathematics alone: it encodes ([`Code::encode`]), says what to read and XOR
//! after a loss ([`Code::plan`]), decides which chunks may share a node ([`Code::layout`]) and
//! measures what a placement survives ([`Code::tolerance`]). It does no I/O. Everywhere, a chunk
//! is named by its *label*, an index in `0..n`.
//!
//! ```
//! use binom_code::{Code, Form, Labels};
//!
//! let code = Code::shared("3,2".parse()?)?;
//! let lost = code.data()[0];
//! let mut cost = vec![Some(1); code.n()];
//! cost[lost] = None;
//!
//! let plan = code.plan(Form::Full, Labels::single(lost), &cost)?;
//! let reads: Vec<_> = plan.reads.iter().map(|label| code.name(label)).collect();
//! assert_eq!(code.name(lost), "{2,3}");
//! assert_eq!(reads, ["{1,2}", "{2,4}", "{2,5}"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod bounds;
mod code;
mod family;
mod kernel;
mod labels;
mod layout;
mod plan;
mod span;
mod spec;
mod tolerance;

pub use code::{Code, Form};
pub use kernel::xor;
pub use labels::{Labels, LabelsIter};
pub use layout::Site;
pub use plan::{Plan, Step, Unrecoverable};
pub use spec::{Params, Spec, SpecError};
pub use tolerance::Safety;

/// The most chunks a stripe can have. A label then fits a byte and a set of them four words.
pub const MAX_CHUNKS: usize = 256;
