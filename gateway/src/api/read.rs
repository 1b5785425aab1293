//! GetObject, HeadObject and GetObjectAttributes.

use binom_client::{ByteRange, ObjectInfo, OpenOptions};
use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use s3s::dto::*;
use s3s::{Body, S3Error, S3Request, S3Result, s3_error};

use super::conditions::{self, Verdict};
use super::{
    Api, Reply, checksum_type, download, encryption, etag, list, lock_headers, metadata, modified,
    open, range, reply, response, set_header, shown_version,
};
use crate::access::Permit;
use crate::checksum::{self, with_checksum};
use crate::dates;
use crate::error::{OrS3, with_header};
use crate::query::Query;
use crate::translate::text;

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

/// GetObject, or without its body HeadObject.
pub async fn object(
    api: &Api,
    permit: &Permit,
    query: &Query<'_>,
    with_body: bool,
) -> S3Result<Response<Body>> {
    let (sent, version) = (permit.headers(), permit.target().1);
    let part = query.get("partNumber").map(|number| {
        number
            .parse::<i32>()
            .map_err(|_| s3_error!(InvalidArgument, "invalid query: partNumber: {number}"))
    });
    let (part, mut asked) = (part.transpose()?, text(sent, "range").and_then(range::parse));
    let expected = match asked {
        _ if !with_body || part.is_some() => (0..0).into(),
        Some(Range::Int { first, last }) => (first..=last.unwrap_or(u64::MAX)).into(),
        Some(Range::Suffix { length }) => ByteRange::last(length),
        None => ByteRange::default(),
    };
    let key = encryption::key_to_read(api, permit, sent)?;
    let options = OpenOptions::default().expect(expected).customer_key(key);
    let object = open::with(api, permit, options).await?;
    let info = object.info();
    if let Some(number) = part.filter(|&number| number > info.parts.unwrap_or(1) as i32) {
        return Err(no_part(number));
    }
    object.check_customer_key().or_s3()?;
    let mut headers = metadata::content_headers(&info.metadata, query)?;
    match conditions::judge(sent, conditions::OWN, info) {
        Verdict::Failed(condition) => return Err(conditions::failed(condition)),
        Verdict::NotModified(_) => return Err(not_modified(info, &headers)),
        Verdict::Proceed => {}
    }
    // A download that is resumed must not be spliced from two versions.
    if text(sent, "if-range").is_some_and(|version| !conditions::is_same(version, info)) {
        asked = None;
    }
    let (range, checksum) = match (asked, part) {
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
    let partial = (asked.is_some() || part.is_some()) && !range.is_empty();

    if sent.contains_key("x-amz-checksum-mode") {
        headers.extend(checksum::headers(
            checksum.as_ref(),
            info.checksum.as_ref().map(checksum::kind_of),
        ));
    }
    headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(CONTENT_LENGTH, (range.end - range.start).into());
    set_header(&mut headers, LAST_MODIFIED, &dates::http(info.modified));
    let tags = info.metadata.tags.len();
    let more = [
        (
            "content-range",
            partial.then(|| format!("bytes {}-{}/{}", range.start, range.end - 1, info.size)),
        ),
        ("x-amz-version-id", version.map(str::to_owned)),
        ("x-amz-mp-parts-count", part.and(info.parts).map(|parts| parts.to_string())),
        ("x-amz-tagging-count", (tags > 0 && permit.may_see_tags(info)).then(|| tags.to_string())),
    ];
    for (name, value) in more {
        value.inspect(|value| set_header(&mut headers, name, value));
    }
    metadata::describe(&info.metadata, &mut headers);
    lock_headers::describe(permit, info, &mut headers);
    let mut response = response(permit, info, headers);
    if partial {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if with_body && !range.is_empty() {
        *response.body_mut() = download::body(&api.budget, object, range).await?;
    }
    Ok(response)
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
