//! HTTP: connections and their limits, and what is done to each request before and after s3s.

pub mod body;
mod domains;
#[cfg(test)]
mod fuzz;
mod mend;
mod rechunk;
pub mod rules;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::service::S3Service;
use s3s::{Body, S3Error, s3_error};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::Config;
pub use domains::Domains;

/// A client that is refused while it still sends would see a reset instead of the answer, so this
/// much more is read before its connection is closed.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 64 << 20;

/// How long the requests in progress get to finish when the gateway stops.
const DRAIN: Duration = Duration::from_secs(20);

/// A connection beyond the limit waits this long for a place, and is then told to slow down. One
/// beyond those that may wait is closed.
const WAIT: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 1024;

/// After a failure to accept, such as having no file descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn serve(
    listener: TcpListener,
    service: S3Service,
    config: Config,
    stop: CancellationToken,
) {
    let (room, config) = (Arc::new(Semaphore::new(config.max_connections)), Arc::new(config));
    let waiting = Arc::new(Semaphore::new(MAX_WAITING));
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, _)) => {
                let Ok(in_line) = waiting.clone().try_acquire_owned() else { continue };
                let (service, config, stop, room) =
                    (service.clone(), config.clone(), stop.clone(), room.clone());
                tokio::spawn(async move {
                    match timeout(WAIT, room.acquire()).await {
                        Ok(_place) => {
                            drop(in_line);
                            connection(socket, Some(service), &config, stop).await;
                        }
                        Err(_) => {
                            _ = timeout(LINGER, connection(socket, None, &config, stop)).await
                        }
                    }
                });
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    let _ = timeout(DRAIN, room.acquire_many(config.max_connections as u32)).await;
}

/// Without a service, its request is refused.
async fn connection(
    socket: TcpStream,
    service: Option<S3Service>,
    config: &Config,
    stop: CancellationToken,
) {
    let _ = socket.set_nodelay(true);
    let mut socket = TimeoutWriter::new(socket);
    socket.set_timeout(Some(config.client_timeout));
    let (socket, patience) = (Box::pin(socket), config.client_timeout);
    match config.tls.clone().map(TlsAcceptor::from) {
        None => requests(socket, service, patience, stop).await,
        Some(tls) => match timeout(patience, tls.accept(socket)).await {
            Ok(Ok(secured)) => requests(secured, service, patience, stop).await,
            failed => tracing::debug!(error = ?failed.map(Result::err), "no TLS handshake"),
        },
    }
}

async fn requests(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    service: Option<S3Service>,
    patience: Duration,
    stop: CancellationToken,
) {
    let answer = service_fn(move |request| Box::pin(answer(service.clone(), request, patience)));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(patience);
    let mut connection = builder.serve_connection(TokioIo::new(socket), answer);
    let mut served = stop
        .run_until_cancelled(poll_fn(|context| connection.poll_without_shutdown(context)))
        .await;
    if served.is_none() {
        Pin::new(&mut connection).graceful_shutdown();
        served = Some(poll_fn(|context| connection.poll_without_shutdown(context)).await);
    }
    match served.transpose() {
        Ok(_) => {
            let mut socket = connection.into_parts().io.into_inner();
            let linger = async {
                socket.shutdown().await?;
                tokio::io::copy(&mut socket.take(LINGER_BYTES), &mut tokio::io::sink()).await
            };
            let _ = timeout(LINGER, linger).await;
        }
        Err(error) => tracing::debug!(%error, "a connection ended"),
    }
}

async fn answer(
    service: Option<S3Service>,
    request: Request<Incoming>,
    patience: Duration,
) -> Result<Response<Body>, Infallible> {
    let (number, began) = (rand::random::<u64>(), Instant::now());
    let (id, known) = (format!("{number:016x}"), ["GET", "PUT", "HEAD", "POST", "DELETE"]);
    let method = known.into_iter().find(|known| request.method() == known).unwrap_or("other");
    let (watch, has_body) =
        (body::Watch::default(), !http_body::Body::is_end_stream(request.body()));
    let refused = service.is_none();
    let work = async {
        let service =
            service.ok_or_else(|| s3_error!(SlowDown, "the gateway has too many connections"))?;
        let (mut head, incoming) = request.into_parts();
        rules::admit(&mut head)?;
        let body = body::guard(&head, incoming, &watch, patience)?;
        let body = body::measured(&mut head, body, &watch).await?;
        head.extensions.insert(watch.clone());
        let response = service.call(Request::from_parts(head, body)).await;
        // s3s reports whatever goes wrong in a body as its own failure.
        watch.take_fault().map_or(Ok(()), Err)?;
        response
            .map_err(|error| S3Error::with_source(s3s::S3ErrorCode::InternalError, error.into()))
    };
    let mut response = binom_client::with_request_id(number, work).await.unwrap_or_else(|error| {
        error.to_http_response().unwrap_or_else(|_| {
            let mut plain = Response::new(Body::empty());
            *plain.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
            plain
        })
    });
    let (status, took) = (response.status().as_u16(), began.elapsed());
    tracing::debug!(id, method, status, ?took, "S3 request");
    metrics::counter!("binom_s3_requests_total", "method" => method, "status" => status.to_string()).increment(1);
    metrics::histogram!("binom_s3_request_seconds", "method" => method).record(took);
    mend::response(&mut response, &id);
    // The connection cannot be used again with a body still in it, and the client must know.
    if refused || (has_body && !watch.has_ended()) {
        response.headers_mut().insert("connection", http::HeaderValue::from_static("close"));
    }
    Ok(response)
}
