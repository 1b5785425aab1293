//! Answers that take longer than a client waits for a byte, as a copy of gigabytes does.
//!
//! As S3 does, the gateway then says 200 at once, sends whitespace, and ends with the result or an
//! error. Headers cannot follow, so an operation allows this only once it has checked what it can.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use s3s::Body;
use s3s::dto::StreamingBlob;
use sync_wrapper::SyncStream;
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;
const WHITESPACE_EVERY: Duration = Duration::from_millis(250);

/// An operation's way to let its response begin early. It is in the request's extensions.
#[derive(Clone, Default)]
pub struct Slow(Arc<SetOnce<(Duration, HeaderMap)>>);

impl Slow {
    /// Lets the answer begin, with these headers, if the operation takes so long from now on.
    pub fn allow(&self, after: Duration, headers: HeaderMap) {
        let _ = self.0.set((after, headers));
    }

    /// Runs the operation, and gives its response or, once that is allowed and due, an early one.
    pub async fn answer(&self, mut work: BoxFuture<'static, Response<Body>>) -> Response<Body> {
        let due = async {
            let (after, headers) = self.0.wait().await;
            sleep(*after).await;
            headers.clone()
        };
        let headers = tokio::select! {
            biased;
            response = &mut work => return response,
            headers = due => headers,
        };
        let rest = stream::unfold(Some(work), |work| async {
            let mut work = work?;
            let Ok(response) = timeout(WHITESPACE_EVERY, &mut work).await else {
                return Some((Bytes::from_static(b" "), Some(work)));
            };
            let xml = response.body().bytes().unwrap_or_default();
            Some((xml.slice_ref(xml.strip_prefix(DECLARATION).unwrap_or(&xml)), None))
        });
        let pieces =
            stream::iter([Bytes::from_static(DECLARATION)]).chain(rest).map(io::Result::Ok);
        let mut response = Response::new(StreamingBlob::wrap(SyncStream::new(pieces)).into());
        *response.headers_mut() = headers;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        response
    }
}
