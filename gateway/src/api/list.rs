//! The four listings of a bucket: two of objects, one of versions and one of uploads.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as TOKEN;
use binom_client::{Entry, ListOptions, ObjectInfo};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Response, S3Result, s3_error};

use super::{Api, Reply, bucket_owner, checksum_type, etag, modified, owner, parse_version, reply};
use crate::error::OrS3;
use crate::http::normalize::Addendum;

const MAX_PAGE: i32 = 1000;

/// A space becomes `%20` and a plus `%2B`, which every way of decoding gets right.
const ENCODED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'/');

pub fn limit(asked: Option<i32>) -> S3Result<i32> {
    let limit = asked.unwrap_or(MAX_PAGE).min(MAX_PAGE);
    if limit < 0 {
        Err(s3_error!(InvalidArgument, "the page size cannot be negative"))
    } else {
        Ok(limit)
    }
}

pub fn initiator(name: &str) -> Option<Initiator> {
    Some(Initiator { id: Some(name.into()), display_name: Some(name.into()) })
}

/// One page, and how its names are to be shown.
struct Listing {
    entries: Vec<Entry>,
    /// The last entry, if more follow.
    next: Option<Entry>,
    limit: i32,
    encode: bool,
}

/// Fetches the page that an input asks for, from where `options` say.
macro_rules! fetch {
    ($api:expr, $input:expr, $limit:expr, $options:expr) => {{
        let options = $options.prefix($input.prefix.clone().unwrap_or_default());
        let options = options.delimiter($input.delimiter.clone().unwrap_or_default());
        Listing::fetch($api, &$input.bucket, options, $limit, $input.encoding_type.as_ref()).await
    }};
}

impl Listing {
    async fn fetch(
        api: &Api,
        bucket: &str,
        options: ListOptions,
        asked: Option<i32>,
        encoding: Option<&EncodingType>,
    ) -> S3Result<Self> {
        if encoding.is_some_and(|encoding| encoding.as_str() != EncodingType::URL) {
            return Err(s3_error!(InvalidArgument, "the only encoding type is url"));
        }
        let limit = limit(asked)?;
        let page = api.client.list_page(bucket, options.limit(limit as usize)).await.or_s3()?;
        let next = page.entries.last().filter(|_| page.truncated).cloned();
        Ok(Self { entries: page.entries, next, limit, encode: encoding.is_some() })
    }

    fn show(&self, text: &str) -> Option<String> {
        Some(if self.encode {
            utf8_percent_encode(text, ENCODED).to_string()
        } else {
            text.to_owned()
        })
    }

    fn echo(&self, text: &Option<String>) -> Option<String> {
        self.show(text.as_deref().unwrap_or_default())
    }

    fn echo_if_any(&self, text: &Option<String>) -> Option<String> {
        self.echo(text).filter(|text| !text.is_empty())
    }

    fn next_key(&self) -> Option<String> {
        self.show(&self.next.as_ref()?.key)
    }

    fn next_id(&self) -> Option<String> {
        Some(self.next.as_ref()?.object.as_ref()?.version.to_string())
    }

    fn prefixes(&self) -> Option<Vec<CommonPrefix>> {
        let prefixes = self.entries.iter().filter(|entry| entry.object.is_none());
        Some(prefixes.map(|entry| CommonPrefix { prefix: self.show(&entry.key) }).collect())
    }

    fn each<T>(
        &self,
        describe: impl Fn(Option<String>, &ObjectInfo, bool) -> Option<T>,
    ) -> Option<Vec<T>> {
        let describe =
            |entry: &Entry| describe(self.show(&entry.key), entry.object.as_ref()?, entry.latest);
        Some(self.entries.iter().filter_map(describe).collect())
    }

    fn objects(&self, owned_by: Option<&str>) -> Option<Vec<Object>> {
        self.each(|key, info, _| {
            Some(Object {
                key,
                size: Some(info.size as i64),
                e_tag: etag(&info.etag),
                last_modified: modified(info.modified),
                owner: owned_by.and_then(owner),
                storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
                checksum_algorithm: algorithm(info).map(|algorithm| vec![algorithm]),
                checksum_type: checksum_type(info.checksum.as_ref()),
                restore_status: None,
            })
        })
    }
}

fn algorithm(info: &ObjectInfo) -> Option<ChecksumAlgorithm> {
    info.checksum.as_ref().map(|checksum| checksum.algorithm.clone().into())
}

fn after(key: &Option<String>, id: &Option<String>) -> S3Result<ListOptions> {
    let key = key.clone().unwrap_or_default();
    Ok(match parse_version(id.as_deref().filter(|id| !id.is_empty() && !key.is_empty()))? {
        Some(id) => ListOptions::default().after_id(key, id),
        None => ListOptions::default().after(key),
    })
}

pub async fn objects(api: &Api, request: S3Request<ListObjectsInput>) -> Reply<ListObjectsOutput> {
    let (input, name) = (request.input, bucket_owner(&request.extensions)?);
    let page = fetch!(api, input, input.max_keys, after(&input.marker, &None)?)?;
    reply(ListObjectsOutput {
        // Unlike the second version, S3 does not encode this one, and SDKs do not decode it.
        prefix: Some(input.prefix.unwrap_or_default()),
        marker: page.echo(&input.marker),
        delimiter: page.echo_if_any(&input.delimiter),
        max_keys: Some(page.limit),
        is_truncated: Some(page.next.is_some()),
        next_marker: page.next_key(),
        contents: page.objects(Some(name)),
        common_prefixes: page.prefixes(),
        name: Some(input.bucket),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn objects_v2(
    api: &Api,
    request: S3Request<ListObjectsV2Input>,
) -> Reply<ListObjectsV2Output> {
    let (input, name) = (request.input, bucket_owner(&request.extensions)?);
    let decode = |token: &String| {
        let key = TOKEN.decode(token).ok().and_then(|key| String::from_utf8(key).ok());
        key.ok_or_else(|| s3_error!(InvalidArgument, "the continuation token is not one of ours"))
    };
    let token = input
        .continuation_token
        .as_ref()
        .filter(|token| !token.is_empty())
        .map(decode)
        .transpose()?;
    let page =
        fetch!(api, input, input.max_keys, after(&token.or(input.start_after.clone()), &None)?)?;
    reply(ListObjectsV2Output {
        prefix: page.echo(&input.prefix),
        start_after: page.echo_if_any(&input.start_after),
        delimiter: page.echo_if_any(&input.delimiter),
        max_keys: Some(page.limit),
        key_count: Some(page.entries.len() as i32),
        is_truncated: Some(page.next.is_some()),
        next_continuation_token: page.next.as_ref().map(|next| TOKEN.encode(&next.key)),
        contents: page.objects(Some(name).filter(|_| input.fetch_owner == Some(true))),
        common_prefixes: page.prefixes(),
        name: Some(input.bucket),
        continuation_token: input.continuation_token,
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn versions(
    api: &Api,
    request: S3Request<ListObjectVersionsInput>,
) -> Reply<ListObjectVersionsOutput> {
    let (input, name) = (request.input, bucket_owner(&request.extensions)?);
    let page = fetch!(
        api,
        input,
        input.max_keys,
        after(&input.key_marker, &input.version_id_marker)?.versions()
    )?;
    let version = |key, info: &ObjectInfo, latest| ObjectVersion {
        key,
        version_id: Some(info.version.to_string()),
        is_latest: Some(latest),
        size: Some(info.size as i64),
        e_tag: etag(&info.etag),
        // Tools order a key's versions by it.
        last_modified: Some(info.modified.into()),
        owner: owner(name),
        storage_class: Some(ObjectVersionStorageClass::from_static(
            ObjectVersionStorageClass::STANDARD,
        )),
        checksum_algorithm: algorithm(info).map(|algorithm| vec![algorithm]),
        checksum_type: checksum_type(info.checksum.as_ref()),
        restore_status: None,
    };
    let marker = |ObjectVersion { key, version_id, is_latest, last_modified, owner, .. }| {
        DeleteMarkerEntry { key, version_id, is_latest, last_modified, owner }
    };
    // s3s would write all the markers first.
    let mut xml = Vec::new();
    let mut writer = s3s::xml::Serializer::new(&mut xml);
    for entry in &page.entries {
        let Some(info) = &entry.object else { continue };
        let version = version(page.show(&entry.key), info, entry.latest);
        let written = match info.delete_marker {
            true => writer.content("DeleteMarker", &marker(version)),
            false => writer.content("Version", &version),
        };
        written.map_err(S3Error::internal_error)?;
    }
    let mut response = S3Response::new(ListObjectVersionsOutput {
        prefix: page.echo(&input.prefix),
        key_marker: page.echo(&input.key_marker),
        delimiter: page.echo_if_any(&input.delimiter),
        max_keys: Some(page.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next_key(),
        next_version_id_marker: page.next_id(),
        common_prefixes: page.prefixes(),
        name: Some(input.bucket),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        encoding_type: input.encoding_type,
        ..Default::default()
    });
    response.extensions.insert(Addendum(String::from_utf8_lossy(&xml).into_owned()));
    Ok(response)
}

pub async fn uploads(
    api: &Api,
    request: S3Request<ListMultipartUploadsInput>,
) -> Reply<ListMultipartUploadsOutput> {
    let (input, name) = (request.input, bucket_owner(&request.extensions)?);
    let page = fetch!(
        api,
        input,
        input.max_uploads,
        after(&input.key_marker, &input.upload_id_marker)?.uploads()
    )?;
    let upload = |key, info: &ObjectInfo, _| {
        Some(MultipartUpload {
            key,
            upload_id: Some(info.version.to_string()),
            initiated: Some(info.modified.into()),
            initiator: initiator(name),
            owner: owner(name),
            storage_class: Some(StorageClass::from_static(StorageClass::STANDARD)),
            checksum_algorithm: algorithm(info),
            checksum_type: checksum_type(info.checksum.as_ref()),
        })
    };
    reply(ListMultipartUploadsOutput {
        prefix: page.echo_if_any(&input.prefix),
        key_marker: page.echo(&input.key_marker),
        delimiter: page.echo_if_any(&input.delimiter),
        max_uploads: Some(page.limit),
        is_truncated: Some(page.next.is_some()),
        next_key_marker: page.next_key(),
        next_upload_id_marker: page.next_id(),
        uploads: page.each(upload),
        common_prefixes: page.prefixes(),
        bucket: Some(input.bucket),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}
