//! Where packed versions are. A row has a few dozen, in columns, so that each takes about 20 bytes.

use std::collections::BTreeMap;

use binom_proto::v1::{BlobId, Seal, Window};
use itertools::izip;

use super::{Blob, Part, Record, stored};
use crate::ids::VersionId;

const TRASHED: u32 = 1;
const SEALED: u32 = 2;
const FLAG_BITS: u32 = 2;

/// A packed version's only part.
#[derive(Clone, Debug, PartialEq)]
pub struct Needle {
    /// It means nothing if the window is empty.
    pub pack: BlobId,
    pub window: Window,
    pub seal: Option<Seal>,
    /// Its version is in the trash.
    pub trashed: bool,
}

impl Needle {
    pub fn is_empty(&self) -> bool {
        self.window.length == 0
    }

    /// The part that it would be, if its window were all of its pack.
    pub fn as_part(&self) -> Part {
        let (length, stripes) = (self.window.length, u32::from(!self.is_empty()));
        let blob = Blob { id: self.pack, length: length.into(), stripes, stripe_bytes: length };
        Part::whole(blob, self.seal.clone())
    }
}

/// Rising ids as the differences between them, the first being that from `start`.
pub fn to_gaps(mut start: VersionId, ids: impl Iterator<Item = VersionId>) -> Vec<u64> {
    ids.map(|id| id.0 - std::mem::replace(&mut start, id).0).collect()
}

pub fn from_gaps(start: VersionId, gaps: Vec<u64>) -> impl Iterator<Item = VersionId> {
    gaps.into_iter().scan(start.0, |id, gap| {
        *id = id.wrapping_add(gap);
        Some(VersionId(*id))
    })
}

/// One row.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Needles(pub BTreeMap<VersionId, Needle>);

impl stored::Needles {
    /// Each needle in turn, or `None` for one that is malformed.
    pub fn each(self) -> impl Iterator<Item = (VersionId, Option<Needle>)> {
        let Self { gaps, packs, kinds, offsets, lengths, digests, seals } = self;
        let mut seals = seals.into_iter();
        let columns = izip!(from_gaps(VersionId(0), gaps), kinds, offsets, lengths, digests);
        columns.map(move |(id, kind, offset, length, digest)| {
            let seal = if kind & SEALED == 0 { Some(None) } else { seals.next().map(Some) };
            let (window, trashed) = (Window { offset, length, digest }, kind & TRASHED != 0);
            let found = packs.get((kind >> FLAG_BITS) as usize).zip(seal);
            (id, found.map(|(&pack, seal)| Needle { pack, window, seal, trashed }))
        })
    }
}

impl Record for Needles {
    type Stored = stored::Needles;

    fn parse(stored: stored::Needles) -> Option<Self> {
        let count = stored.gaps.len();
        let needles: BTreeMap<_, _> =
            stored.each().filter_map(|(id, needle)| Some((id, needle?))).collect();
        (needles.len() == count).then_some(Self(needles))
    }

    fn into_stored(self) -> stored::Needles {
        let gaps = to_gaps(VersionId(0), self.0.keys().copied());
        let mut row = stored::Needles { gaps, ..stored::Needles::default() };
        for Needle { pack, window, seal, trashed } in self.0.into_values() {
            let place = row.packs.iter().position(|&known| known == pack).unwrap_or_else(|| {
                row.packs.push(pack);
                row.packs.len() - 1
            });
            let flags = (SEALED * u32::from(seal.is_some())) | (TRASHED * u32::from(trashed));
            row.kinds.push((place as u32) << FLAG_BITS | flags);
            row.offsets.push(window.offset);
            row.lengths.push(window.length);
            row.digests.push(window.digest);
            row.seals.extend(seal);
        }
        row
    }
}
