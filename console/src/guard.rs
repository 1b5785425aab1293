//! Who may call, from where, and what a browser may do with the answers.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;

use crate::Shared;
use crate::wire::{Answer, Failure, Json};

/// The page runs its own files and nothing else, and cannot turn text into markup even by mistake.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

const HEADERS: [(&str, &str); 6] = [
    ("content-security-policy", POLICY),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

fn bearer(headers: &HeaderMap) -> &str {
    text(headers, "authorization")
        .and_then(|value| value.strip_prefix("Bearer "))
        .unwrap_or_default()
}

/// Whether a request comes from another site. Over HTTPS and loopback, browsers say so in
/// `Sec-Fetch-Site`. Elsewhere the origin is compared with the host.
fn is_foreign(headers: &HeaderMap) -> bool {
    match (text(headers, "sec-fetch-site"), text(headers, "origin")) {
        (Some(site), _) => !["same-origin", "none"].contains(&site),
        (None, Some(origin)) => {
            origin.split_once("://").map(|(_, host)| host) != text(headers, "host")
        }
        (None, None) => false,
    }
}

/// Another site may link to the page, and may ask for nothing else.
pub async fn same_origin(request: Request, next: Next) -> Response {
    let mut response = match request.uri().path() != "/" && is_foreign(request.headers()) {
        true => Failure(StatusCode::FORBIDDEN, "requests from other sites are refused".into())
            .into_response(),
        false => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response
            .headers_mut()
            .entry(header::HeaderName::from_static(name))
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

pub async fn signed_in(
    State(console): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    let holds = |token: &Vec<u8>| (console.token)().contains(token);
    match console.sessions.knows(bearer(request.headers()), holds) {
        true => Ok(next.run(request).await),
        false => Err(Failure(StatusCode::UNAUTHORIZED, "Sign in first.".into())),
    }
}

pub async fn sign_in(State(console): Shared, headers: HeaderMap) -> Answer {
    let given = bearer(&headers).as_bytes();
    if let Some(token) = (console.token)().into_iter().find(|token| given.ct_eq(token).into()) {
        return Ok(Json(json!({ "session": console.sessions.give(token) })));
    }
    tracing::warn!("a sign-in with a wrong token was refused");
    Err(Failure(StatusCode::FORBIDDEN, "That is not the cluster token.".into()))
}

pub async fn sign_out(State(console): Shared, headers: HeaderMap) -> Json {
    console.sessions.take(bearer(&headers));
    Json(Value::Null)
}
