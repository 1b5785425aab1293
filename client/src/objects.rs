//! What is known about an object apart from its bytes, and deleting objects.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{self, DeleteObjects, Target};

use crate::{Client, Result};

/// One version of an object.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// Its length in bytes.
    pub size: u64,
    /// When it was committed, by the coordinator's clock.
    pub modified: SystemTime,
    /// As in S3: the MD5 of its bytes in hexadecimal, unless it was uploaded in parts.
    pub etag: String,
    /// What was stored with it. Listings leave this empty.
    pub metadata: Metadata,
}

/// Text that is stored with an object.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// `content-type` and its like, by lower-case name.
    pub headers: BTreeMap<String, String>,
    /// The user's own.
    pub user: BTreeMap<String, String>,
    /// Tags.
    pub tags: BTreeMap<String, String>,
}

impl Metadata {
    pub(crate) fn into_wire(self) -> v1::Metadata {
        v1::Metadata { headers: self.headers, user: self.user, tags: self.tags }
    }

    pub(crate) fn from_wire(metadata: Option<v1::Metadata>) -> Self {
        let v1::Metadata { headers, user, tags } = metadata.unwrap_or_default();
        Self { headers, user, tags }
    }
}

pub fn time(milliseconds: u64) -> SystemTime {
    let since = Duration::from_millis(milliseconds);
    SystemTime::UNIX_EPOCH.checked_add(since).unwrap_or(SystemTime::UNIX_EPOCH)
}

impl ObjectInfo {
    pub(crate) fn from_wire(version: v1::Version) -> Self {
        Self {
            size: version.size,
            modified: time(version.modified_ms),
            etag: version.etag,
            metadata: Metadata::from_wire(version.metadata),
        }
    }
}

impl Client {
    /// Deletes an object, and says whether there was one. Reads of it that have begun still finish.
    pub async fn delete(&self, bucket: &str, key: &str) -> Result<bool> {
        Ok(self.delete_many(bucket, &[key]).await?.contains(&true))
    }

    /// Deletes objects, a thousand in one step, and says of each whether it existed.
    pub async fn delete_many(&self, bucket: &str, keys: &[impl AsRef<str>]) -> Result<Vec<bool>> {
        let mut existed = Vec::new();
        for keys in keys.chunks(MAX_PAGE) {
            let targets = keys.iter().map(|key| Target { key: key.as_ref().to_owned() }).collect();
            let delete =
                Operation::DeleteObjects(DeleteObjects { bucket: bucket.to_owned(), targets });
            let outcome = self.0.leases.change(delete).await?;
            existed.extend(outcome.deletions.iter().map(|deletion| deletion.existed));
        }
        Ok(existed)
    }
}
