//! For each of S3's operations, the action that policies know it by and the right that allows it.

use binom_policy::Right::{self, Any, Either, Everything, Read, Write};
use binom_proto::v1::{Ownership, Rules};

pub struct Operation {
    pub name: &'static str,
    action: &'static str,
    right: Right,
    /// Its handler has it decided again, so it may begin while the verdict still depends.
    pub is_decided_twice: bool,
}

const fn once(name: &'static str, action: &'static str, right: Right) -> Operation {
    Operation { name, action, right, is_decided_twice: false }
}

const fn twice(name: &'static str, action: &'static str, right: Right) -> Operation {
    Operation { name, action, right, is_decided_twice: true }
}

/// An operation that is not here is never called. With `Either`, a writer may find the bucket, and
/// look after its own uploads.
static OPERATIONS: &[Operation] = &[
    once("ListBuckets", "ListAllMyBuckets", Any),
    once("CreateBucket", "CreateBucket", Write),
    once("DeleteBucket", "DeleteBucket", Write),
    once("HeadBucket", "ListBucket", Either),
    once("GetBucketLocation", "GetBucketLocation", Either),
    once("ListObjects", "ListBucket", Read),
    once("ListObjectsV2", "ListBucket", Read),
    once("ListObjectVersions", "ListBucketVersions", Read),
    once("PutObject", "PutObject", Write),
    twice("CopyObject", "PutObject", Write),
    twice("GetObject", "GetObject", Read),
    twice("HeadObject", "GetObject", Read),
    twice("GetObjectAttributes", "GetObject", Read),
    once("DeleteObject", "DeleteObject", Write),
    twice("DeleteObjects", "DeleteObject", Write),
    twice("GetObjectTagging", "GetObjectTagging", Read),
    twice("PutObjectTagging", "PutObjectTagging", Write),
    twice("DeleteObjectTagging", "DeleteObjectTagging", Write),
    twice("GetObjectAcl", "GetObjectAcl", Read),
    twice("PutObjectAcl", "PutObjectAcl", Write),
    twice("GetObjectRetention", "GetObjectRetention", Read),
    twice("PutObjectRetention", "PutObjectRetention", Write),
    twice("GetObjectLegalHold", "GetObjectLegalHold", Read),
    twice("PutObjectLegalHold", "PutObjectLegalHold", Write),
    // Other operations ask for these two. A key that only writes must not be able to undo a lock.
    once("LiftLegalHold", "PutObjectLegalHold", Everything),
    once("BypassGovernanceRetention", "BypassGovernanceRetention", Everything),
    once("CreateMultipartUpload", "PutObject", Write),
    twice("UploadPart", "PutObject", Write),
    twice("UploadPartCopy", "PutObject", Write),
    twice("CompleteMultipartUpload", "PutObject", Write),
    once("AbortMultipartUpload", "AbortMultipartUpload", Write),
    once("ListParts", "ListMultipartUploadParts", Either),
    once("ListMultipartUploads", "ListBucketMultipartUploads", Either),
    once("GetBucketVersioning", "GetBucketVersioning", Read),
    once("PutBucketVersioning", "PutBucketVersioning", Write),
    once("GetBucketAcl", "GetBucketAcl", Read),
    twice("PutBucketAcl", "PutBucketAcl", Write),
    once("GetBucketPolicy", "GetBucketPolicy", Read),
    once("GetBucketPolicyStatus", "GetBucketPolicyStatus", Read),
    once("PutBucketPolicy", "PutBucketPolicy", Everything),
    once("DeleteBucketPolicy", "DeleteBucketPolicy", Everything),
    once("GetPublicAccessBlock", "GetBucketPublicAccessBlock", Read),
    once("PutPublicAccessBlock", "PutBucketPublicAccessBlock", Everything),
    once("DeletePublicAccessBlock", "PutBucketPublicAccessBlock", Everything),
    once("GetBucketOwnershipControls", "GetBucketOwnershipControls", Read),
    once("PutBucketOwnershipControls", "PutBucketOwnershipControls", Everything),
    once("DeleteBucketOwnershipControls", "PutBucketOwnershipControls", Everything),
    once("GetBucketCors", "GetBucketCORS", Read),
    once("PutBucketCors", "PutBucketCORS", Write),
    once("DeleteBucketCors", "PutBucketCORS", Write),
    once("GetBucketTagging", "GetBucketTagging", Read),
    once("PutBucketTagging", "PutBucketTagging", Write),
    once("DeleteBucketTagging", "PutBucketTagging", Write),
    once("GetBucketWebsite", "GetBucketWebsite", Read),
    once("PutBucketWebsite", "PutBucketWebsite", Write),
    once("DeleteBucketWebsite", "DeleteBucketWebsite", Write),
    once("GetBucketLifecycleConfiguration", "GetLifecycleConfiguration", Read),
    once("PutBucketLifecycleConfiguration", "PutLifecycleConfiguration", Write),
    once("DeleteBucketLifecycle", "PutLifecycleConfiguration", Write),
    once("GetBucketReplication", "GetReplicationConfiguration", Read),
    once("DeleteBucketReplication", "PutReplicationConfiguration", Write),
    once("GetBucketEncryption", "GetEncryptionConfiguration", Read),
    once("PutBucketEncryption", "PutEncryptionConfiguration", Write),
    once("DeleteBucketEncryption", "PutEncryptionConfiguration", Write),
    once("GetObjectLockConfiguration", "GetBucketObjectLockConfiguration", Read),
    once("PutObjectLockConfiguration", "PutBucketObjectLockConfiguration", Write),
    once("GetBucketAnalyticsConfiguration", "GetAnalyticsConfiguration", Read),
    once("ListBucketAnalyticsConfigurations", "GetAnalyticsConfiguration", Read),
    once("GetBucketIntelligentTieringConfiguration", "GetIntelligentTieringConfiguration", Read),
    once("ListBucketIntelligentTieringConfigurations", "GetIntelligentTieringConfiguration", Read),
    once("GetBucketInventoryConfiguration", "GetInventoryConfiguration", Read),
    once("ListBucketInventoryConfigurations", "GetInventoryConfiguration", Read),
    once("GetBucketMetricsConfiguration", "GetMetricsConfiguration", Read),
    once("ListBucketMetricsConfigurations", "GetMetricsConfiguration", Read),
    once("GetBucketLogging", "GetBucketLogging", Read),
    once("GetBucketNotificationConfiguration", "GetBucketNotification", Read),
    once("GetBucketAccelerateConfiguration", "GetAccelerateConfiguration", Read),
    once("GetBucketRequestPayment", "GetBucketRequestPayment", Read),
];

/// The action that takes another's place in a request that names a version.
const ON_VERSIONS: [(&str, &str); 8] = [
    ("GetObject", "GetObjectVersion"),
    ("GetObjectAttributes", "GetObjectVersionAttributes"),
    ("DeleteObject", "DeleteObjectVersion"),
    ("GetObjectTagging", "GetObjectVersionTagging"),
    ("PutObjectTagging", "PutObjectVersionTagging"),
    ("DeleteObjectTagging", "DeleteObjectVersionTagging"),
    ("GetObjectAcl", "GetObjectVersionAcl"),
    ("PutObjectAcl", "PutObjectVersionAcl"),
];

impl Operation {
    pub fn named(name: &str) -> Option<&'static Self> {
        OPERATIONS.iter().find(|operation| operation.name == name)
    }

    /// It needs all of these.
    pub fn actions(&self, names_version: bool) -> impl Iterator<Item = &'static str> {
        let second = (self.name == "GetObjectAttributes").then_some(self.name);
        [self.action].into_iter().chain(second).map(move |action| {
            ON_VERSIONS
                .iter()
                .find(|row| names_version && row.0 == action)
                .map_or(action, |row| row.1)
        })
    }

    /// Tools remove settings that are not there, which opens nothing.
    pub fn right(&self, rules: &Rules) -> Right {
        match self.name {
            "DeleteBucketPolicy" if rules.policy.is_empty() => Write,
            "DeletePublicAccessBlock" if rules.blocks.is_none() => Write,
            "DeleteBucketOwnershipControls" if rules.ownership() == Ownership::Unspecified => Write,
            _ => self.right,
        }
    }

    /// It gives away an object's bytes.
    pub fn gets(&self) -> bool {
        self.action == "GetObject"
    }

    /// It goes on with an upload, whose ACL and tags were given at its start.
    pub fn continues(&self) -> bool {
        matches!(self.name, "UploadPart" | "UploadPartCopy" | "CompleteMultipartUpload")
    }

    /// Its headers say what a new object is to be like.
    pub fn starts_object(&self) -> bool {
        self.action == "PutObject" && !self.continues()
    }

    pub fn copies(&self) -> bool {
        matches!(self.name, "CopyObject" | "UploadPartCopy")
    }

    /// Its headers may name an ACL.
    pub fn takes_acl(&self) -> bool {
        matches!(self.action, "PutObject" | "CreateBucket" | "PutObjectAcl" | "PutBucketAcl")
            && !self.continues()
    }
}
