//! Opening the version that a request names.

use binom_client::{ByteRange, ErrorKind, Object, OpenOptions};
use s3s::{S3Result, s3_error};

use super::{Api, parse_version};
use crate::error::{OrS3, with_header};

/// Opens a version, or else the key's newest. `expected` is the range that is likely to be read.
pub async fn for_range(
    api: &Api,
    bucket: &str,
    key: &str,
    version: Option<&str>,
    expected: ByteRange,
) -> S3Result<Object> {
    let mut options = OpenOptions::default().expect(expected);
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

/// The same, without looking up where any of the bytes are until they are read.
pub async fn for_info(
    api: &Api,
    bucket: &str,
    key: &str,
    version: Option<&str>,
) -> S3Result<Object> {
    for_range(api, bucket, key, version, (0..0).into()).await
}
