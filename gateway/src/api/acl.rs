//! Reading and setting the ACLs of buckets and objects.

use s3s::dto::*;
use s3s::{S3Request, S3Result};

use super::{Api, Reply, open, owner, reply, rules};
use crate::access::{Permit, grants};

/// Completes a permit with the grants in the request's XML. `also` is one more name for the owner.
fn with_grants(permit: &Permit, xml: Option<AccessControlPolicy>, also: &str) -> S3Result<Permit> {
    let mut owners = permit.owners();
    owners.extend(Some(also).filter(|name| !name.is_empty()));
    let listed = xml.map(|xml| grants::in_xml(&xml.grants.unwrap_or_default(), &owners));
    permit.clone().with_listed_acl(listed.transpose()?)
}

pub async fn of_bucket(
    api: &Api,
    request: S3Request<GetBucketAclInput>,
) -> Reply<GetBucketAclOutput> {
    let acl = rules::current(api, &request.input.bucket).await?.acl();
    let name = Permit::of(&request.extensions)?.who.bucket.owner();
    reply(GetBucketAclOutput { grants: Some(grants::shown(acl, name)), owner: owner(name) })
}

pub async fn set_on_bucket(
    api: &Api,
    request: S3Request<PutBucketAclInput>,
) -> Reply<PutBucketAclOutput> {
    let permit = Permit::of(&request.extensions)?;
    let permit = with_grants(permit, request.input.access_control_policy, "")?;
    permit.require().and_then(|()| permit.check_acl())?;
    rules::change(api, &permit, &|rules| rules.set_acl(permit.acl())).await?;
    reply(PutBucketAclOutput {})
}

pub async fn of_object(
    api: &Api,
    request: S3Request<GetObjectAclInput>,
) -> Reply<GetObjectAclOutput> {
    let permit = Permit::of(&request.extensions)?;
    let object = open::for_info(api, permit).await?;
    let (acl, name) = permit.who.bucket.in_force(&object.info().access);
    let grants = Some(grants::shown(acl, name));
    reply(GetObjectAclOutput { grants, owner: owner(name), ..Default::default() })
}

pub async fn set_on_object(
    api: &Api,
    request: S3Request<PutObjectAclInput>,
) -> Reply<PutObjectAclOutput> {
    let permit = Permit::of(&request.extensions)?;
    let (bucket, target) = (permit.bucket(), permit.target());
    let opened = open::unchecked(api, bucket, target, open::lazily()).await;
    let writer = opened.as_ref().map_or("", |object| &object.info().access.owner);
    let complete = with_grants(permit, request.input.access_control_policy, writer)?;
    let object = open::decided(&complete, opened)?;
    complete.check_acl()?;
    let info = object.info();
    if info.access.acl() != complete.acl() {
        open::unless_replaced(api.client.set_acl(bucket, target.0, info, complete.acl()).await)?;
    }
    reply(PutObjectAclOutput::default())
}
