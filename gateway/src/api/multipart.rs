//! Multipart uploads.

use std::collections::BTreeMap;

use binom_client::{Checksum, ErrorKind, Multipart, Part, Parts, PutOptions, Sealing};
use http::HeaderMap;
use s3s::dto::{
    self, AbortMultipartUploadInput, AbortMultipartUploadOutput, ChecksumType,
    CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart,
    CreateMultipartUploadInput, CreateMultipartUploadOutput, ListPartsInput, ListPartsOutput,
    StorageClass, UploadPartInput, UploadPartOutput,
};
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::conditions::Demand;
use super::{
    Api, Reply, checksum_type, encryption, etag, headers_of, lifecycle, list, lock, metadata,
    modified, owner, reply, shown_version, write,
};
use crate::access::Permit;
use crate::checksum::{self, Algorithm, Claim, kind_of, with_checksum};
use crate::error::OrS3;

/// S3's limits.
const MAX_PARTS: i32 = 10_000;
const MIN_PART_BYTES: u64 = 5 << 20;
const MAX_OBJECT_BYTES: u64 = 5 << 40;

pub fn find(api: &Api, bucket: &str, key: &str, id: &str) -> S3Result<Multipart> {
    Ok(api.client.multipart(bucket, key, id.parse().map_err(|_| s3_error!(NoSuchUpload))?))
}

pub fn number(number: i32) -> S3Result<u32> {
    match (1..=MAX_PARTS).contains(&number) {
        true => Ok(number as u32),
        false => Err(s3_error!(InvalidArgument, "part numbers run from 1 to {MAX_PARTS}")),
    }
}

/// What an upload demands of a part.
pub struct Terms {
    pub algorithm: Option<Algorithm>,
    pub sealing: Sealing,
    /// What the answer says of the encryption.
    pub headers: HeaderMap,
}

/// Decides a request that adds a part.
pub async fn admit_part(
    api: &Api,
    permit: Permit,
    sent: &HeaderMap,
    upload: &Multipart,
) -> S3Result<Terms> {
    let key = encryption::customer_key(api, &permit, sent, encryption::OWN)?;
    let (started, mut headers) = (upload.parts(0, 0).await.or_s3()?, HeaderMap::new());
    permit.require_in(&started)?;
    encryption::check_repeated(started.encryption.as_ref(), sent)?;
    encryption::describe(started.encryption.as_ref(), sent, &mut headers);
    Ok(Terms {
        sealing: Sealing::like(started.encryption.as_ref(), key).or_s3()?,
        algorithm: started
            .checksum
            .map(|checksum| Algorithm::named(&checksum.algorithm))
            .transpose()?,
        headers,
    })
}

/// The kind of checksum that an upload asks for, if S3 allows it.
fn wanted_checksum(input: &CreateMultipartUploadInput) -> S3Result<Option<Checksum>> {
    let kind = input.checksum_type.as_ref().map(ChecksumType::as_str);
    let Some(name) = &input.checksum_algorithm else {
        return kind.map_or(Ok(None), |_| {
            Err(s3_error!(InvalidRequest, "a checksum type needs an algorithm"))
        });
    };
    let algorithm = Algorithm::named(name.as_str())?;
    let (name, only_whole) = (algorithm.name(), algorithm.name() == "CRC64NVME");
    let composite = match kind {
        _ if !algorithm.fits_xml() => {
            return Err(s3_error!(NotImplemented, "{name} is not supported for multipart uploads"));
        }
        None => !only_whole,
        Some(ChecksumType::COMPOSITE) if !only_whole => true,
        Some(ChecksumType::FULL_OBJECT) if algorithm.crc().is_some() => false,
        Some(kind) => return Err(s3_error!(InvalidRequest, "{name} cannot be of the type {kind}")),
    };
    Ok(Some(Checksum::new(name, "", composite)))
}

pub async fn create(
    api: &Api,
    request: S3Request<CreateMultipartUploadInput>,
) -> Reply<CreateMultipartUploadOutput> {
    let input = request.input;
    let checksum = wanted_checksum(&input)?;
    let (permit, sent) = (Permit::of(&request.extensions)?, &request.headers);
    let sealing = encryption::of_request(api, permit, sent)?;
    let options = write::with(PutOptions::default(), checksum.clone())
        .access(permit.access_of_new_object()?)
        .metadata(metadata::of_request(sent)?)
        .lock(lock::of_request(api, permit, sent).await?);
    let started =
        api.client.start_sealed(&input.bucket, &input.key, options, &sealing).await.or_s3()?;
    let mut headers = HeaderMap::new();
    encryption::describe(started.encryption.as_ref(), sent, &mut headers);
    lifecycle::describe_upload(permit, started.modified, &mut headers);
    let output = CreateMultipartUploadOutput {
        upload_id: Some(started.version.to_string()),
        bucket: Some(input.bucket),
        key: Some(input.key),
        checksum_type: checksum_type(checksum.as_ref()),
        checksum_algorithm: checksum.map(|checksum| checksum.algorithm.into()),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}

pub async fn put_part(
    api: &Api,
    mut request: S3Request<UploadPartInput>,
) -> Reply<UploadPartOutput> {
    let body = request.input.body.take().map(Into::into).unwrap_or_default();
    let (input, watch) = (&request.input, request.extensions.remove().unwrap_or_default());
    let length = input.content_length.map(|length| length as u64);
    let (upload, number) =
        (find(api, &input.bucket, &input.key, &input.upload_id)?, number(input.part_number)?);
    let permit = Permit::of(&request.extensions)?.clone();
    let Terms { algorithm, sealing, mut headers } =
        admit_part(api, permit, &request.headers, &upload).await?;
    upload.check_room(number, write::announced(length)).await.or_s3()?;
    let (written, checksum) = write::receive(
        api,
        &request.headers,
        &watch,
        write::Destination { bucket: &input.bucket, sealing },
        body,
        length,
        algorithm,
    )
    .await?;
    let output = UploadPartOutput { e_tag: etag(&written.etag()), ..Default::default() };
    written.commit_part(&upload, number, checksum.clone()).await.or_s3()?;
    headers.extend(checksum::headers(checksum.as_ref(), None));
    Ok(S3Response::with_headers(output, headers))
}

pub async fn list_parts(api: &Api, request: S3Request<ListPartsInput>) -> Reply<ListPartsOutput> {
    let ListPartsInput { bucket, key, upload_id, part_number_marker, max_parts, .. } =
        request.input;
    let (after, limit) = (part_number_marker.unwrap_or(0).max(0), list::limit(max_parts)?);
    let page =
        find(api, &bucket, &key, &upload_id)?.parts(after as u32, limit as u32).await.or_s3()?;
    let (_, name) = Permit::of(&request.extensions)?.who.bucket.in_force(&page.access);
    let describe = |part: &Part| {
        let (part_number, size) = (Some(part.number as i32), Some(part.size as i64));
        let (e_tag, last_modified) = (etag(&part.etag), modified(part.modified));
        with_checksum!(
            dto::Part { part_number, size, e_tag, last_modified, ..Default::default() },
            part.checksum.as_ref()
        )
    };
    reply(ListPartsOutput {
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(upload_id),
        part_number_marker: Some(after),
        next_part_number_marker: page.parts.last().map(|last| last.number as i32),
        max_parts: Some(limit),
        is_truncated: Some(page.truncated),
        parts: Some(page.parts.iter().map(describe).collect()),
        initiator: list::initiator(name),
        owner: owner(name),
        storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
        checksum_type: checksum_type(page.checksum.as_ref()),
        checksum_algorithm: page.checksum.map(|checksum| checksum.algorithm.into()),
        ..Default::default()
    })
}

/// All the parts of an upload, and what it was started with.
async fn uploaded(upload: &Multipart) -> binom_client::Result<(BTreeMap<u32, Part>, Parts)> {
    let mut parts = BTreeMap::new();
    loop {
        let mut page =
            upload.parts(parts.keys().next_back().copied().unwrap_or(0), u32::MAX).await?;
        let more = page.truncated && !page.parts.is_empty();
        parts.extend(page.parts.drain(..).map(|part| (part.number, part)));
        if !more {
            return Ok((parts, page));
        }
    }
}

/// The uploaded part that a request names, if all that it says of it is true.
fn matching<'a>(named: &CompletedPart, uploaded: &'a BTreeMap<u32, Part>) -> S3Result<&'a Part> {
    let number = named.part_number.unwrap_or(0);
    let claims = [
        &named.checksum_crc32,
        &named.checksum_crc32c,
        &named.checksum_crc64nvme,
        &named.checksum_sha1,
        &named.checksum_sha256,
    ];
    let fits = |part: &&Part| {
        let stored = part.checksum.as_ref().map(|checksum| &checksum.value);
        named.e_tag.as_ref().is_some_and(|etag| etag.value() == part.etag)
            && claims.into_iter().flatten().all(|claim| Some(claim) == stored)
    };
    uploaded
        .get(&(number as u32))
        .filter(fits)
        .ok_or_else(|| s3_error!(InvalidPart, "part {number} is missing or differs"))
}

/// Checks a completion against what was uploaded, and works out the object's checksum.
fn check(
    request: &S3Request<CompleteMultipartUploadInput>,
    named: &[CompletedPart],
    (uploaded, wanted): (BTreeMap<u32, Part>, Option<Checksum>),
) -> S3Result<Option<Checksum>> {
    let parts: Vec<&Part> =
        named.iter().map(|part| matching(part, &uploaded)).collect::<S3Result<_>>()?;
    let size = parts.iter().map(|part| part.size).fold(0, u64::saturating_add);
    if parts.iter().rev().skip(1).any(|part| part.size < MIN_PART_BYTES) {
        return Err(s3_error!(
            EntityTooSmall,
            "every part but the last must be {MIN_PART_BYTES} bytes or more"
        ));
    } else if size > MAX_OBJECT_BYTES {
        return Err(s3_error!(EntityTooLarge));
    } else if request.input.mpu_object_size.is_some_and(|claimed| claimed as u64 != size) {
        return Err(s3_error!(InvalidRequest, "the parts add up to {size} bytes"));
    }
    let claim = Claim::of(&request.headers)?;
    let checksum = match (&wanted, &claim) {
        (Some(wanted), _) => Algorithm::named(&wanted.algorithm)?.join(&parts, wanted.composite),
        (None, Some(claim)) => claim.algorithm.join(&parts, claim.algorithm.crc().is_none()),
        (None, None) => None,
    };
    let holds = |claim: Claim, checksum: &Checksum| {
        let bare = checksum.value.split('-').next();
        claim.algorithm.name() == checksum.algorithm
            && [Some(&checksum.value[..]), bare].contains(&claim.value.as_deref())
    };
    let kind_holds = |kind: &ChecksumType| checksum.as_ref().map(kind_of) == Some(kind.as_str());
    let all_hold = claim
        .is_none_or(|claim| checksum.as_ref().is_some_and(|checksum| holds(claim, checksum)))
        && request.input.checksum_type.as_ref().is_none_or(kind_holds);
    if all_hold {
        Ok(checksum)
    } else {
        Err(s3_error!(BadDigest, "the checksum does not match the parts"))
    }
}

pub async fn complete(
    api: &Api,
    mut request: S3Request<CompleteMultipartUploadInput>,
) -> Reply<CompleteMultipartUploadOutput> {
    let mut named =
        request.input.multipart_upload.take().and_then(|upload| upload.parts).unwrap_or_default();
    // A client that sent a part twice may name it twice. The later one counts.
    named.dedup_by(|later, earlier| {
        later.part_number == earlier.part_number && {
            std::mem::swap(later, earlier);
            true
        }
    });
    let (bucket, key) = (request.input.bucket.clone(), request.input.key.clone());
    let upload = find(api, &bucket, &key, &request.input.upload_id)?;
    if named.is_empty() {
        return Err(s3_error!(MalformedXML, "name at least one part"));
    } else if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(s3_error!(InvalidPartOrder));
    }
    let permit = Permit::of(&request.extensions)?;
    let customer_key = encryption::customer_key(api, permit, &request.headers, encryption::OWN)?;
    let (checksum, tags) = match uploaded(&upload).await {
        // The upload may be gone because this is a retry of its completion. The catalog can tell.
        Err(error) if error.kind() == ErrorKind::NoSuchUpload && permit.require().is_ok() => {
            Default::default()
        }
        found => {
            let (parts, started) = found.or_s3()?;
            permit.clone().require_in(&started)?;
            encryption::check_repeated(started.encryption.as_ref(), &request.headers)?;
            // As in S3, only an upload with checksums needs its key again.
            if customer_key.is_some() || started.checksum.is_some() {
                Sealing::like(started.encryption.as_ref(), customer_key).or_s3()?;
            }
            (check(&request, &named, (parts, started.checksum))?, started.tags)
        }
    };
    let demand = Demand::of(api, &request.headers, &bucket, &key).await?;
    let options = PutOptions::default().precondition(demand.precondition.clone());
    let parts: Vec<(u32, &str)> = (named.iter())
        .map(|part| {
            (
                part.part_number.unwrap_or(0) as u32,
                part.e_tag.as_ref().map_or("", |etag| etag.value()),
            )
        })
        .collect();
    let mut info = demand.outcome(upload.complete(&parts, write::with(options, checksum)).await)?;
    info.metadata.tags = tags;
    let headers = headers_of(permit, &info, &request.headers);
    let output = CompleteMultipartUploadOutput {
        location: Some(request.uri.path().to_owned()),
        bucket: Some(bucket),
        key: Some(key),
        e_tag: etag(&info.etag),
        version_id: shown_version(info.version),
        checksum_type: checksum_type(info.checksum.as_ref()),
        ..Default::default()
    };
    Ok(S3Response::with_headers(with_checksum!(output, info.checksum.as_ref()), headers))
}

pub async fn abort(
    api: &Api,
    request: S3Request<AbortMultipartUploadInput>,
) -> Reply<AbortMultipartUploadOutput> {
    let AbortMultipartUploadInput { bucket, key, upload_id, if_match_initiated_time, .. } =
        request.input;
    if if_match_initiated_time.is_some() {
        return Err(s3_error!(NotImplemented, "a conditional abort is not supported"));
    }
    find(api, &bucket, &key, &upload_id)?.abort().await.or_s3()?;
    reply(AbortMultipartUploadOutput::default())
}
