//! What is known about an object apart from its bytes.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use binom_proto::v1;
use binom_proto::v1::change::Operation;

use crate::{Client, Error, ErrorKind, Result};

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
    /// Which version it is.
    pub version: VersionId,
    /// Whether it only marks the key as deleted. Only listings of versions show these.
    pub delete_marker: bool,
    /// How many parts it has, if it was uploaded in parts.
    pub parts: Option<u32>,
    /// The checksum that it was stored with.
    pub checksum: Option<Checksum>,
    /// What was stored with it. Listings leave this empty.
    pub metadata: Metadata,
    /// Its ACL and owner in S3. Only an opened object has them. It is no stable interface.
    #[doc(hidden)]
    pub access: v1::ObjectAccess,
    /// Its retention and legal hold. It is no stable interface.
    #[doc(hidden)]
    pub lock: v1::ObjectLock,
    /// Whose key it is encrypted under. It is no stable interface.
    #[doc(hidden)]
    pub encryption: Option<v1::Encryption>,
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
    pub(crate) fn into_wire(self, access: Option<v1::ObjectAccess>) -> v1::Metadata {
        v1::Metadata { headers: self.headers, user: self.user, tags: self.tags, access }
    }

    pub(crate) fn from_wire(metadata: Option<v1::Metadata>) -> Self {
        let v1::Metadata { headers, user, tags, .. } = metadata.unwrap_or_default();
        Self { headers, user, tags }
    }
}

pub fn time(milliseconds: u64) -> SystemTime {
    let since = Duration::from_millis(milliseconds);
    SystemTime::UNIX_EPOCH.checked_add(since).unwrap_or(SystemTime::UNIX_EPOCH)
}

impl ObjectInfo {
    pub(crate) fn from_wire(mut version: v1::Version) -> Self {
        Self {
            access: version.metadata.as_mut().and_then(|it| it.access.take()).unwrap_or_default(),
            size: version.size,
            lock: version.lock.unwrap_or_default(),
            modified: time(version.modified_ms),
            version: VersionId::of(&version),
            delete_marker: version.delete_marker,
            parts: (version.parts > 0).then_some(version.parts),
            etag: version.etag,
            encryption: version.encryption,
            checksum: version.checksum.map(Checksum::from_wire),
            metadata: Metadata::from_wire(version.metadata),
        }
    }

    pub(crate) fn from_outcome(outcome: v1::Outcome) -> Self {
        Self::from_wire(outcome.version.unwrap_or_default())
    }
}

/// Names a version or a multipart upload. It displays and parses as S3 shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VersionId(pub(crate) u64);

impl VersionId {
    /// The version that is written while a bucket's versioning is not on.
    pub const NULL: Self = Self(0);

    pub(crate) fn of(version: &v1::Version) -> Self {
        if version.versioned { Self(version.id) } else { Self::NULL }
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::NULL { f.write_str("null") } else { write!(f, "{:016x}", self.0) }
    }
}

impl FromStr for VersionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let id = Self(u64::from_str_radix(text, 16).unwrap_or(0));
        let invalid = || Error::new(ErrorKind::Invalid, format!("{text:?} is not a version's id"));
        (id.to_string() == text).then_some(id).ok_or_else(invalid)
    }
}

/// A version's id in the catalog. Unlike a [`VersionId`], it tells null versions apart too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoredVersionId(pub u64);

/// A checksum that a writer has verified. The store keeps it as text, and hands it back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checksum {
    /// Its name in S3, such as `CRC32`.
    pub algorithm: String,
    /// In base64.
    pub value: String,
    /// Whether it covers the checksums of the parts, and not the bytes.
    pub composite: bool,
}

impl Checksum {
    /// A checksum from its fields.
    pub fn new(algorithm: impl Into<String>, value: impl Into<String>, composite: bool) -> Self {
        Self { algorithm: algorithm.into(), value: value.into(), composite }
    }

    pub(crate) fn from_wire(v1::Checksum { algorithm, value, composite }: v1::Checksum) -> Self {
        Self { algorithm, value, composite }
    }

    pub(crate) fn into_wire(self) -> v1::Checksum {
        v1::Checksum { algorithm: self.algorithm, value: self.value, composite: self.composite }
    }
}

/// What must be true of a key at the moment that a change to it is committed.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Precondition(v1::Precondition);

impl Precondition {
    /// The key exists with this ETag, or with any for `*`.
    pub fn matches(self, etag: impl Into<String>) -> Self {
        Self(v1::Precondition { matches: Some(etag.into()), ..self.0 })
    }

    /// The key does not have this ETag, or for `*` does not exist.
    pub fn matches_none(self, etag: impl Into<String>) -> Self {
        Self(v1::Precondition { matches_none: Some(etag.into()), ..self.0 })
    }

    /// The key exists with this size.
    pub fn size(self, size: u64) -> Self {
        Self(v1::Precondition { size: Some(size), ..self.0 })
    }

    /// The key exists, and was modified within this second.
    pub fn modified(self, time: SystemTime) -> Self {
        let seconds = time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_secs());
        Self(v1::Precondition { modified_seconds: Some(seconds), ..self.0 })
    }

    pub(crate) fn into_wire(self) -> Option<v1::Precondition> {
        (self != Self::default()).then_some(self.0)
    }
}

/// What to store with an object.
#[derive(Clone, Debug, Default)]
pub struct PutOptions {
    pub(crate) metadata: Option<Metadata>,
    pub(crate) checksum: Option<Checksum>,
    pub(crate) precondition: Precondition,
    pub(crate) access: Option<v1::ObjectAccess>,
    pub(crate) lock: Option<v1::ObjectLock>,
}

impl PutOptions {
    /// Its ACL and owner in S3. It is no stable interface.
    #[doc(hidden)]
    pub fn access(self, access: v1::ObjectAccess) -> Self {
        Self { access: Some(access).filter(|access| *access != Default::default()), ..self }
    }

    /// Its retention and legal hold. It is no stable interface.
    #[doc(hidden)]
    pub fn lock(self, lock: Option<v1::ObjectLock>) -> Self {
        Self { lock, ..self }
    }

    pub(crate) fn wire_metadata(&self) -> Option<v1::Metadata> {
        (self.metadata.is_some() || self.access.is_some())
            .then(|| self.metadata.clone().unwrap_or_default().into_wire(self.access.clone()))
    }

    /// Headers, user metadata and tags.
    pub fn metadata(self, metadata: Metadata) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    /// A checksum that the caller has verified.
    pub fn checksum(self, checksum: Checksum) -> Self {
        Self { checksum: Some(checksum), ..self }
    }

    /// What must be true of the key when the object is committed.
    pub fn precondition(self, precondition: Precondition) -> Self {
        Self { precondition, ..self }
    }
}

impl Client {
    /// Replaces the tags of an object's current version, or of another, and says which that was.
    pub async fn set_tags(
        &self,
        bucket: &str,
        key: &str,
        version: Option<VersionId>,
        tags: BTreeMap<String, String>,
    ) -> Result<VersionId> {
        let target = v1::Target {
            key: key.to_owned(),
            version: version.map(|id| id.0),
            ..Default::default()
        };
        let set = v1::SetTags { bucket: bucket.to_owned(), target: Some(target), tags };
        Ok(ObjectInfo::from_outcome(self.0.leases.change(Operation::SetTags(set)).await?).version)
    }
}
