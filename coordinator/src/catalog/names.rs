//! From the names in a request to the keys of the catalog's tables.

use binom_proto::limits::check_key;
use binom_proto::v1::{Bucket, Reason, Refusal};

use super::Result;
use super::rows::Rows;
use super::tables::BUCKETS;
use crate::ids::BucketId;

/// A bucket's id and a key.
pub type Name = (BucketId, String);

/// The bucket of this name.
pub fn bucket(rows: &dyn Rows, name: &str) -> Result<Bucket> {
    let missing = || Refusal::new(Reason::NoSuchBucket, format!("no such bucket: {name:?}")).into();
    BUCKETS.get(rows, &name.to_owned())?.ok_or_else(missing)
}

/// A bucket, and the name of a key in it.
pub fn resolve(rows: &dyn Rows, bucket_name: &str, key: &str) -> Result<(Bucket, Name)> {
    let bucket = bucket(rows, bucket_name)?;
    check_key(key)?;
    let name = (BucketId(bucket.id), key.to_owned());
    Ok((bucket, name))
}
