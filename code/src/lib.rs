//! Codes with locality and availability.
//!
//! Replicas are quick to read and repair, but take a lot of space. Reed-Solomon codes take little
//! space, but must read a whole stripe to rebuild one chunk. The codes here lie between the two.
//!
//! A *stripe* is `n` chunks of equal length: `k` of data, and the rest parity. A chunk is named by
//! its *label*, an index in `0..n`. A code is a list of *checks*: sets of `r + 1` chunks that XOR
//! to zero. So any chunk of a check is the XOR of the other `r`, which are a *group* of that chunk.
//!
//! - *Locality* is `r`: a lost chunk is rebuilt from only that many others.
//! - *Availability* is `t`: each chunk has that many groups, and they share no chunk. So it can be
//!   read in `t + 1` ways at once, and any `t` losses leave one of the ways whole.
//!
//! The main construction is that of Anyu Wang and Zhifang Zhang, "Achieving Arbitrary Locality and
//! Availability in Binary Codes". Take the code `3,2`, with `r = 3` and `t = 2`. Its ten chunks are
//! named by the pairs of the numbers 1 to 5, and the four pairs that contain one number are a
//! check. So `{2,3}` is the XOR of the other three pairs with a 2, and also of the other three with
//! a 3.
//!
//! The codes `orthogonal:6`, `orthogonal:7` and `orthogonal:8` are the only ones that are not binary.
//! They survive more losses through [extra checks](Code::extra_checks), which multiply each chunk by
//! a factor. A step of one of their plans is then not always an XOR: ask [`Code::factors`].
//!
//! A store needs four things of a code:
//!
//! 1. [`Code::encode`] computes a stripe's parity from its data.
//! 2. [`Code::layout`] decides which chunks may share a node, if there are fewer nodes than chunks.
//! 3. [`Code::tolerance`] says how many more nodes or zones a placement can lose. It may
//!    underestimate for a large code, but never overestimates.
//! 4. [`Code::plan`] says what to read and [`xor`] to get some chunks when others are lost or slow.
//!
//! This crate is the mathematics alone, and does no I/O. It cannot tell a damaged chunk from a good
//! one: the caller finds those by checksum, and treats them as lost. The order of a code's labels,
//! and which of them are data, are part of the stored format and never change.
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
mod field;
mod kernel;
mod labels;
mod layout;
mod orthogonal;
mod plan;
mod span;
mod spec;
mod tolerance;
mod weighted;

pub use code::{Code, Form};
pub use kernel::{weighted_sum, xor};
pub use labels::{Labels, LabelsIter};
pub use layout::Site;
pub use plan::{Plan, Step, Unrecoverable};
pub use spec::{Params, Spec, SpecError};
pub use tolerance::Safety;

/// The most chunks a stripe can have. A label then fits a byte and a set of them four words.
pub const MAX_CHUNKS: usize = 256;
