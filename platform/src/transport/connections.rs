//! A server's connections: bounded in number, and dropped when they fall silent.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{Stream, StreamExt, future, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_io_timeout::TimeoutReader;
use tokio_rustls::rustls::ServerConfig;
use tonic::transport::server::Connected;

use super::callers::Host;
use super::tls::{self, Io};
use super::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use binom_proto::limits::MAX_CONNECTIONS;

/// After a failure to accept, such as having no file descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Connection {
    socket: Pin<Box<dyn Io>>,
    host: Host,
    _place: OwnedSemaphorePermit,
}

/// The next connection, however many tries that takes.
pub async fn next_socket(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}

/// The connections that there is room for, once their handshakes are over. Any other is closed.
pub fn accept(
    listener: TcpListener,
    tls: Option<Arc<ServerConfig>>,
) -> impl Stream<Item = io::Result<Connection>> {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let admitted = stream::unfold((listener, room), |(listener, room)| async {
        loop {
            match (next_socket(&listener).await, room.clone().try_acquire_owned()) {
                (socket, Ok(place)) => return Some(((socket, place), (listener, room))),
                (_, Err(_)) => metrics::counter!("binom_connections_refused_total").increment(1),
            }
        }
    });
    // The room bounds the handshakes too.
    admitted
        .map(move |(socket, place)| Connection::open(socket, place, tls.clone()))
        .buffer_unordered(usize::MAX)
        .filter_map(|opened| future::ready(opened.map(Ok)))
}

impl Connection {
    async fn open(
        socket: TcpStream,
        _place: OwnedSemaphorePermit,
        tls: Option<Arc<ServerConfig>>,
    ) -> Option<Self> {
        let _ = socket.set_nodelay(true);
        let host = Host(socket.peer_addr().ok().map(|address| address.ip()));
        // Keepalives begin only after HTTP/2's handshake, which a caller may never finish.
        let mut socket = TimeoutReader::new(socket);
        socket.set_timeout(Some(KEEPALIVE_INTERVAL + 2 * KEEPALIVE_TIMEOUT));
        let mut socket: Box<dyn Io> = Box::new(Box::pin(socket));
        if let Some(config) = tls {
            let failed = |error: &io::Error| tracing::debug!(%error, %host, "no TLS handshake");
            socket = tls::accept(config, socket).await.inspect_err(failed).ok()?;
        }
        Some(Self { socket: Pin::new(socket), host, _place })
    }
}

impl Connected for Connection {
    type ConnectInfo = Host;

    fn connect_info(&self) -> Host {
        self.host
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_read(context, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.socket.as_mut().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket.as_mut().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_shutdown(context)
    }
}
