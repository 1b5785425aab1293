//! What binom lacks is refused. It is never accepted and ignored, nor taken for something else.

use http::{HeaderMap, HeaderName};
use s3s::{S3Result, s3_error};

use crate::query::{self, Query};
use crate::translate::text;

/// Headers that ask for what binom does not have, by how their names begin.
const UNSUPPORTED: [(&str, &str); 5] = [
    ("x-amz-server-side-encryption-context", "an encryption context"),
    ("x-amz-website-", "a redirect for one object"),
    ("x-amz-write-offset-", "appending"),
    ("x-amz-rename-", "renaming"),
    ("x-amz-mfa", "MFA delete"),
];

/// Headers that are taken with only these values.
const ONLY: [(&str, &[&str]); 2] =
    [("x-amz-storage-class", &["STANDARD"]), ("x-amz-bucket-namespace", &["global"])];

/// How the headers begin that ask for encryption or a lock, and the endings that are read.
const SAFEGUARDS: [(&str, &[&str]); 4] = [
    (
        "x-amz-server-side-encryption",
        &[
            "",
            "-aws-kms-key-id",
            "-bucket-key-enabled",
            "-customer-algorithm",
            "-customer-key",
            "-customer-key-md5",
        ],
    ),
    (
        "x-amz-copy-source-server-side-encryption",
        &["-customer-algorithm", "-customer-key", "-customer-key-md5"],
    ),
    ("x-amz-object-lock", &["-mode", "-retain-until-date", "-legal-hold"]),
    ("x-amz-bucket-object-lock", &["-enabled", "-token"]),
];

/// Whether a name in lower case is about encryption or a lock.
pub fn is_safeguard(name: &str) -> bool {
    SAFEGUARDS.iter().any(|(start, _)| name.starts_with(start))
}

/// Refuses to go on without an encryption or a lock that is asked for where nothing would read it:
/// under another name, or in a parameter that has not become a header.
pub fn refuse_unread_safeguards(headers: &HeaderMap, query: &Query) -> S3Result<()> {
    for name in headers.keys().map(HeaderName::as_str) {
        let is_unread = |(start, endings): &(&str, &[&str])| {
            name.strip_prefix(start).is_some_and(|ending| !endings.contains(&ending))
        };
        if SAFEGUARDS.iter().any(is_unread) {
            return Err(s3_error!(InvalidArgument, "S3 has no header {name}"));
        }
    }
    for (name, value) in query.pairs().filter(|(_, value)| !value.is_empty()) {
        let name = name.to_ascii_lowercase();
        if is_safeguard(&name) && text(headers, &name) != Some(value) {
            return Err(s3_error!(
                InvalidArgument,
                "give {name} as a header, or presign the URL with it"
            ));
        }
    }
    Ok(())
}

pub fn refuse_headers(headers: &HeaderMap) -> S3Result<()> {
    for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-")) {
        let (name, value) = (name.as_str(), value.to_str().unwrap_or_default());
        if let Some((_, allowed)) = ONLY.iter().find(|(only, _)| *only == name) {
            if !allowed.iter().any(|one| one.eq_ignore_ascii_case(value)) {
                return Err(s3_error!(NotImplemented, "{name}: {value} is not supported"));
            }
        } else if let Some((_, feature)) = UNSUPPORTED.iter().find(|row| name.starts_with(row.0)) {
            return Err(s3_error!(NotImplemented, "{feature} is not supported ({name})"));
        }
    }
    Ok(())
}

/// s3s takes a subresource that it does not know for the plain operation on that path, which would
/// turn "delete this object's annotation" into "delete this object". S3 adds new ones, so on a
/// request that changes something, any name without a value is taken for one.
pub fn refuse_other_operations(operation: &str, query: &Query) -> S3Result<()> {
    let (own, changes): (&[&str], _) = match operation {
        "PutObject" | "CopyObject" | "CreateBucket" | "DeleteBucket" => (&[], true),
        "DeleteObject" => (&["versionId"], true),
        "GetObject" | "HeadObject" => (&["versionId", "partNumber"], false),
        "ListObjects" => (&["list-type"], false),
        _ => return Ok(()),
    };
    let is_foreign = |(name, value): &(&str, &str)| {
        let lower = name.to_ascii_lowercase();
        let header = lower.starts_with("x-") || lower.starts_with("content-");
        !own.contains(name)
            && (query::is_subresource(name) || (changes && value.is_empty() && !header))
    };
    match query.pairs().find(is_foreign) {
        Some((name, _)) => {
            Err(s3_error!(NotImplemented, "the parameter {name} is not supported here"))
        }
        None => Ok(()),
    }
}
