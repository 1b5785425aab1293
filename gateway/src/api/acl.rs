//! Access control lists. Everything is private, which tools may read and may say again.

use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::{Api, Reply, open, owner, reply};
use crate::OWNER;
use crate::error::OrS3;

fn private() -> Option<Vec<Grant>> {
    let grantee = Grantee {
        id: Some(OWNER.into()),
        display_name: Some(OWNER.into()),
        type_: Type::from_static(Type::CANONICAL_USER),
        email_address: None,
        uri: None,
    };
    Some(vec![Grant {
        grantee: Some(grantee),
        permission: Some(Permission::from_static(Permission::FULL_CONTROL)),
    }])
}

/// Canned lists come as a header, and have been checked with the other headers.
fn require_private(policy: Option<AccessControlPolicy>) -> S3Result<()> {
    let is_private = |grant: &Grant| {
        grant.grantee.as_ref().and_then(|grantee| grantee.id.as_deref()) == Some(OWNER)
            && grant.permission.as_ref().map(Permission::as_str) == Some(Permission::FULL_CONTROL)
    };
    match policy.map(|policy| policy.grants.unwrap_or_default()) {
        Some(grants) if grants.is_empty() || !grants.iter().all(is_private) => {
            Err(s3_error!(NotImplemented, "access control beyond private is not supported"))
        }
        _ => Ok(()),
    }
}

pub async fn of_bucket(
    api: &Api,
    request: S3Request<GetBucketAclInput>,
) -> Reply<GetBucketAclOutput> {
    api.client.bucket(&request.input.bucket).await.or_s3()?;
    reply(GetBucketAclOutput { grants: private(), owner: owner() })
}

pub async fn set_on_bucket(
    api: &Api,
    request: S3Request<PutBucketAclInput>,
) -> Reply<PutBucketAclOutput> {
    api.client.bucket(&request.input.bucket).await.or_s3()?;
    require_private(request.input.access_control_policy)?;
    reply(PutBucketAclOutput {})
}

pub async fn of_object(
    api: &Api,
    request: S3Request<GetObjectAclInput>,
) -> Reply<GetObjectAclOutput> {
    let GetObjectAclInput { bucket, key, version_id, .. } = request.input;
    open::for_info(api, &bucket, &key, version_id.as_deref()).await?;
    reply(GetObjectAclOutput { grants: private(), owner: owner(), ..Default::default() })
}

pub async fn set_on_object(
    api: &Api,
    request: S3Request<PutObjectAclInput>,
) -> Reply<PutObjectAclOutput> {
    let PutObjectAclInput { bucket, key, version_id, access_control_policy, .. } = request.input;
    open::for_info(api, &bucket, &key, version_id.as_deref()).await?;
    require_private(access_control_policy)?;
    reply(PutObjectAclOutput::default())
}
