//! The server's end of a series.

use std::convert::Infallible;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, TryFutureExt, stream};
use http::{HeaderMap, Uri};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::MetadataMap;
use tonic::service::Routes;
use tower::Service;

use super::{KEPT_FOR, METHODS, SUFFIX};
use crate::transport::admission::Admitting;
use crate::transport::frames::{self, PREFIX_BYTES, Reader};
use crate::transport::{Credentials, trace};

/// Serves series, and passes every other call on. The token has been checked before.
#[derive(Clone)]
pub struct Serving {
    pub plain: Admitting<Routes>,
    pub credentials: Credentials,
    pub stop: CancellationToken,
}

impl Service<http::Request<Body>> for Serving {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.plain.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let Some(method) = request.uri().path().strip_suffix(SUFFIX).and_then(super::method) else {
            return self.plain.call(request);
        };
        let (head, body) = request.into_parts();
        let series = Box::new(Series {
            over: timeout(2 * KEPT_FOR, self.stop.clone().cancelled_owned()).map(drop).boxed(),
            server: self.clone(),
            uri: Uri::from_static(METHODS[method]),
            metadata: MetadataMap::from_headers(head.headers),
            requests: Reader::new(body),
        });
        let answers = stream::unfold(Some(series), async |series| {
            let mut series = series?;
            Some(match series.turn().await.unwrap_or_else(|end| Err(frames::trailers(&end))) {
                Ok(answer) => (Ok::<_, Status>(Frame::data(answer)), Some(series)),
                Err(trailers) => (Ok(Frame::trailers(trailers)), None),
            })
        });
        ready(Ok(frames::response(Body::new(StreamBody::new(answers))))).boxed()
    }
}

struct Series {
    server: Serving,
    uri: Uri,
    /// What it was opened with, the token among it.
    metadata: MetadataMap,
    requests: Reader,
    over: BoxFuture<'static, ()>,
}

impl Series {
    /// The framed answer to the next turn, or the trailers with which the service has refused it.
    /// An error ends the series, and is `Code::Ok` if the turn has not begun.
    async fn turn(&mut self) -> Result<Result<Bytes, HeaderMap>, Status> {
        let has_turn = tokio::select! {
            biased;
            () = &mut self.over => false,
            more = self.requests.has_more() => more?,
        };
        if !has_turn || !self.server.credentials.accepts(&self.metadata) {
            return Err(Status::ok(""));
        }
        let id = match self.requests.length().await? {
            length @ (0 | 8) => self.requests.take(length).await?[PREFIX_BYTES..].try_into().ok(),
            _ => return Err(frames::malformed()),
        };
        let length = self.requests.length().await?;
        let _room = self.server.plain.room.take(length)?;
        let message = self.requests.take(length).await?;
        let mut request = http::Request::new(Body::new(Full::new(message)));
        (*request.method_mut(), *request.uri_mut()) = (http::Method::POST, self.uri.clone());
        let (began, answer) = (Instant::now(), self.server.plain.inner.call(request));
        let (uri, id) = (&self.uri, id.map(u64::from_be_bytes));
        let counted = answer.inspect_ok(|response| trace::count(uri, response.headers(), began));
        let Ok(response) = trace::scope(id, counted).await;
        let (head, body) = response.into_parts();
        if frames::is_failure(&head.headers) {
            return Ok(Err(head.headers));
        }
        let answer = body.collect().await?;
        Ok(match answer.trailers().filter(|trailers| frames::is_failure(trailers)) {
            Some(trailers) => Err(trailers.clone()),
            None => Ok(answer.to_bytes()),
        })
    }
}
