//! Content headers, user metadata and tags, within S3's limits.

use std::collections::BTreeMap;

use binom_client::Metadata;
use binom_policy::Tags;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::{Api, Reply, encoded_words, open, parse_version, reply, set_header, shown_version};
use crate::access::Permit;
use crate::error::OrS3;
use crate::query::Query;
use crate::translate::text;

/// The headers that are stored with an object, and that a get may override.
pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

const DEFAULT_CONTENT_TYPE: &str = "binary/octet-stream";
const MAX_USER_BYTES: usize = 2048;
const MAX_HEADER_BYTES: usize = 8192;
const MAX_TAGS: usize = 10;
const MAX_TAG_KEY_CHARS: usize = 128;
const MAX_TAG_VALUE_CHARS: usize = 256;

/// What a request that makes an object wants stored with it.
pub fn of_request(headers: &HeaderMap) -> S3Result<Metadata> {
    let mut metadata = Metadata::default();
    for name in CONTENT_HEADERS {
        let Some(value) = text(headers, name) else { continue };
        // That coding is the request's framing, and no property of the object.
        let codings = || value.split(',').map(str::trim);
        let value = match name == "content-encoding"
            && codings().any(|coding| coding == "aws-chunked")
        {
            true => {
                codings().filter(|&coding| coding != "aws-chunked").collect::<Vec<_>>().join(", ")
            }
            false => value.to_owned(),
        };
        metadata.headers.extend((!value.is_empty()).then(|| (name.to_owned(), value)));
    }
    let user = |name: &HeaderName| {
        let key = name.as_str().strip_prefix("x-amz-meta-").filter(|key| !key.is_empty())?;
        Some((key.to_owned(), encoded_words::decode(text(headers, name.as_str())?)))
    };
    metadata.user = headers.keys().filter_map(user).collect();
    let bytes =
        |map: &BTreeMap<String, String>| map.iter().map(|(k, v)| k.len() + v.len()).sum::<usize>();
    if bytes(&metadata.user) > MAX_USER_BYTES || bytes(&metadata.headers) > MAX_HEADER_BYTES {
        return Err(s3_error!(MetadataTooLarge));
    }
    metadata.tags = tags_in(headers)?;
    Ok(metadata)
}

/// The tags in a request's headers.
pub fn tags_in(headers: &HeaderMap) -> S3Result<Tags> {
    let tagging = text(headers, "x-amz-tagging").unwrap_or_default();
    checked_tags(&mut form_urlencoded::parse(tagging.as_bytes()).into_owned(), MAX_TAGS)
}

/// An object's content headers, with the `response-` parameters of a query in their place.
pub fn content_headers(metadata: &Metadata, query: &Query) -> S3Result<HeaderMap> {
    let mut headers = HeaderMap::with_capacity(12);
    for name in CONTENT_HEADERS {
        let overrides = |(key, value): &(&str, &str)| {
            key.strip_prefix("response-") == Some(name) && !value.is_empty()
        };
        let unfit = |_| s3_error!(InvalidRequest, "response-{name} cannot be a header");
        let value = match query.pairs().find(overrides) {
            Some((_, asked)) => Some(HeaderValue::from_bytes(asked.as_bytes()).map_err(unfit)?),
            // A writer other than S3 may have stored text that is no header.
            None => (metadata
                .headers
                .get(name)
                .and_then(|value| HeaderValue::from_bytes(value.as_bytes()).ok()))
            .or((name == "content-type").then(|| HeaderValue::from_static(DEFAULT_CONTENT_TYPE))),
        };
        headers.extend(value.map(|value| (HeaderName::from_static(name), value)));
    }
    Ok(headers)
}

/// Adds the user metadata whose names can be those of headers.
pub fn describe(metadata: &Metadata, headers: &mut HeaderMap) {
    for (name, value) in metadata.user.iter().filter(|(name, _)| !name.is_empty()) {
        if let Ok(name) = HeaderName::try_from(format!("x-amz-meta-{name}")) {
            set_header(headers, name, &encoded_words::encode(value));
        }
    }
}

fn checked_tags(pairs: &mut dyn Iterator<Item = (String, String)>, most: usize) -> S3Result<Tags> {
    let mut tags = BTreeMap::new();
    for (key, value) in pairs {
        let fits = (1..=MAX_TAG_KEY_CHARS).contains(&key.chars().count())
            && value.chars().count() <= MAX_TAG_VALUE_CHARS;
        if !fits || tags.insert(key, value).is_some() || tags.len() > most {
            return Err(s3_error!(
                InvalidTag,
                "up to {most} tags with distinct keys of up to {MAX_TAG_KEY_CHARS} characters, \
                 and values of up to {MAX_TAG_VALUE_CHARS}"
            ));
        }
    }
    Ok(tags)
}

pub fn of_tag_set(set: Vec<Tag>, most: usize) -> S3Result<Tags> {
    let pair = |tag: Tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default());
    checked_tags(&mut set.into_iter().map(pair), most)
}

pub fn tag_set(tags: &Tags) -> Vec<Tag> {
    let tag = |(key, value): (&String, &String)| Tag {
        key: Some(key.clone()),
        value: Some(value.clone()),
    };
    tags.iter().map(tag).collect()
}

pub async fn tags(
    api: &Api,
    request: S3Request<GetObjectTaggingInput>,
) -> Reply<GetObjectTaggingOutput> {
    let object = open::for_info(api, Permit::of(&request.extensions)?).await?;
    let tag_set = tag_set(&object.info().metadata.tags);
    reply(GetObjectTaggingOutput { tag_set, version_id: shown_version(object.info().version) })
}

async fn replace_tags(api: &Api, extensions: &Extensions, tags: Tags) -> S3Result<Option<String>> {
    let permit = Permit::of(extensions)?.clone().with_tags(tags.clone());
    let (key, version) = permit.target();
    if permit.require().is_ok() {
        let set = api.client.set_tags(permit.bucket(), key, parse_version(version)?, tags);
        return Ok(shown_version(set.await.or_s3()?));
    }
    // It may depend on the present tags, and then holds for that version alone.
    let object = open::for_info(api, &permit).await?;
    open::unless_replaced(api.client.retag(permit.bucket(), key, object.info(), tags).await)?;
    Ok(shown_version(object.info().version))
}

pub async fn set_tags(
    api: &Api,
    request: S3Request<PutObjectTaggingInput>,
) -> Reply<PutObjectTaggingOutput> {
    let tags = of_tag_set(request.input.tagging.tag_set, MAX_TAGS)?;
    reply(PutObjectTaggingOutput {
        version_id: replace_tags(api, &request.extensions, tags).await?,
    })
}

pub async fn delete_tags(
    api: &Api,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Reply<DeleteObjectTaggingOutput> {
    let version_id = replace_tags(api, &request.extensions, Tags::new()).await?;
    reply(DeleteObjectTaggingOutput { version_id })
}
