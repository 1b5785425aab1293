//! The one place where the library's errors become S3's.

use binom_client::{Error, ErrorKind};
use http::{HeaderMap, HeaderValue};
use s3s::{S3Error, S3ErrorCode as Code, S3Result};

pub fn to_s3(error: Error) -> S3Error {
    let code = match error.kind() {
        ErrorKind::Invalid => Code::InvalidArgument,
        ErrorKind::InvalidRange => Code::InvalidRange,
        ErrorKind::NoSuchBucket => Code::NoSuchBucket,
        ErrorKind::NoSuchKey | ErrorKind::DeleteMarker => Code::NoSuchKey,
        ErrorKind::NoSuchVersion => Code::NoSuchVersion,
        ErrorKind::NoSuchUpload => Code::NoSuchUpload,
        ErrorKind::NoSuchAccessKey => Code::InvalidAccessKeyId,
        ErrorKind::InvalidPart => Code::InvalidPart,
        ErrorKind::PreconditionFailed => Code::PreconditionFailed,
        ErrorKind::BucketExists => Code::BucketAlreadyOwnedByYou,
        ErrorKind::BucketNotEmpty => Code::BucketNotEmpty,
        ErrorKind::TooFewNodes | ErrorKind::Unavailable | ErrorKind::Unreadable => {
            Code::ServiceUnavailable
        }
        ErrorKind::Input => Code::IncompleteBody,
        _ => Code::InternalError,
    };
    if matches!(code, Code::ServiceUnavailable | Code::InternalError) {
        tracing::warn!(%error, "a request failed");
    }
    let mut s3 = S3Error::with_message(code, error.to_string());
    if matches!(error.kind(), ErrorKind::NoSuchKey | ErrorKind::DeleteMarker) {
        let marker = if error.kind() == ErrorKind::DeleteMarker { "true" } else { "false" };
        s3 = with_header(s3, "x-amz-delete-marker", marker);
    }
    s3
}

/// The body is not the one that was signed. s3s has no code for this.
pub fn sha256_mismatch() -> S3Error {
    let mut fault = S3Error::new(Code::Custom("XAmzContentSHA256Mismatch".into()));
    fault.set_status_code(http::StatusCode::BAD_REQUEST);
    fault
}

/// Adds a header to an error's response, unless the value cannot be one.
pub fn with_header(mut error: S3Error, name: &'static str, value: &str) -> S3Error {
    let mut headers = error.headers().cloned().unwrap_or_else(HeaderMap::new);
    headers.insert("content-type", HeaderValue::from_static("application/xml"));
    if let Ok(value) = HeaderValue::from_str(value) {
        headers.insert(name, value);
    }
    error.set_headers(headers);
    error
}

pub trait OrS3<T> {
    fn or_s3(self) -> S3Result<T>;
}

impl<T> OrS3<T> for Result<T, Error> {
    fn or_s3(self) -> S3Result<T> {
        self.map_err(to_s3)
    }
}
