//! Operations on buckets.

use binom_client::{ErrorKind, Versioning};
use s3s::dto::*;
use s3s::{S3Request, s3_error};

use super::{Api, Reply, modified, owner, reply};
use crate::access::caller;
use crate::error::OrS3;

/// The region that S3 treats apart: it has no location constraint, and there it is no error to
/// make one's own bucket again.
const CLASSIC_REGION: &str = "us-east-1";

const MAX_BUCKETS_PAGE: i32 = 10_000;

pub async fn create(api: &Api, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
    let CreateBucketInput { bucket, create_bucket_configuration: configuration, .. } =
        request.input;
    let configuration = configuration.unwrap_or_default();
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "directory buckets are not supported"));
    }
    match api.client.create_bucket(&bucket, None).await {
        Err(error) if error.kind() == ErrorKind::Invalid => {
            return Err(s3_error!(InvalidBucketName, "{error}"));
        }
        Err(error) if error.kind() == ErrorKind::BucketExists && api.region == CLASSIC_REGION => {}
        created => drop(created.or_s3()?),
    }
    reply(CreateBucketOutput { location: Some(format!("/{bucket}")) })
}

pub async fn delete(api: &Api, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
    api.client.delete_bucket(&request.input.bucket).await.or_s3()?;
    reply(DeleteBucketOutput {})
}

pub async fn head(api: &Api, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
    api.client.bucket(&request.input.bucket).await.or_s3()?;
    reply(HeadBucketOutput { bucket_region: Some(api.region.clone()), ..Default::default() })
}

/// A key sees the buckets that it has any right to.
pub async fn list(api: &Api, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
    let key = caller(&request.extensions)?;
    let ListBucketsInput { bucket_region, continuation_token, max_buckets, prefix } = request.input;
    let limit = max_buckets.unwrap_or(MAX_BUCKETS_PAGE);
    if !(1..=MAX_BUCKETS_PAGE).contains(&limit) {
        return Err(s3_error!(InvalidArgument, "max-buckets must be from 1 to {MAX_BUCKETS_PAGE}"));
    }
    let mut buckets = api.client.buckets().await.or_s3()?;
    buckets.retain(|bucket| {
        (key.may_read(&bucket.name) || key.may_write(&bucket.name))
            && bucket.name.starts_with(prefix.as_deref().unwrap_or_default())
            && Some(&bucket.name) > continuation_token.as_ref()
            && bucket_region.as_ref().is_none_or(|region| *region == api.region)
    });
    let more = buckets.len() > limit as usize;
    buckets.truncate(limit as usize);
    let continuation_token = buckets.last().filter(|_| more).map(|last| last.name.clone());
    let describe = |bucket: binom_client::Bucket| Bucket {
        creation_date: modified(bucket.created),
        name: Some(bucket.name),
        bucket_region: Some(api.region.clone()),
    };
    let buckets = Some(buckets.into_iter().map(describe).collect());
    reply(ListBucketsOutput { buckets, continuation_token, owner: owner(), prefix })
}

pub async fn location(
    api: &Api,
    request: S3Request<GetBucketLocationInput>,
) -> Reply<GetBucketLocationOutput> {
    api.client.bucket(&request.input.bucket).await.or_s3()?;
    let location_constraint = (api.region != CLASSIC_REGION).then(|| api.region.clone().into());
    reply(GetBucketLocationOutput { location_constraint })
}

pub async fn versioning(
    api: &Api,
    request: S3Request<GetBucketVersioningInput>,
) -> Reply<GetBucketVersioningOutput> {
    let status = match api.client.bucket(&request.input.bucket).await.or_s3()?.versioning {
        Versioning::Off => None,
        Versioning::Enabled => Some(BucketVersioningStatus::ENABLED),
        Versioning::Suspended => Some(BucketVersioningStatus::SUSPENDED),
    };
    reply(GetBucketVersioningOutput {
        status: status.map(BucketVersioningStatus::from_static),
        mfa_delete: None,
    })
}

pub async fn set_versioning(
    api: &Api,
    request: S3Request<PutBucketVersioningInput>,
) -> Reply<PutBucketVersioningOutput> {
    let VersioningConfiguration { status, mfa_delete } = request.input.versioning_configuration;
    if mfa_delete.is_some_and(|mfa| mfa.as_str() != MFADelete::DISABLED) {
        return Err(s3_error!(NotImplemented, "MFA delete is not supported"));
    }
    let enabled = match status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => true,
        Some(BucketVersioningStatus::SUSPENDED) => false,
        _ => return Err(s3_error!(MalformedXML, "the status must be Enabled or Suspended")),
    };
    api.client.set_versioning(&request.input.bucket, enabled).await.or_s3()?;
    reply(PutBucketVersioningOutput {})
}
