//! gRPC between binom's processes: channels, servers, and the rules that every call follows.
//!
//! Clients, nodes and coordinators all call each other, and any of them may be slow, gone, or a
//! stranger. If each call site dealt with that by itself, one of them would forget the token or a
//! limit. So all channels and servers are made here, and get their tuning, token and TLS here.
//!
//! The caller's side:
//!
//! 1. A [`Channel`] is a connection to one address, made when it is first used. [`Channels`] keeps
//!    one for each address. [`Coordinators`] chooses the address at which the leader is likely to be.
//! 2. Each request gets the cluster token (`credentials`) and the id of the user's request that it
//!    is made for ([`trace`]).
//! 3. It travels over a socket, or in a simulation through [`crate::world`] (`wire`). A [`Line`]
//!    watches the socket, so that a slow peer can be told from a dead one.
//! 4. [`within`] gives the call its deadline. A failure goes on as a [`CallError`], and [`probe`]
//!    can tell whether the port speaks another protocol.
//!
//! The server's side:
//!
//! 1. A [`Port`] accepts a bounded number of connections (`connections`).
//! 2. Each call is traced, has its token checked, and must find room in memory for its message
//!    (`admission`). Only then does a service see it.
//!
//! The [`Credentials`] hold the `tokens` and the certificates (`tls`), which can be replaced while
//! a process runs. A server remembers which of them its `callers` use.
//!
//! Two shortcuts keep calls cheap. The busiest ones (`unary`) take turns on streams that stay open
//! (`series`), and long chunks are not copied into their messages ([`uncopied`]).
//!
//! The invariant: no service sees a call that lacks the token, and no number of callers can make a
//! server hold more than a fixed amount of requests.
//!
//! Nothing here repeats a call. Whether that is safe, and for how long it is worth it, is for the
//! caller to say.

mod admission;
mod callers;
mod connections;
mod coordinators;
mod credentials;
mod error;
mod frames;
mod line;
mod master_keys;
pub mod probe;
mod series;
mod server;
mod tls;
mod tokens;
pub mod trace;
mod unary;
pub mod uncopied;
mod wire;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Endpoint;
use tonic::{Response, Status};

use binom_proto::chunks;
use binom_proto::limits::MAX_MESSAGE_BYTES;
use binom_proto::v1::admin_client::AdminClient;
use binom_proto::v1::catalog_client::CatalogClient;
use binom_proto::v1::membership_client::MembershipClient;
use binom_proto::v1::mirror_client::MirrorClient;
use binom_proto::v1::node_client::NodeClient;
use binom_proto::v1::secrets_client::SecretsClient;
use binom_proto::v1::{ReadRequest, Refusal};
pub use callers::CHECK_IN_EVERY;
pub use connections::next_socket;
pub use coordinators::Coordinators;
pub use credentials::Credentials;
pub use error::{CallError, cause};
pub use line::Line;
pub use master_keys::MasterKey;
pub use server::{ListenError, Port, listen};
pub use tls::CLUSTER_NAME;
pub use tokens::fingerprint;
pub use unary::Call;

// With HTTP/2's default 64 KiB windows and 16 KiB frames, chunks move at a third of the speed.
const STREAM_WINDOW: u32 = 4 << 20;
const CONNECTION_WINDOW: u32 = 16 << 20;
const FRAME_BYTES: u32 = 1 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

// A connection to a machine that has vanished is dropped after these two together.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

/// What the generated clients call through.
pub type Authorized = InterceptedService<wire::Wire, Credentials>;

/// A connection that is made when first used, and again whenever it breaks. A host name is looked
/// up each time.
#[derive(Clone, Debug)]
pub struct Channel(pub Authorized, Arc<Line>, Option<Arc<series::Kept>>);

impl Channel {
    /// Takes `HOST:PORT`. The credentials decide on TLS, whatever scheme is in front.
    pub fn new(address: &str, credentials: &Credentials) -> Result<Self, Refusal> {
        let (asked, bare) = address.split_once("://").unwrap_or(("", address));
        if asked == "https" && credentials.client_tls().is_none() {
            return Err(Refusal::invalid(format!("{address} needs the cluster's CA certificate")));
        }
        // tonic would fix the CAs for the channel's life, so the line does TLS instead.
        let endpoint = (bare.trim_end_matches('/').parse::<http::uri::Authority>().ok())
            .filter(|authority| authority.port().is_some() && !authority.host().is_empty())
            .and_then(|authority| Endpoint::from_shared(format!("http://{authority}")).ok())
            .ok_or_else(|| Refusal::invalid(format!("{address:?} is not a HOST:PORT address")))?
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        let line = Arc::<Line>::default();
        let wire = wire::Wire::new(&endpoint, bare, line.clone(), credentials);
        // A simulation carries calls, and knows nothing of what makes them cheap.
        let kept = matches!(wire, wire::Wire::Real(_)).then(Arc::default);
        Ok(Self(InterceptedService::new(wire, credentials.clone()), line, kept))
    }

    /// What its socket shows.
    pub fn line(&self) -> &Line {
        &self.1
    }

    /// Reads a range of a chunk from a node. Returns the bytes and their digest, and refuses
    /// anything but exactly the bytes that were asked for. Boxed, so that it is compiled only here.
    #[inline(never)]
    pub fn read_chunk(
        &self,
        request: ReadRequest,
        deadline: Duration,
    ) -> BoxFuture<'_, Result<(Bytes, u64), Status>> {
        Box::pin(async move {
            chunks::verify(&request, in_time(deadline, uncopied::read(self, request)).await?)
        })
    }

    /// The service of a node.
    pub fn node(&self) -> NodeClient<Authorized> {
        NodeClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// A node's service for the catalog's mirror.
    pub fn mirror(&self) -> MirrorClient<Authorized> {
        MirrorClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The coordinator's service for objects.
    pub fn catalog(&self) -> CatalogClient<Authorized> {
        CatalogClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The coordinator's service for operators.
    pub fn admin(&self) -> AdminClient<Authorized> {
        AdminClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    /// The service, of any node or coordinator, that says which secrets are in use.
    pub fn secrets(&self) -> SecretsClient<Authorized> {
        SecretsClient::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)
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
    in_time(deadline, call).await.map(Response::into_inner)
}

/// The same for a call that gives a bare answer.
pub async fn in_time<T>(
    deadline: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    tokio::time::timeout(deadline, call).await.unwrap_or_else(|_| Err(too_late(deadline)))
}

fn too_late(deadline: Duration) -> Status {
    Status::deadline_exceeded(format!("no answer in {deadline:?}"))
}

/// Channels by address, so that each peer is connected to once.
#[derive(Debug)]
pub struct Channels {
    credentials: Credentials,
    open: Mutex<HashMap<String, Channel>>,
}

impl Channels {
    /// More addresses than any cluster has at once. When there are more, all are dropped.
    const MAX_OPEN: usize = 4096;

    /// An empty set.
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, open: Mutex::default() }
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
        let channel = Channel::new(address, &self.credentials)?;
        open.insert(address.to_owned(), channel.clone());
        Ok(channel)
    }

    /// Makes the next call to `address` use a new connection. One whose peer has vanished without
    /// a word would otherwise be waited on until its keepalive fails.
    pub fn reset(&self, address: &str) {
        self.open.lock().remove(address);
    }
}
