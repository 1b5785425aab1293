//! Packs, and what keeps each alive.
//!
//! A *pack* is a blob of one stripe that holds many small objects. A version in it has a *needle* in
//! place of a part and an owner. Each needle is one of the pack's *references*, until its version is purged
//! or, if it moves to another pack, until its old place is released. The pack goes with its last reference.
//!
//! Apart from that, a pack counts the bytes of its needles that are not in the trash. That only decides
//! when it is worth packing again, and never what is deleted.

use std::collections::BTreeMap;

use binom_proto::limits::MAX_SMALL_BYTES;
use binom_proto::v1::{BlobId, Version};

use super::rows::Rows;
use super::tables::{PACKED, PACKS, SPARSE, STRIPES, UNREFERENCED};
use super::{Edit, Fault, Result, needles};
use crate::ids::{Revision, VersionId};
use crate::records::{Gaps, Needle, Pack, to_gaps};

/// The most ids in a row of `PACKED`. Part of the format, as are the tiers' bounds.
const IDS_PER_ROW: usize = 512;

/// How dead a pack is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tier {
    /// Three quarters or more.
    Mostly = 0,
    /// A third or more.
    Much = 1,
    Little = 2,
}

impl Pack {
    /// `None` if there is nothing to gain, or nothing to move.
    fn tier(&self) -> Option<Tier> {
        match (self.live_bytes, u64::from(self.length)) {
            (live, all) if live == 0 || live >= all => None,
            (live, all) if 4 * live <= all => Some(Tier::Mostly),
            (live, all) if 3 * live <= 2 * all => Some(Tier::Much),
            _ => Some(Tier::Little),
        }
    }

    fn sparse_key(&self, id: BlobId) -> Option<((u32, Revision), BlobId)> {
        self.tier().map(|tier| ((tier as u32, Revision(self.touched)), id))
    }
}

/// Stores a pack, or gives its blob up if nothing refers to it.
pub(super) fn save(edit: &mut Edit, id: BlobId, pack: Pack) -> Result<()> {
    if pack.references > 0 {
        pack.sparse_key(id).map_or(Ok(()), |key| SPARSE.put(&mut edit.rows, &key, &()))?;
        return PACKS.put(&mut edit.rows, &id, &pack);
    }
    for (key, _) in PACKED.first(&edit.rows, &id, usize::MAX)? {
        PACKED.remove(&mut edit.rows, &key)?;
    }
    PACKS.remove(&mut edit.rows, &id)?;
    UNREFERENCED.put(&mut edit.rows, &id, &())
}

/// Adds to a pack's references and live bytes, or takes from them.
pub(super) fn account(edit: &mut Edit, id: BlobId, references: i64, live_bytes: i64) -> Result<()> {
    let mut pack = PACKS.require(&edit.rows, &id)?;
    pack.sparse_key(id).map_or(Ok(()), |key| SPARSE.remove(&mut edit.rows, &key))?;
    pack.references =
        pack.references.checked_add_signed(references).ok_or(Fault::Inconsistent('a'))?;
    if live_bytes != 0 {
        pack.live_bytes = pack.live_bytes.saturating_add_signed(live_bytes);
        pack.touched = edit.head.revision.0;
    }
    save(edit, id, pack)
}

/// Records which versions are in a pack. The ids must rise.
pub(super) fn list(edit: &mut Edit, pack: BlobId, versions: &[VersionId]) -> Result<()> {
    for (&first, rest) in versions.chunks(IDS_PER_ROW).filter_map(<[_]>::split_first) {
        let gaps = to_gaps(first, rest.iter().copied());
        PACKED.put(&mut edit.rows, &(pack, first), &Gaps { gaps })?;
    }
    Ok(())
}

/// A copy has a row of its own, which must not outlive it: a pack may see any number of copies.
pub(super) fn unlist(edit: &mut Edit, pack: BlobId, version: VersionId) -> Result<()> {
    match PACKED.get(&edit.rows, &(pack, version))? {
        Some(row) if row.gaps.is_empty() => PACKED.remove(&mut edit.rows, &(pack, version)),
        _ => Ok(()),
    }
}

/// Gives a new version the bytes of another's needle.
pub(super) fn share(edit: &mut Edit, version: VersionId, source: Needle) -> Result<()> {
    if !source.is_empty() {
        account(edit, source.pack, 1, source.window.length.into())?;
        list(edit, source.pack, &[version])?;
    }
    needles::set(edit, BTreeMap::from([(version, Some(Needle { trashed: false, ..source }))]))
}

/// Whether a version is of the kind that gets a needle.
pub fn is_small(version: &Version) -> bool {
    !version.delete_marker && version.parts == 0 && version.size <= MAX_SMALL_BYTES as u64
}

/// Notes that a version has gone to the trash, if it is packed.
pub(super) fn trash(edit: &mut Edit, version: VersionId) -> Result<()> {
    let Some(needle) = needles::get(&edit.rows, version)? else { return Ok(()) };
    if !needle.is_empty() {
        account(edit, needle.pack, 0, -i64::from(needle.window.length))?;
    }
    needles::set(edit, BTreeMap::from([(version, Some(Needle { trashed: true, ..needle }))]))
}

/// Removes the needles of those of these versions that are packed.
pub(super) fn purge(edit: &mut Edit, versions: Vec<VersionId>) -> Result<()> {
    let mut gone = BTreeMap::new();
    for version in versions {
        let Some(needle) = needles::get(&edit.rows, version)? else { continue };
        if gone.insert(version, None).is_none() && !needle.is_empty() {
            unlist(edit, needle.pack, version)?;
            account(edit, needle.pack, -1, 0)?;
        }
    }
    needles::set(edit, gone)
}

/// A needle's share of what its pack's chunks add up to.
pub fn stored_bytes(rows: &dyn Rows, needle: &Needle) -> Result<u64> {
    if needle.is_empty() {
        return Ok(0);
    }
    let geometry = STRIPES.require(rows, &needle.pack.stripe(0))?.geometry()?;
    let (stored, data) = (geometry.stored().len() as u64, geometry.data().len() as u64);
    Ok((u64::from(needle.window.length) * stored).div_ceil(data))
}
