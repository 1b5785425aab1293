//! Signature version 4: of a request, and of the chunks and trailers of its body.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use s3s::{S3Error, S3Result, s3_error};
use sha2::{Digest, Sha256};
use time::OffsetDateTime;

use super::{CLOCK_SKEW, LONGEST_PRESIGN, date_of, has_expired, lasts_too_long, without_keys};
use crate::dates;
use crate::error::with_detail;
use crate::keys::{Key, Keys};
use crate::query::{Query, raw_pairs};
use crate::signing::{Hex, SigningKey};
use crate::translate::{decode, text};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";

pub const IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// `x-amz-` headers that need no signature: the first can only add a check, and nothing reads the
/// others, which browsers and CloudFront add.
const HARMLESS: [&str; 3] = ["x-amz-content-sha256", "x-amz-user-agent", "x-amz-cf-id"];

const USUAL_REQUEST_BYTES: usize = 768;

/// A credential's key id and scope. Any region is taken: the key is derived for the one it names.
pub fn credential(text: &str) -> S3Result<(&str, [&str; 4])> {
    match Vec::from_iter(text.rsplitn(5, '/'))[..] {
        [end @ "aws4_request", service @ "s3", region, day, id] => {
            Ok((id, [day, region, service, end]))
        }
        _ => Err(malformed("the credential must be KEY/DAY/REGION/s3/aws4_request")),
    }
}

fn malformed(what: &str) -> S3Error {
    s3_error!(AuthorizationHeaderMalformed, "{what}")
}

/// What a request says about its own signature.
pub struct Proof<'a> {
    credential: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    date: OffsetDateTime,
    presigned: bool,
}

/// Clients that sign the same request do not all write it down alike.
#[derive(Clone, Copy, PartialEq)]
struct Spelling {
    /// The path as it was sent, and not escaped anew.
    raw_path: bool,
    /// Headers as text, in which any of Unicode's spaces is one, and not as bytes.
    text_headers: bool,
}

const SPELLINGS: [Spelling; 4] = [
    Spelling { raw_path: false, text_headers: false },
    Spelling { raw_path: true, text_headers: false },
    Spelling { raw_path: false, text_headers: true },
    Spelling { raw_path: true, text_headers: true },
];

impl<'a> Proof<'a> {
    pub fn in_header(head: &Parts, header: &'a str) -> S3Result<Self> {
        let fields = header.strip_prefix(ALGORITHM).and_then(|rest| rest.strip_prefix(' '));
        let fields = fields.ok_or_else(|| malformed("sign with AWS4-HMAC-SHA256 or version 2"))?;
        let fields = Vec::from_iter(fields.split([',', ' ']).filter(|field| !field.is_empty()));
        let field = |name: &str| {
            let value = fields.iter().find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
            let expected = "it must have just Credential, SignedHeaders and Signature";
            value.filter(|_| fields.len() == 3).ok_or_else(|| malformed(expected))
        };
        let proof = Self {
            credential: field("Credential")?,
            signed_headers: field("SignedHeaders")?,
            signature: field("Signature")?,
            date: date_of(&head.headers)?,
            presigned: false,
        };
        match head.headers.contains_key("x-amz-content-sha256") {
            true => Ok(proof),
            false => Err(s3_error!(InvalidRequest, "missing header: x-amz-content-sha256")),
        }
    }

    pub fn presigned(query: &'a Query) -> S3Result<Self> {
        let lacks = |name| s3_error!(AuthorizationQueryParametersError, "no valid {name}");
        let field = |name| query.get(name).ok_or_else(|| lacks(name));
        let lifetime = query.get("X-Amz-Expires").and_then(|seconds| seconds.parse().ok());
        let lifetime = lifetime.filter(|seconds| (1..=LONGEST_PRESIGN.as_secs()).contains(seconds));
        let lifetime = lifetime.ok_or_else(lasts_too_long)?;
        if field("X-Amz-Algorithm")? != ALGORITHM {
            return Err(lacks("X-Amz-Algorithm"));
        }
        let date = dates::parse(field("X-Amz-Date")?).ok_or_else(|| lacks("X-Amz-Date"))?;
        let age = OffsetDateTime::now_utc() - date;
        if -age > CLOCK_SKEW {
            return Err(s3_error!(RequestTimeTooSkewed, "the URL's date is in the future"));
        } else if age > std::time::Duration::from_secs(lifetime) {
            return Err(has_expired());
        }
        Ok(Self {
            credential: field("X-Amz-Credential")?,
            signed_headers: field("X-Amz-SignedHeaders")?,
            signature: field("X-Amz-Signature")?,
            date,
            presigned: true,
        })
    }

    /// The names of the signed headers. Whoever holds a presigned PUT could turn it into a copy
    /// with one more `x-amz-` header, so all of those must be among them.
    fn covered(&self, head: &Parts) -> S3Result<BTreeSet<&'a str>> {
        let signed = BTreeSet::from_iter(self.signed_headers.split(';'));
        if signed.len() < self.signed_headers.split(';').count()
            || self.signed_headers.contains(|c: char| c.is_ascii_uppercase())
        {
            return Err(malformed("a header is signed twice, or its name is not in lower case"));
        }
        let needs_signing = |name: &&str| {
            (name.starts_with("x-amz-") && !HARMLESS.contains(name)) || *name == "host"
        };
        let mut names = head.headers.keys().map(HeaderName::as_str).filter(needs_signing);
        match names.find(|name| !signed.contains(name)) {
            Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
            None => Ok(signed),
        }
    }

    pub async fn verify(self, head: &Parts, keys: &Keys) -> S3Result<(Arc<Key>, ChunkSigner)> {
        let (covered, date) = (self.covered(head)?, dates::compact(self.date));
        let (id, scope) = credential(self.credential)?;
        if date.get(..8) != Some(scope[0]) {
            return Err(malformed("the credential's day is not the request's"));
        }
        let key = keys.get(id).await?;
        let signer = ChunkSigner {
            key: key.signing_key(scope),
            date_and_scope: [&date, "\n", &self.credential[id.len() + 1..]].concat(),
            previous: self.signature.to_owned(),
        };
        let request = |spelling| self.canonical_request(head, &covered, spelling);
        let to_sign = |request: &[u8]| {
            let hash = Hex::of(Sha256::digest(request).into());
            [ALGORITHM, "\n", &signer.date_and_scope, "\n", hash.as_str()].concat()
        };
        if SPELLINGS.iter().any(|&way| signer.key.signs(&to_sign(&request(way)), self.signature)) {
            return Ok((key, signer));
        }
        let (request, hint) = (request(SPELLINGS[0]), hint(head, &covered));
        let refusal = s3_error!(SignatureDoesNotMatch, "{hint}");
        let refusal = with_detail(refusal, "StringToSign", &to_sign(&request));
        Err(with_detail(
            refusal,
            "CanonicalRequest",
            &without_keys(&String::from_utf8_lossy(&request)),
        ))
    }

    fn canonical_request(&self, head: &Parts, covered: &BTreeSet<&str>, way: Spelling) -> Vec<u8> {
        let path = head.uri.path();
        let is_kept = way.raw_path || is_canonical(path, true);
        let path = if is_kept { path } else { &escaped(path, IN_PATH) };
        let mut request = Vec::with_capacity(USUAL_REQUEST_BYTES);
        add(&mut request, &[head.method.as_str(), "\n", path, "\n"]);
        add_canonical_query(&head.uri, &mut request);
        request.push(b'\n');
        for name in covered {
            request.extend_from_slice(name.as_bytes());
            request.push(b':');
            request.extend(match head.headers.get(*name) {
                Some(value) if way.text_headers => {
                    Vec::from_iter(decode(value).split_whitespace()).join(" ").into_bytes()
                }
                Some(value) => {
                    let words = value.as_bytes().split(u8::is_ascii_whitespace);
                    Vec::from_iter(words.filter(|word| !word.is_empty())).join(&b' ')
                }
                // A proxy answers this one itself, and it has only one value.
                None if *name == "expect" => b"100-continue".to_vec(),
                None => Vec::new(),
            });
            request.push(b'\n');
        }
        let payload = text(&head.headers, "x-amz-content-sha256").filter(|_| !self.presigned);
        let names = Vec::from_iter(covered.iter().copied()).join(";");
        add(&mut request, &["\n", &names, "\n", payload.unwrap_or("UNSIGNED-PAYLOAD")]);
        request
    }
}

/// Whether escaping it anew would change nothing, as is nearly always so.
fn is_canonical(text: &str, keeps_slashes: bool) -> bool {
    let is_kept = |byte: u8| {
        byte.is_ascii_alphanumeric()
            || matches!(byte, b'-' | b'_' | b'.' | b'~')
            || (keeps_slashes && byte == b'/')
    };
    let digit = |byte: Option<u8>| match byte? {
        byte @ b'0'..=b'9' => Some(byte - b'0'),
        byte @ b'A'..=b'F' => Some(byte - b'A' + 10),
        _ => None,
    };
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.find(|&byte| !is_kept(byte)) {
        let digits = digit(bytes.next()).zip(digit(bytes.next())).filter(|_| byte == b'%');
        if digits.is_none_or(|(high, low)| is_kept(16 * high + low)) {
            return false;
        }
    }
    true
}

fn escaped(text: &str, set: &'static AsciiSet) -> String {
    percent_encode(&Vec::from_iter(percent_decode_str(text)), set).to_string()
}

fn add_canonical_query(uri: &Uri, request: &mut Vec<u8>) {
    let canonical = |text| match is_canonical(text, false) {
        true => Cow::Borrowed(text),
        false => escaped(&text.replace('+', " "), IN_QUERY).into(),
    };
    let named = raw_pairs(uri).map(|(name, value)| (canonical(name), value));
    let signed = named.filter(|(name, _)| name != "X-Amz-Signature");
    let mut pairs = Vec::with_capacity(8);
    pairs.extend(signed.map(|(name, value)| (name, canonical(value))));
    pairs.sort_unstable();
    for (place, (name, value)) in pairs.iter().enumerate() {
        add(request, &[if place > 0 { "&" } else { "" }, name, "=", value]);
    }
}

fn add(request: &mut Vec<u8>, pieces: &[&str]) {
    pieces.iter().for_each(|piece| request.extend_from_slice(piece.as_bytes()));
}

/// The likely causes of a signature that does not match.
fn hint(head: &Parts, covered: &BTreeSet<&str>) -> String {
    let lost = covered.iter().find(|name| **name != "expect" && !head.headers.contains_key(**name));
    let host = text(&head.headers, "host").unwrap_or_default();
    match lost {
        Some(name) => {
            format!("the signed header {name} did not arrive; a proxy may have dropped it")
        }
        None => format!(
            "check the secret key. If it is right, compare the canonical request with the client's: \
             a proxy must pass on the Host header with its port (here it is {host}), and the path \
             unchanged, with no slashes merged"
        ),
    }
}

/// Verifies the chunks of a body in order. Each signature covers the one before it.
pub struct ChunkSigner {
    key: SigningKey,
    date_and_scope: String,
    previous: String,
}

impl ChunkSigner {
    fn verify(&mut self, kind: &str, hashes: &str, signature: &str) -> S3Result<()> {
        let text =
            format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.date_and_scope, self.previous);
        if !self.key.signs(&text, signature) {
            return Err(s3_error!(
                SignatureDoesNotMatch,
                "a part of the body is not as it was signed"
            ));
        }
        signature.clone_into(&mut self.previous);
        Ok(())
    }

    pub fn chunk(&mut self, data: Sha256, signature: &str) -> S3Result<()> {
        let hashes = [Sha256::new(), data].map(|hash| hex::encode(hash.finalize())).join("\n");
        self.verify("PAYLOAD", &hashes, signature)
    }

    /// `lines` are the trailers, each as `name:value` and a line feed.
    pub fn trailers(&mut self, lines: &str, signature: &str) -> S3Result<()> {
        self.verify("TRAILER", &hex::encode(Sha256::digest(lines)), signature)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn text_is_canonical_just_if_escaping_keeps_it(text in "([a~/+% é4F]|%2F|%2f|%41|%C3|%25){0,4}") {
            for (set, keeps_slashes) in [(IN_PATH, true), (IN_QUERY, false)] {
                prop_assert_eq!(is_canonical(&text, keeps_slashes), escaped(&text, set) == text);
            }
        }
    }
}
