//! Objects: a key has a version, a version has parts, a part is a blob, and a blob has stripes.
//!
//! A blob's stripes are registered while it is written, unseen by any reader. One command then
//! makes it the key's version and puts the previous one in the trash.

use std::ops::Range;

use binom_proto::limits::{MAX_PAGE, check_key, check_metadata};
use binom_proto::v1::{
    BlobId, Bucket, DeleteObjects, Deletion, Outcome, PutObject, Reason, Refusal, StripeId,
    Stripes, Version,
};

use super::rows::Rows;
use super::tables::{
    DOOMED, OBJECTS, OWNERS, PARTS, PENDING, STRIPES, SessionId, TRASH, VersionId,
};
use super::{Edit, Result, bucket, groups};
use crate::records::{Blob, Owner, Part, Stripe};

pub fn register(edit: &mut Edit, session: SessionId, stripes: &Stripes) -> Result<Outcome> {
    let blob = extend(edit, session, stripes)?;
    PENDING.put(&mut edit.rows, &BlobId { session, number: stripes.blob }, &blob)?;
    Ok(Outcome::default())
}

/// Adds stripes to the end of a blob that is new or still being written.
fn extend(edit: &mut Edit, session: SessionId, new: &Stripes) -> Result<Blob> {
    let id = BlobId { session, number: new.blob };
    let mut blob = match PENDING.get(&edit.rows, &id)? {
        Some(blob) => blob,
        None if OWNERS.has_any(&edit.rows, &id)? || DOOMED.has_any(&edit.rows, &id)? => {
            return Err(Refusal::invalid("the blob is finished already").into());
        }
        None => Blob { id: Some(id), ..Blob::default() },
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
        groups::insert_stripe(edit, id.stripe(blob.stripes), written)?;
        blob.stripes += 1;
        blob.length += u64::from(length);
    }
    Ok(blob)
}

pub fn put(edit: &mut Edit, session: SessionId, put: &PutObject) -> Result<Outcome> {
    let bucket = bucket(&edit.rows, &put.bucket)?;
    check_key(&put.key)?;
    put.metadata.as_ref().map_or(Ok(()), check_metadata)?;
    let stripes = put.stripes.as_ref().ok_or_else(|| Refusal::invalid("no blob is named"))?;
    let blob = extend(edit, session, stripes)?;
    PENDING.remove(&mut edit.rows, &blob.id.unwrap_or_default())?;
    let version = Version {
        id: edit.new_id(),
        size: blob.length,
        modified_ms: edit.time_ms,
        etag: put.etag.clone(),
        metadata: put.metadata.clone(),
        checksum: put.checksum.clone(),
        ..Version::default()
    };
    let part = Part { blob: Some(blob), number: 1, ..Part::default() };
    attach(edit, &bucket, &put.key, version.id, [part])?;
    install(edit, &bucket, &put.key, Some(&version))?;
    Ok(Outcome { version: Some(Version { metadata: None, ..version }), ..Outcome::default() })
}

/// Makes `parts` the content of a version.
fn attach(
    edit: &mut Edit,
    bucket: &Bucket,
    key: &str,
    version: VersionId,
    parts: impl IntoIterator<Item = Part>,
) -> Result<()> {
    let owner = Owner { bucket: bucket.name.clone(), key: key.to_owned() };
    let mut end = 0;
    for (part, place) in parts.into_iter().zip(0..) {
        let blob = part.blob.unwrap_or_default();
        end += blob.length;
        OWNERS.put(&mut edit.rows, &(blob.id.unwrap_or_default(), version), &owner)?;
        PARTS.put(&mut edit.rows, &(version, (end, place)), &part)?;
    }
    Ok(())
}

/// Replaces a key's version, or removes it, and says whether it had one.
fn install(edit: &mut Edit, bucket: &Bucket, key: &str, new: Option<&Version>) -> Result<bool> {
    let row = (bucket.id, key.to_owned());
    let old = OBJECTS.get(&edit.rows, &row)?;
    if let Some(old) = &old {
        TRASH.put(&mut edit.rows, &(edit.head.revision, old.id), &())?;
        edit.head.objects -= 1;
        edit.head.object_bytes -= old.size;
    }
    match new {
        Some(new) => {
            edit.head.objects += 1;
            edit.head.object_bytes += new.size;
            OBJECTS.put(&mut edit.rows, &row, new)?;
        }
        None => OBJECTS.remove(&mut edit.rows, &row)?,
    }
    Ok(old.is_some())
}

pub fn delete(edit: &mut Edit, delete: &DeleteObjects) -> Result<Outcome> {
    let bucket = bucket(&edit.rows, &delete.bucket)?;
    if delete.targets.len() > MAX_PAGE {
        return Err(Refusal::invalid(format!("at most {MAX_PAGE} keys can go at once")).into());
    }
    let mut deletions = Vec::new();
    for target in &delete.targets {
        check_key(&target.key)?;
        deletions.push(Deletion { existed: install(edit, &bucket, &target.key, None)? });
    }
    Ok(Outcome { deletions, ..Outcome::default() })
}

/// A key's current version.
pub fn lookup(rows: &dyn Rows, bucket_name: &str, key: &str) -> Result<Version> {
    let bucket = bucket(rows, bucket_name)?;
    check_key(key)?;
    OBJECTS.get(rows, &(bucket.id, key.to_owned()))?.ok_or_else(|| {
        Refusal::new(Reason::NoSuchKey, format!("no such key in {bucket_name}: {key:?}")).into()
    })
}

/// A stripe, and where its data begins in the object.
pub struct Located {
    pub id: StripeId,
    pub offset: u64,
    pub stripe: Stripe,
}

/// The first `limit` stripes that hold a range of a version, which may be in the trash.
pub fn locate(
    rows: &dyn Rows,
    version: VersionId,
    mut range: Range<u64>,
    limit: usize,
) -> Result<Vec<Located>> {
    let gone = || Refusal::new(Reason::NoSuchKey, "the version being read has been deleted");
    let from = PARTS.at(&(version, range.start.saturating_add(1)));
    let mut parts = PARTS.between(rows, from, PARTS.at(&version).past())?;
    let mut located = Vec::new();
    while !range.is_empty() && located.len() < limit {
        let ((_, (end, _)), part) = parts.next().ok_or_else(gone)??;
        let blob = part.blob.unwrap_or_default();
        let (start, stripe_bytes) = (end - blob.length, u64::from(blob.stripe_bytes));
        while range.start < end.min(range.end) && located.len() < limit {
            let index = range.start.checked_sub(start).ok_or_else(gone)? / stripe_bytes;
            let id = blob.id.unwrap_or_default().stripe(index as u32);
            let offset = start + index * stripe_bytes;
            located.push(Located { id, offset, stripe: STRIPES.get(rows, &id)?.ok_or_else(gone)? });
            range.start = (offset + stripe_bytes).min(end);
        }
    }
    Ok(located)
}

/// The objects that a blob is part of, leaving out those in the trash.
pub fn owners(rows: &dyn Rows, blob: BlobId) -> Result<Vec<Owner>> {
    let mut live = Vec::new();
    for row in OWNERS.under(rows, &blob)? {
        let ((_, version), owner) = row?;
        match lookup(rows, &owner.bucket, &owner.key) {
            Ok(current) if current.id == version => live.push(owner),
            Ok(_) | Err(super::Fault::Refused(_)) => {}
            Err(fault) => return Err(fault),
        }
    }
    Ok(live)
}
