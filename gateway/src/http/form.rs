//! A browser's form upload. It becomes a PutObject, which is decided and stored like any other.

use binom_policy::form::Fields;
use binom_proto::limits::MAX_KEY_BYTES;
use http::header::{CONTENT_TYPE, ETAG, LOCATION, REFERER, TRANSFER_ENCODING, USER_AGENT};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use percent_encoding::{CONTROLS, utf8_percent_encode as escape};
use s3s::dto::Tagging;
use s3s::xml::{Deserialize, Deserializer};
use s3s::{Body, S3Result, s3_error};

use super::body::{Payload, Watch};
use super::request::Address;
use super::{Gateway, parts};
use crate::access::Requester;
use crate::api::metadata::CONTENT_HEADERS;
use crate::auth::form::{self, PROOF};
use crate::auth::v4::IN_PATH;
use crate::error::{OrS3, element};
use crate::query::Query;
use crate::translate::{self, text};
use crate::unsupported::is_safeguard;

const FILE_NAME: &str = "${filename}";
const MAX_TAGGING_BYTES: usize = 64 << 10;

pub async fn serve(
    gateway: &Gateway,
    head: Parts,
    payload: Payload,
    mut who: Requester,
    watch: Watch,
) -> S3Result<Response<Body>> {
    who.bucket.stored.existing().or_s3()?;
    let kind = head.headers.get(CONTENT_TYPE).map(translate::decode).unwrap_or_default();
    let (mut fields, file) = parts::read(payload, &kind).await?;
    let key = fields.get("key").filter(|key| !key.is_empty());
    let key = key.ok_or_else(|| s3_error!(InvalidArgument, "the form must give a key"))?;
    let (uses, name) = (key.matches(FILE_NAME).count(), file.name());
    if key.len() - uses * FILE_NAME.len() + uses * name.len() > MAX_KEY_BYTES {
        return Err(s3_error!(KeyTooLongError));
    }
    let (key, bucket) = (key.replace(FILE_NAME, name), who.bucket.stored.name.clone());
    // The fields may have been long in coming.
    who.bucket = gateway.rulebook.get(&bucket).await?;
    fields.extend([("key".into(), key.clone()), ("bucket".into(), bucket.clone())]);

    let (signer, policy) = form::verify(&fields, &gateway.keys).await?.unzip();
    who.signer = signer;
    let mut headers = headers_of(&fields)?;
    let query = Query::with_signature(&head.uri);
    let sent = head.headers.iter().map(|(name, value)| (name.as_str(), value.is_empty()));
    for (name, is_empty) in sent.chain(query.pairs().map(|(name, value)| (name, value.is_empty())))
    {
        let name = name.to_ascii_lowercase();
        if is_safeguard(&name) && !is_empty && text(&headers, &name).is_none_or(str::is_empty) {
            return Err(s3_error!(InvalidArgument, "a form must give {name} as a field"));
        }
    }
    for name in [REFERER, USER_AGENT] {
        headers.extend(head.headers.get(&name).cloned().map(|value| (name, value)));
    }
    let scheme = if who.peer.is_secure { "https" } else { "http" };
    let (host, path) = (text(&head.headers, "host").unwrap_or_default(), head.uri.path());
    let url = format!("{scheme}://{host}{}/{}", path.trim_end_matches('/'), escape(&key, IN_PATH));

    let body = file.into_stream(policy.map_or(0..=u64::MAX, |it| it.lengths), watch.clone());
    let put = translate::on_object(Method::PUT, &bucket, &key, headers)?;
    let address = Address::of(&put, None);
    let mut response = gateway.call(put, &address, (body, None), who, watch).await?;
    if response.status().is_success() {
        answer(&mut response, &fields, &url);
    }
    Ok(response)
}

/// The headers of the put that a form stands for.
fn headers_of(fields: &Fields) -> S3Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    for (field, value) in fields {
        let (name, value) = match &field[..] {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => ("x-amz-tagging", tags(value)?),
            name if name.starts_with("x-amz-copy-source") || name == "x-amz-content-sha256" => {
                return Err(s3_error!(InvalidArgument, "a form cannot have the field {name}"));
            }
            name if PROOF.contains(&name) => continue,
            name if name.starts_with("x-amz-") || name == "content-md5" => (name, value.clone()),
            name if CONTENT_HEADERS.contains(&name) => (name, value.clone()),
            _ => continue,
        };
        let unfit = || s3_error!(InvalidArgument, "the field {field} cannot be a header");
        let name = HeaderName::try_from(name).map_err(|_| unfit())?;
        let value = HeaderValue::from_bytes(value.trim().as_bytes()).map_err(|_| unfit())?;
        if headers.try_insert(name, value).map_err(|_| unfit())?.is_some() {
            return Err(s3_error!(InvalidArgument, "the field {field} is given in two ways"));
        }
    }
    Ok(headers)
}

/// The tags in a form's XML, as a header has them.
fn tags(xml: &str) -> S3Result<String> {
    let xml = crate::xml::for_s3s(xml.as_bytes(), MAX_TAGGING_BYTES)?;
    let tagging = Tagging::deserialize(&mut Deserializer::new(&xml));
    let tags = tagging.map_err(|_| s3_error!(MalformedXML, "the tagging is malformed"))?.tag_set;
    let pairs =
        tags.into_iter().map(|it| (it.key.unwrap_or_default(), it.value.unwrap_or_default()));
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}

/// Turns the put's answer into the one that the form asks for. `url` is the new object's.
fn answer(response: &mut Response<Body>, fields: &Fields, url: &str) {
    let field = |name| fields.get(name).map_or("", String::as_str);
    let etag = text(response.headers(), ETAG.as_str()).unwrap_or_default().to_owned();
    let told = [("Bucket", field("bucket")), ("Key", field("key")), ("ETag", &etag)];
    let redirect = [field("success_action_redirect"), field("redirect")];
    let is_url = |to: &&str| to.starts_with("http://") || to.starts_with("https://");
    let (status, location) = match redirect.into_iter().find(is_url) {
        Some(to) => {
            let (to, fragment) = to.split_at(to.find('#').unwrap_or(to.len()));
            let pairs = told.map(|(name, value)| (name.to_lowercase(), value));
            let query =
                form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
            let joint = if to.contains('?') { '&' } else { '?' };
            (StatusCode::SEE_OTHER, &format!("{to}{joint}{query}{fragment}")[..])
        }
        None if field("success_action_status") == "200" => (StatusCode::OK, url),
        None if field("success_action_status") == "201" => (StatusCode::CREATED, url),
        None => (StatusCode::NO_CONTENT, url),
    };
    *response.status_mut() = status;
    if let Ok(location) = HeaderValue::try_from(escape(location, CONTROLS).to_string()) {
        response.headers_mut().insert(LOCATION, location);
    }
    if status == StatusCode::CREATED {
        let elements = String::from_iter(told.map(|(name, value)| element(name, value)));
        let (start, location) =
            (r#"<?xml version="1.0" encoding="UTF-8"?>"#, element("Location", url));
        *response.body_mut() =
            format!("{start}<PostResponse>{location}{elements}</PostResponse>").into();
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    }
}
