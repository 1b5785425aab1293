//! PutObject, and receiving any object's or part's bytes: counted and verified before they commit.

use std::io;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_client::{Checksum, PutOptions, Sealing, Upload};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, Response};
use s3s::{Body, S3Result, s3_error};
use tokio_util::io::StreamReader;

use super::conditions::Demand;
use super::{Api, encryption, lock, metadata, response};
use crate::access::Permit;
use crate::checksum::{self, Algorithm, Claim};
use crate::error::OrS3;
use crate::http::body::Watch;

/// The most in one request, as in S3.
pub const MAX_PUT_BYTES: u64 = 5 << 30;

/// Where bytes are to go, and how they are to be encrypted.
pub struct Destination<'a> {
    pub bucket: &'a str,
    pub sealing: Sealing,
}

/// Writes a stream's bytes to the nodes, and computes a checksum of them on the way.
///
/// The stream is boxed so that the client's write path is compiled once for puts, parts and copies.
pub async fn store(
    api: &Api,
    to: Destination<'_>,
    bytes: BoxStream<'_, io::Result<Bytes>>,
    algorithm: Option<Algorithm>,
) -> binom_client::Result<(Upload, Option<Checksum>)> {
    let mut hasher = algorithm.map(Algorithm::hasher);
    let hashed =
        bytes.inspect_ok(|bytes| hasher.iter_mut().for_each(|hasher| hasher.update(bytes)));
    let upload = api
        .client
        .upload_within(&api.budget, to.bucket, to.sealing, StreamReader::new(hashed))
        .await?;
    Ok((
        upload,
        algorithm
            .zip(hasher)
            .map(|(kind, hasher)| Checksum::new(kind.name(), hasher.finish(), false)),
    ))
}

/// Receives a request's body. `required` is the checksum that its upload was started with.
pub async fn receive(
    api: &Api,
    headers: &HeaderMap,
    watch: &Watch,
    to: Destination<'_>,
    body: Body,
    length: Option<u64>,
    required: Option<Algorithm>,
) -> S3Result<(Upload, Option<Checksum>)> {
    if length.is_none() && !headers.contains_key("transfer-encoding") {
        return Err(s3_error!(MissingContentLength));
    }
    if length > Some(MAX_PUT_BYTES) {
        return Err(s3_error!(
            EntityTooLarge,
            "one request may carry {MAX_PUT_BYTES} bytes; use a multipart upload"
        ));
    }
    let (md5, claim) = (checksum::content_md5(headers)?, Claim::of(headers)?);
    let claimed = claim.as_ref().map(|claim| claim.algorithm);
    if let Some(required) =
        required.filter(|&required| claimed.is_some_and(|claimed| claimed != required))
    {
        return Err(s3_error!(
            InvalidRequest,
            "the upload was started with the checksum {}",
            required.name()
        ));
    }

    let mut received = 0;
    let counted = body.map_err(io::Error::other).and_then(|bytes| {
        received += bytes.len() as u64;
        std::future::ready(match length {
            Some(length) if received > length => {
                Err(watch.fail(s3_error!(IncompleteBody, "the body is too long")))
            }
            _ if received > MAX_PUT_BYTES => Err(watch.fail(s3_error!(EntityTooLarge))),
            _ => Ok(bytes),
        })
    });
    let (upload, computed) = store(api, to, counted.boxed(), claimed.or(required)).await.or_s3()?;
    if length.is_some_and(|length| length != upload.size()) {
        return Err(s3_error!(IncompleteBody));
    }
    if md5.is_some_and(|md5| md5 != BASE64_STANDARD.encode(upload.md5())) {
        return Err(s3_error!(BadDigest, "Content-MD5 does not match the body"));
    }
    if let Some(claim) = claim {
        let (algorithm, value) = (claim.algorithm, watch.claimed(claim)?);
        if computed.as_ref().is_none_or(|computed| computed.value != value) {
            return Err(s3_error!(BadDigest, "the {} does not match the body", algorithm.name()));
        }
    }
    Ok((upload, computed))
}

/// The length that a request announces, or zero if it has none that [`receive`] would take.
pub fn announced(length: Option<u64>) -> u64 {
    length.filter(|&length| length <= MAX_PUT_BYTES).unwrap_or(0)
}

/// Options with a checksum, if there is one.
pub fn with(options: PutOptions, checksum: Option<Checksum>) -> PutOptions {
    match checksum {
        Some(checksum) => options.checksum(checksum),
        None => options,
    }
}

/// PutObject, with a body of `length` bytes.
pub async fn put(
    api: &Api,
    permit: &Permit,
    body: Body,
    length: Option<u64>,
    watch: &Watch,
) -> S3Result<Response<Body>> {
    let (bucket, key, sent) = (permit.bucket(), permit.target().0, permit.headers());
    let demand = Demand::of(api, sent, bucket, key).await?;
    let sealing = encryption::of_request(api, permit, sent)?;
    let options = PutOptions::default()
        .lock(lock::of_request(api, permit, sent).await?)
        .metadata(metadata::of_request(sent)?)
        .access(permit.access_of_new_object()?)
        .precondition(demand.precondition.clone());
    api.client.check_room(bucket, key, announced(length)).await.or_s3()?;
    let to = Destination { bucket, sealing };
    let (upload, checksum) = receive(api, sent, watch, to, body, length, None).await?;
    let info = demand.outcome(upload.commit(key, with(options, checksum)).await)?;
    let checksum = info.checksum.as_ref();
    Ok(response(permit, &info, checksum::headers(checksum, checksum.map(checksum::kind_of))))
}
