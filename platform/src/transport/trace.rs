//! Following a request across processes, and counting the calls that a server takes.

use std::task::{Context, Poll};
use std::time::Instant;

use futures::future::{BoxFuture, Either};
use tonic::Code;
use tower::Service;
use tracing::Instrument;

/// Carries the request's id, in decimal.
pub const HEADER: &str = "x-request-id";

tokio::task_local! {
    static REQUEST: u64;
}

/// The id of the request that this task works for.
pub fn current() -> Option<u64> {
    REQUEST.try_with(|&id| id).ok()
}

/// Runs work for a request: its log lines carry the id, and so do those of the servers it calls.
pub fn scope<F: Future>(id: Option<u64>, work: F) -> impl Future<Output = F::Output> {
    match id {
        Some(id) => {
            let span = tracing::info_span!(parent: None, "request", id = format_args!("{id:016x}"));
            Either::Left(REQUEST.scope(id, work).instrument(span))
        }
        None => Either::Right(work),
    }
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
            // A call that fails says so in its headers.
            let status = response.headers().get("grpc-status");
            let code = status.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
            let known = !matches!(code, Code::Unimplemented | Code::Unauthenticated);
            let method = uri.path().rsplit('/').next().filter(|_| known).unwrap_or("unknown");
            tracing::debug!(method, ?code, took = ?began.elapsed(), "call");
            metrics::counter!("binom_grpc_requests_total", "method" => method.to_owned(), "code" => format!("{code:?}"))
                .increment(1);
            metrics::histogram!("binom_grpc_request_seconds", "method" => method.to_owned())
                .record(began.elapsed());
            Ok(response)
        }))
    }
}
