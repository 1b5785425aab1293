//! Ids, and how they nest: a session has blobs, a blob has stripes, and a stripe has chunks.
//!
//! In a message an id is a bare number, zero if it was left out, or a message that may be absent.
//! The receiver converts it once, with [`NodeId::parse`] or [`required`]. From there on an id cannot
//! be missing, and cannot be passed where an id of another kind is meant.

use std::fmt;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use crate::v1::{BlobId, ChunkId, ChunkRange, Refusal, StripeId};

/// The value of a field that a message must have, or a refusal that names the field.
pub fn required<T>(field: Option<T>, name: &str) -> Result<T, Refusal> {
    field.ok_or_else(|| Refusal::invalid(format!("the message has no {name}")))
}

/// Which node a data directory is. It is drawn at random when the directory is made, and is never zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct NodeId(NonZeroU64);

impl NodeId {
    /// The node that a number stands for. Zero stands for none.
    pub const fn new(number: u64) -> Option<Self> {
        match NonZeroU64::new(number) {
            Some(number) => Some(Self(number)),
            None => None,
        }
    }

    /// The node in a field that must name one.
    pub fn parse(number: u64) -> Result<Self, Refusal> {
        required(Self::new(number), "node id")
    }

    /// The number that stands for it in messages and on disk.
    pub const fn get(self) -> u64 {
        self.0.get()
    }

    /// The number that stands for a node or for none.
    pub fn number(node: Option<Self>) -> u64 {
        node.map_or(0, Self::get)
    }

    /// Reads a list that gives each label's node, with zero for a label that has none.
    pub fn from_labels(numbers: &[u64]) -> Vec<Option<Self>> {
        numbers.iter().map(|&number| Self::new(number)).collect()
    }

    /// Writes such a list.
    pub fn to_labels(nodes: &[Option<Self>]) -> Vec<u64> {
        nodes.iter().map(|&node| Self::number(node)).collect()
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::LowerHex for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Defines an id that wraps a number, and is shown as that number.
#[macro_export]
macro_rules! numeric_id {
    ($(#[$attribute:meta])* $name:ident($number:ty)) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $number);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(&self.0, f)
            }
        }
    };
}

numeric_id! {
    /// Which placement group.
    PgId(u32)
}

numeric_id! {
    /// Which session. A client opens one before it writes, and numbers its blobs within it.
    SessionId(u64)
}

impl BlobId {
    /// The session that it was written in.
    pub fn session_id(self) -> SessionId {
        SessionId(self.session)
    }

    /// One of this blob's stripes.
    pub fn stripe(self, index: u32) -> StripeId {
        StripeId { session: self.session, blob: self.number, index }
    }
}

impl StripeId {
    /// The stripe that stands for a packed version, to a reader that knows no packs. No node stores
    /// it: each of its chunks is the version's bytes, which the node that is asked reads and relays.
    pub fn relay(version: u64) -> Self {
        Self { session: version, blob: u64::MAX, index: u32::MAX }
    }

    /// The version that it stands for, if it is such a stripe.
    pub fn relayed(self) -> Option<u64> {
        (self == Self::relay(self.session)).then_some(self.session)
    }

    /// The blob that this stripe is part of.
    pub fn blob_id(self) -> BlobId {
        BlobId { session: self.session, number: self.blob }
    }

    /// One of this stripe's chunks.
    pub fn chunk(self, label: usize) -> ChunkId {
        ChunkId { session: self.session, blob: self.blob, stripe: self.index, label: label as u32 }
    }
}

impl ChunkId {
    /// The length of [`Self::to_bytes`].
    pub const BYTES: usize = 24;

    const MAX: Self = Self { session: u64::MAX, blob: u64::MAX, stripe: u32::MAX, label: u32::MAX };

    /// The session that it was written in.
    pub fn session_id(self) -> SessionId {
        SessionId(self.session)
    }

    /// The stripe that this chunk is part of.
    pub fn stripe_id(self) -> StripeId {
        StripeId { session: self.session, blob: self.blob, index: self.stripe }
    }

    /// The stored form, which sorts as ids do.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.session.to_be_bytes());
        bytes[8..16].copy_from_slice(&self.blob.to_be_bytes());
        bytes[16..20].copy_from_slice(&self.stripe.to_be_bytes());
        bytes[20..].copy_from_slice(&self.label.to_be_bytes());
        bytes
    }

    /// Reads the stored form.
    pub fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        use bytes::Buf;
        (bytes.len() == Self::BYTES).then(|| Self {
            session: bytes.get_u64(),
            blob: bytes.get_u64(),
            stripe: bytes.get_u32(),
            label: bytes.get_u32(),
        })
    }
}

impl ChunkRange {
    /// Every chunk.
    pub fn all() -> Self {
        Self { first: Some(ChunkId::default()), last: Some(ChunkId::MAX) }
    }

    /// The chunks written in one session.
    pub fn session(session: u64) -> Self {
        let first = ChunkId { session, ..ChunkId::default() };
        Self { first: Some(first), last: Some(ChunkId { session, ..ChunkId::MAX }) }
    }

    /// One chunk.
    pub fn chunk(id: ChunkId) -> Self {
        Self { first: Some(id), last: Some(id) }
    }

    /// The chunks of one stripe.
    pub fn stripe(stripe: StripeId) -> Self {
        let first = stripe.chunk(0);
        Self { first: Some(first), last: Some(ChunkId { label: u32::MAX, ..first }) }
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{}.{}", self.session, self.blob, self.index)
    }
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.stripe_id(), self.label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zero_is_no_node() {
        let nodes = NodeId::from_labels(&[7, 0]);
        assert_eq!(nodes, [NodeId::new(7), None]);
        assert_eq!(NodeId::to_labels(&nodes), [7, 0]);
        assert_eq!(NodeId::parse(0).unwrap_err().message, "the message has no node id");
    }

    #[test]
    fn the_stored_form_round_trips_and_keeps_the_order() {
        let id = |session, blob, stripe, label| ChunkId { session, blob, stripe, label };
        let ids = [id(1, 9, 9, 9), id(256, 0, 0, 1), id(256, 0, 1, 0), id(256, 1, 0, 0)];
        assert!(ids.is_sorted() && ids.map(ChunkId::to_bytes).is_sorted());
        for id in ids {
            assert_eq!(ChunkId::from_bytes(&id.to_bytes()), Some(id));
        }
        assert_eq!(ChunkId::from_bytes(&[0; 23]), None);
    }
}
