//! Opening the version that a request names, and deciding the request on that very version.

use binom_client::{ErrorKind, Object, OpenOptions};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};

use super::{Api, parse_version};
use crate::access::Permit;
use crate::error::{OrS3, with_header};

/// Looks up where the bytes are only once they are read.
pub fn lazily() -> OpenOptions {
    OpenOptions::default().expect(0..0)
}

/// Opens a version, or else the key's newest, for the gateway's own use.
pub async fn unchecked(
    api: &Api,
    bucket: &str,
    (key, version): (&str, Option<&str>),
    mut options: OpenOptions,
) -> S3Result<Object> {
    if let Some(version) = parse_version(version)? {
        options = options.version(version);
    }
    match api.client.open_with(bucket, key, options).await {
        Err(error) if error.kind() == ErrorKind::DeleteMarker && version.is_some() => {
            let refusal = s3_error!(MethodNotAllowed, "that version is a delete marker");
            Err(with_header(refusal, "x-amz-delete-marker", "true"))
        }
        opened => opened.or_s3(),
    }
}

/// Whether opening has failed because there is no such version, or it is a delete marker.
pub fn is_absence(error: &S3Error) -> bool {
    use S3ErrorCode::{MethodNotAllowed, NoSuchKey, NoSuchVersion};
    matches!(error.code(), NoSuchKey | NoSuchVersion | MethodNotAllowed)
}

/// Decides a request on what opening has found.
pub fn decided(permit: &Permit, opened: S3Result<Object>) -> S3Result<Object> {
    match opened {
        Ok(object) => permit.require_on(object.info()).map(|()| object),
        Err(error) if is_absence(&error) => Err(permit.disclose(error)),
        Err(error) => Err(error),
    }
}

/// Opens what a request names, if it may.
pub async fn with(api: &Api, permit: &Permit, options: OpenOptions) -> S3Result<Object> {
    decided(permit, unchecked(api, permit.bucket(), permit.target(), options).await)
}

/// The same, for what is known about it.
pub async fn for_info(api: &Api, permit: &Permit) -> S3Result<Object> {
    with(api, permit, lazily()).await
}

/// The outcome of a change to a version that was opened before.
pub fn unless_replaced(changed: binom_client::Result<()>) -> S3Result<()> {
    match changed {
        Err(error) if error.kind() == ErrorKind::PreconditionFailed => {
            Err(s3_error!(OperationAborted, "the object has been replaced; try again"))
        }
        changed => changed.or_s3(),
    }
}
