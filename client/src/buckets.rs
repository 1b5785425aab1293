//! Buckets.

use std::time::SystemTime;

use binom_code::{Code, Spec};
use binom_proto::level;
use binom_proto::limits::check_bucket_name;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{
    self, CodeChangeRequest, CreateBucket, DeleteBucket, NamesRequest, SetBucket, SetVersioning,
};

use crate::list::all_by_name;
use crate::objects::time;
use crate::{Client, CodeChange, Error, ErrorKind, Result};

/// A named set of objects that share a code.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Bucket {
    /// Its name.
    pub name: String,
    /// The code of the objects that are put into it.
    pub code: Spec,
    /// When it was made.
    pub created: SystemTime,
    /// Whether it keeps old versions.
    pub versioning: Versioning,
    /// The most bytes that its versions and unfinished uploads may add up to.
    pub quota: Option<u64>,
    /// The name of the access key that made it, if one did.
    pub owner: Option<String>,
}

/// The settings that [`Client::set_bucket`] is to change. The others stay as they are.
#[derive(Clone, Debug, Default)]
pub struct BucketSettings(SetBucket, Option<Spec>);

impl BucketSettings {
    /// Sets the quota in bytes, or lifts it. A bucket that holds more already keeps what it has.
    pub fn quota(mut self, bytes: Option<u64>) -> Self {
        self.0.quota = Some(v1::Quota { bytes });
        self
    }

    /// Sets the code. New objects get it at once, and the others are re-coded in the background:
    /// [`crate::BucketUsage::recoding`] says how far that has come.
    pub fn code(mut self, code: Spec) -> Self {
        self.1 = Some(code);
        self
    }

    /// Turns object lock on for good, and sets the default retention. It is no stable interface.
    #[doc(hidden)]
    pub fn lock(mut self, lock: v1::BucketLock) -> Self {
        self.0.lock = Some(lock);
        self
    }

    /// Sets the default encryption, or removes it. It is no stable interface.
    #[doc(hidden)]
    pub fn encryption(mut self, encryption: Option<v1::Encryption>) -> Self {
        self.0.encryption = Some(v1::DefaultEncryption { encryption });
        self
    }
}

/// Whether a bucket keeps old versions, as in S3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Versioning {
    /// It never has.
    Off,
    /// Puts and deletes add versions.
    Enabled,
    /// It keeps those that it has. Puts and deletes replace the null version.
    Suspended,
}

impl Bucket {
    fn from_wire(bucket: v1::Bucket) -> Result<Self> {
        let code = Code::from_id(bucket.code).map_err(Error::malformed)?.spec();
        let versioning = match bucket.versioning() {
            v1::Versioning::Unspecified => Versioning::Off,
            v1::Versioning::Enabled => Versioning::Enabled,
            v1::Versioning::Suspended => Versioning::Suspended,
        };
        let (created, quota) = (time(bucket.created_ms), bucket.quota);
        let owner = Some(bucket.owner).filter(|owner| !owner.is_empty());
        Ok(Self { name: bucket.name, code, created, versioning, quota, owner })
    }
}

/// Zero stands for none.
fn id_of(code: Option<Spec>) -> Result<u32> {
    let code = code.map(Code::shared).transpose();
    Ok(code.map_err(|error| Error::new(ErrorKind::Invalid, error))?.map_or(0, Code::id))
}

impl Client {
    /// Makes a bucket, with the cluster's default code unless one is given.
    pub async fn create_bucket(&self, name: &str, code: Option<Spec>) -> Result<Bucket> {
        check_bucket_name(name)?;
        let code = id_of(code)?;
        let create = Operation::CreateBucket(CreateBucket {
            name: name.to_owned(),
            code,
            ..CreateBucket::default()
        });
        Bucket::from_wire(self.0.leases.change(create).await?.bucket.unwrap_or_default())
    }

    /// Removes an empty bucket.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        let delete = Operation::DeleteBucket(DeleteBucket { name: name.to_owned() });
        self.0.leases.change(delete).await?;
        self.0.placer.forget(name);
        Ok(())
    }

    /// One bucket.
    pub async fn bucket(&self, name: &str) -> Result<Bucket> {
        let found = self.buckets_from(name.to_owned(), 1).await?.pop();
        let missing = || Error::new(ErrorKind::NoSuchBucket, format!("no such bucket: {name:?}"));
        found.filter(|bucket| bucket.name == name).ok_or_else(missing)
    }

    /// Every bucket, in order of name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>> {
        all_by_name(|from, limit| self.buckets_from(from, limit), |bucket| &bucket.name).await
    }

    async fn buckets_from(&self, from: String, limit: u32) -> Result<Vec<Bucket>> {
        let request = NamesRequest { from, limit, level: level::NEWEST, ..NamesRequest::default() };
        let reply = self.0.coordinator.list_buckets(request).await?;
        reply.buckets.into_iter().map(Bucket::from_wire).collect()
    }

    /// Changes some of a bucket's settings in one step, and returns it as it then is.
    pub async fn set_bucket(&self, name: &str, settings: BucketSettings) -> Result<Bucket> {
        let encrypts = settings.0.encryption.as_ref().is_some_and(|it| it.encryption.is_some());
        let code = id_of(settings.1)?;
        let set = Operation::SetBucket(SetBucket { bucket: name.to_owned(), code, ..settings.0 });
        let outcome = self.0.leases.change(set).await?;
        self.0.placer.forget(name);
        if encrypts || code != 0 {
            crate::write::outlast_offers().await;
        }
        Bucket::from_wire(outcome.bucket.unwrap_or_default())
    }

    /// What giving a bucket another code would cost and give. It fails as [`Self::set_bucket`] would,
    /// if the nodes are too few or lack room, and changes nothing.
    pub async fn plan_code_change(&self, bucket: &str, code: Spec) -> Result<CodeChange> {
        let request = CodeChangeRequest { bucket: bucket.to_owned(), code: id_of(Some(code))? };
        self.0.coordinator.plan_code_change(request).await
    }

    /// Makes a bucket keep every version of its objects, or stop adding to those that it keeps.
    pub async fn set_versioning(&self, bucket: &str, enabled: bool) -> Result<()> {
        let versioning = if enabled { v1::Versioning::Enabled } else { v1::Versioning::Suspended };
        let set = SetVersioning { bucket: bucket.to_owned(), versioning: versioning.into() };
        self.0.leases.change(Operation::SetVersioning(set)).await.map(drop)
    }
}
