//! Buckets.

use binom_code::Code;
use binom_proto::limits::check_bucket_name;
use binom_proto::v1::{Bucket, CreateBucket, Outcome, Reason, Refusal};

use super::rows::Rows;
use super::tables::{BUCKETS, OBJECTS};
use super::{Edit, Result};

/// The bucket of this name.
pub fn bucket(rows: &dyn Rows, name: &str) -> Result<Bucket> {
    let missing = || Refusal::new(Reason::NoSuchBucket, format!("no such bucket: {name:?}")).into();
    BUCKETS.get(rows, &name.to_owned())?.ok_or_else(missing)
}

pub fn create(edit: &mut Edit, CreateBucket { name, code }: &CreateBucket) -> Result<Outcome> {
    check_bucket_name(name)?;
    Code::from_id(*code).map_err(Refusal::invalid)?;
    if BUCKETS.get(&edit.rows, name)?.is_some() {
        let message = format!("bucket {name:?} already exists");
        return Err(Refusal::new(Reason::BucketExists, message).into());
    }
    let bucket = Bucket {
        name: name.clone(),
        code: *code,
        created_ms: edit.time_ms,
        id: edit.new_id(),
        ..Bucket::default()
    };
    BUCKETS.put(&mut edit.rows, name, &bucket)?;
    Ok(Outcome { bucket: Some(bucket), ..Outcome::default() })
}

pub fn delete(edit: &mut Edit, name: &str) -> Result<Outcome> {
    let bucket = bucket(&edit.rows, name)?;
    if OBJECTS.has_any(&edit.rows, &bucket.id)? {
        let message = format!("bucket {name:?} is not empty");
        return Err(Refusal::new(Reason::BucketNotEmpty, message).into());
    }
    BUCKETS.remove(&mut edit.rows, &bucket.name)?;
    Ok(Outcome::default())
}
