//! Putting, copying, tagging, deleting and finding objects. Each change is one atomic step.

use binom_proto::ids::SessionId;
use binom_proto::limits::{MAX_PAGE, check_key, check_metadata, check_sums};
use binom_proto::v1::{
    BlobId, Bucket, CopyObject, DeleteObjects, Deletion, Outcome, Precondition, PutObject, Reason,
    Refusal, SetAcl, SetTags, Target, Version, Versioning,
};

use super::content::Content;
use super::names::{bucket, resolve};
use super::rows::Rows;
use super::tables::{BUCKETS, OBJECTS, OWNERS, PARTS};
use super::versions::{self, VersionRef};
use super::{Edit, Fault, Result, content, locks, miscoded, quota, rules, sealing, usage};
use crate::ids::{BucketId, VersionId};
use crate::records::{Owner, Part};

/// The outcome that reports a version.
pub fn reporting(version: Version) -> Outcome {
    Outcome { version: Some(Version { metadata: None, ..version }), ..Outcome::default() }
}

/// Makes a key's new version, if the precondition holds. It gets a new id and its size.
pub fn commit(
    edit: &mut Edit,
    owner: Owner,
    version: Version,
    content: Content,
    precondition: Option<&Precondition>,
) -> Result<Outcome> {
    let (bucket, name) = resolve(&edit.rows, &owner.bucket, &owner.key)?;
    version.metadata.as_ref().map_or(Ok(()), check_metadata)?;
    check_sums(&version.etag, version.checksum.as_ref())?;
    if precondition.is_some() {
        versions::check(OBJECTS.get(&edit.rows, &name)?.as_ref(), precondition)?;
    }
    let lock = locks::of_new(edit, &bucket, version.lock)?;
    version.encryption.as_ref().map_or(Ok(()), sealing::check_encryption)?;
    for part in content.parts().iter() {
        sealing::check_part(&edit.rows, version.encryption.as_ref(), part)?;
    }
    let id = edit.new_id();
    let stored_bytes = usage::stamp(edit, &content)?;
    let size = content.attach(edit, &owner, VersionId(id))?;
    let write = if version.upload == 0 { quota::Write::Object } else { quota::Write::Completion };
    quota::check(&edit.rows, &bucket, &name, write, size)?;
    let version = Version { id, size, stored_bytes, lock, delete_marker: false, ..version };
    if !bucket.former_codes.is_empty() {
        miscoded::enqueue(edit, &bucket, &owner.key, VersionId(id))?;
    }
    Ok(reporting(versions::push(edit, &bucket, &name, version)?))
}

pub fn put(edit: &mut Edit, session: SessionId, put: &PutObject) -> Result<Outcome> {
    let part = Part::whole(content::finish(edit, session, put.stripes.as_ref())?, put.seal.clone());
    let (lock, encryption) = (put.lock, put.encryption.clone());
    sealing::require_sealed(
        edit,
        &bucket(&edit.rows, &put.bucket)?,
        encryption.as_ref(),
        Reason::OtherKey,
    )?;
    let (etag, metadata, checksum) = (put.etag.clone(), put.metadata.clone(), put.checksum.clone());
    let version = Version { etag, metadata, checksum, lock, encryption, ..Version::default() };
    let owner = Owner { bucket: put.bucket.clone(), key: put.key.clone() };
    commit(edit, owner, version, Content::Parts(vec![part]), put.precondition.as_ref())
}

/// The source may be in the trash, as long as its reader has kept it from being purged.
pub fn copy(edit: &mut Edit, copy: &CopyObject) -> Result<Outcome> {
    let source = copy.source.clone().unwrap_or_default();
    let content = Content::of(&edit.rows, VersionId(source.id))?;
    if content.parts().len() != source.parts.max(1) as usize {
        return Err(Refusal::new(Reason::NoSuchKey, "the source has been deleted").into());
    }
    let mut target = bucket(&edit.rows, &copy.bucket)?;
    sealing::require_sealed(edit, &target, source.encryption.as_ref(), Reason::OtherCode)?;
    for part in content.parts().iter() {
        if let Some(code) = content::code_of(&edit.rows, part.blob.id)?
            && !miscoded::admit(edit, &mut target, code)?
        {
            return Err(Refusal::new(Reason::OtherCode, "the buckets' codes differ").into());
        }
    }
    let owner = Owner { bucket: copy.bucket.clone(), key: copy.key.clone() };
    commit(edit, owner, Version { upload: 0, ..source }, content, copy.precondition.as_ref())
}

pub fn set_tags(edit: &mut Edit, set: &SetTags) -> Result<Outcome> {
    let Target { key, version, precondition, .. } = set.target.clone().unwrap_or_default();
    let mut version = lookup(&edit.rows, &set.bucket, &key, version.map(VersionRef::new))?;
    // The first release ignores it, and every coordinator must apply a command alike.
    if edit.head.level() >= binom_proto::level::SECOND {
        versions::check(Some(&version), precondition.as_ref())?;
    }
    let metadata = version.metadata.get_or_insert_default();
    metadata.tags.clone_from(&set.tags);
    check_metadata(metadata)?;
    let (_, name) = resolve(&edit.rows, &set.bucket, &key)?;
    versions::update(edit, &name, &version)?;
    Ok(reporting(version))
}

pub fn set_acl(edit: &mut Edit, set: &SetAcl) -> Result<Outcome> {
    let Target { key, version, precondition, .. } = set.target.clone().unwrap_or_default();
    let mut version = lookup(&edit.rows, &set.bucket, &key, version.map(VersionRef::new))?;
    versions::check(Some(&version), precondition.as_ref())?;
    let (bucket, name) = resolve(&edit.rows, &set.bucket, &key)?;
    rules::count(edit, &bucket, &version, -1)?;
    version.metadata.get_or_insert_default().access.get_or_insert_default().acl = set.acl;
    rules::count(edit, &bucket, &version, 1)?;
    versions::update(edit, &name, &version)?;
    Ok(reporting(version))
}

pub fn delete(edit: &mut Edit, delete: &DeleteObjects) -> Result<Outcome> {
    let bucket = bucket(&edit.rows, &delete.bucket)?;
    if delete.targets.len() > MAX_PAGE {
        return Err(Refusal::invalid(format!("at most {MAX_PAGE} keys can go at once")).into());
    }
    let deletions = delete.targets.iter().map(|target| delete_one(edit, &bucket, target));
    Ok(Outcome { deletions: deletions.collect::<Result<_>>()?, ..Outcome::default() })
}

fn delete_one(edit: &mut Edit, bucket: &Bucket, target: &Target) -> Result<Deletion> {
    let name = (BucketId(bucket.id), target.key.clone());
    let found = match target.version {
        Some(number) => versions::find(&edit.rows, &name, VersionRef::new(number))?,
        None => OBJECTS.get(&edit.rows, &name)?,
    };
    // Deleting what does not exist succeeds, whatever the precondition.
    let precondition = target.precondition.as_ref().filter(|_| found.is_some());
    if let Err(refusal) = check_key(&target.key).and(versions::check(found.as_ref(), precondition))
    {
        return Ok(Deletion { refusal: Some(refusal), ..Deletion::default() });
    }
    let existed = found.is_some();
    if target.version.is_none() && bucket.versioning() != Versioning::Unspecified {
        let marker = Some(versions::mark_deleted(edit, bucket, &name)?);
        return Ok(Deletion { existed, marker, refusal: None });
    }
    let remove = |version| versions::remove(edit, bucket, &name, version, target.bypass_governance);
    match found.iter().try_for_each(remove) {
        Err(Fault::Refused(refusal)) => {
            Ok(Deletion { refusal: Some(refusal), ..Deletion::default() })
        }
        Err(fault) => Err(fault),
        Ok(()) => Ok(Deletion {
            existed,
            marker: found.filter(|version| version.delete_marker),
            refusal: None,
        }),
    }
}

/// A key's current version, or the one with an id.
pub fn lookup(rows: &dyn Rows, bucket: &str, key: &str, id: Option<VersionRef>) -> Result<Version> {
    let (_, name) = resolve(rows, bucket, key)?;
    let found =
        id.map_or_else(|| versions::latest(rows, &name), |id| versions::find(rows, &name, id))?;
    let (reason, what) = match found {
        Some(version) if !version.delete_marker => return Ok(version),
        Some(_) => (Reason::DeleteMarker, "key"),
        None if id.is_some() => (Reason::NoSuchVersion, "version"),
        None => (Reason::NoSuchKey, "key"),
    };
    Err(Refusal::new(reason, format!("no such {what} in {bucket}: {key:?}")).into())
}

/// The versions that a blob is part of, with their keys, leaving out what is in the trash or has
/// moved to another blob.
pub fn owners(rows: &dyn Rows, blob: BlobId) -> Result<Vec<(Owner, Version)>> {
    let mut live = Vec::new();
    for row in OWNERS.under(rows, &blob)? {
        let ((_, version), owner) = row?;
        let parts = PARTS.first(rows, &version, usize::MAX)?;
        if parts.iter().any(|(_, part)| part.blob.id == blob)
            && let Some(bucket) = BUCKETS.get(rows, &owner.bucket)?
            && let Some(found) = versions::find(
                rows,
                &(BucketId(bucket.id), owner.key.clone()),
                VersionRef::Id(version),
            )?
        {
            live.push((owner, found));
        }
    }
    Ok(live)
}
