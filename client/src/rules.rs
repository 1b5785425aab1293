//! Buckets' rules and objects' ACLs and locks, for the gateway and the tools. None of it is a stable
//! interface: programs set these through S3, which checks them.

use std::collections::BTreeMap;

use binom_proto::level::{self, Level};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{self, Acl, CreateBucket, NamesRequest, Rules, SetAcl, SetRules};

use crate::{Client, Error, ErrorKind, ObjectInfo, Precondition, Result, Target, VersionId};

/// A bucket's rules, as they were at one moment.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct BucketRules {
    pub name: String,
    pub exists: bool,
    /// The name of the key that made it.
    pub owner: Option<String>,
    pub rules: Rules,
    /// Its versions whose ACL is not private.
    pub public_objects: u64,
    pub lock: Option<v1::BucketLock>,
    /// Its own default, or else the cluster's.
    pub encryption: Option<v1::Encryption>,
    /// The cluster has a default.
    pub encrypts_all: bool,
    level: Level,
    revision: u64,
}

impl BucketRules {
    /// Fails if there is no such bucket.
    pub fn existing(&self) -> Result<&Self> {
        let missing =
            || Error::new(ErrorKind::NoSuchBucket, format!("no such bucket: {:?}", self.name));
        self.exists.then_some(self).ok_or_else(missing)
    }

    /// Refuses `what` unless the cluster can store it. An older leader would drop it in silence.
    pub fn require_level(&self, what: &str) -> Result<()> {
        Ok(level::require(self.level, level::SECOND, what)?)
    }
}

impl Client {
    /// A bucket that does not exist has empty rules.
    #[doc(hidden)]
    pub async fn rules(&self, name: &str) -> Result<BucketRules> {
        let request = NamesRequest {
            from: name.to_owned(),
            limit: 1,
            with_rules: true,
            ..NamesRequest::default()
        };
        let mut reply = match binom_proto::limits::check_bucket_name(name) {
            Ok(()) => self.0.coordinator.list_buckets(request).await?,
            Err(_) => v1::ListBucketsReply::default(),
        };
        let bucket = reply.buckets.pop().filter(|bucket| bucket.name == name);
        let level = if reply.rules.is_some() { level::SECOND } else { level::FIRST };
        let v1::BucketRules { rules, revision, public_objects, encrypts_all } =
            reply.rules.unwrap_or_default();
        let own = bucket.as_ref().and_then(|bucket| bucket.encryption.clone());
        Ok(BucketRules {
            name: name.to_owned(),
            exists: bucket.is_some(),
            lock: bucket.as_ref().and_then(|bucket| bucket.lock),
            encryption: own.or_else(|| encrypts_all.then(v1::Encryption::default)),
            encrypts_all,
            owner: bucket.map(|bucket| bucket.owner).filter(|owner| !owner.is_empty()),
            rules: rules.unwrap_or_default(),
            public_objects,
            level,
            revision,
        })
    }

    /// Fails with [`ErrorKind::PreconditionFailed`] if they have changed since `before` was read.
    #[doc(hidden)]
    pub async fn set_rules(&self, before: &BucketRules, rules: Rules) -> Result<()> {
        before.require_level("changing a bucket's rules")?;
        let set =
            SetRules { bucket: before.name.clone(), revision: before.revision, rules: Some(rules) };
        self.0.leases.change(Operation::SetRules(set)).await.map(drop)
    }

    /// Makes a bucket of the default code. Below level 2, its owner is not kept.
    #[doc(hidden)]
    pub async fn create_owned_bucket(
        &self,
        name: &str,
        owner: &str,
        rules: Option<Rules>,
        lock: Option<v1::BucketLock>,
    ) -> Result<()> {
        binom_proto::limits::check_bucket_name(name)?;
        let create = CreateBucket { name: name.into(), code: 0, owner: owner.into(), rules, lock };
        self.0.leases.change(Operation::CreateBucket(create)).await.map(drop)
    }

    /// Changes those parts of a version's lock that `lock` has, and says which version that was.
    #[doc(hidden)]
    pub async fn set_lock(
        &self,
        bucket: &str,
        target: Target,
        lock: v1::ObjectLock,
    ) -> Result<VersionId> {
        let set =
            v1::SetLock { bucket: bucket.to_owned(), target: Some(target.0), lock: Some(lock) };
        Ok(ObjectInfo::from_outcome(self.0.leases.change(Operation::SetLock(set)).await?).version)
    }

    /// Replaces the ACL of a version that was opened, unless that has been replaced since.
    #[doc(hidden)]
    pub async fn set_acl(&self, bucket: &str, key: &str, of: &ObjectInfo, acl: Acl) -> Result<()> {
        let set = SetAcl { bucket: bucket.to_owned(), target: the_same(key, of), acl: acl.into() };
        self.0.leases.change(Operation::SetAcl(set)).await.map(drop)
    }

    /// As [`Self::set_acl`], for its tags.
    #[doc(hidden)]
    pub async fn retag(
        &self,
        bucket: &str,
        key: &str,
        of: &ObjectInfo,
        tags: BTreeMap<String, String>,
    ) -> Result<()> {
        let set = v1::SetTags { bucket: bucket.to_owned(), target: the_same(key, of), tags };
        self.0.leases.change(Operation::SetTags(set)).await.map(drop)
    }
}

/// Without versioning, every version of a key has the same id.
fn the_same(key: &str, info: &ObjectInfo) -> Option<v1::Target> {
    let precondition = Precondition::default().matches(&info.etag).modified(info.modified);
    let (version, precondition) = (Some(info.version.0), precondition.into_wire());
    Some(v1::Target { key: key.to_owned(), version, precondition, bypass_governance: false })
}
