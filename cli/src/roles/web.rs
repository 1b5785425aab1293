//! Serving pages: the console's, and the metrics.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::FutureExt;
use futures::future::BoxFuture;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_util::either::Either;

/// Any further connection is closed.
const MAX_CONNECTIONS: usize = 256;

/// How long a browser may take to ask, or take nothing of an answer.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(30);

/// Serves until the future is dropped, which also closes its connections.
pub fn serve(
    listener: TcpListener,
    tls: Option<Arc<ServerConfig>>,
    router: Router,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let mut connections = JoinSet::new();
        loop {
            let socket = binom_platform::transport::next_socket(&listener).await;
            while connections.try_join_next().is_some() {}
            if connections.len() < MAX_CONNECTIONS {
                connections.spawn(connection(socket, tls.clone(), router.clone()).boxed());
            }
        }
    })
}

async fn secured<S: AsyncRead + AsyncWrite + Unpin>(
    socket: S,
    tls: Option<Arc<ServerConfig>>,
) -> Option<impl AsyncRead + AsyncWrite + Unpin> {
    Some(match tls {
        None => Either::Left(socket),
        Some(tls) => Either::Right(
            timeout(CLIENT_TIMEOUT, TlsAcceptor::from(tls).accept(socket)).await.ok()?.ok()?,
        ),
    })
}

async fn connection(socket: TcpStream, tls: Option<Arc<ServerConfig>>, router: Router) {
    let _ = socket.set_nodelay(true);
    let mut socket = TimeoutWriter::new(socket);
    socket.set_timeout(Some(CLIENT_TIMEOUT));
    let Some(socket) = secured(Box::pin(socket), tls).await else { return };
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT);
    let _ = builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router)).await;
}
