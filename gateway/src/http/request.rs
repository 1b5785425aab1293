//! One request, from hyper to its operation and back.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use binom_platform::transport::trace;
use futures::FutureExt;
use http::header::{CONNECTION, EXPECT};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use s3s::{Body, S3Error, S3ErrorCode, S3Result, s3_error};

use super::body::{MAX_XML_BYTES, Payload, Watch};
use super::slow::Slow;
use super::{Gateway, Line, cors, form, health, normalize, peer, website};
use crate::access::Requester;
use crate::api::plain::Plain;
use crate::auth::{self, IN_HEADER, Signed};
use crate::query::Query;
use crate::translate::{self, Sent, text};

/// The subresources of an object that are put as XML.
const XML_OF_OBJECTS: [&str; 4] = ["acl", "legal-hold", "retention", "tagging"];

/// Answers a request, and counts it.
pub async fn answer(
    line: Line,
    mut request: Request<Incoming>,
) -> Result<Response<Body>, Infallible> {
    let (health, refused) = (line.gateway.health.clone(), !line.is_admitted);
    if !refused && health::is_asked_by(&request, &line.gateway.domains) {
        return Ok(health.answer().await);
    }
    let (number, began) = (rand::random::<u64>(), Instant::now());
    let id = format!("{number:016x}");
    let known = ["GET", "PUT", "HEAD", "POST", "DELETE"];
    let method = known.into_iter().find(|known| request.method() == known).unwrap_or("other");
    let (watch, slow, cors) = (Watch::default(), Slow::default(), Arc::new(OnceLock::new()));
    let has_body = !http_body::Body::is_end_stream(request.body());
    // hyper sends no 100 Continue for an empty body, and boto3 then misreads the next answer.
    let unasked = !has_body && request.headers().contains_key(EXPECT);
    request.extensions_mut().insert(slow.clone());

    let (watching, shown_id, granted) = (watch.clone(), id.clone(), cors.clone());
    let work = async move {
        let answer = match line.is_admitted {
            true => serve(&line, request, watching, &granted).await,
            false => Err(s3_error!(SlowDown, "the gateway has too many connections")),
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
    let mut response = slow.answer(trace::scope(Some(number), work).boxed()).await;
    if let Ok(id) = HeaderValue::try_from(id) {
        response.headers_mut().insert(s3s::header::X_AMZ_REQUEST_ID, id);
    }
    if let Some(granted) = cors.get().filter(|granted| !granted.is_empty()) {
        response.headers_mut().extend(granted.clone());
    }
    // The connection cannot be used again with a body still in it, and the client must know.
    if health.is_stopping() || refused || unasked || (has_body && !watch.has_ended()) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(response)
}

/// Finds the bucket's rules, and passes the request on by its kind. `cors` gets the headers that
/// its answer is to have, whatever that turns out to be.
async fn serve(
    Line { gateway, peer, is_website, .. }: &Line,
    request: Request<Incoming>,
    watch: Watch,
    cors: &OnceLock<HeaderMap>,
) -> S3Result<Response<Body>> {
    let (mut head, incoming) = request.into_parts();
    translate::join_repeated(&mut head.headers);
    let in_host = text(&head.headers, "host").and_then(|host| match is_website {
        true => gateway.domains.site(host),
        false => gateway.domains.bucket(host),
    });
    let address = Address::of(&head, in_host.as_deref());
    let bucket = gateway.rulebook.get(&address.bucket).await;
    let own = bucket.as_ref().map_or(&[][..], |bucket| &bucket.stored.rules.cors);
    let granted = cors.get_or_init(|| cors::headers(&head, [own, &gateway.cors]));
    let peer = peer::client(*peer, &head.headers, &gateway.config.trusted_proxies);
    let mut who = Requester { signer: None, peer, bucket: bucket? };
    if let Some(answer) = cors::preflight(&head, granted) {
        return answer;
    } else if *is_website {
        return Box::pin(website::serve(gateway, &head, &address, who)).await;
    }
    let payload = |headers: &HeaderMap, may_be_framed, chunks| {
        Payload::new(
            headers,
            incoming,
            may_be_framed,
            chunks,
            watch.clone(),
            gateway.stall_timeout(),
        )
    };
    let kind = Kind::of(&head, !address.key.is_empty());
    if kind == Kind::Form {
        let payload = payload(&head.headers, false, None)?;
        return Box::pin(form::serve(gateway, head, payload, who, watch)).await;
    }
    let signed = auth::verify(&mut head, in_host.as_deref(), &gateway.keys).await?;
    let (signer, chunks) = signed.map(|Signed { signer, chunks }| (signer, chunks)).unzip();
    who.signer = signer;
    translate::tidy(&mut head.headers);

    // A request that may change nothing goes on without its body, and is refused once it is routed.
    let (mut body, mut length, mut _leases) = (Body::empty(), None, None);
    let kind = if kind != Kind::Unread && who.may_change_anything() { kind } else { Kind::Unread };
    if who.signer.is_some() || kind != Kind::Unread {
        let may_be_framed = who.signer.as_ref().is_none_or(|signer| signer.place == IN_HEADER);
        let payload = payload(&head.headers, may_be_framed, chunks.flatten())?;
        match kind {
            Kind::Object => (length, body) = (payload.length, payload.into_stream()),
            Kind::Xml | Kind::Completion | Kind::Json => {
                let (mut document, leases) =
                    Box::pin(payload.into_document(&head.headers, kind == Kind::Completion))
                        .await?;
                if kind != Kind::Json {
                    document = crate::xml::for_s3s(&document, MAX_XML_BYTES)?;
                }
                // It may have been hours in coming, and nothing has been decided yet.
                who.bucket = gateway.rulebook.get(&address.bucket).await?;
                if let Some(signer) = &mut who.signer {
                    signer.key = gateway.keys.get(signer.key.id()).await?;
                }
                (body, _leases) = (document.into(), Some(leases));
            }
            Kind::Form | Kind::Unread => {}
        }
    }
    gateway.call(head, &address, (body, length), who, watch).await
}

impl Gateway {
    /// Routes a request whose signature has been verified, and calls its operation.
    pub(super) async fn call(
        &self,
        head: Parts,
        address: &Address,
        (body, length): (Body, Option<u64>),
        who: Requester,
        watch: Watch,
    ) -> S3Result<Response<Body>> {
        let uri = head.uri.clone();
        let query = Query::of(&uri);
        let is_clear = address.is_text && address.bucket == who.bucket.stored.name;
        let response = match Plain::of(&head, &query, &address.bucket, &address.key) {
            Some(plain) if is_clear => {
                let sent = Sent { uri: head.uri, headers: head.headers };
                let answer = plain.call(&self.api, (who, sent), (body, length, &watch)).await;
                answer.or_else(S3Error::to_http_response)
            }
            _ => Box::pin(self.call_s3s(head, (body, length), who, watch.clone())).await,
        };
        // If the body failed, the operation knows only that it could not be read. The watch knows why.
        watch.take_fault().map_or(response, Err)
    }

    async fn call_s3s(
        &self,
        mut head: Parts,
        (body, length): (Body, Option<u64>),
        who: Requester,
        watch: Watch,
    ) -> S3Result<Response<Body>> {
        translate::for_s3s(&mut head, length)?;
        head.extensions.insert(who);
        head.extensions.insert(watch);
        let response = self.service.call(Request::from_parts(head, body)).await;
        response.map_err(|error| S3Error::with_source(S3ErrorCode::InternalError, error.into()))
    }
}

/// What a request is aimed at. The bucket and the key may be empty.
pub struct Address {
    pub bucket: String,
    pub key: String,
    /// The bucket is named in the host, and not in the path.
    pub is_in_host: bool,
    /// The path is UTF-8, and so nothing in the names has been replaced.
    is_text: bool,
}

impl Address {
    /// As in s3s, the path is split after it has been decoded.
    pub fn of(head: &Parts, in_host: Option<&str>) -> Self {
        let decoded = percent_encoding::percent_decode_str(head.uri.path());
        let text = decoded.clone().decode_utf8();
        let (is_text, path) = (text.is_ok(), text.unwrap_or_else(|_| decoded.decode_utf8_lossy()));
        let path = path.strip_prefix('/').unwrap_or(&path);
        let in_path = || path.split_once('/').unwrap_or((path, ""));
        let (bucket, key) = in_host.map_or_else(in_path, |bucket| (bucket, path));
        Self {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            is_in_host: in_host.is_some(),
            is_text,
        }
    }
}

/// What a request's body is.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Object,
    Xml,
    /// The XML that completes a multipart upload.
    Completion,
    /// A policy.
    Json,
    /// A browser's form upload.
    Form,
    /// The operation takes no body, or its requester may change nothing.
    Unread,
}

impl Kind {
    fn of(head: &Parts, has_key: bool) -> Self {
        if ![Method::PUT, Method::POST].contains(&head.method) {
            return Self::Unread;
        }
        let (query, kind) = (Query::of(&head.uri), head.headers.get("content-type"));
        let is_form =
            |kind| translate::decode(kind).to_lowercase().starts_with("multipart/form-data");
        match head.method {
            Method::PUT if !has_key && query.has("policy") => Self::Json,
            Method::PUT if !has_key => Self::Xml,
            Method::PUT if XML_OF_OBJECTS.iter().any(|name| query.has(name)) => Self::Xml,
            Method::PUT => Self::Object,
            Method::POST if query.has("uploadId") => Self::Completion,
            Method::POST if !has_key && !query.has("delete") && kind.is_some_and(is_form) => {
                Self::Form
            }
            _ => Self::Xml,
        }
    }
}
