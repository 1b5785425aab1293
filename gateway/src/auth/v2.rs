//! Signature version 2. It covers the `x-amz-` headers, and only some of the parameters.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use http::request::Parts;
use s3s::{S3Result, s3_error};
use time::OffsetDateTime;

use super::{CLOCK_SKEW, LONGEST_PRESIGN, date_of, has_expired, lasts_too_long, without_keys};
use crate::error::with_detail;
use crate::keys::{Key, Keys};
use crate::query::{self, Query};
use crate::translate::decode;

pub const ALGORITHM: &str = "AWS";

/// Those that a presigned URL has its signature in.
pub const PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];

/// The parameters that are signed, in the order in which they are.
const COVERED: [&str; 35] = [
    "accelerate",
    "acl",
    "analytics",
    "cors",
    "defaultObjectAcl",
    "delete",
    "inventory",
    "lifecycle",
    "location",
    "logging",
    "metrics",
    "notification",
    "object-lock",
    "partNumber",
    "policy",
    "replication",
    "requestPayment",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
    "restore",
    "select",
    "select-type",
    "storageClass",
    "tagging",
    "torrent",
    "uploadId",
    "uploads",
    "versionId",
    "versioning",
    "versions",
    "website",
];

pub async fn in_header(
    head: &Parts,
    query: &Query<'_>,
    bucket: Option<&str>,
    proof: &str,
    keys: &Keys,
) -> S3Result<Arc<Key>> {
    let proof = proof.rsplit_once(':').ok_or_else(|| s3_error!(AuthorizationHeaderMalformed))?;
    date_of(&head.headers)?;
    let date = head.headers.get("date").filter(|_| !head.headers.contains_key("x-amz-date"));
    verify(head, query, bucket, &date.map(decode).unwrap_or_default(), proof, keys).await
}

pub async fn presigned(
    head: &Parts,
    query: &Query<'_>,
    bucket: Option<&str>,
    keys: &Keys,
) -> S3Result<Arc<Key>> {
    let [id, expires, signature] = PARAMETERS.map(|name| query.get(name).unwrap_or_default());
    let until: i64 = expires.parse().map_err(|_| lasts_too_long())?;
    match until.saturating_sub(OffsetDateTime::now_utc().unix_timestamp()) {
        ..0 => return Err(has_expired()),
        left if left as u64 > (LONGEST_PRESIGN + CLOCK_SKEW).as_secs() => {
            return Err(lasts_too_long());
        }
        _ => {}
    }
    // Whoever holds the URL could otherwise make it another operation, or list another prefix.
    let uncovered =
        |name: &&str| query::is_for_s3s(name) && !COVERED.contains(name) && *name != "id";
    if let Some(name) = query.pairs().map(|(name, _)| name).find(uncovered) {
        let message = format!("signature version 2 does not cover {name}; use version 4");
        return Err(s3_error!(AccessDenied, "{message}"));
    }
    verify(head, query, bucket, expires, (id, signature), keys).await
}

async fn verify(
    head: &Parts,
    query: &Query<'_>,
    bucket: Option<&str>,
    date: &str,
    (id, signature): (&str, &str),
    keys: &Keys,
) -> S3Result<Arc<Key>> {
    let (key, parameters) = (keys.get(id).await?, parameters(query)?);
    let header = |name| head.headers.get(name).map(decode).unwrap_or_default();
    let (md5, kind) = (header("content-md5"), header("content-type"));
    let mut start = format!("{}\n{md5}\n{kind}\n{date}\n", head.method);
    let own = head.headers.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-"));
    for (name, value) in BTreeMap::from_iter(own.map(|(name, value)| (name.as_str(), value))) {
        start += &format!("{name}:{}\n", decode(value).trim_ascii());
    }
    let path = bucket.map(|bucket| format!("/{bucket}")).unwrap_or_default() + head.uri.path();
    let fits = |slash| signs(key.secret(), &format!("{start}{path}{slash}{parameters}"), signature);
    // boto3 signs a bucket's path with a slash that it does not send.
    if fits("") || (path.len() > 1 && path.rfind('/') == Some(0) && fits("/")) {
        return Ok(key);
    }
    let refusal = s3_error!(
        SignatureDoesNotMatch,
        "check the secret key. If it is right, compare the string to sign with the client's: a \
         proxy may have changed the path or a header"
    );
    Err(with_detail(refusal, "StringToSign", &without_keys(&format!("{start}{path}{parameters}"))))
}

/// Whether `signature`, in Base64, is that of the text.
pub fn signs(secret: &str, text: &str, signature: &str) -> bool {
    let signature = BASE64_STANDARD.decode(signature).unwrap_or_default();
    Hmac::<sha1::Sha1>::new_from_slice(secret.as_bytes())
        .is_ok_and(|mac| mac.chain_update(text).verify_slice(&signature).is_ok())
}

fn parameters(query: &Query) -> S3Result<String> {
    let mut text = String::new();
    for (name, value) in COVERED.iter().filter_map(|name| Some((name, query.get(name)?))) {
        // Values are signed unescaped, so one could swallow the parameter after it.
        let is_next = |piece: &str| COVERED.contains(&piece.split('=').next().unwrap_or_default());
        if value.split('&').skip(1).any(is_next) {
            let message = "signature version 2 cannot cover that value; use version 4";
            return Err(s3_error!(AccessDenied, "{message}"));
        }
        let (before, sign) =
            (if text.is_empty() { '?' } else { '&' }, "=".repeat(value.len().min(1)));
        text += &format!("{before}{name}{sign}{value}");
    }
    Ok(text)
}
