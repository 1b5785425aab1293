//! The signature of a browser's form, which covers its POST policy and nothing else.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_policy::form::{Fields, FormPolicy};
use s3s::{S3Result, s3_error};
use time::OffsetDateTime;

use super::{Signer, v2, v4};
use crate::keys::Keys;

/// The fields that are about the signature, and not about the object.
pub const PROOF: [&str; 7] = [
    "policy",
    "awsaccesskeyid",
    "signature",
    "x-amz-algorithm",
    "x-amz-credential",
    "x-amz-date",
    "x-amz-signature",
];

/// Who signed a form's policy, if the form keeps to it. `None` for a form that has none.
pub async fn verify(fields: &Fields, keys: &Keys) -> S3Result<Option<(Signer, FormPolicy)>> {
    if !PROOF.iter().any(|name| fields.contains_key(*name)) {
        return Ok(None);
    }
    let field = |name: &str| {
        fields.get(name).ok_or_else(|| s3_error!(InvalidArgument, "the form has no field {name}"))
    };
    let policy = field("policy")?;
    let (key, algorithm, holds) = if fields.contains_key("awsaccesskeyid") {
        let (signature, key) = (field("signature")?, keys.get(field("awsaccesskeyid")?).await?);
        let holds = v2::signs(key.secret(), policy, signature);
        (key, v2::ALGORITHM, holds)
    } else {
        if field("x-amz-algorithm")? != v4::ALGORITHM {
            return Err(s3_error!(InvalidArgument, "sign with {}", v4::ALGORITHM));
        }
        let (id, scope) = v4::credential(field("x-amz-credential")?)?;
        let (signature, key) = (field("x-amz-signature")?, keys.get(id).await?);
        let holds = key.signing_key(scope).signs(policy, signature);
        (key, v4::ALGORITHM, holds)
    };
    if !holds {
        return Err(s3_error!(SignatureDoesNotMatch, "the signature is not that of the policy"));
    }
    let text = BASE64_STANDARD.decode(String::from_iter(policy.split_ascii_whitespace())).ok();
    let text = text.and_then(|bytes| String::from_utf8(bytes).ok());
    let text = text.ok_or_else(|| s3_error!(InvalidPolicyDocument, "it is not text in Base64"))?;
    let policy =
        FormPolicy::parse(&text).map_err(|why| s3_error!(InvalidPolicyDocument, "{why}"))?;
    match policy.objection(fields, OffsetDateTime::now_utc()) {
        Some(why) => Err(s3_error!(AccessDenied, "Invalid according to Policy: {why}")),
        None => Ok(Some((Signer { key, place: "POST", algorithm }, policy))),
    }
}
