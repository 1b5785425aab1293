//! One request, from hyper to s3s and back.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use http::header::{CONNECTION, EXPECT};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use s3s::{Body, S3Error, S3ErrorCode, S3Result, s3_error};

use super::body::{Payload, Watch};
use super::slow::Slow;
use super::{Gateway, health, normalize};
use crate::auth::{self, Caller};
use crate::query::Query;
use crate::translate::{self, text};

/// The subresources of an object that are put as XML.
const XML_OF_OBJECTS: [&str; 4] = ["acl", "legal-hold", "retention", "tagging"];

/// Answers a request, and counts it. `gateway` is `None` on a connection that is over the limit,
/// whose request is told to slow down.
pub async fn answer(
    gateway: Option<Arc<Gateway>>,
    mut request: Request<Incoming>,
) -> Result<Response<Body>, Infallible> {
    let health = gateway.as_ref().map(|gateway| gateway.health.clone());
    if let Some(gateway) = &gateway
        && health::is_asked_by(&request, &gateway.domains)
    {
        return Ok(gateway.health.answer().await);
    }
    let (number, began) = (rand::random::<u64>(), Instant::now());
    let id = format!("{number:016x}");
    let known = ["GET", "PUT", "HEAD", "POST", "DELETE"];
    let method = known.into_iter().find(|known| request.method() == known).unwrap_or("other");
    let (watch, slow, refused) = (Watch::default(), Slow::default(), gateway.is_none());
    let has_body = !http_body::Body::is_end_stream(request.body());
    // hyper sends no 100 Continue for an empty body, and boto3 then misreads the next answer.
    let unasked = !has_body && request.headers().contains_key(EXPECT);
    request.extensions_mut().insert(slow.clone());

    let (watching, shown_id) = (watch.clone(), id.clone());
    let work = async move {
        let answer = match gateway {
            Some(gateway) => serve(&gateway, request, watching).await,
            None => Err(s3_error!(SlowDown, "the gateway has too many connections")),
        };
        let mut response = answer.or_else(S3Error::to_http_response).unwrap_or_else(|_| {
            let mut plain = Response::new(Body::empty());
            *plain.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
            plain
        });
        let (status, took) = (response.status().as_u16(), began.elapsed());
        tracing::debug!(id = shown_id, method, status, ?took, "S3 request");
        metrics::counter!("binom_s3_requests_total", "method" => method, "status" => status.to_string()).increment(1);
        metrics::histogram!("binom_s3_request_seconds", "method" => method).record(took);
        normalize::response(&mut response, &shown_id);
        response
    };
    let mut response = slow.answer(binom_client::with_request_id(number, work).boxed()).await;
    if let Ok(id) = HeaderValue::try_from(id) {
        response.headers_mut().insert(s3s::header::X_AMZ_REQUEST_ID, id);
    }
    let stopping = health.is_some_and(|health| health.is_stopping());
    // The connection cannot be used again with a body still in it, and the client must know.
    if stopping || refused || unasked || (has_body && !watch.has_ended()) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

/// Verifies the signature, prepares the body, and has s3s call the operation.
async fn serve(
    gateway: &Gateway,
    request: Request<Incoming>,
    watch: Watch,
) -> S3Result<Response<Body>> {
    let (mut head, incoming) = request.into_parts();
    translate::join_repeated(&mut head.headers);
    let bucket = text(&head.headers, "host").and_then(|host| gateway.domains.bucket(host));
    let (addressed, has_key) = address(&head, bucket.as_deref());
    let kind = Kind::of(&head, has_key);
    if kind == Kind::Form {
        let message = "browser form uploads are not supported; presign a PUT";
        return Err(s3_error!(NotImplemented, "{message}"));
    }
    let caller = auth::verify(&mut head, bucket.as_deref(), &gateway.keys).await?;
    translate::tidy(&mut head.headers);

    // A request that may not write goes on without its body, and is refused once it is routed.
    let (mut body, mut length, mut _leases) = (Body::empty(), None, None);
    if let Some(Caller { key, chunks }) = caller {
        let kind = if key.may_write(&addressed) { kind } else { Kind::Unread };
        head.extensions.insert(key);
        let payload =
            Payload::new(&head.headers, incoming, chunks, watch.clone(), gateway.stall_timeout())?;
        match kind {
            Kind::Object => (length, body) = (payload.length, payload.into_stream()),
            Kind::Xml | Kind::Completion => {
                let (xml, leases) =
                    payload.into_xml(&head.headers, kind == Kind::Completion).await?;
                (body, _leases) = (xml.into(), Some(leases));
            }
            Kind::Form | Kind::Unread => {}
        }
    }
    translate::for_s3s(&mut head, length)?;
    head.extensions.insert(watch.clone());
    let response = gateway.service.call(Request::from_parts(head, body)).await;
    // If the body failed, the operation knows only that it could not be read. The watch knows why.
    if let Some(fault) = watch.take_fault() {
        return Err(fault);
    }
    response.map_err(|error| S3Error::with_source(S3ErrorCode::InternalError, error.into()))
}

/// The bucket that a request is aimed at, and whether it names a key. As in s3s, the path is split
/// after it has been decoded.
fn address(head: &Parts, bucket_in_host: Option<&str>) -> (String, bool) {
    let path = percent_encoding::percent_decode_str(head.uri.path()).decode_utf8_lossy();
    let path = path.strip_prefix('/').unwrap_or(&path);
    let in_path = || path.split_once('/').unwrap_or((path, ""));
    let (bucket, key) = bucket_in_host.map_or_else(in_path, |bucket| (bucket, path));
    (bucket.to_owned(), !key.is_empty())
}

/// What a request's body is.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Object,
    Xml,
    /// The XML that completes a multipart upload.
    Completion,
    /// A browser's form upload, which is refused.
    Form,
    /// The operation takes no body, or the key may not write.
    Unread,
}

impl Kind {
    fn of(head: &Parts, has_key: bool) -> Self {
        let (query, kind) = (Query::of(&head.uri), head.headers.get("content-type"));
        let is_form =
            |kind| translate::decode(kind).to_lowercase().starts_with("multipart/form-data");
        match head.method {
            Method::PUT if !has_key => Self::Xml,
            Method::PUT if XML_OF_OBJECTS.iter().any(|name| query.has(name)) => Self::Xml,
            Method::PUT => Self::Object,
            Method::POST if query.has("uploadId") => Self::Completion,
            Method::POST if !has_key && !query.has("delete") && kind.is_some_and(is_form) => {
                Self::Form
            }
            Method::POST => Self::Xml,
            _ => Self::Unread,
        }
    }
}
