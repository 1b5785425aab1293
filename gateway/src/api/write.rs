//! PutObject, and receiving any object's or part's bytes: counted and verified before they commit.

use std::io;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_client::{Checksum, PutOptions, Sealing, Upload};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http::{Extensions, HeaderMap};
use s3s::dto::{PutObjectInput, PutObjectOutput, StreamingBlob};
use s3s::{Body, S3Request, S3Response, S3Result, s3_error};
use tokio_util::io::StreamReader;

use super::conditions::Demand;
use super::{Api, Reply, encryption, etag, headers_of, lock, metadata, shown_version};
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
    extensions: &Extensions,
    to: Destination<'_>,
    body: Option<StreamingBlob>,
    length: Option<i64>,
    required: Option<Algorithm>,
) -> S3Result<(Upload, Option<Checksum>)> {
    let length = length.map(|length| length as u64);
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

    let watch = extensions.get::<Watch>().cloned().unwrap_or_default();
    let mut received = 0;
    let body = body.unwrap_or_else(|| Body::empty().into()).map_err(io::Error::other);
    let counted = body.and_then(|bytes| {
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
pub fn announced(length: Option<i64>) -> u64 {
    length.map(|length| length as u64).filter(|&length| length <= MAX_PUT_BYTES).unwrap_or(0)
}

/// Options with a checksum, if there is one.
pub fn with(options: PutOptions, checksum: Option<Checksum>) -> PutOptions {
    match checksum {
        Some(checksum) => options.checksum(checksum),
        None => options,
    }
}

pub async fn put(api: &Api, mut request: S3Request<PutObjectInput>) -> Reply<PutObjectOutput> {
    let (body, input) = (request.input.body.take(), &request.input);
    let demand = Demand::of(api, &request.headers, &input.bucket, &input.key).await?;
    let permit = Permit::of(&request.extensions)?;
    let sealing = encryption::of_request(api, permit, &request.headers)?;
    let options = PutOptions::default()
        .lock(lock::of_request(api, permit, &request.headers).await?)
        .metadata(metadata::of_request(&request.headers)?)
        .access(permit.access_of_new_object()?)
        .precondition(demand.precondition.clone());
    let size = announced(input.content_length);
    api.client.check_room(&input.bucket, &input.key, size).await.or_s3()?;
    let (upload, checksum) = receive(
        api,
        &request.headers,
        &request.extensions,
        Destination { bucket: &input.bucket, sealing },
        body,
        input.content_length,
        None,
    )
    .await?;
    let info = demand.outcome(upload.commit(&input.key, with(options, checksum)).await)?;
    let output = PutObjectOutput {
        e_tag: etag(&info.etag),
        version_id: shown_version(info.version),
        ..Default::default()
    };
    let checksum = info.checksum.as_ref();
    let mut headers = headers_of(permit, &info, &request.headers);
    headers.extend(checksum::headers(checksum, checksum.map(checksum::kind_of)));
    Ok(S3Response::with_headers(output, headers))
}
