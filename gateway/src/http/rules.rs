//! What a request must not be, beyond what s3s checks.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use s3s::dto::{Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

use crate::api::OWNER;

const LONGEST_PRESIGN: Duration = Duration::from_secs(7 * 86_400);
const CLOCK_SKEW: Duration = Duration::from_secs(900);

/// The parameters of a presigned URL that are its signature, and not headers in another place.
const SIGNATURE_PARAMETERS: [&str; 8] = [
    "algorithm",
    "credential",
    "date",
    "expires",
    "signedheaders",
    "signature",
    "security-token",
    "content-sha256",
];

/// Signature version 2 covers only some parameters, so a presigned URL may have no others that
/// could make it another operation.
const VERSION_2_PARAMETERS: [&str; 9] = [
    "AWSAccessKeyId",
    "Signature",
    "Expires",
    "versionId",
    "partNumber",
    "uploadId",
    "uploads",
    "content-type",
    "content-md5",
];

/// Headers that ask for what binom does not have, by how their names begin.
const UNSUPPORTED: [(&str, &str); 7] = [
    ("x-amz-server-side-encryption", "encryption"),
    ("x-amz-copy-source-server-side-encryption", "encryption"),
    ("x-amz-object-lock-", "object lock"),
    ("x-amz-grant-", "access control beyond private"),
    ("x-amz-website-", "website hosting"),
    ("x-amz-write-offset-", "appending"),
    ("x-amz-mfa", "MFA delete"),
];

/// Headers that are taken with only these values.
const ONLY: [(&str, &[&str]); 4] = [
    ("x-amz-acl", &["private", "bucket-owner-full-control", "bucket-owner-read"]),
    ("x-amz-storage-class", &["STANDARD"]),
    ("x-amz-bucket-object-lock-enabled", &["false"]),
    ("x-amz-object-ownership", &["BucketOwnerEnforced"]),
];

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap_or_default())
}

/// Runs before the signature is checked. It also turns the `x-amz-` parameters of a presigned URL
/// into the headers that they stand for.
pub fn admit(head: &mut Parts) -> S3Result<()> {
    check_signing(head)?;
    for (name, value) in &head.headers {
        // s3s neither reads nor signs such a value, so it could hide a signed one from us.
        let value = str::from_utf8(value.as_bytes())
            .map_err(|_| s3_error!(InvalidArgument, "{name} is not UTF-8"))?;
        // s3s would hold a whole form in memory.
        let is_form = || value.trim_start().to_ascii_lowercase().starts_with("multipart/form-data");
        if head.method == Method::POST && name == "content-type" && is_form() {
            return Err(s3_error!(
                NotImplemented,
                "browser form uploads are not supported; presign a PUT"
            ));
        }
        // s3s panics on this, which both begins and ends like an RFC 2047 word.
        if name.as_str().starts_with("x-amz-meta-")
            && value.split_whitespace().any(|word| word == "=?=")
        {
            return Err(s3_error!(InvalidArgument, "{name} has a malformed encoded word"));
        }
    }
    Ok(())
}

fn check_signing(head: &mut Parts) -> S3Result<()> {
    let query: Vec<_> =
        form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes()).collect();
    let parameter =
        |name: &str| query.iter().find(|(key, _)| key == name).map(|(_, value)| &value[..]);
    // s3s leaves a repeated parameter out of a version 2 signature, and still routes by it.
    if query.iter().map(|(name, _)| name).collect::<BTreeSet<_>>().len() < query.len() {
        return Err(s3_error!(InvalidArgument, "a parameter is given twice"));
    }
    let authorization = text(&head.headers, "authorization");
    let schemes = [parameter("Signature"), parameter("X-Amz-Signature"), authorization];
    // Version 2 signs values unescaped, so one of them could swallow the parameter after it.
    let version_2 =
        schemes[0].is_some() || authorization.is_some_and(|header| header.starts_with("AWS "));
    let swallows = |value: &str| {
        ["&uploadId=", "&uploads", "&versionId="].iter().any(|next| value.contains(next))
    };
    if version_2 && query.iter().any(|(_, value)| swallows(value)) {
        return Err(s3_error!(
            AccessDenied,
            "signature version 2 cannot cover that value; use version 4"
        ));
    }
    match schemes {
        [None, None, None] => return Ok(()),
        [None, None, Some(header)] if header.starts_with("AWS ") => {
            return check_date(&head.headers);
        }
        [None, None, Some(header)] => {
            let fields =
                header.split([',', ' ']).filter_map(|field| field.strip_prefix("SignedHeaders="));
            // Anything looser could show s3s one list and this check another.
            if !header.starts_with("AWS4-HMAC-SHA256 Credential=")
                || header.matches("SignedHeaders=").count() != 1
            {
                return Err(s3_error!(AuthorizationHeaderMalformed));
            }
            return check_coverage(&head.headers, &fields.collect::<Vec<_>>());
        }
        [None, Some(_), None] => {
            check_lifetime(parameter("X-Amz-Expires").and_then(|seconds| seconds.parse().ok()))?;
            check_coverage(&head.headers, parameter("X-Amz-SignedHeaders").as_slice())?;
        }
        [Some(_), None, None] => {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + CLOCK_SKEW;
            let until = parameter("Expires").and_then(|time| time.parse::<u64>().ok());
            check_lifetime(until.map(|until| until.saturating_sub(now.as_secs()).max(1)))?;
            let signed = |name: &str| {
                VERSION_2_PARAMETERS.contains(&name)
                    || name.starts_with("response-")
                    || name.starts_with("x-amz-")
            };
            if let Some((name, _)) = query.iter().find(|(name, _)| !signed(name)) {
                return Err(s3_error!(
                    AccessDenied,
                    "signature version 2 does not cover {name}; use version 4"
                ));
            }
        }
        _ => return Err(s3_error!(InvalidArgument, "only one way of signing is allowed")),
    }
    for (name, value) in &query {
        let name = name.to_ascii_lowercase();
        let is_header =
            name.strip_prefix("x-amz-").is_some_and(|rest| !SIGNATURE_PARAMETERS.contains(&rest));
        // Some SDKs presign a PUT with the CRC-32 of the empty body that they had at hand.
        if is_header && !(name == "x-amz-checksum-crc32" && value == "AAAAAA==") {
            let header =
                HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header
                .ok_or_else(|| s3_error!(InvalidArgument, "a parameter cannot be a header"))?;
            head.headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}

/// Whoever holds a presigned PUT could otherwise add a header that turns it into a copy.
fn check_coverage(headers: &HeaderMap, lists: &[&str]) -> S3Result<()> {
    let [list] = lists else { return Err(s3_error!(AuthorizationHeaderMalformed)) };
    // s3s copies a header once for each mention, before it has checked the signature.
    let signed: BTreeSet<_> = list.split(';').collect();
    if signed.len() < list.split(';').count() {
        return Err(s3_error!(AuthorizationHeaderMalformed, "a header is signed twice"));
    }
    let needs_signing = |name: &&str| {
        (name.starts_with("x-amz-") && *name != "x-amz-content-sha256") || *name == "host"
    };
    let mut names = headers.keys().map(HeaderName::as_str).filter(needs_signing);
    match names.find(|name| !signed.contains(name)) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

fn check_lifetime(seconds: Option<u64>) -> S3Result<()> {
    match seconds.is_some_and(|seconds| (1..=LONGEST_PRESIGN.as_secs()).contains(&seconds)) {
        true => Ok(()),
        false => Err(s3_error!(AccessDenied, "a presigned URL must expire within seven days")),
    }
}

/// s3s would let a request with signature version 2 be replayed for ever.
fn check_date(headers: &HeaderMap) -> S3Result<()> {
    let date = text(headers, "x-amz-date")
        .or(text(headers, "date"))
        .unwrap_or_default()
        .replace("+0000", "GMT");
    let date = Timestamp::parse(TimestampFormat::HttpDate, &date)
        .map_err(|_| s3_error!(AccessDenied, "no valid date"))?;
    let now = SystemTime::now();
    match (Timestamp::from(now - CLOCK_SKEW)..Timestamp::from(now + CLOCK_SKEW)).contains(&date) {
        true => Ok(()),
        false => Err(s3_error!(RequestTimeTooSkewed)),
    }
}

/// What binom lacks is refused, never accepted and ignored.
pub fn refuse_unsupported(headers: &HeaderMap) -> S3Result<()> {
    for (name, value) in headers.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-")) {
        let (name, value) = (name.as_str(), value.to_str().unwrap_or_default());
        if let Some((_, feature)) = UNSUPPORTED.iter().find(|(start, _)| name.starts_with(start)) {
            return Err(s3_error!(NotImplemented, "{feature} is not supported ({name})"));
        }
        let allowed = ONLY.iter().find(|(only, _)| *only == name);
        if allowed
            .is_some_and(|(_, values)| !values.iter().any(|one| one.eq_ignore_ascii_case(value)))
        {
            return Err(s3_error!(NotImplemented, "{name}: {value} is not supported"));
        }
        if name.ends_with("-expected-bucket-owner") && value != OWNER {
            return Err(s3_error!(AccessDenied, "the bucket's owner is {OWNER}"));
        }
    }
    Ok(())
}

/// s3s takes a subresource that it does not know for the plain operation on that path, which would
/// turn "delete this object's annotation" into "delete this object".
pub fn refuse_unknown_parameters(operation: &str, query: &str) -> S3Result<()> {
    let known: &[&str] = match operation {
        "PutObject" | "CopyObject" | "CreateBucket" | "DeleteBucket" => &[],
        "DeleteObject" => &["versionId"],
        "GetObject" | "HeadObject" => &["versionId", "partNumber"],
        "ListObjects" => &["prefix", "delimiter", "marker", "max-keys", "encoding-type"],
        _ => return Ok(()),
    };
    let signature = ["AWSAccessKeyId", "Signature", "Expires", "content-type", "content-md5"];
    let is_known = |name: &str| {
        let free = name.starts_with("response-") || name.to_ascii_lowercase().starts_with("x-");
        free || known.contains(&name) || signature.contains(&name)
    };
    match form_urlencoded::parse(query.as_bytes()).find(|(name, _)| !is_known(name)) {
        Some((name, _)) => {
            Err(s3_error!(NotImplemented, "the parameter {name} is not supported here"))
        }
        None => Ok(()),
    }
}
