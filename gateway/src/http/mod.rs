//! The HTTP server: connections, their limits, and all that happens to a request outside s3s.
//!
//! A gateway faces clients that are slow, stalled or too many, and none of them may use up what the
//! others need. So everything that a client can hold is bounded:
//!
//! - This module limits the connections. One beyond the limit waits a moment for a slot, and is
//!   then told to slow down.
//! - [`stall`] limits how long a client may send or take nothing.
//! - [`body`] limits how slowly a body may arrive, and how large one of XML may be.
//!
//! Each connection is a task, which hands its requests to [`request`]. That module has the steps of
//! one request: [`domains`] finds a bucket in the host name, [`body`] and [`chunked`] decode and
//! verify the body, s3s calls the operation, and [`normalize`] corrects the response. [`slow`]
//! keeps the client waiting for an operation that takes long. [`health`] answers load balancers.
//!
//! Browsers need more. [`cors`] tells them which pages may see an answer. A [`form`] upload and a
//! page of a [`website`] are each turned into a plain request on an object, so that one piece of
//! code decides and serves them all. [`peer`] finds the client behind a proxy.
//!
//! Nothing here knows the operations. They get what they need from this module through the
//! request's extensions: a [`body::Watch`] and a [`slow::Slow`].

pub mod body;
pub mod chunked;
pub mod cors;
mod domains;
mod form;
mod health;
pub mod normalize;
mod parts;
mod peer;
mod request;
pub mod slow;
mod stall;
mod website;

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::budget::Budget;
use binom_platform::transport::next_socket;
use binom_platform::world;
use binom_proto::v1::CorsRule;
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
use tokio_util::task::TaskTracker;

use crate::Config;
use crate::access::Peer;
use crate::api::Api;
use crate::keys::Keys;
use crate::rulebook::Rulebook;
pub use domains::Domains;
pub use health::Health;
use stall::{Socket, StallTimeout};

/// A client that is refused while it still sends would see a reset instead of the answer, so this
/// much more is read before its connection is closed.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 64 << 20;

/// Once the port is closed, an idle connection stays open this long. A request may be on its way.
const LAST_REQUESTS: Duration = Duration::from_secs(1);

/// How long the requests in progress then get to finish. A client that stalls is dropped sooner.
const DRAIN: Duration = Duration::from_secs(600);

/// A connection beyond the limit waits this long for a slot, and is then told to slow down.
const WAIT: Duration = Duration::from_secs(1);

/// While this many connections wait for a slot, a new one is closed at once.
const MAX_WAITING: usize = 1024;

/// Each piece of user metadata is a header.
const MAX_HEADERS: usize = 256;

const GAUGE_EVERY: Duration = Duration::from_secs(1);

/// What all connections share.
pub struct Gateway {
    pub api: Api,
    pub service: S3Service,
    pub keys: Keys,
    pub rulebook: Rulebook,
    /// What holds for every bucket, after its own rules.
    pub cors: Vec<CorsRule>,
    pub domains: Domains,
    pub budget: Budget,
    pub health: Arc<Health>,
    pub config: Config,
}

impl Gateway {
    fn stall_timeout(&self) -> StallTimeout {
        StallTimeout { longest: self.config.client_timeout, budget: self.budget.clone() }
    }
}

/// What the requests of one connection have in common.
#[derive(Clone)]
struct Line {
    gateway: Arc<Gateway>,
    peer: Peer,
    is_website: bool,
    /// If not, it is over the limit, and its first request is told to slow down.
    is_admitted: bool,
}

pub async fn serve(
    listener: TcpListener,
    websites: Option<TcpListener>,
    gateway: Arc<Gateway>,
    stop: CancellationToken,
) {
    let slots = Arc::new(Semaphore::new(gateway.config.max_connections));
    let waiting = Arc::new(Semaphore::new(MAX_WAITING));
    let (connections, closing) = (TaskTracker::new(), CancellationToken::new());
    world::spawn(publish_memory(gateway.budget.clone(), stop.clone()));
    let admit = |socket: TcpStream, is_website| {
        let Ok(in_line) = waiting.clone().try_acquire_owned() else { return };
        let (gateway, closing, slots) = (gateway.clone(), closing.clone(), slots.clone());
        let address = socket.peer_addr().ok().map(|address| address.ip().to_canonical());
        let peer = Peer { address, is_secure: gateway.config.tls.is_some() };
        world::spawn(connections.track_future(async move {
            let slot = timeout(WAIT, slots.acquire()).await;
            let line = Line { gateway, peer, is_website, is_admitted: slot.is_ok() };
            if slot.is_ok() {
                drop(in_line);
                connection(socket, line, closing).await;
            } else {
                _ = timeout(LINGER, connection(socket, line, closing)).await;
            }
        }));
    };
    let accept = async |listener: Option<&TcpListener>, is_website| {
        let Some(listener) = listener else { return pending::<()>().await };
        loop {
            admit(next_socket(listener).await, is_website);
        }
    };
    let withdraw = async {
        stop.run_until_cancelled(gateway.health.probe()).await;
        gateway.health.withdraw(gateway.config.stop_delay).await;
    };
    // Accepting comes first, since closing the port resets the connections that wait there.
    tokio::select! {
        biased;
        () = accept(Some(&listener), false) => {}
        () = accept(websites.as_ref(), true) => {}
        () = withdraw => {}
    }
    drop((listener, websites));
    connections.close();
    if timeout(LAST_REQUESTS, connections.wait()).await.is_err() {
        closing.cancel();
        let _ = timeout(DRAIN, connections.wait()).await;
    }
}

async fn publish_memory(budget: Budget, stop: CancellationToken) {
    let publish = async {
        loop {
            metrics::gauge!("binom_s3_memory_bytes").set(budget.used() as f64);
            tokio::time::sleep(GAUGE_EVERY).await;
        }
    };
    stop.run_until_cancelled(publish).await;
}

/// A connection, with or without TLS. Behind this trait, hyper is compiled once for both.
trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

async fn connection(socket: TcpStream, line: Line, stop: CancellationToken) {
    let gateway = &line.gateway;
    let _ = socket.set_nodelay(true);
    let socket = Socket::new(socket, gateway.stall_timeout());
    let client_timeout = gateway.config.client_timeout;
    let tls = gateway.config.tls.clone().map(TlsAcceptor::from);
    let socket: Box<dyn Io> = match tls {
        None => Box::new(socket),
        Some(tls) => match timeout(client_timeout, tls.accept(socket)).await {
            Ok(Ok(secured)) => Box::new(secured),
            failed => {
                tracing::debug!(error = ?failed.map(Result::err), "no TLS handshake");
                return;
            }
        },
    };
    requests(socket, line, stop).await
}

/// Answers a connection's requests until it ends or the gateway stops, and then closes it gently.
async fn requests(socket: Box<dyn Io>, line: Line, stop: CancellationToken) {
    let client_timeout = line.gateway.config.client_timeout;
    let answer = service_fn(move |request| Box::pin(request::answer(line.clone(), request)));
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(client_timeout).max_headers(MAX_HEADERS);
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
