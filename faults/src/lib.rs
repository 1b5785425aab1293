//! What binom's fault tests share: a load on a cluster, and a way to judge what came of it.
//!
//! When processes are killed and messages are lost, a test cannot say what each call should return.
//! A put that got no answer may have happened or not, and two racing puts may land in either order.
//! So these tests do not compare answers with expected ones. They record everything that the clients
//! did and saw, and ask afterwards whether a correct store could have behaved that way.
//!
//! 1. A [`Workload`] makes random puts, conditional puts, copies, multipart uploads, gets, listings
//!    and deletes, on a few keys, from any number of clients.
//! 2. Every value has a size of its own, and its bytes follow from that size ([`content`]). So any
//!    read tells which write it saw, and every byte can be checked as it arrives.
//! 3. `history` records when each step began and ended. A change without an answer never ends: it
//!    may take effect at any later time, or not at all.
//! 4. [`Workload::judge`] searches for one order of each key's steps that explains all the answers.
//!
//! The invariant that this checks is linearizability: each step takes effect at one moment between
//! its call and its answer. A lost write, a stale read, or a deleted object that returns breaks it.
//!
//! [`mangle()`] is a separate tool. It garbles a message, to show that no peer can crash a process.
//!
//! This crate causes no faults itself. The simulation in its `tests/` does that to a cluster in one
//! thread, and the workspace's `tests/` do it to real processes.

mod history;
mod mangle;
mod workload;

pub use mangle::mangle;
pub use workload::{Workload, content};
