//! What the coordinator stores: the catalog's rows, the commands in its log, and Raft's own
//! records.
//!
//! All of them are protobuf messages, generated into [`stored`] from `schema/`. There an id is a
//! bare number and any field may be missing. So the rows that the planners work on are parsed, as
//! they are read, into types of the same name whose ids are typed and present: see [`Record`]. All
//! other messages are used as they were generated, and `commands` makes them from typed ids.

mod commands;
mod content;
mod head;
mod member;
mod needles;
mod placement_group;

/// The generated messages. `binom-generate` gives some of them other names than the schema has.
#[allow(clippy::large_enum_variant, clippy::enum_variant_names)]
pub mod stored {
    include!("../../generated/binom.records.rs");
}

use prost::Message;

pub use content::{Blob, Part, Stripe};
pub use head::Head;
pub use member::Member;
pub use needles::{Needle, Needles, from_gaps, to_gaps};
pub use placement_group::{Class, Exception, PlacementGroup, parse_layout};
// The types above take the place of the generated ones of the same name.
pub use stored::*;

/// A value in a table. Parsing a message and storing it again must give the same bytes.
pub trait Record: Sized {
    type Stored: Message + Default;

    /// An empty message to decode into.
    fn blank() -> Self::Stored {
        Self::Stored::default()
    }

    /// `None` if the message lacks something that every coordinator writes.
    fn parse(stored: Self::Stored) -> Option<Self>;

    fn into_stored(self) -> Self::Stored;
}

/// Decodes as a table does. `Message::decode` reads through another type of buffer, for which the
/// decoders of all that the message can hold would be compiled once more.
pub fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, prost::DecodeError> {
    let mut message = M::default();
    message.merge(bytes).map(|()| message)
}

fn parse_all<R: Record>(stored: Vec<R::Stored>) -> Option<Vec<R>> {
    let mut records = Vec::with_capacity(stored.len());
    for message in stored {
        records.push(R::parse(message)?);
    }
    Some(records)
}

impl<M: Message + Default> Record for M {
    type Stored = M;

    fn parse(stored: M) -> Option<M> {
        Some(stored)
    }

    fn into_stored(self) -> M {
        self
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::{BlobId, Checksum, Seal, Shape};

    use super::*;

    fn survives<R: Record>(stored: R::Stored) {
        let bytes = stored.encode_to_vec();
        assert_eq!(R::parse(stored).unwrap().into_stored().encode_to_vec(), bytes);
    }

    #[test]
    fn parsing_a_row_loses_nothing() {
        let exceptions = vec![
            stored::Exception { label: 1, node: 0, distrusted: true },
            stored::Exception { label: 2, node: 3, distrusted: false },
        ];
        let class = stored::Class {
            short: Some(0),
            exceptions: exceptions.clone(),
            stripes: 4,
            chunk_bytes: 5,
        };
        survives::<PlacementGroup>(stored::PlacementGroup {
            id: 1,
            code: 2,
            nodes: vec![3, 4],
            target: vec![5, 6],
            motive: 99,
            generation: 7,
            former: vec![8, 9],
            positions: 10,
            classes: vec![class],
            scrubbed: 11,
            moved: Some(Bookmark { position: 12, valid_for: 13 }),
            scrubbing: Some(Bookmark::default()),
        });
        let shape = Some(Shape::default());
        survives::<Stripe>(stored::Stripe {
            pg: 1,
            position: 2,
            shape,
            exceptions,
            disputed: true,
        });
        let id = Some(BlobId { session: 1, number: 0 });
        let blob = Some(stored::Blob { id, length: 2, stripes: 3, stripe_bytes: 4 });
        let checksum = Some(Checksum::default());
        survives::<Part>(stored::Part {
            blob,
            number: 5,
            etag: "e".into(),
            checksum,
            modified_ms: 6,
            seal: Some(Seal { key: 7, salt: vec![8].into() }),
        });
        survives::<Member>(stored::Member {
            id: 1,
            name: "n".into(),
            address: "a".into(),
            zone: "z".into(),
            boot: 2,
            checked_boot: 3,
            state: 99,
        });
        survives::<Head>(stored::Head {
            cluster: 1,
            revision: 2,
            epoch: Some(Epoch { nonce: 3, first: 4 }),
            pgs: 5,
            objects: 6,
            object_bytes: 7,
            repair_limit: Some(0),
            scrub_requested: 8,
            tally: Some(Tally::default()),
            disputed: 9,
            restored_at: 10,
            collection_paused: true,
            level: 0,
            changed: 11,
            changed_in: 14,
            released: 12,
            recovered_to_us: 13,
            salvaged: true,
            clock_ms: 15,
            locked_buckets: 16,
            keyring_revision: 17,
            encrypts_all: true,
            packed_through: 18,
            compact_requested: 19,
            compacted: 20,
            backed_up: 21,
            backed_up_ms: 22,
            upgraded_ms: 23,
            buckets_changed: 24,
        });
    }
}
