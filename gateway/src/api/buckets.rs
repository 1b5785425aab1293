//! Operations on buckets.

use binom_client::{ErrorKind, Versioning};
use binom_policy::{Right, rules::settle};
use binom_proto::v1::{BucketLock, Ownership, Rules};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::{Api, Reply, lock, modified, owner, reply, rules};
use crate::access::Permit;
use crate::error::{self, OrS3};
use crate::translate::text;

/// The region that S3 treats apart: it has no location constraint, and there it is no error to
/// make one's own bucket again.
const CLASSIC_REGION: &str = "us-east-1";

const MAX_BUCKETS_PAGE: i32 = 10_000;

/// The rules that a request wants its new bucket to begin with, if any.
fn first_rules(permit: &Permit, headers: &http::HeaderMap) -> S3Result<Option<Rules>> {
    let mut first = Rules { acl: permit.acl().into(), ..Rules::default() };
    if let Some(name) = text(headers, "x-amz-object-ownership") {
        let unknown = || s3_error!(InvalidArgument, "{name} is no ObjectOwnership");
        let ownership = rules::ownership_named(name).ok_or_else(unknown)?;
        // Below level 2 there are no ACLs, and so every bucket is like that.
        let is_implied = permit.who.bucket.stored.require_level("").is_err();
        if !(is_implied && ownership == Ownership::BucketOwnerEnforced) {
            first.set_ownership(ownership);
        }
    }
    if first == Rules::default() {
        return Ok(None);
    }
    permit.who.bucket.stored.require_level("a bucket's ACL or ownership").or_s3()?;
    settle(permit.bucket(), &Rules::default(), first).map(Some).map_err(error::refused)
}

pub async fn create(api: &Api, request: S3Request<CreateBucketInput>) -> Reply<CreateBucketOutput> {
    let CreateBucketInput { bucket, create_bucket_configuration: configuration, .. } =
        request.input;
    let configuration = configuration.unwrap_or_default();
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(s3_error!(NotImplemented, "directory buckets are not supported"));
    }
    let permit = Permit::of(&request.extensions)?;
    let maker = permit.who.caller().map_or("", |caller| &caller.name);
    let first = first_rules(permit, &request.headers)?;
    let lock =
        lock::flag(&request.headers, "x-amz-bucket-object-lock-enabled")?.then(BucketLock::default);
    if lock.is_some() {
        permit.who.bucket.stored.require_level("object lock").or_s3()?;
    }
    let created = api.client.create_owned_bucket(&bucket, maker, first, lock).await;
    api.rulebook.forget(&bucket);
    match created {
        Err(error) if error.kind() == ErrorKind::Invalid => {
            return Err(s3_error!(InvalidBucketName, "{error}"));
        }
        Err(error) if error.kind() == ErrorKind::BucketExists => {
            let found = api.rulebook.get(&bucket).await?;
            let is_own =
                permit.who.has(Right::Write) || found.stored.owner.as_deref() == Some(maker);
            if !is_own || found.stored.rules.acl() != permit.acl() {
                let message = "the bucket exists, and is another's or has another ACL";
                return Err(s3_error!(BucketAlreadyExists, "{message}"));
            } else if api.region != CLASSIC_REGION
                || (lock.is_some() && found.stored.lock.is_none())
            {
                return Err(error::to_s3(error));
            }
        }
        created => created.or_s3()?,
    }
    reply(CreateBucketOutput { location: Some(format!("/{bucket}")) })
}

pub async fn delete(api: &Api, request: S3Request<DeleteBucketInput>) -> Reply<DeleteBucketOutput> {
    let deleted = api.client.delete_bucket(&request.input.bucket).await;
    api.rulebook.forget(&request.input.bucket);
    deleted.or_s3()?;
    reply(DeleteBucketOutput {})
}

pub async fn head(api: &Api, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
    api.client.bucket(&request.input.bucket).await.or_s3()?;
    reply(HeadBucketOutput { bucket_region: Some(api.region.clone()), ..Default::default() })
}

/// A key sees the buckets that it has any right to.
pub async fn list(api: &Api, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
    let key =
        Permit::of(&request.extensions)?.who.caller().ok_or_else(|| s3_error!(AccessDenied))?;
    let ListBucketsInput { bucket_region, continuation_token, max_buckets, prefix } = request.input;
    let limit = max_buckets.unwrap_or(MAX_BUCKETS_PAGE);
    if !(1..=MAX_BUCKETS_PAGE).contains(&limit) {
        return Err(s3_error!(InvalidArgument, "max-buckets must be from 1 to {MAX_BUCKETS_PAGE}"));
    }
    let mut buckets = api.client.buckets().await.or_s3()?;
    buckets.retain(|bucket| {
        key.sees(&bucket.name, bucket.owner.as_deref())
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
    reply(ListBucketsOutput { buckets, continuation_token, owner: owner(&key.name), prefix })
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
