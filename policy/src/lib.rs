//! Who may do what through S3, as pure functions. `docs/access.md` is the user's view of it.
//!
//! [`decide`] is the one place where a request is allowed or refused. It is given the [`Caller`],
//! the [`Bucket`] with its rules, and the [`Request`], and does no I/O.
//!
//! Some of what decides a request is not known when it arrives: an object's ACL and tags are known
//! only once a version has been opened. So every test here has three outcomes, and the verdict may
//! be that it [depends](Verdict::Depends). The gateway then asks again about the very version that
//! it is going to serve.
//!
//! A [`Policy`] is parsed strictly. Whatever could not be evaluated is refused when the policy is
//! put, because a statement that is skipped may be the `Deny` that its author relies on.
//!
//! [`rules`] checks a change to a bucket's rules, [`cors`] answers browsers, and [`form`] has the
//! other kind of policy, which confines a browser's form upload.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod actions;
mod condition;
pub mod cors;
mod decide;
pub mod form;
mod json;
mod keys;
mod pattern;
mod policy;
pub mod rules;
#[cfg(test)]
mod tests;
mod truth;

pub use condition::parse_network;
pub use decide::{Bucket, Caller, Request, Right, Verdict, Version, decide};
pub use ipnet::IpNet;
pub use keys::{Fact, Tags};
pub use policy::Policy;

/// Why a policy or a rule is refused, in words for its author.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

type Result<T, E = Malformed> = std::result::Result<T, E>;

macro_rules! malformed {
    ($($words:tt)*) => { $crate::Malformed(format!($($words)*)) };
}
use malformed;
