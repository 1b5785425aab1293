//! What every binom process stands on: connections, a data directory, a clock and a memory budget.
//!
//! Nodes, coordinators and clients all reach the outside through this crate, so each rule about
//! the outside is written once:
//!
//! - [`transport`] opens gRPC channels and servers. All tuning, TLS and the cluster token are
//!   there, and so is the search for the leading coordinator.
//! - [`datadir`] locks a data directory, checks whose it is, and writes files so that they survive
//!   a power cut. [`mounts`] finds the disk that it is on.
//! - [`world`] is the seam at which the simulation replaces the network, the wall clock and the
//!   blocking threads. Code that goes around it cannot be replayed from a seed.
//! - [`budget`] bounds the memory that transfers take together.
//! - [`failing`] remembers which background work keeps failing, for `binom status`.
//!
//! It knows nothing of objects or of what messages mean; those are in `binom-proto`. Its items are
//! not a stable interface: programs use `binom-client`.

pub mod budget;
pub mod datadir;
pub mod failing;
pub mod mounts;
pub mod transport;
pub mod world;
