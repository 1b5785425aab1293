//! Finding out which access key signed a request.
//!
//! An S3 client never sends its secret. It writes the request down in a canonical form, and sends
//! an HMAC of that under the secret. The gateway looks the secret up by the key's id, computes the
//! same, and compares. So this must come first, on the request exactly as it was sent.
//!
//! There are two versions of the canonical form, [`v4`] and the older [`v2`]. In either, the
//! signature is in the `Authorization` header, or in the query of a *presigned* URL, which its
//! holder can use until it expires. [`verify`] tells the four cases apart, and refuses a mixture.
//! A browser's [`form`] has its signature in the body instead.
//!
//! Whoever holds a signed request must not be able to make it do something else. So `x-amz-`
//! headers must be covered by the signature, a parameter that is read may be given only once, and a
//! request is taken only near the time that it states.
//!
//! The body is not read here. Its signed hash, or with [`ChunkSigner`] the signature of each of its
//! pieces, is checked by `http::body` as it arrives. What the key may do is left to `access`.

pub mod form;
mod v2;
pub mod v4;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};
use time::OffsetDateTime;

use crate::dates;
use crate::keys::{Key, Keys};
use crate::query::{self, Query};
use crate::translate::text;
pub use v4::ChunkSigner;

pub const LONGEST_PRESIGN: Duration = Duration::from_secs(7 * 86_400);
const CLOCK_SKEW: Duration = Duration::from_secs(900);

/// The parameters of a presigned URL that are its signature, and not headers in another place.
const SIGNATURE_PARAMETERS: [&str; 7] =
    ["algorithm", "credential", "date", "expires", "signedheaders", "signature", "content-sha256"];

/// The key that signed a request, and how it did, in the words of policies' conditions.
#[derive(Clone)]
pub struct Signer {
    pub key: Arc<Key>,
    pub place: &'static str,
    pub algorithm: &'static str,
}

pub const IN_HEADER: &str = "REST-HEADER";

pub struct Signed {
    pub signer: Signer,
    /// For a body whose chunks are signed too.
    pub chunks: Option<ChunkSigner>,
}

/// `None` for a request that is not signed. A presigned URL's `x-amz-` parameters become the
/// headers that they stand for. `bucket` is the one that the host name holds, if it holds one.
pub async fn verify(
    head: &mut Parts,
    bucket: Option<&str>,
    keys: &Keys,
) -> S3Result<Option<Signed>> {
    let uri = head.uri.clone();
    let query = Query::with_signature(&uri);
    refuse_repeats(&query)?;
    let header = head.headers.get("authorization").filter(|header| !header.is_empty());
    let header = header.map(|header| String::from_utf8_lossy(header.as_bytes()).into_owned());
    let version_4 = query.has("X-Amz-Signature");
    // An application may have a parameter `Signature` of its own.
    let version_2 = query.has("Signature") && query.has("AWSAccessKeyId");
    let (key, chunks) = match (header.as_deref(), version_4, version_2) {
        (None, false, false) => return Ok(None),
        (Some(header), false, false) => match header.strip_prefix("AWS ") {
            Some(proof) => (v2::in_header(head, &query, bucket, proof, keys).await?, None),
            None => {
                let (key, signer) = v4::Proof::in_header(head, header)?.verify(head, keys).await?;
                (key, Some(signer))
            }
        },
        (None, true, false) => {
            let (key, _) = v4::Proof::presigned(&query)?.verify(head, keys).await?;
            hoist(&query, &mut head.headers)?;
            (key, None)
        }
        (None, false, true) => {
            // This version signs those parameters as headers.
            hoist(&query, &mut head.headers)?;
            (v2::presigned(head, &query, bucket, keys).await?, None)
        }
        _ => return Err(s3_error!(InvalidArgument, "only one way of signing is allowed")),
    };
    let place = if header.is_some() { IN_HEADER } else { "REST-QUERY-STRING" };
    let algorithm = if version_4 || chunks.is_some() { v4::ALGORITHM } else { v2::ALGORITHM };
    Ok(Some(Signed { signer: Signer { key, place, algorithm }, chunks }))
}

/// Two readers of a repeated parameter might not take the same value.
fn refuse_repeats(query: &Query) -> S3Result<()> {
    let is_read = |name: &&str| {
        let is_amz = name.get(..6).is_some_and(|start| start.eq_ignore_ascii_case("x-amz-"));
        let prefixed = is_amz || name.starts_with("response-");
        prefixed || query::is_for_s3s(name) || v2::PARAMETERS.contains(name)
    };
    let mut seen = BTreeSet::new();
    match query.pairs().map(|(name, _)| name).filter(is_read).find(|name| !seen.insert(*name)) {
        Some(name) => Err(s3_error!(InvalidArgument, "the parameter {name} is given twice")),
        None => Ok(()),
    }
}

/// Copies the `x-amz-` parameters of a presigned URL into the headers.
fn hoist(query: &Query, headers: &mut HeaderMap) -> S3Result<()> {
    for (name, value) in query.pairs().filter(|(name, _)| !query::OF_SIGNATURE.contains(name)) {
        let name = name.to_ascii_lowercase();
        let is_header =
            name.strip_prefix("x-amz-").is_some_and(|rest| !SIGNATURE_PARAMETERS.contains(&rest));
        // Some SDKs presign a PUT with the CRC-32 of the empty body that they had at hand.
        if is_header && !(name == "x-amz-checksum-crc32" && value == "AAAAAA==") {
            let header =
                HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) = header
                .ok_or_else(|| s3_error!(InvalidArgument, "a parameter cannot be a header"))?;
            headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}

/// When a request that is signed in a header was made, which must be about now.
fn date_of(headers: &HeaderMap) -> S3Result<OffsetDateTime> {
    let date = text(headers, "x-amz-date").or(text(headers, "date")).and_then(dates::parse);
    let date = date.ok_or_else(|| s3_error!(AccessDenied, "no valid Date or x-amz-date"))?;
    match (date - OffsetDateTime::now_utc()).abs() <= CLOCK_SKEW {
        true => Ok(date),
        false => Err(s3_error!(RequestTimeTooSkewed, "the client's clock is over 15 minutes off")),
    }
}

/// What a refusal shows of the text that was signed. Clients and proxies log errors, so customers'
/// keys are left out of it, be they headers or parameters.
fn without_keys(signed: &str) -> String {
    const NAME: &str = "-encryption-customer-key";
    let shown = |piece: &str| match piece.split_once([':', '=']) {
        Some((name, _)) if name.to_ascii_lowercase().ends_with(NAME) => {
            let end = piece.matches(['\n', '&']).next_back().unwrap_or_default();
            format!("{}(hidden){end}", &piece[..=name.len()])
        }
        _ => piece.to_owned(),
    };
    signed.split_inclusive(['\n', '&']).map(shown).collect()
}

fn lasts_too_long() -> s3s::S3Error {
    s3_error!(AccessDenied, "a presigned URL must expire within seven days")
}

fn has_expired() -> s3s::S3Error {
    s3_error!(AccessDenied, "Request has expired")
}
