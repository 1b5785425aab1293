//! The headers by which a browser learns whether a page of another origin may see an answer.

use binom_policy::cors;
use binom_proto::v1::CorsRule;
use http::header::*;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response};
use s3s::{Body, S3Result, s3_error};

use crate::translate::text;

const VARIES_BY: &str = "Origin, Access-Control-Request-Method, Access-Control-Request-Headers";

/// The rule for origins that a gateway allows on every bucket.
pub fn everywhere(origins: &[String]) -> Vec<CorsRule> {
    let rule = CorsRule {
        origins: origins.to_vec(),
        methods: cors::METHODS.map(str::to_owned).into(),
        headers: vec!["*".into()],
        // A request with credentials takes no wildcard here.
        exposed: ["ETag", "Content-Range", "x-amz-version-id", "*"].map(str::to_owned).into(),
        ..Default::default()
    };
    Vec::from_iter((!origins.is_empty()).then_some(rule))
}

/// The headers for the answer to a request, by the first rule in these lists that fits it.
pub fn headers(head: &Parts, lists: [&[CorsRule]; 2]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if lists.iter().all(|rules| rules.is_empty()) {
        return headers;
    }
    // Also without an origin, or a cache would give that answer to a request that has one.
    headers.insert(VARY, HeaderValue::from_static(VARIES_BY));
    let Some(origin) = text(&head.headers, "origin") else { return headers };
    let method =
        text(&head.headers, "access-control-request-method").unwrap_or(head.method.as_str());
    let asked = text(&head.headers, "access-control-request-headers").unwrap_or_default();
    let asked = Vec::from_iter(asked.split(',').map(str::trim).filter(|name| !name.is_empty()));
    let Some(rule) = lists.iter().find_map(|rules| cors::find(rules, origin, method, &asked))
    else {
        return headers;
    };
    let is_named = rule.origins.iter().any(|one| one != "*" && cors::fits(one, origin));
    let age = rule.max_age_seconds.map(|age| age.to_string()).unwrap_or_default();
    let granted = [
        (ACCESS_CONTROL_ALLOW_ORIGIN, if is_named { origin } else { "*" }),
        (ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_named { "true" } else { "" }),
        (ACCESS_CONTROL_ALLOW_METHODS, method),
        (ACCESS_CONTROL_ALLOW_HEADERS, &asked.join(", ")),
        (ACCESS_CONTROL_EXPOSE_HEADERS, &rule.exposed.join(", ")),
        (ACCESS_CONTROL_MAX_AGE, &age),
    ];
    for (name, value) in granted.into_iter().filter(|(_, value)| !value.is_empty()) {
        headers.extend(HeaderValue::from_bytes(value.as_bytes()).ok().map(|value| (name, value)));
    }
    headers
}

/// The answer to a preflight, given its [`headers`]. `None` for any other request.
pub fn preflight(head: &Parts, granted: &HeaderMap) -> Option<S3Result<Response<Body>>> {
    let asks =
        [ORIGIN, ACCESS_CONTROL_REQUEST_METHOD].iter().all(|it| head.headers.contains_key(it));
    (head.method == Method::OPTIONS).then(|| {
        match granted.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) {
            _ if !asks => {
                Err(s3_error!(InvalidRequest, "a preflight must name an origin and a method"))
            }
            true => Ok(Response::new(Body::empty())),
            false => {
                Err(s3_error!(AccessDenied, "no CORS rule allows this origin, method and headers"))
            }
        }
    })
}
