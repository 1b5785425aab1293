//! The language that binom's processes speak: the gRPC schema, its ids, and the rules that both
//! ends of a call must agree on.
//!
//! [`v1`] is generated from the `.proto` files in `schema/`. Protobuf makes every field optional
//! and every id a bare number, so whoever receives a message first turns it into the types of
//! [`ids`], and refuses it if something is missing.
//!
//! The other modules are the shared rules: how bytes are cut into chunks ([`Geometry`]), how they
//! are checksummed ([`checksum`], [`chunks`]), how large things may be ([`limits`], [`codec`]),
//! how sealed bytes are laid out ([`segments`]), what must stay and what is due to go ([`lock`],
//! [`lifecycle`]), and which formats a cluster may write ([`level`]). Nothing here does I/O;
//! connections and directories are in `binom-platform`.
//!
//! The `.proto` files are a stable interface. This crate's Rust items are not: programs use
//! `binom-client`.

pub mod checksum;
pub mod chunks;
pub mod codec;
pub mod ids;
pub mod latency;
pub mod level;
pub mod lifecycle;
pub mod limits;
pub mod lock;
pub mod mirror;
mod mounting;
mod refusal;
pub mod rules;
pub mod segments;
mod shape;
mod tasks;

/// The types and services generated from `schema/`.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    include!("../generated/binom.v1.rs");
}

/// The schema as an encoded `FileDescriptorSet`, for gRPC reflection.
pub const SCHEMA: &[u8] = include_bytes!("../generated/schema.bin");

pub use shape::{Geometry, stripe_bytes};
