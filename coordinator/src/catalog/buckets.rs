//! Creating and deleting buckets, and changing their settings.

use binom_code::Code;
use binom_proto::level;
use binom_proto::limits::{check_bucket_name, check_name};
use binom_proto::v1::{
    Bucket, CreateBucket, Outcome, Reason, Refusal, SetBucket, SetVersioning, UploadName,
    Versioning,
};

use super::names::bucket;
use super::tables::{BUCKETS, HISTORY, OBJECTS, UPLOADS};
use super::{Edit, Result, counting, locks, miscoded, quota, rules, sealing, uploads, usage};
use crate::ids::BucketId;

pub fn create(edit: &mut Edit, create: &CreateBucket) -> Result<Outcome> {
    let CreateBucket { name, code, owner, rules, lock } = create;
    check_bucket_name(name)?;
    if !owner.is_empty() {
        check_name("key", owner)?;
    }
    Code::from_id(*code).map_err(Refusal::invalid)?;
    if BUCKETS.get(&edit.rows, name)?.is_some() {
        let message = format!("bucket {name:?} already exists");
        return Err(Refusal::new(Reason::BucketExists, message).into());
    }
    let mut bucket = Bucket {
        name: name.clone(),
        code: *code,
        created_ms: edit.time_ms,
        id: edit.new_id(),
        owner: owner.clone(),
        ..Bucket::default()
    };
    if let Some(lock) = *lock {
        bucket.set_versioning(Versioning::Enabled);
        locks::enable(edit, &mut bucket, lock)?;
    }
    BUCKETS.put(&mut edit.rows, name, &bucket)?;
    note_codes_changed(edit);
    usage::open(edit, &bucket)?;
    if let Some(first) = rules {
        rules::store(edit, &bucket, first.clone())?;
    }
    Ok(Outcome { bucket: Some(bucket), ..Outcome::default() })
}

/// Deletes a bucket that has no objects. Its unfinished uploads are aborted.
pub fn delete(edit: &mut Edit, name: &str) -> Result<Outcome> {
    let bucket = bucket(&edit.rows, name)?;
    let bucket_id = BucketId(bucket.id);
    if OBJECTS.has_any(&edit.rows, &bucket_id)? || HISTORY.has_any(&edit.rows, &bucket_id)? {
        let message = format!("bucket {name:?} is not empty");
        return Err(Refusal::new(Reason::BucketNotEmpty, message).into());
    }
    for (((_, key), id), _) in UPLOADS.first(&edit.rows, &bucket_id, usize::MAX)? {
        uploads::abort(edit, &UploadName { bucket: bucket.name.clone(), key, id: id.0 })?;
    }
    edit.head.locked_buckets -= u32::from(bucket.lock.is_some());
    note_codes_changed(edit);
    usage::close(edit, &bucket)?;
    rules::remove(edit, &bucket)?;
    BUCKETS.remove(&mut edit.rows, &bucket.name)?;
    Ok(Outcome::default())
}

pub fn set(edit: &mut Edit, set: &SetBucket) -> Result<Outcome> {
    // This completes the count of a small bucket, so that its quota holds from the start.
    counting::step(edit, &set.bucket)?;
    let mut bucket = bucket(&edit.rows, &set.bucket)?;
    if let Some(new) = set.quota {
        bucket.quota = new.bytes;
        let bytes = usage::counters(&edit.rows, &bucket)?.bytes;
        quota::index(edit, &bucket, bytes)?;
    }
    if let Some(lock) = set.lock {
        locks::enable(edit, &mut bucket, lock)?;
    }
    if let Some(default) = &set.encryption {
        default.encryption.as_ref().map_or(Ok(()), sealing::check_default)?;
        bucket.encryption.clone_from(&default.encryption);
    }
    if set.code != 0 {
        bucket.floor = set.floor;
    }
    if set.code != 0 && set.code != bucket.code {
        Code::from_id(set.code).map_err(Refusal::invalid)?;
        bucket.former_codes.retain(|&code| code != set.code);
        bucket.former_codes.push(std::mem::replace(&mut bucket.code, set.code));
        note_codes_changed(edit);
        miscoded::begin(edit, &bucket)?;
    }
    BUCKETS.put(&mut edit.rows, &bucket.name, &bucket)?;
    Ok(Outcome { bucket: Some(bucket), ..Outcome::default() })
}

fn note_codes_changed(edit: &mut Edit) {
    if edit.head.level() >= level::SECOND {
        edit.head.buckets_changed = edit.head.revision;
    }
}

pub fn set_versioning(edit: &mut Edit, set: &SetVersioning) -> Result<Outcome> {
    if set.versioning() == Versioning::Unspecified {
        return Err(Refusal::invalid("versioning can be suspended, but not taken back").into());
    }
    let bucket = Bucket { versioning: set.versioning, ..bucket(&edit.rows, &set.bucket)? };
    locks::check_versioning(&bucket)?;
    BUCKETS.put(&mut edit.rows, &bucket.name, &bucket)?;
    Ok(Outcome::default())
}
