//! Encryption at rest: what a request's headers ask for, what an answer says, and a bucket's default.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_client::{BucketSettings, CustomerKey, Sealing};
use binom_proto::v1::Encryption;
use http::HeaderMap;
use md5::{Digest, Md5};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::settings::no_such_setting;
use super::{Api, Reply, reply, rules, set_header};
use crate::access::Permit;
use crate::error::OrS3;
use crate::translate::text;

const ALGORITHM: &str = "x-amz-server-side-encryption";
const KEY_NAME: &str = "x-amz-server-side-encryption-aws-kms-key-id";

/// The headers of a customer's key: its algorithm, itself, and its MD5.
pub type KeyHeaders = [&'static str; 3];

pub const OWN: KeyHeaders = [
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
];

pub const OF_SOURCE: KeyHeaders = [
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
];

/// The customer's key that a request brings along.
pub fn customer_key(
    api: &Api,
    permit: &Permit,
    headers: &HeaderMap,
    names: KeyHeaders,
) -> S3Result<Option<CustomerKey>> {
    let (key, md5) = match names.map(|name| text(headers, name)) {
        [None, None, None] => return Ok(None),
        [Some(ServerSideEncryption::AES256), Some(key), Some(md5)] => (key, md5),
        _ => {
            return Err(s3_error!(
                InvalidArgument,
                "a customer's key needs the algorithm AES256, the key and its MD5"
            ));
        }
    };
    if !permit.who.peer.is_secure && !api.allows_plaintext {
        return Err(s3_error!(InvalidRequest, "a customer's key (SSE-C) must be sent over TLS"));
    }
    permit.who.bucket.stored.require_level("encryption").or_s3()?;
    let secret =
        BASE64_STANDARD.decode(key).ok().and_then(|bytes| <[u8; 32]>::try_from(bytes).ok());
    match secret
        .ok_or_else(|| s3_error!(InvalidArgument, "a customer's key is 32 bytes, in base64"))?
    {
        secret if BASE64_STANDARD.encode(Md5::digest(secret)) == md5 => {
            Ok(Some(CustomerKey::new(secret)))
        }
        _ => Err(s3_error!(InvalidArgument, "the MD5 of the customer's key does not match it")),
    }
}

/// The same for a request that reads, and so can ask for no encryption.
pub fn key_to_read(
    api: &Api,
    permit: &Permit,
    headers: &HeaderMap,
) -> S3Result<Option<CustomerKey>> {
    match [ALGORITHM, KEY_NAME].into_iter().find(|name| headers.contains_key(*name)) {
        Some(name) => Err(s3_error!(InvalidArgument, "{name} is only for requests that write")),
        None => customer_key(api, permit, headers, OWN),
    }
}

/// The name of the data key that an algorithm and a key's name stand for.
fn key_named(algorithm: Option<&str>, name: Option<&str>) -> S3Result<String> {
    match (algorithm, name.filter(|name| !name.is_empty())) {
        (Some(ServerSideEncryption::AES256), None) => Ok(String::new()),
        (Some(ServerSideEncryption::AWS_KMS), Some(name)) => Ok(name.to_owned()),
        _ => Err(s3_error!(
            InvalidArgument,
            "the encryption must be AES256, or aws:kms with the name of a key"
        )),
    }
}

/// How a request wants its new object to be encrypted.
pub fn of_request(api: &Api, permit: &Permit, headers: &HeaderMap) -> S3Result<Sealing> {
    let (algorithm, name) = (text(headers, ALGORITHM), text(headers, KEY_NAME));
    match (customer_key(api, permit, headers, OWN)?, algorithm.or(name)) {
        (None, None) => Ok(Sealing::ByDefault),
        (Some(key), None) => Ok(Sealing::Customer(key)),
        (Some(_), Some(_)) => {
            Err(s3_error!(InvalidArgument, "give a customer's key or {ALGORITHM}, not both"))
        }
        (None, Some(_)) => {
            let stored = &permit.who.bucket.stored;
            stored.require_level("encryption").or_s3()?;
            let default = stored
                .encryption
                .as_ref()
                .filter(|_| algorithm == Some(ServerSideEncryption::AWS_KMS));
            key_named(algorithm, name.or(default.map(|default| &default.key[..])))
                .map(Sealing::Named)
        }
    }
}

fn algorithm_of(encryption: &Encryption) -> &'static str {
    if encryption.key.is_empty() {
        ServerSideEncryption::AES256
    } else {
        ServerSideEncryption::AWS_KMS
    }
}

/// Refuses a request that goes on with an upload, if it names another encryption than the upload's.
pub fn check_repeated(started: Option<&Encryption>, sent: &HeaderMap) -> S3Result<()> {
    let mut has = HeaderMap::new();
    describe(started, sent, &mut has);
    let differs = |name: &&str| sent.get(*name).is_some_and(|value| has.get(*name) != Some(value));
    match [ALGORITHM, KEY_NAME].into_iter().find(differs) {
        Some(name) => {
            Err(s3_error!(InvalidArgument, "the upload was not started with this {name}"))
        }
        None => Ok(()),
    }
}

/// Adds an object's encryption to the answer to a request with the headers `sent`.
pub fn describe(encryption: Option<&Encryption>, sent: &HeaderMap, headers: &mut HeaderMap) {
    let ([algorithm, _, md5], Some(encryption)) = (OWN, encryption) else { return };
    if !encryption.customer_check.is_empty() {
        set_header(headers, algorithm, ServerSideEncryption::AES256);
        text(sent, md5).inspect(|value| set_header(headers, md5, value));
        return;
    }
    set_header(headers, ALGORITHM, algorithm_of(encryption));
    if !encryption.key.is_empty() {
        set_header(headers, KEY_NAME, &encryption.key);
    }
}

pub async fn get(
    api: &Api,
    request: S3Request<GetBucketEncryptionInput>,
) -> Reply<GetBucketEncryptionOutput> {
    let permit = Permit::of(&request.extensions)?;
    let default = rules::stored(api, permit.bucket())
        .await?
        .encryption
        .ok_or_else(|| no_such_setting(permit))?;
    let by_default = ServerSideEncryptionByDefault {
        sse_algorithm: ServerSideEncryption::from_static(algorithm_of(&default)),
        kms_master_key_id: Some(default.key).filter(|name| !name.is_empty()),
    };
    let rule = ServerSideEncryptionRule {
        apply_server_side_encryption_by_default: Some(by_default),
        bucket_key_enabled: None,
    };
    let configuration = ServerSideEncryptionConfiguration { rules: vec![rule] };
    reply(GetBucketEncryptionOutput { server_side_encryption_configuration: Some(configuration) })
}

pub async fn put(
    api: &Api,
    request: S3Request<PutBucketEncryptionInput>,
) -> Reply<PutBucketEncryptionOutput> {
    let permit = Permit::of(&request.extensions)?;
    let [ServerSideEncryptionRule { apply_server_side_encryption_by_default: Some(default), .. }] =
        &request.input.server_side_encryption_configuration.rules[..]
    else {
        return Err(s3_error!(MalformedXML, "give one rule, with a default encryption"));
    };
    let key =
        key_named(Some(default.sse_algorithm.as_str()), default.kms_master_key_id.as_deref())?;
    permit.who.bucket.stored.require_level("encryption").or_s3()?;
    // Without the master key, the bucket would take no more puts.
    api.client.check_encryption_key("").await.or_s3()?;
    let settings =
        BucketSettings::default().encryption(Some(Encryption { key, ..Encryption::default() }));
    rules::set(api, permit, settings).await?;
    reply(PutBucketEncryptionOutput {})
}

pub async fn delete(
    api: &Api,
    request: S3Request<DeleteBucketEncryptionInput>,
) -> Reply<DeleteBucketEncryptionOutput> {
    let permit = Permit::of(&request.extensions)?;
    if rules::stored(api, permit.bucket()).await?.encryption.is_some() {
        rules::set(api, permit, BucketSettings::default().encryption(None)).await?;
    }
    reply(DeleteBucketEncryptionOutput {})
}
