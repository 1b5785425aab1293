//! Settings that a bucket cannot have here. Tools read them anyway, and get what S3 says of a
//! bucket that has none. Removing one succeeds, and putting one is not implemented.

use http::StatusCode;
use s3s::dto::{GetBucketRequestPaymentInput, GetBucketRequestPaymentOutput, Payer};
use s3s::{S3Error, S3Request};

use super::{Api, Reply, reply};
use crate::access::Permit;
use crate::error::{self, with_detail};

/// Each operation that finds nothing, and S3's code for that. Any other gets
/// `NO_SUCH_CONFIGURATION`.
const ABSENT: [(&str, &str); 10] = [
    ("GetBucketLifecycleConfiguration", "NoSuchLifecycleConfiguration"),
    ("GetBucketCors", "NoSuchCORSConfiguration"),
    ("GetBucketPolicy", "NoSuchBucketPolicy"),
    ("GetBucketTagging", "NoSuchTagSet"),
    ("GetBucketWebsite", "NoSuchWebsiteConfiguration"),
    ("GetBucketReplication", "ReplicationConfigurationNotFoundError"),
    ("GetBucketEncryption", "ServerSideEncryptionConfigurationNotFoundError"),
    ("GetObjectLockConfiguration", "ObjectLockConfigurationNotFoundError"),
    ("GetPublicAccessBlock", "NoSuchPublicAccessBlockConfiguration"),
    ("GetBucketOwnershipControls", "OwnershipControlsNotFoundError"),
];
const NO_SUCH_CONFIGURATION: &str = "NoSuchConfiguration";

pub fn no_such_setting(permit: &Permit) -> S3Error {
    let (operation, bucket) = (permit.operation(), permit.bucket());
    let code =
        ABSENT.iter().find(|row| row.0 == operation).map_or(NO_SUCH_CONFIGURATION, |row| row.1);
    let mut answer = error::custom(code, StatusCode::NOT_FOUND);
    answer.set_message("the bucket has no such setting");
    with_detail(answer, "BucketName", bucket)
}

pub async fn absent<T, U>(_: &Api, request: S3Request<T>) -> Reply<U> {
    Err(no_such_setting(Permit::of(&request.extensions)?))
}

pub async fn empty<T, U: Default>(_: &Api, _: S3Request<T>) -> Reply<U> {
    reply(U::default())
}

pub async fn payer(
    _: &Api,
    _: S3Request<GetBucketRequestPaymentInput>,
) -> Reply<GetBucketRequestPaymentOutput> {
    reply(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) })
}
