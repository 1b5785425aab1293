//! Multipart uploads. Completing one commits the object and retires the upload in the same step,
//! so a late part or abort finds no upload and cannot touch the object.

use binom_proto::ids::SessionId;
use binom_proto::limits::{MAX_PARTS, check_metadata, check_sums};
use binom_proto::v1::{
    CompleteUpload, Outcome, PutPart, Reason, Refusal, StartUpload, UploadName, Version,
};

use super::content::Content;
use super::names::resolve;
use super::objects::{self, reporting};
use super::rows::Rows;
use super::tables::{BUCKETS, HISTORY, OBJECTS, OWNERS, UPLOAD_OWNERS, UPLOAD_PARTS, UPLOADS};
use super::{Edit, Result, content, locks, quota, sealing, usage};
use crate::ids::{BucketId, UploadId};
use crate::records::{Counters, Owner, Part};

pub fn find(rows: &dyn Rows, upload: &UploadName) -> Result<Version> {
    let (_, name) = resolve(rows, &upload.bucket, &upload.key)?;
    let message = "no such upload: it may have been completed or aborted";
    UPLOADS
        .get(rows, &(name, UploadId(upload.id)))?
        .ok_or(Refusal::new(Reason::NoSuchUpload, message).into())
}

/// An upload's parts, in order of number.
pub fn parts(rows: &dyn Rows, upload: UploadId) -> Result<Vec<Part>> {
    UPLOAD_PARTS.under(rows, &upload)?.map(|row| Ok(row?.1)).collect()
}

/// Some of a bucket's uploads, if it has no versions and more uploads than one command should abort.
pub fn excess(rows: &dyn Rows, bucket: &str) -> Result<Vec<UploadName>> {
    const AT_ONCE: usize = 100;
    let Some(id) = BUCKETS.get(rows, &bucket.to_owned())?.map(|it| BucketId(it.id)) else {
        return Ok(Vec::new());
    };
    if OBJECTS.has_any(rows, &id)? || HISTORY.has_any(rows, &id)? {
        return Ok(Vec::new());
    }
    let uploads = UPLOADS.first(rows, &id, 2 * AT_ONCE)?.into_iter().skip(AT_ONCE);
    Ok(uploads
        .map(|(((_, key), id), _)| UploadName { bucket: bucket.to_owned(), key, id: id.0 })
        .collect())
}

fn owner(upload: &UploadName) -> Owner {
    Owner { bucket: upload.bucket.clone(), key: upload.key.clone() }
}

pub fn start(edit: &mut Edit, start: &StartUpload) -> Result<Outcome> {
    let StartUpload { bucket, key, metadata, checksum, lock, encryption } = start.clone();
    let (home, name) = resolve(&edit.rows, &bucket, &key)?;
    metadata.as_ref().map_or(Ok(()), check_metadata)?;
    check_sums("", checksum.as_ref())?;
    locks::check_given(&home, lock)?;
    let encryption = encryption.or_else(|| sealing::default_of(&edit.head, &home));
    encryption.as_ref().map_or(Ok(()), sealing::check_encryption)?;
    let (id, modified_ms) = (edit.new_id(), edit.time_ms);
    let upload =
        Version { id, modified_ms, metadata, checksum, versioned: true, ..Version::default() };
    let upload = Version {
        stored_bytes: usage::stamp(edit, &Content::Parts(Vec::new()))?,
        lock,
        encryption,
        ..upload
    };
    usage::exchange(edit, &home, None, Counters::upload(&edit.rows, &upload, &[])?)?;
    UPLOADS.put(&mut edit.rows, &(name, UploadId(id)), &upload)?;
    UPLOAD_OWNERS.put(&mut edit.rows, &UploadId(id), &Owner { bucket, key })?;
    Ok(reporting(upload))
}

pub fn put_part(edit: &mut Edit, session: SessionId, put: &PutPart) -> Result<Outcome> {
    let upload = put.upload.clone().unwrap_or_default();
    let started = find(&edit.rows, &upload)?;
    let binom_proto::v1::Part { number, etag, checksum, .. } = put.part.clone().unwrap_or_default();
    if !(1..=MAX_PARTS).contains(&number) {
        return Err(Refusal::invalid(format!("part numbers run from 1 to {MAX_PARTS}")).into());
    }
    check_sums(&etag, checksum.as_ref())?;
    let blob = content::finish(edit, session, put.stripes.as_ref())?;
    let id = UploadId(upload.id);
    let part =
        Part { blob, number, etag, checksum, modified_ms: edit.time_ms, seal: put.seal.clone() };
    sealing::check_part(&edit.rows, started.encryption.as_ref(), &part)?;
    let (bucket, name) = resolve(&edit.rows, &upload.bucket, &upload.key)?;
    quota::check(&edit.rows, &bucket, &name, quota::Write::Part(id, number), part.size())?;
    let old = UPLOAD_PARTS.get(&edit.rows, &(id, number))?;
    let before = Counters::upload(&edit.rows, &started, old.as_slice())?;
    let after = Counters::upload(&edit.rows, &started, std::slice::from_ref(&part))?;
    usage::exchange(edit, &bucket, before, after)?;
    if let Some(old) = old {
        content::release(edit, old.blob.id, id.as_owner())?;
    }
    OWNERS.put(&mut edit.rows, &(blob.id, id.as_owner()), &owner(&upload))?;
    UPLOAD_PARTS.put_parsed(&mut edit.rows, &(id, number), part)?;
    Ok(Outcome::default())
}

pub fn complete(edit: &mut Edit, complete: &CompleteUpload) -> Result<Outcome> {
    let upload = complete.upload.clone().unwrap_or_default();
    // A client that did not hear the answer asks again, perhaps through another gateway.
    let (_, name) = resolve(&edit.rows, &upload.bucket, &upload.key)?;
    let made_of_it =
        |current: &Version| current.upload == upload.id && current.etag == complete.etag;
    if let Some(done) =
        OBJECTS.get(&edit.rows, &name)?.filter(made_of_it).filter(|_| upload.id != 0)
    {
        return Ok(reporting(done));
    }
    let started = find(&edit.rows, &upload)?;
    if complete.parts.is_empty() || !complete.parts.is_sorted_by(|a, b| a.number < b.number) {
        return Err(Refusal::invalid("the parts must be given in rising order").into());
    }
    let mut parts = Vec::new();
    for wanted in &complete.parts {
        let part = UPLOAD_PARTS.get(&edit.rows, &(UploadId(upload.id), wanted.number))?;
        parts.push(part.filter(|part| part.etag == wanted.etag).ok_or_else(|| {
            Refusal::new(
                Reason::InvalidPart,
                format!("part {} is missing or has changed", wanted.number),
            )
        })?);
    }
    let (etag, checksum) = (complete.etag.clone(), complete.checksum.clone());
    let version =
        Version { etag, checksum, parts: parts.len() as u32, upload: upload.id, ..started };
    let outcome = objects::commit(
        edit,
        owner(&upload),
        version,
        Content::Parts(parts),
        complete.precondition.as_ref(),
    )?;
    abort(edit, &upload)?;
    Ok(outcome)
}

/// Ends an upload. Those of its parts that no object has taken over become unreferenced.
pub fn abort(edit: &mut Edit, upload: &UploadName) -> Result<Outcome> {
    let started = find(&edit.rows, upload)?;
    let id = UploadId(upload.id);
    let (bucket, name) = resolve(&edit.rows, &upload.bucket, &upload.key)?;
    let parts = parts(&edit.rows, id)?;
    usage::exchange(edit, &bucket, Counters::upload(&edit.rows, &started, &parts)?, None)?;
    for part in parts {
        UPLOAD_PARTS.remove(&mut edit.rows, &(id, part.number))?;
        content::release(edit, part.blob.id, id.as_owner())?;
    }
    UPLOADS.remove(&mut edit.rows, &(name, UploadId(upload.id)))?;
    UPLOAD_OWNERS.remove(&mut edit.rows, &id)?;
    Ok(Outcome::default())
}
