//! Static websites. A page is an unsigned GetObject, which is decided and served like any other.

use binom_proto::v1::Website;
use http::header::*;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use percent_encoding::utf8_percent_encode as escape;
use s3s::{Body, S3Result, s3_error};

use super::Gateway;
use super::body::Watch;
use super::request::Address;
use crate::access::Requester;
use crate::auth::v4::IN_PATH;
use crate::error::OrS3;
use crate::translate;

/// The headers that a policy may go by.
const OF_VISITOR: [HeaderName; 2] = [REFERER, USER_AGENT];

/// Those that are about the page that was asked for, and not about the error document.
const OF_PAGE: [HeaderName; 6] =
    [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE];

pub async fn serve(
    gateway: &Gateway,
    head: &Parts,
    Address { bucket, key, is_in_host, .. }: &Address,
    who: Requester,
) -> S3Result<Response<Body>> {
    if ![Method::GET, Method::HEAD].contains(&head.method) {
        return Err(s3_error!(MethodNotAllowed, "a website can only be read"));
    }
    let site = who.bucket.stored.existing().or_s3()?.rules.website.as_ref();
    let site = site.ok_or_else(|| s3_error!(NoSuchWebsiteConfiguration))?;
    let path = format!("/{}", escape(key, IN_PATH));
    if !site.redirect_host.is_empty() {
        let to = elsewhere(site, who.peer.is_secure, &path, head.uri.query());
        return redirect(StatusCode::MOVED_PERMANENTLY, &to);
    }
    let fetch = async |method: &Method, key: &str, more: &[HeaderName]| {
        let passed = |name: &HeaderName| Some((name.clone(), head.headers.get(name)?.clone()));
        let headers = HeaderMap::from_iter(OF_VISITOR.iter().chain(more).filter_map(passed));
        let get = translate::on_object(method.clone(), bucket, key, headers)?;
        let address = Address::of(&get, None);
        gateway.call(get, &address, (Body::empty(), None), who.clone(), Watch::default()).await
    };

    let is_folder = head.uri.path().ends_with('/');
    if key.is_empty() && !is_folder {
        return redirect(StatusCode::FOUND, &format!("/{bucket}/"));
    }
    let page = if is_folder { format!("{key}{}", site.index) } else { key.clone() };
    let answer = fetch(&head.method, &page, &OF_PAGE).await?;
    if ![StatusCode::NOT_FOUND, StatusCode::FORBIDDEN].contains(&answer.status()) {
        return Ok(answer);
    }
    let index = format!("{key}/{}", site.index);
    if !is_folder && fetch(&Method::HEAD, &index, &[]).await?.status().is_success() {
        let to = match path.strip_prefix("//") {
            _ if !is_in_host => format!("/{bucket}{path}/"),
            // A browser would take it for a host.
            Some(rest) => format!("/%2F{rest}/"),
            None => format!("{path}/"),
        };
        return redirect(StatusCode::FOUND, &to);
    }
    if !site.error.is_empty() {
        let mut document = fetch(&head.method, &site.error, &[]).await?;
        if document.status().is_success() {
            *document.status_mut() = answer.status();
            return Ok(document);
        }
    }
    Ok(answer)
}

fn elsewhere(site: &Website, is_secure: bool, path: &str, query: Option<&str>) -> String {
    let scheme = match &site.redirect_protocol[..] {
        "" if is_secure => "https",
        "" => "http",
        given => given,
    };
    let query = query.map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{}{path}{query}", site.redirect_host)
}

fn redirect(status: StatusCode, to: &str) -> S3Result<Response<Body>> {
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    let to = HeaderValue::try_from(to).map_err(|_| s3_error!(InvalidURI))?;
    response.headers_mut().insert(LOCATION, to);
    Ok(response)
}
