//! What binom's processes share: the gRPC schema, identities, checksums, stripe geometry, a memory budget, and
//! the one place where connections get their tuning and their token.
//!
//! The `.proto` files are a stable interface. This crate's Rust items are not: programs use
//! `binom-client`.

pub mod budget;
pub mod checksum;
pub mod chunks;
pub mod datadir;
mod ids;
pub mod level;
pub mod limits;
mod mounting;
mod refusal;
mod shape;
mod tasks;
pub mod transport;
pub mod troubles;
pub mod world;

/// The types and services generated from `schema/`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("binom.v1");
}

pub use ids::{GroupId, NO_NODE, NodeId};
pub use shape::Geometry;
