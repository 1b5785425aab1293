//! The client library of binom: streaming puts and gets, listing, and administration.
//!
//! The coordinator only says where chunks are. Bytes go straight between this library and the
//! nodes, in parallel and a few stripes at a time, so memory does not grow with an object's size.
//! Every byte is verified. What cannot be fetched is rebuilt from other chunks, and a node that is
//! late is raced against one of the chunk's groups.
//!
//! ```no_run
//! use binom_client::Client;
//! use futures::TryStreamExt;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new("127.0.0.1:7400", &std::env::var("BINOM_TOKEN")?)?;
//! client.create_bucket("photos", None).await?;
//! client.put("photos", "cat.jpg", tokio::fs::File::open("cat.jpg").await?).await?;
//!
//! let object = client.open("photos", "cat.jpg").await?;
//! let mut body = object.read(..1024)?;
//! while let Some(bytes) = body.try_next().await? {
//!     println!("{} of {} bytes", bytes.len(), object.info().size);
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A [`Client`] is cheap to clone, and its clones share connections and what they have learnt about
//! the nodes. It must be made and used inside a Tokio runtime. Dropping a future or a stream
//! cancels its work; a put that is dropped before it commits leaves no object.
//!
//! # How it works
//!
//! A key's value is a *version*, whose bytes are cut into *stripes*. Each stripe is encoded into
//! *chunks*, data and parity, which lie on different nodes. Every chunk is also the XOR of each of
//! a few small *groups* of other chunks, so there are several ways to read it.
//!
//! - **A put** (`write`) asks the coordinator where to write, sends each stripe's chunks to their
//!   nodes, and then commits the key in one change to the catalog.
//! - **A get** (`read`) asks where the version's stripes are, and fetches the chunks that it needs,
//!   from their holders or through their groups.
//! - **Encryption** (`seal`) comes before the coding and after the decoding, where a bucket asks for
//!   it. It needs [`Client::set_master_keys`].
//! - **Leases** (`leases`) are renewed in the background. They keep the cluster from collecting the
//!   chunks of a put that has not committed yet, or of a deleted version that is still being read.
//! - **Calls** to the coordinator are repeated until the leader answers (`coordinator`). Small
//!   requests that are made together share a call (`batch`). From its calls to nodes, the client
//!   learns which of them are slow or silent (`peers`, `queue`).
//!
//! Two things always hold. A put that has returned is synced on enough nodes to survive the loss of
//! any one of them, or of as many as the cluster's `--min-tolerance` says. A get yields the bytes
//! of exactly one version, or an error.
//!
//! Choosing nodes, repair and collecting garbage are left to the coordinator. A client that dies
//! at any point leaves only garbage behind.

mod access;
mod admin;
mod batch;
mod buckets;
mod coordinator;
mod delete;
mod error;
mod leases;
mod list;
mod multipart;
mod objects;
mod pack;
mod peers;
mod queue;
mod read;
mod recode;
mod rules;
mod seal;
mod task;
mod transfer;
mod usage;
mod write;

use std::sync::Arc;

pub use binom_code::Spec;
use binom_platform::transport::{Coordinators, Credentials, trace};
pub use binom_proto::v1::{
    ClusterStatus, CodeChange, Compaction, CoordinatorStatus, Event, History, Maintenance,
    MirrorStatus, NodeStatus, ObjectName, PublicBucket, Recoding, RepairStatus, Sample,
    ScrubStatus, Tolerance,
};
use tracing::Instrument;

pub use access::{AccessKey, KeyOptions};
pub use buckets::{Bucket, BucketSettings, Versioning};
pub use delete::{Deletion, Target};
pub use error::{Error, ErrorKind, Result};
pub use list::{Entry, ListOptions, Page};
pub use multipart::{Multipart, Part, Parts};
pub use objects::{Checksum, Metadata, ObjectInfo, Precondition, PutOptions, VersionId};
pub use read::{
    Body, ByteRange, Cause, ChunkInfo, Fetched, Object, OpenOptions, ReadReport, Rebuilt,
    StripeInfo,
};
#[doc(hidden)]
pub use rules::BucketRules;
#[doc(hidden)]
pub use seal::{CustomerKey, Sealing};
pub use usage::BucketUsage;
pub use write::Upload;

/// A handle on one cluster.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

/// What the clones of a client share.
struct Shared {
    coordinator: coordinator::Coordinator,
    lookups: Arc<read::Lookups>,
    leases: leases::Leases,
    keys: seal::Keys,
    peers: Arc<peers::Peers>,
    placer: write::Placer,
    hashers: Arc<write::Hashers>,
    hedging: read::Hedging,
    trial: parking_lot::Mutex<read::Trial>,
}

impl Client {
    /// Takes the coordinators' addresses, as `HOST:PORT` with commas between, and the cluster token
    /// or the text of a token file. It connects when first used, and finds the leader by itself.
    pub fn new(endpoint: &str, token: &str) -> Result<Self> {
        Self::with(endpoint, token.parse()?)
    }

    /// The same for a cluster that uses TLS, given its CA's certificate in PEM.
    pub fn with_tls(endpoint: &str, token: &str, ca_pem: &[u8]) -> Result<Self> {
        Self::with(endpoint, token.parse::<Credentials>()?.trusting(ca_pem)?)
    }

    /// The same with credentials that may be replaced later. It is no stable interface.
    #[doc(hidden)]
    pub fn with(endpoint: &str, credentials: Credentials) -> Result<Self> {
        let coordinators = Coordinators::new(endpoint, credentials.clone())?;
        let coordinator = coordinator::Coordinator::new(endpoint, coordinators);
        let peers = Arc::new(peers::Peers::new(credentials.clone()));
        Ok(Self(Arc::new(Shared {
            lookups: read::lookups(coordinator.clone(), peers.clone()),
            leases: leases::Leases::new(coordinator.clone()),
            coordinator,
            keys: seal::Keys::new(credentials),
            peers,
            hashers: Arc::default(),
            placer: write::Placer::default(),
            hedging: read::Hedging::default(),
            trial: Default::default(),
        })))
    }

    /// Says which zone this client and its clones are in, so that they prefer routes within it.
    /// Without this, a client on a node's host takes that node's zone once it has called it.
    pub fn set_zone(&self, zone: &str) -> Result<()> {
        binom_proto::limits::check_name("zone", zone)?;
        self.0.peers.set_zone(zone);
        Ok(())
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Client").field(&self.0.coordinator.address()).finish()
    }
}

/// Runs work under a request id, which the cluster's logs then show beside its calls. Small requests
/// that are made at once share a call, and it has the id of the first.
pub fn with_request_id<F: Future>(id: u64, work: F) -> impl Future<Output = F::Output> {
    let span = tracing::info_span!(parent: None, "request", id = format_args!("{id:016x}"));
    trace::scope(Some(id), Box::pin(work)).instrument(span)
}
