//! Giving the versions in a bucket's queue stripes in its code.
//!
//! A small version is moved into a pack of that code, as [`super::repoint`] moves any. A part gets a
//! *twin*: a new blob with the same stored bytes, cut into the stripes of the new code. The twin is
//! registered as it is written, like a long put's blob, and is remembered under its source. So a new
//! leader goes on with it, and versions that share the source come to share the twin.
//!
//! One command then switches the parts over, and retires their old places. The invariants are that a
//! part only ever gets a finished twin of the blob that it has, and that no version returns to a blob
//! that it has left: releasing its old place there would take the blob from it.

use binom_proto::ids::SessionId;
use binom_proto::v1::{BlobId, Bucket, Reason, Refusal, Version};
use itertools::izip;

use super::content::{self, Content};
use super::rows::Rows;
use super::tables::{CONVERSIONS, MISCODED, OWNERS, PARTS, PENDING, SESSIONS, Spot, TWINS};
use super::versions::{self, VersionRef};
use super::{Edit, Result, miscoded, repoint, usage};
use crate::ids::{BucketId, VersionId};
use crate::records::{Blob, Dequeue, Miscoded, Owner, Part, Reference, Rewrite};

#[cfg(test)]
mod tests;

fn stale<T>() -> Result<T> {
    Err(Refusal::new(Reason::Stale, "the re-coding was planned for another state").into())
}

/// A blob's twin in a code, if it has one that is in use or still being written.
pub fn twin(rows: &dyn Rows, source: BlobId, code: u32) -> Result<Option<Blob>> {
    let Some(twin) = TWINS.get(rows, &(source, code))? else { return Ok(None) };
    let is_alive = OWNERS.has_any(rows, &twin.id)? || PENDING.has_any(rows, &twin.id)?;
    Ok(is_alive.then_some(twin))
}

pub(super) fn rewrite(edit: &mut Edit, rewrite: &Rewrite) -> Result<()> {
    let (source, session) = (rewrite.source.unwrap_or_default(), SessionId(rewrite.session));
    let stripes = rewrite.stripes.clone().unwrap_or_default();
    let id = BlobId { session: session.0, number: stripes.blob };
    let continues = twin(&edit.rows, source, rewrite.code)?.is_some_and(|twin| twin.id == id);
    if edit.head.collection_paused
        || !SESSIONS.has_any(&edit.rows, &session)?
        || !OWNERS.has_any(&edit.rows, &source)?
        || continues != (stripes.first_index > 0)
        || stripes.stripes.iter().any(|it| it.shape.unwrap_or_default().code != rewrite.code)
    {
        return stale();
    }
    let twin = content::extend(edit, session, &stripes)?;
    PENDING.put_parsed(&mut edit.rows, &id, twin)?;
    TWINS.put_parsed(&mut edit.rows, &(source, rewrite.code), twin)
}

/// What a row of the queue stands for by now.
pub struct Subject {
    pub version: Version,
    /// The part. That of a packed version has its pack for a blob.
    pub part: Part,
    pub code: u32,
}

/// `None` if the version has been deleted, or the part has another blob than it was queued with.
pub fn subject(
    rows: &dyn Rows,
    (bucket, is_small): (BucketId, bool),
    ((blob, _), id): Spot,
    row: &Miscoded,
) -> Result<Option<Subject>> {
    let Some(version) = versions::find(rows, &(bucket, row.key.clone()), VersionRef::Id(id))?
    else {
        return Ok(None);
    };
    let part = match is_small {
        true => Content::of(rows, id)?.parts().first().cloned(),
        false => PARTS.get(rows, &(id, (row.end, row.place)))?.filter(|it| it.blob.id == blob),
    };
    let Some(part) = part else { return Ok(None) };
    Ok(content::code_of(rows, part.blob.id)?.map(|code| Subject { version, part, code }))
}

pub(super) fn dequeue(edit: &mut Edit, dequeue: &Dequeue) -> Result<()> {
    let (id, mut left) = (BucketId(dequeue.bucket), Vec::new());
    let Some(mut conversion) = CONVERSIONS.get(&edit.rows, &id)? else { return Ok(()) };
    // A bucket that has been deleted has no versions, so all its rows go.
    let bucket = miscoded::bucket_of(&edit.rows, id, &conversion)?;
    if edit.head.collection_paused || bucket.as_ref().is_some_and(|it| it.code != dequeue.code) {
        return stale();
    }
    for (&blob, &offset, &version) in izip!(&dequeue.blobs, &dequeue.offsets, &dequeue.versions) {
        let key = ((id, dequeue.small), ((blob, offset), VersionId(version)));
        let Some(row) = MISCODED.get(&edit.rows, &key)? else { continue };
        if let Some(bucket) = &bucket
            && let Some(subject) = subject(&edit.rows, key.0, key.1, &row)?
        {
            if subject.code != bucket.code {
                let fits = |twin: &Blob| {
                    Some(twin.id) == dequeue.twin && twin.length == subject.part.blob.length
                };
                let twin = twin(&edit.rows, blob, bucket.code)?.filter(fits);
                let Some(twin) = twin.filter(|_| !dequeue.small) else { continue };
                switch(edit, bucket, &row, subject, twin)?;
                left.push(Reference { blob: Some(blob), version });
            } else if dequeue.small {
                // A pack knows no keys, so the move out of one could not do this.
                let stored_bytes = Content::of(&edit.rows, key.1.1)?.stored_bytes(&edit.rows)?;
                let name = (id, row.key.clone());
                usage::restamp(edit, (bucket, &name), &subject.version, stored_bytes)?;
            }
        }
        MISCODED.remove(&mut edit.rows, &key)?;
        conversion.bytes_left = conversion.bytes_left.saturating_sub(row.length);
        conversion.bytes_done = conversion.bytes_done.saturating_add(row.length);
    }
    if !left.is_empty() {
        // A catalog that lacks this command names chunks that are about to be collected.
        edit.head.note_change();
        repoint::retire(edit, left, dequeue.twin.unwrap_or_default(), dequeue.backups_since_ms)?;
    }
    miscoded::save(edit, id, &conversion)
}

/// Gives a part its blob's twin. Its version goes on owning the old blob.
fn switch(
    edit: &mut Edit,
    bucket: &Bucket,
    row: &Miscoded,
    Subject { version, part, .. }: Subject,
    twin: Blob,
) -> Result<()> {
    let (id, name) = (VersionId(version.id), (BucketId(bucket.id), row.key.clone()));
    let stored_bytes = (version.stored_bytes.unwrap_or(0)
        + content::stored_bytes(&edit.rows, &twin)?)
    .saturating_sub(content::stored_bytes(&edit.rows, &part.blob)?);
    usage::restamp(edit, (bucket, &name), &version, stored_bytes)?;
    PENDING.remove(&mut edit.rows, &twin.id)?;
    let owner = Owner { bucket: bucket.name.clone(), key: name.1 };
    OWNERS.put(&mut edit.rows, &(twin.id, id), &owner)?;
    PARTS.put_parsed(&mut edit.rows, &(id, (row.end, row.place)), Part { blob: twin, ..part })
}
