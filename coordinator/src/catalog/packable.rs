//! Finding what is to be packed: *loose* versions, which are small and still have a blob of their
//! own, and the live versions of packs that are partly dead.
//!
//! There is no queue. `PARTS` is in order of version, and packing removes a version's row from it.
//! So the loose ones are found by going through that table once, behind the writers. The objects of a
//! catalog that is older than packs are found in the same way.

use binom_proto::limits::{MAX_PACKED, MAX_SMALL_BYTES};
use binom_proto::v1::{BlobId, Bucket, Version, Window};
use itertools::Itertools;

use super::names::Name;
use super::packs::Tier;
use super::rows::{Cut, Rows};
use super::tables::{BUCKETS, OWNERS, PACKED, PARTS, SPARSE, STRIPES};
use super::versions::{self, VersionRef};
use super::{Result, content, needles};
use crate::ids::{BucketId, Revision, VersionId};
use crate::records::{Needle, Part, from_gaps};

/// A version that may be worth packing. An empty one has no code.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub version: VersionId,
    pub code: u32,
    pub length: u32,
}

/// Where the bytes of a small version are.
pub struct Place {
    /// For a loose one, this is all of its own blob.
    pub needle: Needle,
    /// Zero if it is empty.
    pub code: u32,
    pub loose: Option<Loose>,
}

pub struct Loose {
    pub bucket: Bucket,
    pub name: Name,
    pub version: Version,
}

/// The code and the bytes of a part, if it is all of a small version.
pub(super) fn as_needle(rows: &dyn Rows, part: Part) -> Result<Option<(u32, Needle)>> {
    let (blob, mut window, mut code) = (part.blob, Window::default(), 0);
    if part.number != 0 || blob.stripes > 1 || blob.length > MAX_SMALL_BYTES as u64 {
        return Ok(None);
    } else if blob.stripes == 1 {
        let shape = STRIPES.require(rows, &blob.id.stripe(0))?.shape;
        // The digest of a full stripe depends on how it was cut.
        if shape.short.is_none() {
            return Ok(None);
        }
        (window.length, window.digest, code) = (shape.length, shape.digest, shape.code);
    }
    Ok(Some((code, Needle { pack: blob.id, window, seal: part.seal, trashed: false })))
}

/// `None` unless the version is small and not in the trash.
pub fn place(rows: &dyn Rows, id: VersionId) -> Result<Option<Place>> {
    let Some((_, part)) = PARTS.first(rows, &id, 1)?.pop() else {
        let Some(needle) = needles::get(rows, id)?.filter(|it| !it.trashed) else {
            return Ok(None);
        };
        let code = content::code_of(rows, needle.pack)?.unwrap_or(0);
        return Ok(Some(Place { needle, code, loose: None }));
    };
    let Some((code, needle)) = as_needle(rows, part)? else { return Ok(None) };
    let owner = OWNERS.require(rows, &(needle.pack, id))?;
    let Some(bucket) = BUCKETS.get(rows, &owner.bucket)? else { return Ok(None) };
    let name = (BucketId(bucket.id), owner.key);
    let version = versions::find(rows, &name, VersionRef::Id(id))?;
    Ok(version.map(|version| Place { needle, code, loose: Some(Loose { bucket, name, version }) }))
}

/// The loose versions among `limit` rows after one version and up to another. It also says how far
/// those rows reach, and how many there were.
pub fn loose(
    rows: &dyn Rows,
    (after, through): (VersionId, VersionId),
    limit: usize,
) -> Result<(Vec<Candidate>, VersionId, usize)> {
    let parts = PARTS.between(rows, PARTS.at(&after).past(), PARTS.at(&through).past())?;
    let parts: Vec<_> = parts.take(limit).try_collect()?;
    let reached = parts.last().filter(|_| parts.len() == limit).map_or(through, |((id, _), _)| *id);
    let (count, mut found) = (parts.len(), Vec::new());
    for ((version, _), part) in parts {
        if let Some((code, needle)) = as_needle(rows, part)? {
            found.push(Candidate { version, code, length: needle.window.length });
        }
    }
    Ok((found, reached, count))
}

/// The first pack from a point of `SPARSE` on that is in a tier and has not changed since a revision,
/// with the point after it.
pub fn next_sparse(
    rows: &dyn Rows,
    from: &Cut,
    (tier, quiet_since): (Tier, Revision),
) -> Result<Option<(BlobId, Cut)>> {
    let from = from.clone().max(SPARSE.at(&(tier as u32)));
    let to = SPARSE.at(&(tier as u32, quiet_since)).past();
    let found = SPARSE.between(rows, from, to)?.next().transpose()?;
    Ok(found.map(|(key, ())| (key.1, SPARSE.at(&key).past())))
}

/// The versions that live in a pack. With very many copies, only the first of them.
pub fn residents(rows: &dyn Rows, pack: BlobId) -> Result<Vec<Candidate>> {
    let code = STRIPES.require(rows, &pack.stripe(0))?.shape.code;
    let mut found = Vec::new();
    for ((_, first), row) in PACKED.first(rows, &pack, MAX_PACKED)? {
        for version in std::iter::once(first).chain(from_gaps(first, row.gaps)) {
            let needle = needles::get(rows, version)?
                .filter(|needle| needle.pack == pack && !needle.trashed);
            found.extend(needle.map(|needle| Candidate {
                version,
                code,
                length: needle.window.length,
            }));
        }
    }
    Ok(found)
}

/// Some bytes, and the versions that share them.
pub struct Source {
    pub needle: Needle,
    pub versions: Vec<VersionId>,
}

/// Where the versions that go into a pack come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    /// Blobs of their own, in the pack's code.
    Loose,
    /// Other packs in that code.
    Packs,
    OtherCodes,
}

/// Where those of the versions are that still have this origin. Copies of a loose one come along, as
/// far as one pack has room for their number.
pub fn sources(
    rows: &dyn Rows,
    (code, versions): (u32, Vec<VersionId>),
    origin: Origin,
) -> Result<Vec<Source>> {
    let (mut sources, mut room) = (Vec::<Source>::new(), MAX_PACKED.saturating_sub(versions.len()));
    let mut places = std::collections::BTreeMap::new();
    let has_origin = |found: &Place| match origin {
        Origin::OtherCodes => found.code != code && !found.needle.is_empty(),
        _ => found.code == code && found.loose.is_some() == (origin == Origin::Loose),
    };
    for version in versions {
        let Some(Place { needle, .. }) = place(rows, version)?.filter(has_origin) else { continue };
        let at = *places.entry((needle.pack, needle.window.offset)).or_insert(sources.len());
        if at == sources.len() {
            let owners = match origin {
                Origin::Loose => OWNERS.first(rows, &needle.pack, room + 1)?,
                _ => Vec::new(),
            };
            let others = owners.into_iter().map(|((_, id), _)| id).filter(|&id| id != version);
            let versions = Vec::from_iter(others.take(room));
            room -= versions.len();
            sources.push(Source { needle, versions });
        }
        sources[at].versions.push(version);
    }
    Ok(sources)
}
