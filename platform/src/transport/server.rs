//! Listening, and serving gRPC to those who have the token.

use std::net::SocketAddr;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::service::{InterceptorLayer, Routes};
use tonic::transport::Server;
use tonic::{Request, Status};

use super::admission::{Admitting, Room};
use super::series::Serving;
use super::trace::Traced;
use super::{
    CONNECTION_WINDOW, Channel, Credentials, FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT,
    STREAM_WINDOW, cause, connections, tls,
};
use crate::world::SIMULATED;
use binom_proto::SCHEMA;
use binom_proto::v1::Refusal;
use binom_proto::v1::secrets_server::SecretsServer;

/// Calls in progress on one connection. Further ones wait at the caller.
const MAX_STREAMS: u32 = 1024;

/// How long the calls in progress get to finish when a server stops. Callers retry any others.
const DRAIN: Duration = Duration::from_secs(2);

/// A port could not be taken.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: SocketAddr,
    cause: std::io::Error,
}

/// Takes a port, and returns the address that was bound, which matters for port 0.
pub async fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), ListenError> {
    let failed = |cause| ListenError { address, cause };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}

/// Where a node or a coordinator takes calls.
pub struct Port {
    /// A simulation has none.
    listener: Option<TcpListener>,
    /// The address that was taken.
    pub bound: SocketAddr,
}

impl Port {
    /// Takes a port.
    pub async fn take(address: SocketAddr) -> Result<Self, ListenError> {
        if SIMULATED.get().is_some() {
            return Ok(Self { listener: None, bound: address });
        }
        let (listener, bound) = listen(address).await?;
        Ok(Self { listener: Some(listener), bound })
    }

    /// The address that others are to use: the one that was given, or else the one listened on.
    pub fn advertised(
        &self,
        given: Option<&str>,
        credentials: &Credentials,
    ) -> Result<String, Refusal> {
        let bound = self.bound;
        match given {
            Some(address) => Channel::new(address, credentials).map(|_| address.to_owned()),
            None if bound.ip().is_unspecified() => Err(Refusal::invalid(format!(
                "others cannot reach {bound}: give --advertise HOST:PORT"
            ))),
            None => Ok(bound.to_string()),
        }
    }

    /// Serves `routes`, health, reflection and the report on secrets, until told to stop.
    pub async fn serve(
        self,
        credentials: Credentials,
        routes: Routes,
        stop: CancellationToken,
    ) -> Result<(), Refusal> {
        if let Some(listener) = self.listener {
            return serve_boxed(listener, credentials, routes, stop).await;
        }
        SIMULATED.get().inspect(|world| world.serve(self.bound, routes));
        stop.cancelled().await;
        Ok(())
    }
}

/// Boxed, so that the HTTP/2 server is compiled here and not in each crate that serves.
#[inline(never)]
fn serve_boxed(
    listener: TcpListener,
    credentials: Credentials,
    routes: Routes,
    stop: CancellationToken,
) -> BoxFuture<'static, Result<(), Refusal>> {
    Box::pin(serve(listener, credentials, routes, stop))
}

async fn serve(
    listener: TcpListener,
    credentials: Credentials,
    routes: Routes,
    stop: CancellationToken,
) -> Result<(), Refusal> {
    let failed = |error: Box<dyn std::error::Error + Send + Sync>| {
        Refusal::invalid(format!("cannot serve: {}", cause(&Status::from_error(error))))
    };
    let incoming = connections::accept(listener, credentials.server_tls(&[tls::H2])?);
    let secrets = SecretsServer::new(credentials.clone());
    let (room, checking, stopping) = (Room::default(), credentials.clone(), stop.clone());
    let check = move |request: Request<()>| checking.check(request);
    let admit = move |inner| Serving {
        plain: Admitting { inner, room: room.clone() },
        credentials: credentials.clone(),
        stop: stopping.clone(),
    };
    let reflection = tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(SCHEMA)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
    let reflection = reflection.build_v1().map_err(|error| failed(error.into()))?;
    let (_reporter, health) = tonic_health::server::health_reporter();
    let serving = Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        // Hedging cancels calls by design, which HTTP/2's default would take for a flood.
        .http2_max_pending_accept_reset_streams(Some(4 * MAX_STREAMS as usize))
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
        .layer(tower::layer::layer_fn(Traced))
        .layer(InterceptorLayer::new(check))
        .layer(tower::layer::layer_fn(admit))
        .add_routes(routes.add_service(health).add_service(reflection).add_service(secrets))
        .serve_with_incoming_shutdown(incoming, stop.cancelled());
    let overdue = async {
        stop.cancelled().await;
        tokio::time::sleep(DRAIN).await;
    };
    tokio::select! {
        served = serving => served.map_err(|error| failed(error.into())),
        () = overdue => Ok(()),
    }
}
