//! A bucket's policy, public access block, ownership controls and tags.

use std::sync::Arc;

use binom_client::{BucketRules, BucketSettings};
use binom_policy::rules::check_policy;
use binom_proto::v1::{Ownership, PublicAccessBlock, Rules};
use futures::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::{Extensions, HeaderValue};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::settings::no_such_setting;
use super::{Api, Reply, metadata, reply};
use crate::access::Permit;
use crate::error::{self, OrS3};
use crate::http::normalize::JSON;
use crate::rulebook::Ruled;
use crate::rules::{self, ChangeError, OWNERSHIPS, ownership_name};
use crate::translate::text;

const MAX_BUCKET_TAGS: usize = 50;

/// A bucket's rules and settings as they are now, whichever gateway has changed them.
pub fn stored<'a>(api: &'a Api, bucket: &'a str) -> BoxFuture<'a, S3Result<BucketRules>> {
    Box::pin(async move {
        let stored = api.client.rules(bucket).await.or_s3()?;
        stored.existing().or_s3()?;
        Ok(stored)
    })
}

/// Its rules alone.
pub async fn current(api: &Api, bucket: &str) -> S3Result<Rules> {
    Ok(stored(api, bucket).await?.rules)
}

/// Changes settings that the catalog keeps in the bucket itself.
pub fn set<'a>(
    api: &'a Api,
    permit: &'a Permit,
    settings: BucketSettings,
) -> BoxFuture<'a, S3Result<()>> {
    Box::pin(async move {
        permit.who.bucket.stored.require_level("changing a bucket").or_s3()?;
        let changed = api.client.set_bucket(permit.bucket(), settings).await;
        api.rulebook.forget(permit.bucket());
        changed.or_s3().map(drop)
    })
}

/// Changes the rules, if the rules that it replaces allow the request.
pub fn change<'a>(
    api: &'a Api,
    permit: &'a Permit,
    edit: &'a (dyn Fn(&mut Rules) + Sync),
) -> BoxFuture<'a, S3Result<()>> {
    Box::pin(async move {
        let mut checked = |before: &BucketRules, rules: &mut Rules| {
            permit.clone().under(Arc::new(Ruled::new(before.clone()))).require()?;
            edit(rules);
            Ok(())
        };
        let changed = rules::change(&api.client, permit.bucket(), &mut checked).await;
        api.rulebook.forget(permit.bucket());
        changed.map_err(|error| match error {
            ChangeError::Refused(refused) => error::refused(refused),
            ChangeError::Request(error) => error,
            ChangeError::Client(error) => error::to_s3(error),
        })
    })
}

/// The same, for an operation whose answer is empty.
pub async fn store<T: Default>(
    api: &Api,
    extensions: &Extensions,
    edit: &(dyn Fn(&mut Rules) + Sync),
) -> Reply<T> {
    change(api, Permit::of(extensions)?, edit).await?;
    reply(T::default())
}

/// One of the rules, or S3's error for a bucket that lacks it.
pub async fn setting<T>(
    api: &Api,
    extensions: &Extensions,
    pick: fn(Rules) -> Option<T>,
) -> S3Result<T> {
    let permit = Permit::of(extensions)?;
    pick(current(api, permit.bucket()).await?).ok_or_else(|| no_such_setting(permit))
}

pub async fn policy(
    api: &Api,
    request: S3Request<GetBucketPolicyInput>,
) -> Reply<GetBucketPolicyOutput> {
    let pick = |rules: Rules| Some(rules.policy).filter(|policy| !policy.is_empty());
    let policy = Some(setting(api, &request.extensions, pick).await?);
    let headers = [(CONTENT_TYPE, HeaderValue::from_static(JSON))].into_iter().collect();
    Ok(S3Response::with_headers(GetBucketPolicyOutput { policy }, headers))
}

pub async fn set_policy(
    api: &Api,
    request: S3Request<PutBucketPolicyInput>,
) -> Reply<PutBucketPolicyOutput> {
    let policy = request.input.policy;
    if policy.is_empty() {
        return Err(s3_error!(MalformedPolicy, "the policy is empty"));
    }
    // A change is checked when it is stored. S3 also refuses a blocked policy that is no change.
    let bucket = &request.input.bucket;
    check_policy(bucket, &current(api, bucket).await?, &policy).map_err(error::refused)?;
    let confirmation = text(&request.headers, "x-amz-confirm-remove-self-bucket-access");
    let binds = confirmation.is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
    let edit =
        |rules: &mut Rules| (rules.policy, rules.policy_binds_owner) = (policy.clone(), binds);
    store(api, &request.extensions, &edit).await
}

pub async fn delete_policy(
    api: &Api,
    request: S3Request<DeleteBucketPolicyInput>,
) -> Reply<DeleteBucketPolicyOutput> {
    store(api, &request.extensions, &|rules| rules.policy.clear()).await
}

pub async fn policy_status(
    api: &Api,
    request: S3Request<GetBucketPolicyStatusInput>,
) -> Reply<GetBucketPolicyStatusOutput> {
    let is_public = Some(current(api, &request.input.bucket).await?.is_public);
    reply(GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public }) })
}

pub async fn blocks(
    api: &Api,
    request: S3Request<GetPublicAccessBlockInput>,
) -> Reply<GetPublicAccessBlockOutput> {
    let blocks = setting(api, &request.extensions, |rules| rules.blocks).await?;
    let shown = PublicAccessBlockConfiguration {
        block_public_acls: Some(blocks.block_public_acls),
        block_public_policy: Some(blocks.block_public_policy),
        ignore_public_acls: Some(blocks.ignore_public_acls),
        restrict_public_buckets: Some(blocks.restrict_public_buckets),
    };
    reply(GetPublicAccessBlockOutput { public_access_block_configuration: Some(shown) })
}

pub async fn set_blocks(
    api: &Api,
    request: S3Request<PutPublicAccessBlockInput>,
) -> Reply<PutPublicAccessBlockOutput> {
    let given = request.input.public_access_block_configuration;
    let blocks = PublicAccessBlock {
        block_public_acls: given.block_public_acls.unwrap_or_default(),
        block_public_policy: given.block_public_policy.unwrap_or_default(),
        ignore_public_acls: given.ignore_public_acls.unwrap_or_default(),
        restrict_public_buckets: given.restrict_public_buckets.unwrap_or_default(),
    };
    store(api, &request.extensions, &|rules| rules.blocks = Some(blocks)).await
}

pub async fn delete_blocks(
    api: &Api,
    request: S3Request<DeletePublicAccessBlockInput>,
) -> Reply<DeletePublicAccessBlockOutput> {
    store(api, &request.extensions, &|rules| rules.blocks = None).await
}

pub fn ownership_named(name: &str) -> Option<Ownership> {
    OWNERSHIPS.iter().find(|row| row.0.eq_ignore_ascii_case(name)).map(|row| row.1)
}

pub async fn ownership(
    api: &Api,
    request: S3Request<GetBucketOwnershipControlsInput>,
) -> Reply<GetBucketOwnershipControlsOutput> {
    let name = setting(api, &request.extensions, |rules| ownership_name(&rules)).await?;
    let rule = OwnershipControlsRule { object_ownership: ObjectOwnership::from_static(name) };
    let ownership_controls = Some(OwnershipControls { rules: vec![rule] });
    reply(GetBucketOwnershipControlsOutput { ownership_controls })
}

pub async fn set_ownership(
    api: &Api,
    request: S3Request<PutBucketOwnershipControlsInput>,
) -> Reply<PutBucketOwnershipControlsOutput> {
    let ownership = match &request.input.ownership_controls.rules[..] {
        [only] => ownership_named(only.object_ownership.as_str()),
        _ => None,
    };
    let malformed = || s3_error!(MalformedXML, "give one rule, with a known ObjectOwnership");
    let ownership = ownership.ok_or_else(malformed)?;
    store(api, &request.extensions, &|rules| rules.set_ownership(ownership)).await
}

pub async fn delete_ownership(
    api: &Api,
    request: S3Request<DeleteBucketOwnershipControlsInput>,
) -> Reply<DeleteBucketOwnershipControlsOutput> {
    store(api, &request.extensions, &|rules| rules.set_ownership(Ownership::Unspecified)).await
}

pub async fn tags(
    api: &Api,
    request: S3Request<GetBucketTaggingInput>,
) -> Reply<GetBucketTaggingOutput> {
    let pick = |rules: Rules| Some(rules.tags).filter(|tags| !tags.is_empty());
    let tags = setting(api, &request.extensions, pick).await?;
    reply(GetBucketTaggingOutput { tag_set: metadata::tag_set(&tags) })
}

pub async fn set_tags(
    api: &Api,
    request: S3Request<PutBucketTaggingInput>,
) -> Reply<PutBucketTaggingOutput> {
    let tags = metadata::of_tag_set(request.input.tagging.tag_set, MAX_BUCKET_TAGS)?;
    store(api, &request.extensions, &|rules| rules.tags = tags.clone()).await
}

pub async fn delete_tags(
    api: &Api,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Reply<DeleteBucketTaggingOutput> {
    store(api, &request.extensions, &|rules| rules.tags.clear()).await
}
