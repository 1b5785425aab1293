//! The rows that say where a version's bytes are: its parts, their blobs, and their stripes.

use binom_proto::Geometry;
use binom_proto::ids::PgId;
use binom_proto::segments::plain_length;
use binom_proto::v1::{BlobId, Checksum, Refusal, Seal, Shape};

use super::{Exception, Record, parse_all, stored};
use crate::ids::Position;

/// One part of a version or of an upload.
#[derive(Clone, Debug, PartialEq)]
pub struct Part {
    pub blob: Blob,
    pub number: u32,
    pub etag: String,
    pub checksum: Option<Checksum>,
    pub modified_ms: u64,
    /// If it has one, its blob holds sealed segments.
    pub seal: Option<Seal>,
}

impl Record for Part {
    type Stored = stored::Part;

    fn parse(stored: stored::Part) -> Option<Self> {
        Some(Self {
            blob: Blob::parse(stored.blob?)?,
            number: stored.number,
            etag: stored.etag,
            checksum: stored.checksum,
            modified_ms: stored.modified_ms,
            seal: stored.seal,
        })
    }

    fn into_stored(self) -> stored::Part {
        stored::Part {
            blob: Some(self.blob.into_stored()),
            number: self.number,
            etag: self.etag,
            checksum: self.checksum,
            modified_ms: self.modified_ms,
            seal: self.seal,
        }
    }
}

impl Part {
    /// The only part of an ordinary put.
    pub fn whole(blob: Blob, seal: Option<Seal>) -> Self {
        Self { blob, number: 0, etag: String::new(), checksum: None, modified_ms: 0, seal }
    }

    /// How many bytes of the object are in the first `length` bytes of its blob.
    pub fn size_of(&self, length: u64) -> u64 {
        if self.seal.is_some() { plain_length(length) } else { length }
    }

    pub fn size(&self) -> u64 {
        self.size_of(self.blob.length)
    }
}

/// The registered stripes of a blob.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Blob {
    pub id: BlobId,
    pub length: u64,
    pub stripes: u32,
    /// What each stripe but the last holds.
    pub stripe_bytes: u32,
}

impl Record for Blob {
    type Stored = stored::Blob;

    fn parse(stored: stored::Blob) -> Option<Self> {
        Some(Self {
            id: stored.id?,
            length: stored.length,
            stripes: stored.stripes,
            stripe_bytes: stored.stripe_bytes,
        })
    }

    fn into_stored(self) -> stored::Blob {
        stored::Blob {
            id: Some(self.id),
            length: self.length,
            stripes: self.stripes,
            stripe_bytes: self.stripe_bytes,
        }
    }
}

/// A stripe. Its chunks are on its placement group's nodes, apart from its exceptions.
#[derive(Clone, Debug, PartialEq)]
pub struct Stripe {
    pub pg: PgId,
    pub position: Position,
    pub shape: Shape,
    /// In order of label. A stripe that has any is degraded.
    pub exceptions: Vec<Exception>,
    /// Its chunks disagree, and no single one can be blamed.
    pub disputed: bool,
}

impl Record for Stripe {
    type Stored = stored::Stripe;

    fn parse(stored: stored::Stripe) -> Option<Self> {
        Some(Self {
            pg: PgId(stored.pg),
            position: Position(stored.position),
            shape: stored.shape?,
            exceptions: parse_all(stored.exceptions)?,
            disputed: stored.disputed,
        })
    }

    fn into_stored(self) -> stored::Stripe {
        stored::Stripe {
            pg: self.pg.0,
            position: self.position.0,
            shape: Some(self.shape),
            exceptions: self.exceptions.into_iter().map(Record::into_stored).collect(),
            disputed: self.disputed,
        }
    }
}

impl Stripe {
    pub fn geometry(&self) -> Result<Geometry, Refusal> {
        self.shape.geometry()
    }

    pub fn distrusts(&self, label: usize) -> bool {
        self.exceptions.iter().any(|e| e.label as usize == label && e.distrusted)
    }
}
