//! CopyObject and UploadPartCopy. A copy shares its source's chunks wherever it can.

use std::io;
use std::ops;
use std::time::Duration;

use binom_client::{Checksum, ErrorKind, Object, OpenOptions, PutOptions, Sealing, Upload};
use futures::{StreamExt, TryStreamExt, stream};
use http::{Extensions, HeaderMap};
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopyPartResult, CopySource, Range,
    UploadPartCopyInput, UploadPartCopyOutput,
};
use s3s::header::X_AMZ_COPY_SOURCE_VERSION_ID;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::conditions::{self, Demand, Verdict};
use super::write::Destination;
use super::{
    Api, Reply, checksum_type, download, encryption, etag, headers_of, lock, metadata, modified,
    multipart, open, shown_version, write,
};
use crate::access::Permit;
use crate::checksum::{Algorithm, with_checksum};
use crate::error::OrS3;
use crate::http::slow::Slow;
use crate::translate::text;

/// How long a copy runs before its response begins early. An early response cannot carry the new
/// version's id, so a copy of a whole object waits as long as clients' default timeouts allow.
const PART_ANSWERS_AFTER: Duration = Duration::from_millis(500);
const OBJECT_ANSWERS_AFTER: Duration = Duration::from_secs(10);

struct Source {
    object: Object,
    /// What it takes to get that object.
    permit: Permit,
}

impl Source {
    /// Opens a copy's source, if the requester may get it and its conditions hold.
    async fn of(api: &Api, headers: &HeaderMap, copy: &Permit) -> S3Result<Self> {
        let header = text(headers, "x-amz-copy-source").unwrap_or_default();
        let options = open::lazily().customer_key(encryption::customer_key(
            api,
            copy,
            headers,
            encryption::OF_SOURCE,
        )?);
        let (mut permit, mut found) = Self::open(api, copy, header, options.clone()).await?;
        // Some clients write a space as a plus, and others leave a plus as it is.
        if header.contains('+') {
            let lacks = |error: &S3Error| {
                [S3ErrorCode::NoSuchKey, S3ErrorCode::NoSuchVersion].contains(error.code())
            };
            let (spaced, other) =
                Self::open(api, copy, &header.replace('+', "%20"), options).await?;
            match (&found, other) {
                (Ok(plus), Ok(space)) => {
                    permit.require_on(plus.info()).and(spaced.require_on(space.info()))?;
                    return Err(s3_error!(
                        InvalidRequest,
                        "the copy source is ambiguous: both {:?} and {:?} exist. Write a plus as \
                         %2B and a space as %20",
                        permit.target().0,
                        spaced.target().0
                    ));
                }
                (_, Err(error)) if lacks(&error) => {}
                (Err(error), _) if !lacks(error) => {}
                (_, other) => (permit, found) = (spaced, other),
            }
        }
        let object = open::decided(&permit, found)?;
        permit.check_owner("x-amz-source-expected-bucket-owner")?;
        object.check_customer_key().or_s3()?;
        match conditions::judge(headers, conditions::OF_SOURCE, object.info()) {
            Verdict::Proceed => Ok(Self { object, permit }),
            Verdict::Failed(name) | Verdict::NotModified(name) => Err(conditions::failed(name)),
        }
    }

    /// What one spelling of the source names. Nothing is decided yet.
    async fn open(
        api: &Api,
        copy: &Permit,
        header: &str,
        options: OpenOptions,
    ) -> S3Result<(Permit, S3Result<Object>)> {
        let malformed = |_| s3_error!(InvalidArgument, "the copy source must be BUCKET/KEY");
        let source = CopySource::parse(header).map_err(malformed)?;
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "access points are not supported"));
        };
        let mut permit = copy.for_operation("GetObject")?.under(api.rulebook.get(&bucket).await?);
        permit.who.bucket.stored.existing().or_s3()?;
        permit.aim(&key, version_id.as_deref());
        let opened = open::unchecked(api, &bucket, permit.target(), options).await;
        Ok((permit, opened))
    }

    /// Lets the answer begin while the bytes are still being copied.
    fn may_be_slow(&self, extensions: &Extensions, after: Duration, mut headers: HeaderMap) {
        let version = shown_version(self.object.info().version).and_then(|id| id.try_into().ok());
        headers.extend(version.map(|id| (X_AMZ_COPY_SOURCE_VERSION_ID, id)));
        if let Some(slow) = extensions.get::<Slow>() {
            slow.allow(after, headers);
        }
    }

    /// Reads a range and writes it anew.
    async fn stream(
        &self,
        api: &Api,
        range: ops::Range<u64>,
        to: Destination<'_>,
        algorithm: Option<Algorithm>,
    ) -> S3Result<(Upload, Option<Checksum>)> {
        let length = range.end - range.start;
        if length > write::MAX_PUT_BYTES {
            return Err(s3_error!(
                InvalidRequest,
                "one request may move {} bytes; copy in parts",
                write::MAX_PUT_BYTES
            ));
        }
        let pieces =
            (!range.is_empty()).then(|| download::read(&api.budget, self.object.clone(), range));
        let mut fault = None;
        let pieces = stream::iter(pieces).flatten().map_err(|error| {
            fault = Some(error);
            io::Error::from(io::ErrorKind::InvalidData)
        });
        let stored = write::store(api, to, pieces.boxed(), algorithm).await;
        let (upload, checksum) = fault.map_or_else(|| stored.or_s3(), Err)?;
        match upload.size() == length {
            true => Ok((upload, checksum)),
            false => Err(s3_error!(InternalError, "the source ended early")),
        }
    }
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(other) => Err(s3_error!(InvalidArgument, "{other} is neither COPY nor REPLACE")),
    }
}

pub async fn object(api: &Api, request: S3Request<CopyObjectInput>) -> Reply<CopyObjectOutput> {
    let S3Request { input, headers, extensions, .. } = &request;
    let permit = Permit::of(extensions)?;
    let source = Source::of(api, headers, permit).await?;
    let from = source.object.info();
    let new_metadata =
        replaces(input.metadata_directive.as_ref().map(|directive| directive.as_str()))?;
    let new_tags = replaces(input.tagging_directive.as_ref().map(|directive| directive.as_str()))?;
    let asked = input
        .checksum_algorithm
        .as_ref()
        .map(|name| Algorithm::named(name.as_str()))
        .transpose()?;
    let onto_itself =
        (source.permit.bucket(), source.permit.target()) == (&input.bucket, (&input.key, None));
    let sealing = encryption::of_request(api, permit, headers)?;
    let is_sealed_alike =
        sealing.is_met_by(from.encryption.as_ref(), permit.who.bucket.stored.encryption.as_ref());
    let names_encryption = !matches!(sealing, Sealing::ByDefault);
    let changes = new_metadata
        || asked.is_some()
        || headers.contains_key("x-amz-storage-class")
        || names_encryption
        || (!is_sealed_alike && permit.who.bucket.stored.encryption.is_some());
    if onto_itself && !changes {
        return Err(s3_error!(
            InvalidRequest,
            "an object cannot be copied onto itself without a change"
        ));
    }
    let given = metadata::of_request(headers)?;
    let mut metadata = if new_metadata { given.clone() } else { from.metadata.clone() };
    metadata.tags = if new_tags { given.tags } else { from.metadata.tags.clone() };
    if !new_tags && !metadata.tags.is_empty() {
        source.permit.for_operation("GetObjectTagging")?.require_on(from)?;
    }
    permit.clone().with_source(&source.permit).with_tags(metadata.tags.clone()).require()?;
    let access = permit.access_of_new_object()?;
    let demand = Demand::of(api, headers, &input.bucket, &input.key).await?;
    let options = PutOptions::default()
        .metadata(metadata)
        .access(access)
        .lock(lock::of_request(api, permit, headers).await?)
        .precondition(demand.precondition.clone());

    // The chunks cannot be shared if a new checksum must be computed, or the copy is to have another
    // key or another code.
    let had =
        from.checksum.as_ref().and_then(|checksum| Algorithm::named(&checksum.algorithm).ok());
    let shared = match is_sealed_alike && (asked.is_none() || asked == had) {
        true => Some(source.object.copy_to(&input.bucket, &input.key, options.clone()).await),
        false => None,
    };
    let info = match shared
        .filter(|copy| !copy.as_ref().is_err_and(|error| error.kind() == ErrorKind::OtherCode))
    {
        Some(copy) => demand.outcome(copy)?,
        None => {
            api.client.check_room(&input.bucket, &input.key, from.size).await.or_s3()?;
            source.may_be_slow(extensions, OBJECT_ANSWERS_AFTER, HeaderMap::new());
            let (upload, checksum) = source
                .stream(
                    api,
                    0..from.size,
                    Destination { bucket: &input.bucket, sealing },
                    asked.or(had),
                )
                .await?;
            demand.outcome(upload.commit(&input.key, write::with(options, checksum)).await)?
        }
    };
    let result = CopyObjectResult {
        e_tag: etag(&info.etag),
        last_modified: modified(info.modified),
        checksum_type: checksum_type(info.checksum.as_ref()),
        ..Default::default()
    };
    let output = CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, info.checksum.as_ref())),
        copy_source_version_id: shown_version(from.version),
        version_id: shown_version(info.version),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers_of(permit, &info, headers)))
}

pub async fn part(
    api: &Api,
    request: S3Request<UploadPartCopyInput>,
) -> Reply<UploadPartCopyOutput> {
    let input = &request.input;
    let (upload, number) = (
        multipart::find(api, &input.bucket, &input.key, &input.upload_id)?,
        multipart::number(input.part_number)?,
    );
    let permit = Permit::of(&request.extensions)?;
    let source = Source::of(api, &request.headers, permit).await?;
    let copying = permit.clone().with_source(&source.permit);
    let multipart::Terms { algorithm, sealing, headers } =
        multipart::admit_part(api, copying, &request.headers, &upload).await?;
    let size = source.object.info().size;
    let range = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => {
            return Err(s3_error!(InvalidRange, "the source has {size} bytes"));
        }
        Some(_) => return Err(s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST")),
    };
    upload.check_room(number, range.end - range.start).await.or_s3()?;
    source.may_be_slow(&request.extensions, PART_ANSWERS_AFTER, headers.clone());
    let (written, checksum) = source
        .stream(api, range, Destination { bucket: &input.bucket, sealing }, algorithm)
        .await?;
    let (e_tag, last_modified) = (etag(&written.etag()), modified(std::time::SystemTime::now()));
    written.commit_part(&upload, number, checksum.clone()).await.or_s3()?;
    let output = UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(
            CopyPartResult { e_tag, last_modified, ..Default::default() },
            checksum.as_ref()
        )),
        copy_source_version_id: shown_version(source.object.info().version),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, headers))
}
