//! Settings that a bucket cannot have here. Tools read them anyway, and get what S3 says of a
//! bucket that has none. Removing one succeeds, and putting one is not implemented.

use futures::future::BoxFuture;
use http::{Extensions, StatusCode};
use s3s::dto::{GetBucketRequestPaymentInput, GetBucketRequestPaymentOutput, Payer};
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::{Api, Reply, reply};
use crate::access::Addressed;
use crate::error::{self, OrS3, with_detail};

/// Each operation that finds nothing, and S3's code for that. Any other gets
/// `NO_SUCH_CONFIGURATION`.
const ABSENT: [(&str, &str); 11] = [
    ("GetBucketLifecycleConfiguration", "NoSuchLifecycleConfiguration"),
    ("GetBucketCors", "NoSuchCORSConfiguration"),
    ("GetBucketPolicy", "NoSuchBucketPolicy"),
    ("GetBucketPolicyStatus", "NoSuchBucketPolicy"),
    ("GetBucketTagging", "NoSuchTagSet"),
    ("GetBucketWebsite", "NoSuchWebsiteConfiguration"),
    ("GetBucketReplication", "ReplicationConfigurationNotFoundError"),
    ("GetBucketEncryption", "ServerSideEncryptionConfigurationNotFoundError"),
    ("GetObjectLockConfiguration", "ObjectLockConfigurationNotFoundError"),
    ("GetPublicAccessBlock", "NoSuchPublicAccessBlockConfiguration"),
    ("GetBucketOwnershipControls", "OwnershipControlsNotFoundError"),
];
const NO_SUCH_CONFIGURATION: &str = "NoSuchConfiguration";

/// What a request is aimed at, if its bucket exists.
///
/// Dozens of operations share the generic handlers below, so this is boxed and not generic.
fn addressed(api: &Api, mut extensions: Extensions) -> BoxFuture<'_, S3Result<Addressed>> {
    Box::pin(async move {
        let addressed: Addressed = extensions.remove().ok_or_else(|| s3_error!(InternalError))?;
        api.client.bucket(&addressed.bucket).await.or_s3()?;
        Ok(addressed)
    })
}

fn no_such_setting(Addressed { operation, bucket }: Addressed) -> S3Error {
    let code =
        ABSENT.iter().find(|row| row.0 == operation).map_or(NO_SUCH_CONFIGURATION, |row| row.1);
    let mut answer = error::custom(code, StatusCode::NOT_FOUND);
    answer.set_message("the bucket has no such setting");
    with_detail(answer, "BucketName", &bucket)
}

pub async fn absent<T, U>(api: &Api, request: S3Request<T>) -> Reply<U> {
    Err(no_such_setting(addressed(api, request.extensions).await?))
}

pub async fn empty<T, U: Default>(api: &Api, request: S3Request<T>) -> Reply<U> {
    addressed(api, request.extensions).await?;
    reply(U::default())
}

pub async fn unlocked<T, U>(api: &Api, request: S3Request<T>) -> Reply<U> {
    addressed(api, request.extensions).await?;
    Err(s3_error!(InvalidRequest, "Bucket is missing Object Lock Configuration"))
}

pub async fn payer(
    api: &Api,
    request: S3Request<GetBucketRequestPaymentInput>,
) -> Reply<GetBucketRequestPaymentOutput> {
    addressed(api, request.extensions).await?;
    reply(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) })
}
