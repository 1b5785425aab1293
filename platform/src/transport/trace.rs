//! Following a request across processes, and counting the calls that a server takes.

use std::borrow::Cow;
use std::task::{Context, Poll};
use std::time::Instant;

use futures::future::BoxFuture;
use http::{HeaderMap, Uri};
use tokio::task::futures::TaskLocalFuture;
use tonic::{Code, Status};
use tower::Service;

use super::series;

/// Carries the request's id, in decimal.
pub const HEADER: &str = "x-request-id";

tokio::task_local! {
    static REQUEST: Option<u64>;
}

/// The id of the request that this task works for.
pub fn current() -> Option<u64> {
    REQUEST.try_with(|&id| id).ok().flatten()
}

/// Runs work for a request: its log lines carry the id, and so do those of the servers it calls.
///
/// This is no span of `tracing`, which would cost a request a twentieth of its time even if nothing
/// is logged. Whatever writes a line asks for the [`current`] id.
pub fn scope<F: Future>(id: Option<u64>, work: F) -> TaskLocalFuture<Option<u64>, F> {
    REQUEST.scope(id, work)
}

/// Logs and measures a call that has been answered with these headers.
pub(super) fn count(uri: &Uri, headers: &HeaderMap, began: Instant) {
    // A call that fails says so in its headers.
    let status = headers.get(Status::GRPC_STATUS);
    let code = status.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
    let known = !matches!(code, Code::Unimplemented | Code::Unauthenticated);
    let method = uri.path().rsplit('/').next().filter(|_| known).unwrap_or("unknown");
    // The turns of a series are counted instead.
    if method.ends_with(series::SUFFIX) {
        return;
    }
    let took = began.elapsed();
    tracing::debug!(method, ?code, ?took, "call");
    let code = if code == Code::Ok { Cow::from("Ok") } else { format!("{code:?}").into() };
    metrics::counter!("binom_grpc_requests_total", "method" => method.to_owned(), "code" => code)
        .increment(1);
    metrics::histogram!("binom_grpc_request_seconds", "method" => method.to_owned()).record(took);
}

/// Puts each call of a server in its request's scope, and measures it.
#[derive(Clone)]
pub(super) struct Traced<S>(pub S);

impl<S, In, Out> Service<http::Request<In>> for Traced<S>
where
    S: Service<http::Request<In>, Response = http::Response<Out>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<In>) -> Self::Future {
        let id = request.headers().get(HEADER).and_then(|id| id.to_str().ok()?.parse().ok());
        let (uri, began) = (request.uri().clone(), Instant::now());
        let answer = self.0.call(request);
        Box::pin(scope(id, async move {
            let response = answer.await?;
            count(&uri, response.headers(), began);
            Ok(response)
        }))
    }
}
