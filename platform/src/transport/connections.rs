//! A server's connections: bounded in number, and dropped when they fall silent.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{Stream, stream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_io_timeout::TimeoutReader;
use tonic::transport::server::Connected;

use super::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT};
use binom_proto::limits::MAX_CONNECTIONS;

/// After a failure to accept, such as having no file descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Connection {
    socket: Pin<Box<TimeoutReader<TcpStream>>>,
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

/// The connections that there is room for. Any other is closed at once.
pub fn accept(listener: TcpListener) -> impl Stream<Item = io::Result<Connection>> {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    stream::unfold((listener, room), |(listener, room)| async {
        loop {
            match (next_socket(&listener).await, room.clone().try_acquire_owned()) {
                (socket, Ok(_place)) => {
                    let _ = socket.set_nodelay(true);
                    // Keepalives begin only after the handshake, which a caller may never finish.
                    let mut socket = TimeoutReader::new(socket);
                    socket.set_timeout(Some(KEEPALIVE_INTERVAL + 2 * KEEPALIVE_TIMEOUT));
                    return Some((
                        Ok(Connection { socket: Box::pin(socket), _place }),
                        (listener, room),
                    ));
                }
                (_, Err(_)) => metrics::counter!("binom_connections_refused_total").increment(1),
            }
        }
    })
}

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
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
