//! HTTP: connections and their limits. `request` has the way of each request.

pub mod body;
mod chunked;
mod domains;
#[cfg(test)]
mod fuzz;
pub mod mend;
mod patience;
mod request;
pub mod slow;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::budget::Budget;
use binom_platform::transport::next_socket;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::service::S3Service;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::Config;
use crate::keys::Keys;
pub use domains::Domains;
use patience::{Patience, Socket};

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

/// Each piece of user metadata is a header.
const MAX_HEADERS: usize = 256;

const GAUGE_EVERY: Duration = Duration::from_secs(1);

/// What all connections share.
pub struct Gateway {
    pub service: S3Service,
    pub keys: Keys,
    pub domains: Domains,
    pub budget: Budget,
    pub config: Config,
}

impl Gateway {
    fn patience(&self) -> Patience {
        Patience { longest: self.config.client_timeout, budget: self.budget.clone() }
    }
}

pub async fn serve(listener: TcpListener, gateway: Arc<Gateway>, stop: CancellationToken) {
    let places = gateway.config.max_connections;
    let [room, waiting] = [places, MAX_WAITING].map(Semaphore::new).map(Arc::new);
    let budget = gateway.budget.clone();
    tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
        loop {
            metrics::gauge!("binom_s3_memory_bytes").set(budget.used() as f64);
            tokio::time::sleep(GAUGE_EVERY).await;
        }
    }));
    while let Some(socket) = stop.run_until_cancelled(next_socket(&listener)).await {
        let Ok(in_line) = waiting.clone().try_acquire_owned() else { continue };
        let (gateway, stop, room) = (gateway.clone(), stop.clone(), room.clone());
        tokio::spawn(async move {
            match timeout(WAIT, room.acquire()).await {
                Ok(_place) => {
                    drop(in_line);
                    connection(socket, gateway, true, stop).await;
                }
                Err(_) => _ = timeout(LINGER, connection(socket, gateway, false, stop)).await,
            }
        });
    }
    drop(listener);
    let _ = timeout(DRAIN, room.acquire_many(places as u32)).await;
}

/// Unless it is admitted, its request is refused.
async fn connection(
    socket: TcpStream,
    gateway: Arc<Gateway>,
    admitted: bool,
    stop: CancellationToken,
) {
    let _ = socket.set_nodelay(true);
    let (socket, patience) =
        (Socket::new(socket, gateway.patience()), gateway.config.client_timeout);
    let tls = gateway.config.tls.clone().map(TlsAcceptor::from);
    let gateway = admitted.then_some(gateway);
    match tls {
        None => requests(socket, gateway, patience, stop).await,
        Some(tls) => match timeout(patience, tls.accept(socket)).await {
            Ok(Ok(secured)) => requests(secured, gateway, patience, stop).await,
            failed => tracing::debug!(error = ?failed.map(Result::err), "no TLS handshake"),
        },
    }
}

async fn requests(
    socket: impl AsyncRead + AsyncWrite + Unpin,
    gateway: Option<Arc<Gateway>>,
    patience: Duration,
    stop: CancellationToken,
) {
    let answer = service_fn(move |request| Box::pin(request::answer(gateway.clone(), request)));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(patience).max_headers(MAX_HEADERS);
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
