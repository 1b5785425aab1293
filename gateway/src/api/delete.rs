//! DeleteObject and DeleteObjects.

use binom_client::{Precondition, Target};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::conditions::Demand;
use super::{Api, Reply, lock, parse_version, reply};
use crate::access::Permit;
use crate::error::{OrS3, to_s3};

const MAX_KEYS: usize = 1000;

fn target(
    key: &str,
    version: Option<&str>,
    mut precondition: Precondition,
    size: Option<i64>,
    modified: Option<Timestamp>,
) -> S3Result<Target> {
    if let Some(size) = size {
        precondition = precondition.size(size as u64);
    }
    if let Some(modified) = modified {
        precondition = precondition.modified(time::OffsetDateTime::from(modified).into());
    }
    let target = Target::from(key).precondition(precondition);
    Ok(match parse_version(version)? {
        Some(version) => target.version(version),
        None => target,
    })
}

pub async fn one(api: &Api, request: S3Request<DeleteObjectInput>) -> Reply<DeleteObjectOutput> {
    let DeleteObjectInput {
        bucket,
        key,
        version_id,
        if_match_size,
        if_match_last_modified_time,
        ..
    } = request.input;
    let demand =
        Demand::on_version(api, &request.headers, (&bucket, &key, version_id.as_deref())).await?;
    let target = target(
        &key,
        version_id.as_deref(),
        demand.precondition.clone(),
        if_match_size,
        if_match_last_modified_time,
    )?;
    let target = lock::bypassing(target, Permit::of(&request.extensions)?, &request.headers)?;
    let marker = demand.outcome(api.client.delete(&bucket, target).await)?.marker;
    let version_id = version_id.or(marker.map(|marker| marker.to_string()));
    reply(DeleteObjectOutput {
        delete_marker: marker.map(|_| true),
        version_id,
        ..Default::default()
    })
}

pub async fn many(api: &Api, request: S3Request<DeleteObjectsInput>) -> Reply<DeleteObjectsOutput> {
    let Delete { objects, quiet } = request.input.delete;
    if !(1..=MAX_KEYS).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "name from 1 to {MAX_KEYS} keys"));
    }
    let mut permit = Permit::of(&request.extensions)?.clone();
    let targets: Vec<S3Result<Target>> = (objects.iter())
        .map(|ObjectIdentifier { key, version_id, e_tag, size, last_modified_time }| {
            permit.aim(key, version_id.as_deref());
            permit.set_if_match(e_tag.as_ref().map(ETag::value));
            permit.require()?;
            let precondition = match e_tag {
                Some(etag) => Precondition::default().matches(etag.value()),
                None => Precondition::default(),
            };
            let target = target(
                key,
                version_id.as_deref(),
                precondition,
                *size,
                last_modified_time.clone(),
            )?;
            lock::bypassing(target, &permit, &request.headers)
        })
        .collect();
    let valid = targets.iter().flatten().cloned().collect();
    let mut results =
        api.client.delete_many(&request.input.bucket, valid).await.or_s3()?.into_iter();
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (ObjectIdentifier { key, version_id, .. }, target) in objects.into_iter().zip(targets) {
        let key = Some(key);
        match target
            .and_then(|_| results.next().ok_or_else(|| s3_error!(InternalError))?.map_err(to_s3))
        {
            Ok(_) if quiet == Some(true) => {}
            Ok(deletion) => deleted.push(DeletedObject {
                key,
                version_id,
                delete_marker: deletion.marker.map(|_| true),
                delete_marker_version_id: deletion.marker.map(|marker| marker.to_string()),
            }),
            Err(error) => {
                let (code, message) =
                    (Some(error.code().as_str().to_owned()), error.message().map(str::to_owned));
                errors.push(Error { key, version_id, code, message });
            }
        }
    }
    reply(DeleteObjectsOutput {
        deleted: Some(deleted),
        errors: Some(errors),
        ..Default::default()
    })
}
