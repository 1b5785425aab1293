//! Channels and servers: their tuning, the cluster token, and deadlines.

use std::fmt;
use std::future::Future;
use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::interceptor::InterceptedService;
use tonic::service::{Interceptor, InterceptorLayer, Routes};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Request, Response, Status};

use crate::limits::MAX_MESSAGE_BYTES;
use crate::v1::Refusal;
use crate::v1::admin_client::AdminClient;
use crate::v1::catalog_client::CatalogClient;
use crate::v1::membership_client::MembershipClient;
use crate::v1::node_client::NodeClient;

// With HTTP/2's default 64 KiB windows and 16 KiB frames, chunks move at a third of the speed.
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;

/// Calls in progress on one connection. Further ones wait at the caller.
const MAX_STREAMS: u32 = 1024;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

// A connection to a machine that has vanished is dropped after these two together.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

/// The secret that every call must carry.
#[derive(Clone)]
pub struct Token(AsciiMetadataValue);

impl FromStr for Token {
    type Err = Refusal;

    fn from_str(secret: &str) -> Result<Self, Refusal> {
        let invalid = || Refusal::invalid("the token must be printable ASCII, without spaces");
        if secret.is_empty() || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(invalid());
        }
        let mut header: AsciiMetadataValue =
            format!("Bearer {secret}").parse().map_err(|_| invalid())?;
        header.set_sensitive(true);
        Ok(Self(header))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        request.metadata_mut().insert("authorization", self.0.clone());
        Ok(request)
    }
}

type Authorized = InterceptedService<tonic::transport::Channel, Token>;

/// A connection that is made when first used, and again whenever it breaks.
#[derive(Clone, Debug)]
pub struct Channel(Authorized);

impl Channel {
    /// Takes `HOST:PORT`, with or without `http://` in front.
    pub fn new(address: &str, token: &Token) -> Result<Self, Refusal> {
        let bare = address.strip_prefix("http://").unwrap_or(address).trim_end_matches('/');
        let endpoint = bare
            .parse::<http::uri::Authority>()
            .ok()
            .filter(|authority| authority.port().is_some() && !authority.host().is_empty())
            .and_then(|authority| Endpoint::from_shared(format!("http://{authority}")).ok())
            .ok_or_else(|| Refusal::invalid(format!("{address:?} is not a HOST:PORT address")))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_nodelay(true)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        Ok(Self(InterceptedService::new(endpoint.connect_lazy(), token.clone())))
    }

    /// The service of a node.
    pub fn node(&self) -> NodeClient<Authorized> {
        NodeClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The coordinator's service for objects.
    pub fn catalog(&self) -> CatalogClient<Authorized> {
        CatalogClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The coordinator's service for operators.
    pub fn admin(&self) -> AdminClient<Authorized> {
        AdminClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The coordinator's service for nodes.
    pub fn membership(&self) -> MembershipClient<Authorized> {
        MembershipClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }
}

/// Gives a call its deadline. Giving up cancels the call at the server too.
pub async fn within<T>(
    deadline: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    match tokio::time::timeout(deadline, call).await {
        Ok(answer) => answer.map(Response::into_inner),
        Err(_) => Err(Status::deadline_exceeded(format!("no answer in {deadline:?}"))),
    }
}

/// The innermost cause of a failed call, which is the one that says something.
pub fn cause(status: &Status) -> String {
    let innermost = std::iter::successors(std::error::Error::source(status), |e| e.source()).last();
    innermost.map_or_else(|| status.message().to_owned(), ToString::to_string)
}

/// A port could not be taken.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    address: SocketAddr,
    cause: std::io::Error,
}

/// Takes a port, and says which address that gave.
pub async fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), ListenError> {
    let failed = |cause| ListenError { address, cause };
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}

/// Serves `routes` to callers that have the token, until the future is dropped.
pub async fn serve(
    listener: TcpListener,
    token: Token,
    routes: Routes,
) -> Result<(), tonic::transport::Error> {
    let check = move |request: Request<()>| {
        let given = request.metadata().get("authorization").map_or(&[][..], |v| v.as_bytes());
        match bool::from(given.ct_eq(token.0.as_bytes())) {
            true => Ok(request),
            false => Err(Status::unauthenticated("the cluster token is missing or wrong")),
        }
    };
    Server::builder()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        // Hedging cancels calls by design, which HTTP/2's default would take for a flood.
        .http2_max_pending_accept_reset_streams(Some(4 * MAX_STREAMS as usize))
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
        .layer(InterceptorLayer::new(check))
        .add_routes(routes)
        .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
        .await
}

/// Channels by address, so that each peer is connected to once.
#[derive(Debug)]
pub struct Channels {
    token: Token,
    open: parking_lot::Mutex<std::collections::HashMap<String, Channel>>,
}

impl Channels {
    /// More addresses than any cluster has at once. Past it, the set starts afresh.
    const MAX_OPEN: usize = 4096;

    /// An empty set.
    pub fn new(token: Token) -> Self {
        Self { token, open: parking_lot::Mutex::default() }
    }

    /// The channel to `address`.
    pub fn to(&self, address: &str) -> Result<Channel, Refusal> {
        let mut open = self.open.lock();
        if let Some(channel) = open.get(address) {
            return Ok(channel.clone());
        }
        if open.len() >= Self::MAX_OPEN {
            open.clear();
        }
        let channel = Channel::new(address, &self.token)?;
        open.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }
}
