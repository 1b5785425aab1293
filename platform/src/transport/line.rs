//! What a channel's socket shows of its peer, below the level of calls.
//!
//! On a slow link a whole answer can take seconds, and so can a ping behind it. That bytes keep
//! arriving is then the only sign that the peer is alive.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::Instant;
use tokio_util::io::InspectReader;
use tonic::transport::{Channel, Endpoint};
use tower::{BoxError, ServiceExt};

use super::tls::{self, Io};
use super::{CONNECT_TIMEOUT, Credentials, probe};

/// Less than this at a time may be only a ping's answer, or HTTP/2's control frames.
const DATA_BYTES: usize = 1024;

/// Observations of one channel's connections.
#[derive(Debug, Default)]
pub struct Line {
    heard: Mutex<Option<Instant>>,
    delivered: Mutex<Option<Instant>>,
    received: AtomicU64,
    same_host: AtomicBool,
}

impl Line {
    /// When bytes last arrived.
    pub fn heard(&self) -> Option<Instant> {
        *self.heard.lock()
    }

    /// When enough bytes last arrived at once to be part of a chunk.
    pub fn delivered(&self) -> Option<Instant> {
        *self.delivered.lock()
    }

    /// All the bytes that have arrived.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// Whether both ends of the last connection had the same IP address.
    pub fn is_same_host(&self) -> bool {
        self.same_host.load(Relaxed)
    }

    /// A channel that connects when it is first used, and is observed here.
    pub(super) fn connect_lazily(
        self: Arc<Self>,
        endpoint: &Endpoint,
        credentials: Credentials,
    ) -> Channel {
        let connect = move |uri| self.clone().connect(uri, credentials.clone());
        endpoint.connect_with_connector_lazy(tower::service_fn(connect))
    }

    async fn connect(
        self: Arc<Self>,
        uri: http::Uri,
        credentials: Credentials,
    ) -> Result<TokioIo<Box<dyn Io>>, BoxError> {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let socket = self.observe(connector.oneshot(uri).await?.into_inner());
        let Some(config) = credentials.client_tls() else { return Ok(TokioIo::new(socket)) };
        match tls::connect(config, socket).await? {
            (socket, true) => Ok(TokioIo::new(socket)),
            (_, false) => Err(format!("it serves HTTPS, {}", probe::WEB_PORT).into()),
        }
    }

    fn observe(self: Arc<Self>, socket: TcpStream) -> Box<dyn Io> {
        let ends = socket.local_addr().ok().zip(socket.peer_addr().ok());
        self.same_host.store(ends.is_some_and(|(near, far)| near.ip() == far.ip()), Relaxed);
        Box::new(InspectReader::new(socket, move |bytes: &[u8]| {
            let now = Some(Instant::now());
            if !bytes.is_empty() {
                self.received.fetch_add(bytes.len() as u64, Relaxed);
                *self.heard.lock() = now;
            }
            if bytes.len() >= DATA_BYTES {
                *self.delivered.lock() = now;
            }
        }))
    }
}
