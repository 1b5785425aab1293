//! From a request that has been verified to one that s3s can parse.
//!
//! s3s refuses a whole request for one header that it cannot parse, even one that nobody reads. So
//! it is shown only the headers and parameters that it must read, and the operations get the
//! request as it was [`Sent`].

use std::borrow::Cow;

use http::header::{CONTENT_LENGTH, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Uri};
use percent_encoding::utf8_percent_encode as escape;
use s3s::{S3Result, s3_error};

use crate::auth::v4::{IN_PATH, IN_QUERY};
use crate::dates;
use crate::query::{self, Query};

/// A request's target and headers. Each header is there once, is UTF-8, and is covered by the
/// signature if S3 demands that.
#[derive(Clone)]
pub struct Sent {
    pub uri: Uri,
    pub headers: HeaderMap,
}

/// How a header is passed on.
enum Pass {
    AsItIs,
    InCapitals,
    AsDate,
    /// s3s routes by it, and the operation reads it.
    AsPlaceholder(&'static str),
}

/// The headers that s3s reads for the operations. One of these that is malformed is refused.
const FOR_S3S: [(&str, Pass); 14] = [
    ("x-amz-checksum-algorithm", Pass::InCapitals),
    ("x-amz-checksum-mode", Pass::InCapitals),
    ("x-amz-checksum-type", Pass::InCapitals),
    ("x-amz-copy-source", Pass::AsPlaceholder("bucket/key")),
    ("x-amz-copy-source-range", Pass::AsItIs),
    ("x-amz-if-match-initiated-time", Pass::AsDate),
    ("x-amz-if-match-last-modified-time", Pass::AsDate),
    ("x-amz-if-match-size", Pass::AsItIs),
    ("x-amz-max-parts", Pass::AsItIs),
    ("x-amz-metadata-directive", Pass::InCapitals),
    ("x-amz-mp-object-size", Pass::AsItIs),
    ("x-amz-object-attributes", Pass::AsItIs),
    ("x-amz-part-number-marker", Pass::AsItIs),
    ("x-amz-tagging-directive", Pass::InCapitals),
];

/// Headers that are kept even when empty. Dropping one would remove a check, or turn a copy into a
/// put.
const NEVER_IGNORED: [&str; 3] = ["content-md5", "if-match", "x-amz-copy-source"];

/// A header's text. HTTP's older encoding is taken for what is not UTF-8.
pub fn decode(value: &HeaderValue) -> Cow<'_, str> {
    let bytes = value.as_bytes();
    let latin_1 = |_| bytes.iter().copied().map(char::from).collect();
    str::from_utf8(bytes).map_or_else(latin_1, Cow::from)
}

/// The text of a header that was [`Sent`].
pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// Joins the values of a repeated header with commas, as both kinds of signature do.
pub fn join_repeated(headers: &mut HeaderMap) {
    if headers.len() == headers.keys_len() {
        return;
    }
    let joined = headers.keys().filter_map(|name| {
        let values = Vec::from_iter(headers.get_all(name).iter().map(HeaderValue::as_bytes));
        // HTTP has made sure that repeated lengths agree.
        let values = if name == CONTENT_LENGTH { &values[..1] } else { &values };
        Some((name.clone(), HeaderValue::from_bytes(&values.join(&b',')).ok()?))
    });
    *headers = joined.collect();
}

/// Leaves out the headers that are empty, and makes the others UTF-8.
pub fn tidy(headers: &mut HeaderMap) {
    let counts = |name: &str| name.starts_with("x-amz-meta-") || NEVER_IGNORED.contains(&name);
    let empty = headers.iter().filter(|(name, value)| value.is_empty() && !counts(name.as_str()));
    for name in Vec::from_iter(empty.map(|(name, _)| name.clone())) {
        headers.remove(name);
    }
    for value in headers.values_mut() {
        if let Cow::Owned(text) = decode(value)
            && let Ok(recoded) = HeaderValue::from_bytes(text.as_bytes())
        {
            *value = recoded;
        }
    }
}

fn headers_for_s3s(sent: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.extend(sent.get(HOST).map(|host| (HOST, host.clone())));
    for (name, pass) in FOR_S3S {
        let Some(text) = text(sent, name) else { continue };
        let value = match pass {
            Pass::AsItIs => text.to_owned(),
            Pass::InCapitals => text.to_ascii_uppercase(),
            Pass::AsDate => dates::parse(text).map_or_else(|| text.to_owned(), dates::http),
            Pass::AsPlaceholder(placeholder) => placeholder.to_owned(),
        };
        if let Ok(value) = HeaderValue::from_bytes(value.as_bytes()) {
            headers.insert(name, value);
        }
    }
    headers
}

/// The value that s3s is given for a parameter, if any.
fn value_for_s3s<'a>(name: &str, value: &'a str) -> Option<Cow<'a, str>> {
    let is_count = name.starts_with("max-") || name == "part-number-marker";
    let optional = is_count || ["encoding-type", "fetch-owner", "bucket-region"].contains(&name);
    Some(match name {
        _ if !query::is_for_s3s(name) || (optional && value.is_empty()) => return None,
        "fetch-owner" => (value == "1" || value.eq_ignore_ascii_case("true")).to_string().into(),
        "encoding-type" => value.to_ascii_lowercase().into(),
        _ if is_count && value.parse::<u128>().is_ok_and(|count| count > i32::MAX as u128) => {
            i32::MAX.to_string().into()
        }
        _ => value.into(),
    })
}

fn uri_for_s3s(sent: &Uri) -> S3Result<Uri> {
    if sent.query().is_none() {
        return Ok(sent.clone());
    }
    let (query, path) = (Query::of(sent), format!("{}?", sent.path()));
    let pairs = query.pairs().filter_map(|(name, value)| Some((name, value_for_s3s(name, value)?)));
    let start = path.len();
    let target = form_urlencoded::Serializer::for_suffix(path, start).extend_pairs(pairs).finish();
    target.try_into().map_err(|_| s3_error!(InvalidURI))
}

/// Rewrites a request whose body has `length` bytes, and keeps the original in its extensions.
pub fn for_s3s(head: &mut Parts, length: Option<u64>) -> S3Result<()> {
    let (uri, mut headers) = (uri_for_s3s(&head.uri)?, headers_for_s3s(&head.headers));
    headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
    let uri = std::mem::replace(&mut head.uri, uri);
    let headers = std::mem::replace(&mut head.headers, headers);
    head.extensions.insert(Sent { uri, headers });
    Ok(())
}

/// The head of a request on an object that the gateway makes itself, for a form or a web page.
pub fn on_object(method: Method, bucket: &str, key: &str, headers: HeaderMap) -> S3Result<Parts> {
    let path = format!("/{}/{}", escape(bucket, IN_QUERY), escape(key, IN_PATH));
    let mut head = Request::new(()).into_parts().0;
    head.uri = path.try_into().map_err(|_| s3_error!(KeyTooLongError))?;
    (head.method, head.headers) = (method, headers);
    // With an address for its host, the bucket is in the path.
    head.headers.insert(HOST, HeaderValue::from_static("127.0.0.1"));
    tidy(&mut head.headers);
    Ok(head)
}
