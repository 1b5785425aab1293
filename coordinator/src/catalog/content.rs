//! The bytes of a version: it has parts, a part is a blob, and a blob has stripes.
//!
//! A blob's stripes are registered while it is written, unseen by any reader. Versions and uploads
//! then own it, and copies share it. A version that has been packed has a needle instead.

use std::borrow::Cow;
use std::ops::Range;

use binom_proto::ids::SessionId;
use binom_proto::limits::{MAX_PAGE, check_size};
use binom_proto::segments::SEALED_BYTES;
use binom_proto::v1::{BlobId, Outcome, Reason, Refusal, SealedStripe, StripeId, Stripes, Window};

use super::rows::Rows;
use super::tables::{OWNERS, PARTS, PENDING, STRIPES, UNREFERENCED};
use super::{Edit, Result, needles, packs, placement_groups};
use crate::ids::VersionId;
use crate::records::{Blob, Needle, Owner, Part, Stripe};

pub fn register(edit: &mut Edit, session: SessionId, stripes: &Stripes) -> Result<Outcome> {
    let blob = extend(edit, session, stripes)?;
    let id = blob.id;
    PENDING.put_parsed(&mut edit.rows, &id, blob)?;
    Ok(Outcome::default())
}

/// Adds stripes to the end of a blob that is new or still being written.
pub(super) fn extend(edit: &mut Edit, session: SessionId, new: &Stripes) -> Result<Blob> {
    let id = BlobId { session: session.0, number: new.blob };
    let mut blob = match PENDING.get(&edit.rows, &id)? {
        Some(blob) => blob,
        None if OWNERS.has_any(&edit.rows, &id)? || UNREFERENCED.has_any(&edit.rows, &id)? => {
            return Err(Refusal::invalid("the blob is finished already").into());
        }
        None => Blob { id, length: 0, stripes: 0, stripe_bytes: 0 },
    };
    if new.first_index != blob.stripes || new.stripes.len() > MAX_PAGE {
        return Err(Refusal::invalid("the stripes do not continue the blob").into());
    }
    for written in &new.stripes {
        let length = written.shape.unwrap_or_default().length;
        if blob.stripes == 0 {
            blob.stripe_bytes = length;
        }
        let all_whole = blob.length == u64::from(blob.stripes) * u64::from(blob.stripe_bytes);
        if !all_whole || length > blob.stripe_bytes || blob.stripes == u32::MAX {
            return Err(Refusal::invalid("only a blob's last stripe may be shorter").into());
        }
        placement_groups::insert_stripe(edit, id.stripe(blob.stripes), written)?;
        blob.stripes += 1;
        blob.length += u64::from(length);
    }
    check_size(blob.length)?;
    Ok(blob)
}

/// Adds a blob's last stripes. The caller must give it an owner.
pub fn finish(edit: &mut Edit, session: SessionId, last: Option<&Stripes>) -> Result<Blob> {
    let blob = extend(edit, session, last.ok_or_else(|| Refusal::invalid("no blob is named"))?)?;
    PENDING.remove(&mut edit.rows, &blob.id)?;
    Ok(blob)
}

/// What a version is made of.
pub enum Content {
    Parts(Vec<Part>),
    Packed(Needle),
}

impl Content {
    /// That of a version which may be in the trash. It has no parts if it has been purged.
    pub fn of(rows: &dyn Rows, version: VersionId) -> Result<Self> {
        let parts = PARTS.values_between(
            rows,
            PARTS.at(&version),
            PARTS.at(&version).past(),
            usize::MAX,
        )?;
        let needle = if parts.is_empty() { needles::get(rows, version)? } else { None };
        Ok(needle.map_or(Self::Parts(parts), Self::Packed))
    }

    pub fn parts(&self) -> Cow<'_, [Part]> {
        match self {
            Self::Parts(parts) => parts.into(),
            Self::Packed(needle) => vec![needle.as_part()].into(),
        }
    }

    /// What its chunks add up to.
    pub fn stored_bytes(&self, rows: &dyn Rows) -> Result<u64> {
        match self {
            Self::Parts(parts) => parts.iter().map(|part| stored_bytes(rows, &part.blob)).sum(),
            Self::Packed(needle) => packs::stored_bytes(rows, needle),
        }
    }

    /// Gives it to a new version, and returns its size.
    pub fn attach(self, edit: &mut Edit, owner: &Owner, version: VersionId) -> Result<u64> {
        match self {
            Self::Parts(parts) => attach(edit, owner, version, parts),
            Self::Packed(needle) => {
                let size = needle.as_part().size();
                packs::share(edit, version, needle).map(|()| size)
            }
        }
    }
}

/// Makes `parts` the content of a version, and returns its size.
pub fn attach(
    edit: &mut Edit,
    owner: &Owner,
    version: VersionId,
    parts: impl IntoIterator<Item = Part>,
) -> Result<u64> {
    let mut end = 0;
    for (part, place) in parts.into_iter().zip(1..) {
        end += part.size();
        OWNERS.put(&mut edit.rows, &(part.blob.id, version), owner)?;
        PARTS.put_parsed(&mut edit.rows, &(version, (end, place)), part)?;
    }
    check_size(end)?;
    Ok(end)
}

/// Takes a blob from one of its owners, and marks it unreferenced if that was the last.
pub fn release(edit: &mut Edit, blob: BlobId, owner: VersionId) -> Result<()> {
    OWNERS.remove(&mut edit.rows, &(blob, owner))?;
    if !OWNERS.has_any(&edit.rows, &blob)? {
        UNREFERENCED.put(&mut edit.rows, &blob, &())?;
    }
    Ok(())
}

/// The code of a blob's stripes. An empty one has none.
pub fn code_of(rows: &dyn Rows, blob: BlobId) -> Result<Option<u32>> {
    Ok(STRIPES.get(rows, &blob.stripe(0))?.map(|first| first.shape.code))
}

/// What a blob's chunks add up to. All its stripes but the last are alike, so two are read at most.
pub fn stored_bytes(rows: &dyn Rows, blob: &Blob) -> Result<u64> {
    let of_stripe = |index| -> Result<u64> {
        let geometry = STRIPES.require(rows, &blob.id.stripe(index))?.geometry()?;
        Ok((geometry.chunk_bytes * geometry.stored().len()) as u64)
    };
    match blob.stripes {
        0 => Ok(0),
        1 => of_stripe(0),
        stripes => Ok(of_stripe(0)? * u64::from(stripes - 1) + of_stripe(stripes - 1)?),
    }
}

/// A stripe, and where its data begins in the object.
pub struct Located {
    pub id: StripeId,
    pub offset: u64,
    pub stripe: Stripe,
    pub sealed: Option<SealedStripe>,
    pub packed: Option<Window>,
}

impl Located {
    /// Where a needle that is not empty is.
    pub fn of(rows: &dyn Rows, needle: Needle) -> Result<Self> {
        let id = needle.pack.stripe(0);
        let sealed =
            needle.seal.map(|seal| SealedStripe { seal: Some(seal), segment: 0, last: true });
        Ok(Self {
            id,
            offset: 0,
            stripe: STRIPES.require(rows, &id)?,
            sealed,
            packed: Some(needle.window),
        })
    }
}

/// The first `limit` stripes that hold a range of a version, which may be in the trash.
pub fn locate(
    rows: &dyn Rows,
    version: VersionId,
    mut range: Range<u64>,
    limit: usize,
) -> Result<Vec<Located>> {
    let gone = || Refusal::new(Reason::NoSuchKey, "the version being read has been deleted");
    if range.is_empty() {
        return Ok(Vec::new());
    }
    let from = PARTS.at(&(version, range.start.saturating_add(1)));
    let mut parts = PARTS.between(rows, from, PARTS.at(&version).past())?.peekable();
    if parts.peek().is_none() {
        let needle = needles::get(rows, version)?.filter(|it| range.start < it.as_part().size());
        return Ok(vec![Located::of(rows, needle.ok_or_else(gone)?)?]);
    }
    let mut located = Vec::new();
    while !range.is_empty() && located.len() < limit {
        let ((_, (end, _)), part) = parts.next().ok_or_else(gone)??;
        let blob = part.blob;
        let (start, stripe_bytes) = (end - part.size(), part.size_of(blob.stripe_bytes.into()));
        while range.start < end.min(range.end) && located.len() < limit {
            let index = range.start.checked_sub(start).ok_or_else(gone)? / stripe_bytes;
            let id = blob.id.stripe(index as u32);
            let offset = start + index * stripe_bytes;
            let sealed = part.seal.clone().map(|seal| SealedStripe {
                seal: Some(seal),
                segment: index * u64::from(blob.stripe_bytes) / SEALED_BYTES as u64,
                last: index + 1 == u64::from(blob.stripes),
            });
            let stripe = STRIPES.get(rows, &id)?.ok_or_else(gone)?;
            located.push(Located { id, offset, stripe, sealed, packed: None });
            range.start = (offset + stripe_bytes).min(end);
        }
    }
    Ok(located)
}
