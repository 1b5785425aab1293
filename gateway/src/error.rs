//! The one place where the library's errors become S3's.

use binom_client::{Error, ErrorKind};
use binom_platform::budget::Exhausted;
use binom_policy::rules::Refused;
use http::{HeaderMap, HeaderValue};
use percent_encoding::{CONTROLS, percent_decode, utf8_percent_encode};
use s3s::{S3Error, S3ErrorCode as Code, S3Result};

/// s3s writes only an error's code and message, so further elements pass through it in this header.
const DETAILS: &str = "x-binom-details";

pub fn slow_down(cause: Exhausted) -> S3Error {
    S3Error::with_message(Code::SlowDown, cause.to_string())
}

pub fn to_s3(error: Error) -> S3Error {
    if std::error::Error::source(&error).is_some_and(|cause| cause.is::<Exhausted>()) {
        return slow_down(Exhausted);
    }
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
        ErrorKind::QuotaExceeded => Code::Custom("QuotaExceeded".into()),
        ErrorKind::Locked => Code::AccessDenied,
        ErrorKind::BucketState => Code::InvalidBucketState,
        ErrorKind::CustomerKey | ErrorKind::OtherKey => Code::InvalidRequest,
        ErrorKind::MasterKey => Code::Custom("KMS.DisabledException".into()),
        ErrorKind::NoSuchEncryptionKey => Code::Custom("KMS.NotFoundException".into()),
        ErrorKind::Input => Code::IncompleteBody,
        _ => Code::InternalError,
    };
    if matches!(code, Code::ServiceUnavailable | Code::InternalError)
        || error.kind() == ErrorKind::MasterKey
    {
        tracing::warn!(%error, "a request failed");
    }
    let mut s3 = S3Error::with_message(code, error.to_string());
    match error.kind() {
        // As in Ceph. No client tries again after this status.
        ErrorKind::QuotaExceeded => s3.set_status_code(http::StatusCode::FORBIDDEN),
        ErrorKind::MasterKey | ErrorKind::NoSuchEncryptionKey => {
            s3.set_status_code(http::StatusCode::BAD_REQUEST)
        }
        _ => {}
    }
    if matches!(error.kind(), ErrorKind::NoSuchKey | ErrorKind::DeleteMarker) {
        let marker = if error.kind() == ErrorKind::DeleteMarker { "true" } else { "false" };
        s3 = with_header(s3, "x-amz-delete-marker", marker);
    }
    s3
}

pub fn refused(why: Refused) -> S3Error {
    let code = match why {
        Refused::Policy(_) => Code::MalformedPolicy,
        Refused::Cors(_) => Code::InvalidRequest,
        Refused::Blocked(_) => Code::AccessDenied,
        Refused::AclWhileEnforced => Code::InvalidBucketAclWithObjectOwnership,
    };
    S3Error::with_message(code, why.to_string())
}

/// An error with a code that s3s does not have.
pub fn custom(code: &'static str, status: http::StatusCode) -> S3Error {
    let mut fault = S3Error::new(Code::Custom(code.into()));
    fault.set_status_code(status);
    fault
}

/// The body is not the one that was signed.
pub fn sha256_mismatch() -> S3Error {
    custom("XAmzContentSHA256Mismatch", http::StatusCode::BAD_REQUEST)
}

/// An XML element with some text.
pub fn element(name: &str, text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!("<{name}>{text}</{name}>")
}

/// Adds an element to an error's XML.
pub fn with_detail(error: S3Error, name: &str, text: &str) -> S3Error {
    let earlier = error.headers().and_then(|headers| headers.get(DETAILS)?.to_str().ok());
    const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b'%');
    let element = element(name, text);
    let all = format!("{}{}", earlier.unwrap_or_default(), utf8_percent_encode(&element, ESCAPED));
    with_header(error, DETAILS, &all)
}

/// The elements that were added to the error that has these headers.
pub fn take_details(headers: &mut HeaderMap) -> String {
    let decode = |xml: HeaderValue| percent_decode(xml.as_bytes()).decode_utf8_lossy().into_owned();
    headers.remove(DETAILS).map(decode).unwrap_or_default()
}

/// Adds a header to an error's response, unless the value cannot be one.
pub fn with_header(mut error: S3Error, name: &'static str, value: &str) -> S3Error {
    let mut headers = error.headers().cloned().unwrap_or_else(HeaderMap::new);
    headers.insert("content-type", HeaderValue::from_static("application/xml"));
    if let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) {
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
