//! Moving versions into a pack, and releasing where they were.
//!
//! A version's bytes never change, so a move is right whenever the pack has those bytes. The command
//! therefore compares digests, and nothing else: an overwrite, a delete, a copy or another move that
//! came in between can only leave a place in the pack unused.
//!
//! The old place is not given up at once, since readers may have been sent there. It is *retired*,
//! and goes on referring to its blob until the leader has it released.

use std::collections::BTreeMap;

use binom_proto::ids::SessionId;
use binom_proto::limits::MAX_PACKED;
use binom_proto::v1::{BlobId, Reason, Refusal, Window};
use itertools::{Itertools, izip};

use super::packable::{self, Place};
use super::tables::{PACKS, PARTS, RETIRED, SESSIONS, STRIPES};
use super::{Edit, Result, content, needles, packs, placement_groups, usage};
use crate::ids::{Revision, VersionId};
use crate::records::{Head, Needle, Pack, Reference, Repoint, Retired, RetiredKey};
use crate::sorting::sorted;

#[cfg(test)]
mod tests;

/// The most references in a row of `RETIRED`. Part of the format.
const REFERENCES_PER_ROW: usize = 32;

pub(super) fn apply(edit: &mut Edit, repoint: &Repoint) -> Result<()> {
    let id = BlobId { session: repoint.session, number: 0 };
    let is_open = SESSIONS.get(&edit.rows, &SessionId(repoint.session))?.is_some();
    let is_new = !STRIPES.has_any(&edit.rows, &id)? && !PACKS.has_any(&edit.rows, &id)?;
    if !is_open || !is_new || edit.head.collection_paused || repoint.versions.len() > MAX_PACKED {
        return Err(Refusal::new(Reason::Stale, "the pack was planned for another state").into());
    }
    let mut pack = Pack { touched: edit.head.revision.0, ..Pack::default() };
    if let Some(stripe) = &repoint.stripe {
        placement_groups::insert_stripe(edit, id.stripe(0), stripe)?;
        pack.length = stripe.shape.unwrap_or_default().length;
    }
    let new_code = content::code_of(&edit.rows, id)?.unwrap_or(0);
    let (mut moved, mut members, mut references) = (BTreeMap::new(), Vec::new(), Vec::new());
    let mut left: BTreeMap<BlobId, i64> = BTreeMap::new();
    let wanted = izip!(&repoint.versions, &repoint.offsets, &repoint.digests);
    for (&version, &offset, &digest) in sorted(wanted).into_iter().dedup_by(|a, b| a.0 == b.0) {
        let version = VersionId(version);
        let Some(Place { needle: old, code, loose }) = packable::place(&edit.rows, version)? else {
            continue;
        };
        let length = old.window.length;
        if old.window.digest != digest
            || (code != new_code && !old.is_empty() && !repoint.recodes)
            || offset.checked_add(length).is_none_or(|end| end > pack.length)
        {
            continue;
        }
        let into = if old.is_empty() { BlobId::default() } else { id };
        let needle =
            Needle { pack: into, window: Window { offset, length, digest }, ..old.clone() };
        if let Some(packable::Loose { bucket, name, version: row }) = loose {
            PARTS.remove(&mut edit.rows, &(version, (row.size, 1)))?;
            let stored_bytes = packs::stored_bytes(&edit.rows, &needle)?;
            usage::restamp(edit, (&bucket, &name), &row, stored_bytes)?;
            references.push(Reference { blob: Some(old.pack), version: version.0 });
        } else if !old.is_empty() {
            packs::unlist(edit, old.pack, version)?;
            *left.entry(old.pack).or_default() -= i64::from(length);
            references.push(Reference { blob: Some(old.pack), version: 0 });
        }
        if !needle.is_empty() {
            (pack.references, pack.live_bytes) =
                (pack.references + 1, pack.live_bytes + u64::from(length));
            members.push(version);
        }
        moved.insert(version, Some(needle));
    }
    needles::set(edit, moved)?;
    for (old, live_bytes) in left {
        packs::account(edit, old, 0, live_bytes)?;
    }
    if repoint.stripe.is_some() {
        packs::list(edit, id, &members)?;
        packs::save(edit, id, pack)?;
    }
    // A catalog that lacks this command names chunks that are about to be collected.
    edit.head.note_change();
    retire(edit, references, id, repoint.backups_since_ms)
}

/// Keeps places that versions have left for the blob `into`. A command may call this only once.
pub(super) fn retire(
    edit: &mut Edit,
    references: Vec<Reference>,
    into: BlobId,
    backups_since_ms: u64,
) -> Result<()> {
    let Head { backed_up, backed_up_ms, .. } = edit.head;
    let is_backed_up = |reference: &Reference| {
        backed_up_ms > backups_since_ms
            && Revision(reference.blob.unwrap_or_default().session) < backed_up
    };
    let (kept, others): (Vec<_>, Vec<_>) = references.into_iter().partition(is_backed_up);
    for (for_backup, references) in [(true, kept), (false, others)] {
        for (references, index) in references.chunks(REFERENCES_PER_ROW).zip(0..) {
            let key = ((for_backup, edit.head.revision), index);
            let backup_ms = if for_backup { backed_up_ms } else { 0 };
            let row = Retired { references: references.to_vec(), into: Some(into), backup_ms };
            RETIRED.put(&mut edit.rows, &key, &row)?;
        }
    }
    Ok(())
}

/// Lets go of some old places.
pub(super) fn release(edit: &mut Edit, key: &RetiredKey) -> Result<()> {
    let key = ((key.for_backup, Revision(key.revision)), key.index);
    let Some(Retired { references, .. }) = RETIRED.get(&edit.rows, &key)? else { return Ok(()) };
    for (count, Reference { blob, version }) in references.into_iter().dedup_with_count() {
        match (blob.unwrap_or_default(), version) {
            (pack, 0) => packs::account(edit, pack, -(count as i64), 0)?,
            (blob, owner) => content::release(edit, blob, VersionId(owner))?,
        }
    }
    RETIRED.remove(&mut edit.rows, &key)
}
