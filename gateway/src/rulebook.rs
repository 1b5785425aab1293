//! The rules of the buckets that requests are aimed at.

use std::sync::Arc;

use binom_client::{BucketRules, Client};
use binom_proto::v1::{Acl, ObjectAccess, Ownership};
use s3s::S3Result;

use crate::OWNER;
use crate::error::OrS3;
use crate::recent::Recent;

/// A bucket's rules, with its policy parsed. The bucket need not exist.
pub struct Ruled {
    pub stored: BucketRules,
    pub access: binom_policy::Bucket,
}

impl Ruled {
    pub fn new(stored: BucketRules) -> Self {
        let BucketRules { name, owner, rules, .. } = &stored;
        Self { access: binom_policy::Bucket::new(name, owner.as_deref(), rules), stored }
    }

    pub fn owner(&self) -> &str {
        self.stored.owner.as_deref().unwrap_or(OWNER)
    }

    /// The ACL and the owner that count for an object or an upload in this bucket.
    pub fn in_force<'a>(&'a self, access: &'a ObjectAccess) -> (Acl, &'a str) {
        match self.stored.rules.ownership() {
            Ownership::BucketOwnerEnforced => (Acl::Unspecified, self.owner()),
            _ if access.owner.is_empty() => (access.acl(), self.owner()),
            _ => (access.acl(), &access.owner),
        }
    }
}

#[derive(Clone)]
pub struct Rulebook {
    client: Client,
    recent: Arc<Recent<Ruled>>,
}

impl Rulebook {
    pub fn new(client: Client) -> Self {
        Self { client, recent: Arc::default() }
    }

    /// As they were at most a second ago.
    pub async fn get(&self, bucket: &str) -> S3Result<Arc<Ruled>> {
        let ask = async { Box::pin(self.client.rules(bucket)).await.map(Ruled::new) };
        self.recent.get(bucket, ask, |ruled| ruled.stored.exists).await.or_s3()
    }

    /// To be called once they may have changed.
    pub fn forget(&self, bucket: &str) {
        self.recent.forget(bucket);
    }
}
