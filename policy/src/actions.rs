//! The names of S3's actions, those that binom lacks included, and sets of them.

use crate::pattern::Pattern;
use crate::{Result, malformed};

const ON_OBJECTS: &str = "\
    AbortMultipartUpload BypassGovernanceRetention DeleteObject DeleteObjectTagging \
    DeleteObjectVersion DeleteObjectVersionTagging GetObject GetObjectAcl GetObjectAttributes \
    GetObjectLegalHold GetObjectRetention GetObjectTagging GetObjectTorrent GetObjectVersion \
    GetObjectVersionAcl GetObjectVersionAttributes GetObjectVersionForReplication \
    GetObjectVersionTagging GetObjectVersionTorrent InitiateReplication ListMultipartUploadParts \
    ObjectOwnerOverrideToBucketOwner PutObject PutObjectAcl PutObjectLegalHold PutObjectRetention \
    PutObjectTagging PutObjectVersionAcl PutObjectVersionTagging ReplicateDelete ReplicateObject \
    ReplicateTags RestoreObject";

const ON_BUCKETS: &str = "\
    CreateBucket DeleteBucket DeleteBucketPolicy DeleteBucketWebsite GetAccelerateConfiguration \
    GetAnalyticsConfiguration GetBucketAcl GetBucketCORS GetBucketLocation GetBucketLogging \
    GetBucketNotification GetBucketObjectLockConfiguration GetBucketOwnershipControls \
    GetBucketPolicy GetBucketPolicyStatus GetBucketPublicAccessBlock GetBucketRequestPayment \
    GetBucketTagging GetBucketVersioning GetBucketWebsite GetEncryptionConfiguration \
    GetIntelligentTieringConfiguration GetInventoryConfiguration GetLifecycleConfiguration \
    GetMetricsConfiguration GetReplicationConfiguration ListAllMyBuckets ListBucket \
    ListBucketMultipartUploads ListBucketVersions PutAccelerateConfiguration \
    PutAnalyticsConfiguration PutBucketAcl PutBucketCORS PutBucketLogging PutBucketNotification \
    PutBucketObjectLockConfiguration PutBucketOwnershipControls PutBucketPolicy \
    PutBucketPublicAccessBlock PutBucketRequestPayment PutBucketTagging PutBucketVersioning \
    PutBucketWebsite PutEncryptionConfiguration PutIntelligentTieringConfiguration \
    PutInventoryConfiguration PutLifecycleConfiguration PutMetricsConfiguration \
    PutReplicationConfiguration";

fn all() -> impl Iterator<Item = &'static str> {
    ON_OBJECTS.split(' ').chain(ON_BUCKETS.split(' '))
}

pub fn is_on_objects(action: &str) -> bool {
    ON_OBJECTS.split(' ').any(|name| name == action)
}

/// The actions that these patterns name, or with `negated` all the others.
pub fn named(patterns: &[String], negated: bool) -> Result<Vec<&'static str>> {
    let spelt = Vec::from_iter(all().map(|name| (name, format!("s3:{}", name.to_lowercase()))));
    let mut named = vec![false; spelt.len()];
    for source in patterns {
        let (pattern, mut known) = (Pattern::parse(&source.to_lowercase(), true)?, false);
        for ((_, full), named) in spelt.iter().zip(&mut named) {
            if pattern.matches(full, None) {
                (*named, known) = (true, true);
            }
        }
        if !known {
            return Err(malformed!("{source:?} is not an action of S3 on buckets or objects"));
        }
    }
    let chosen = spelt.iter().zip(named).filter(|(_, named)| *named != negated);
    Ok(chosen.map(|((name, _), _)| *name).collect())
}
