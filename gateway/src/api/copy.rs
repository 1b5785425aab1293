//! CopyObject and UploadPartCopy. A copy shares its source's chunks wherever it can.

use std::io;
use std::ops;

use binom_client::{Checksum, ErrorKind, Object, PutOptions, Upload};
use futures::TryStreamExt;
use s3s::dto::{
    CopyObjectInput, CopyObjectOutput, CopyObjectResult, CopyPartResult, CopySource, Range,
    UploadPartCopyInput, UploadPartCopyOutput,
};
use s3s::{S3Request, S3Result, s3_error};

use super::conditions::{self, Conditions, Verdict};
use super::{
    Api, Reply, checksum_type, etag, metadata, modified, multipart, read, reply, shown_version,
    write,
};
use crate::access::caller;
use crate::checksum::{Algorithm, with_checksum};
use crate::error::OrS3;

/// Opens a copy's source, if the caller may read it and its conditions hold.
macro_rules! source {
    ($api:expr, $request:expr) => {{
        let input = &$request.input;
        let conditions = Conditions {
            matches: &input.copy_source_if_match,
            matches_none: &input.copy_source_if_none_match,
            modified_since: &input.copy_source_if_modified_since,
            unmodified_since: &input.copy_source_if_unmodified_since,
        };
        open($api, &$request.extensions, &input.copy_source, conditions).await
    }};
}

async fn open(
    api: &Api,
    extensions: &http::Extensions,
    source: &CopySource,
    conditions: Conditions<'_>,
) -> S3Result<Object> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "access points are not supported"));
    };
    if !caller(extensions)?.may_read(bucket) {
        return Err(s3_error!(AccessDenied, "the access key may not read the source"));
    }
    let object = read::open(api, bucket, key, version_id.as_deref(), 0..0).await?;
    match conditions.judge(object.info()) {
        Verdict::Proceed => Ok(object),
        _ => Err(s3_error!(PreconditionFailed)),
    }
}

/// Reads a range of the source and writes it anew.
async fn stream(
    api: &Api,
    source: &Object,
    range: ops::Range<u64>,
    bucket: &str,
    algorithm: Option<Algorithm>,
) -> S3Result<(Upload, Option<Checksum>)> {
    if range.end - range.start > write::MAX_PUT_BYTES {
        return Err(s3_error!(
            InvalidRequest,
            "one request may move {} bytes; copy in parts",
            write::MAX_PUT_BYTES
        ));
    }
    let body = if range.is_empty() { source.read(..0) } else { source.read(range) };
    match write::store(api, bucket, body.or_s3()?.map_err(io::Error::other), algorithm).await {
        Err(error) if error.kind() == ErrorKind::Input => {
            Err(s3_error!(error, ServiceUnavailable, "cannot read the source"))
        }
        stored => stored.or_s3(),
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
    let (source, input) = (source!(api, request)?, &request.input);
    let from = source.info();
    let new_metadata =
        replaces(input.metadata_directive.as_ref().map(|directive| directive.as_str()))?;
    let new_tags = replaces(input.tagging_directive.as_ref().map(|directive| directive.as_str()))?;
    let asked = input
        .checksum_algorithm
        .as_ref()
        .map(|name| Algorithm::named(name.as_str()))
        .transpose()?;
    let onto_itself = matches!(&input.copy_source, CopySource::Bucket { bucket, key, version_id: None }
        if (&**bucket, &**key) == (&*input.bucket, &*input.key));
    if onto_itself && !new_metadata && asked.is_none() && input.storage_class.is_none() {
        return Err(s3_error!(
            InvalidRequest,
            "an object cannot be copied onto itself without a change"
        ));
    }
    let given =
        metadata::of_request(&request.headers, input.metadata.clone(), input.tagging.as_deref())?;
    let mut metadata = if new_metadata { given.clone() } else { from.metadata.clone() };
    metadata.tags = if new_tags { given.tags } else { from.metadata.tags.clone() };
    let options = PutOptions::default()
        .metadata(metadata)
        .precondition(conditions::for_write(&request.headers)?);

    // A checksum that the source lacks takes reading its bytes, as another code does.
    let had =
        from.checksum.as_ref().and_then(|checksum| Algorithm::named(&checksum.algorithm).ok());
    let shared = match asked.is_none() || asked == had {
        true => Some(source.copy_to(&input.bucket, &input.key, options.clone()).await),
        false => None,
    };
    let info = match shared
        .filter(|copy| !copy.as_ref().is_err_and(|error| error.kind() == ErrorKind::OtherCode))
    {
        Some(copy) => copy.or_s3()?,
        None => {
            let (upload, checksum) =
                stream(api, &source, 0..from.size, &input.bucket, asked.or(had)).await?;
            upload.commit(&input.key, write::with(options, checksum)).await.or_s3()?
        }
    };
    let result = CopyObjectResult {
        e_tag: etag(&info.etag),
        last_modified: modified(info.modified),
        checksum_type: checksum_type(info.checksum.as_ref()),
        ..Default::default()
    };
    reply(CopyObjectOutput {
        copy_object_result: Some(with_checksum!(result, info.checksum.as_ref())),
        copy_source_version_id: shown_version(from.version),
        version_id: shown_version(info.version),
        ..Default::default()
    })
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
    let algorithm = multipart::algorithm(&upload).await?;
    let source = source!(api, request)?;
    let size = source.info().size;
    let range = match input.copy_source_range.as_deref().map(Range::parse) {
        None => 0..size,
        Some(Ok(Range::Int { first, last: Some(last) })) if last < size => first..last + 1,
        Some(Ok(Range::Int { last: Some(_), .. })) => {
            return Err(s3_error!(InvalidRange, "the source has {size} bytes"));
        }
        Some(_) => return Err(s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST")),
    };
    let (written, checksum) = stream(api, &source, range, &input.bucket, algorithm).await?;
    let (e_tag, last_modified) =
        (etag(&hex::encode(written.md5())), modified(std::time::SystemTime::now()));
    written.commit_part(&upload, number, checksum.clone()).await.or_s3()?;
    reply(UploadPartCopyOutput {
        copy_part_result: Some(with_checksum!(
            CopyPartResult { e_tag, last_modified, ..Default::default() },
            checksum.as_ref()
        )),
        copy_source_version_id: shown_version(source.info().version),
        ..Default::default()
    })
}
