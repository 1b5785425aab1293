//! Identities, and how they nest: a session has blobs, a blob stripes, a stripe chunks.

use std::fmt;

use crate::v1::{BlobId, ChunkId, ChunkRange, StripeId};

/// A data directory's identity, drawn at random when it is made.
pub type NodeId = u64;

/// Stands where a list by label has no node.
pub const NO_NODE: NodeId = 0;

/// A placement group's number.
pub type GroupId = u32;

impl BlobId {
    /// One of this blob's stripes.
    pub fn stripe(self, index: u32) -> StripeId {
        StripeId { session: self.session, blob: self.number, index }
    }
}

impl StripeId {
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
