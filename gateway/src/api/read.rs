//! GetObject, HeadObject and GetObjectAttributes.

use std::ops;

use binom_client::{ByteRange, Object, ObjectInfo, OpenOptions};
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Uri};
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Response, S3Result, s3_error};
use sync_wrapper::SyncStream;

use super::conditions::{self, Verdict};
use super::{
    Api, Reply, checksum_type, download, encryption, etag, headers_of, list, lock_headers,
    metadata, modified, open, range, reply, set_header, shown_version,
};
use crate::access::Permit;
use crate::checksum::{self, with_checksum};
use crate::dates;
use crate::error::{OrS3, with_header};
use crate::query::Query;
use crate::translate::text;

/// What a get or head asks for.
struct Question<'a> {
    permit: &'a Permit,
    version: Option<&'a str>,
    part: Option<i32>,
    wants_checksum: bool,
    headers: &'a HeaderMap,
    uri: &'a Uri,
}

macro_rules! question {
    ($request:expr) => {{
        let input = &$request.input;
        Question {
            permit: Permit::of(&$request.extensions)?,
            version: input.version_id.as_deref(),
            part: input.part_number,
            wants_checksum: input.checksum_mode.is_some(),
            headers: &$request.headers,
            uri: &$request.uri,
        }
    }};
}

/// All of an answer but its body.
struct Found {
    object: Object,
    range: ops::Range<u64>,
    headers: HeaderMap,
}

/// A 304, with the headers that a cache renews its copy from.
fn not_modified(info: &ObjectInfo, content: &HeaderMap) -> S3Error {
    let headers = [
        ("etag", Some(format!("\"{}\"", info.etag))),
        ("last-modified", Some(dates::http(info.modified))),
        ("cache-control", text(content, "cache-control").map(str::to_owned)),
        ("expires", text(content, "expires").map(str::to_owned)),
        ("x-amz-version-id", shown_version(info.version)),
    ];
    let present = headers.into_iter().filter_map(|(name, value)| Some((name, value?)));
    present.fold(s3_error!(NotModified), |answer, (name, value)| with_header(answer, name, &value))
}

fn no_part(number: i32) -> S3Error {
    s3_error!(InvalidPart, "the object has no part {number}")
}

async fn find(api: &Api, question: Question<'_>, with_body: bool) -> S3Result<Found> {
    let mut asked = text(question.headers, "range").and_then(range::parse);
    let expected = match asked {
        _ if !with_body || question.part.is_some() => (0..0).into(),
        Some(Range::Int { first, last }) => (first..=last.unwrap_or(u64::MAX)).into(),
        Some(Range::Suffix { length }) => ByteRange::last(length),
        None => ByteRange::default(),
    };
    let key = encryption::key_to_read(api, question.permit, question.headers)?;
    let options = OpenOptions::default().expect(expected).customer_key(key);
    let object = open::with(api, question.permit, options).await?;
    let info = object.info();
    if let Some(number) = question.part.filter(|&number| number > info.parts.unwrap_or(1) as i32) {
        return Err(no_part(number));
    }
    object.check_customer_key().or_s3()?;
    let mut headers = metadata::content_headers(&info.metadata, &Query::of(question.uri))?;
    match conditions::judge(question.headers, conditions::OWN, info) {
        Verdict::Failed(condition) => return Err(conditions::failed(condition)),
        Verdict::NotModified(_) => return Err(not_modified(info, &headers)),
        Verdict::Proceed => {}
    }
    // A download that is resumed must not be spliced from two versions.
    if text(question.headers, "if-range").is_some_and(|version| !conditions::is_same(version, info))
    {
        asked = None;
    }
    let (range, checksum) = match (asked, question.part) {
        (Some(_), Some(_)) => {
            return Err(s3_error!(InvalidRequest, "give a range or a part number, not both"));
        }
        (Some(range), None) => {
            let beyond = || {
                with_header(
                    s3_error!(InvalidRange),
                    "content-range",
                    &format!("bytes */{}", info.size),
                )
            };
            (
                range.check(info.size).ok().filter(|range| !range.is_empty()).ok_or_else(beyond)?,
                None,
            )
        }
        (None, Some(..=0)) => return Err(s3_error!(InvalidArgument, "part numbers begin at 1")),
        (None, Some(number)) if info.parts.is_some() => {
            let part = object.parts(number as u32 - 1, 1).await.or_s3()?.parts.pop();
            let part = part.ok_or_else(|| no_part(number))?;
            (part.offset..part.offset + part.size, part.checksum)
        }
        (None, _) => (0..info.size, info.checksum.clone()),
    };
    let partial = (asked.is_some() || question.part.is_some()) && !range.is_empty();

    if question.wants_checksum {
        headers.extend(checksum::headers(
            checksum.as_ref(),
            info.checksum.as_ref().map(checksum::kind_of),
        ));
    }
    let tags = info.metadata.tags.len();
    let more = [
        ("accept-ranges", Some("bytes".to_owned())),
        (
            "content-range",
            partial.then(|| format!("bytes {}-{}/{}", range.start, range.end - 1, info.size)),
        ),
        ("x-amz-version-id", shown_version(info.version).or(question.version.map(str::to_owned))),
        ("x-amz-mp-parts-count", question.part.and(info.parts).map(|parts| parts.to_string())),
        (
            "x-amz-tagging-count",
            (tags > 0 && question.permit.may_see_tags(info)).then(|| tags.to_string()),
        ),
    ];
    for (name, value) in more {
        value.inspect(|value| set_header(&mut headers, name, value));
    }
    headers.extend(headers_of(question.permit, info, question.headers));
    lock_headers::describe(question.permit, info, &mut headers);
    Ok(Found { object, range, headers })
}

macro_rules! answer {
    ($output:ident { $($field:ident: $value:expr),* }, $found:expr) => {{
        let Found { object, range, mut headers } = $found;
        let output = $output {
            content_length: Some((range.end - range.start) as i64),
            e_tag: etag(&object.info().etag),
            last_modified: modified(object.info().modified),
            metadata: metadata::user(&object.info().metadata),
            content_range: headers.remove("content-range").and_then(|range| Some(range.to_str().ok()?.to_owned())),
            $($field: $value,)*
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }};
}

pub async fn get(api: &Api, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
    let found = find(api, question!(request), true).await?;
    let mut body = None;
    if !found.range.is_empty() {
        let mut pieces = download::read(&api.budget, found.object.clone(), found.range.clone());
        // An object that cannot be read gets an error, while a status can still be sent. A later
        // failure cuts the connection short of the promised length.
        let first = pieces.try_next().await?;
        let rest = pieces.inspect_err(|error| tracing::warn!(%error, "a response is cut short"));
        body = Some(StreamingBlob::wrap(SyncStream::new(stream::iter(first.map(Ok)).chain(rest))));
    }
    answer!(GetObjectOutput { body: body }, found)
}

pub async fn head(api: &Api, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
    answer!(HeadObjectOutput {}, find(api, question!(request), false).await?)
}

pub async fn attributes(
    api: &Api,
    request: S3Request<GetObjectAttributesInput>,
) -> Reply<GetObjectAttributesOutput> {
    let input = request.input;
    let permit = Permit::of(&request.extensions)?;
    let key = encryption::key_to_read(api, permit, &request.headers)?;
    let object = open::with(api, permit, open::lazily().customer_key(key)).await?;
    object.check_customer_key().or_s3()?;
    let info = object.info();
    let wants = |name| {
        input
            .object_attributes
            .iter()
            .flat_map(|list| list.as_str().split(','))
            .any(|a| a.trim() == name)
    };
    let mut object_parts = None;
    if let Some(total) = info.parts.filter(|_| wants(ObjectAttributes::OBJECT_PARTS)) {
        let (after, limit) =
            (input.part_number_marker.unwrap_or(0).max(0), list::limit(input.max_parts)?);
        let page = object.parts(after as u32, limit as u32).await.or_s3()?;
        let describe = |part: &binom_client::Part| {
            let (part_number, size) = (Some(part.number as i32), Some(part.size as i64));
            with_checksum!(
                ObjectPart { part_number, size, ..Default::default() },
                part.checksum.as_ref()
            )
        };
        object_parts = Some(GetObjectAttributesParts {
            is_truncated: Some(page.truncated),
            max_parts: Some(limit),
            next_part_number_marker: page.parts.last().map(|last| last.number as i32),
            part_number_marker: Some(after),
            parts: Some(page.parts.iter().map(describe).collect()),
            total_parts_count: Some(total as i32),
        });
    }
    let checksum =
        info.checksum.as_ref().filter(|_| wants(ObjectAttributes::CHECKSUM)).map(|checksum| {
            let checksum_type = checksum_type(Some(checksum));
            with_checksum!(Checksum { checksum_type, ..Default::default() }, Some(checksum))
        });
    reply(GetObjectAttributesOutput {
        checksum,
        e_tag: etag(&info.etag).filter(|_| wants(ObjectAttributes::ETAG)),
        last_modified: modified(info.modified),
        object_parts,
        object_size: wants(ObjectAttributes::OBJECT_SIZE).then_some(info.size as i64),
        storage_class: wants(ObjectAttributes::STORAGE_CLASS)
            .then(|| StorageClass::from_static(StorageClass::STANDARD)),
        version_id: shown_version(info.version),
        ..Default::default()
    })
}
