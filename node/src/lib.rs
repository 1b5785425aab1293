//! A storage node: it keeps chunks on one disk, serves them, and rebuilds them when told.
//!
//! A node is deliberately ignorant. It knows chunks by their ids, and nothing of objects, of
//! layouts, or of which chunks it ought to have. All that is in the coordinator's catalog. So a
//! node keeps no map that must agree with the catalog, and losing one costs only its chunks.
//!
//! It does six things at once:
//!
//! 1. **It serves clients** (`service`). A write is checked, handed to the [`store`], and answered
//!    once it is synced. A read (`reads`) waits its turn in the `read_scheduler`, where clients go
//!    before repair and scrub, and is verified against its checksums before it is sent.
//! 2. **It sends heartbeats** to the leader (`heartbeat`). They report its space, its load and its
//!    hottest chunks (`meter`, `heat`), and the chunks that it could not read.
//! 3. **It rebuilds chunks** for repair (`rebuild`). The coordinator names the sources. The node
//!    fetches and XORs them, or has them summed on the way to it (`chain`), and stores the result.
//! 4. **It collects garbage** (`sweep`). It lists its chunks, asks the leader which of them nobody
//!    needs, and deletes those. The `sweep_queue` says where it has yet to look.
//! 5. **It keeps a share of the catalog's mirror** (`mirror`): encrypted files that it cannot read,
//!    from which the catalog is recovered if every coordinator is lost.
//! 6. **It packs small objects** (`packs`) when the leader hands it a list of them, with the client
//!    library. With that it also reads packed objects for readers that know no packs.
//!
//! Three invariants hold whatever crashes:
//!
//! - A chunk that the node has acknowledged is synced to its disk.
//! - It sends no bytes that fail their checksums, except to a reader that says it has a better check.
//! - It deletes a chunk only when the leader of its own cluster says so. Its directory remembers
//!   the cluster, and how far the catalog had come (`identity`), so a coordinator with another or
//!   an older catalog can tell that it must not decide.
//!
//! Where chunks belong, when to repair them and what is garbage is left to the coordinator.
//! Encoding and decoding objects is left to the client.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod background;
mod chain;
mod clock;
mod heartbeat;
mod heat;
mod identity;
mod meter;
mod mirror;
mod packs;
mod read_scheduler;
mod reads;
mod rebuild;
mod service;
pub mod store;
mod sweep;
mod sweep_queue;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use binom_platform::datadir::DirError;
use binom_platform::failing::FailingWork;
use binom_platform::transport::{Channels, Coordinators, Credentials, ListenError, Port, uncopied};
use binom_platform::world::blocking;
use binom_proto::ids::NodeId;
use binom_proto::limits::{MAX_MESSAGE_BYTES, check_name};
use binom_proto::v1::mirror_server::MirrorServer;
use binom_proto::v1::{Build, ChunkId, Hello, Reason, Refusal};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use identity::Identity;
use read_scheduler::ReadScheduler;
use store::{Chunks, Store};
pub use store::{DEFAULT_INLINE_LIMIT, LEAST_CACHE_BYTES, StoreError};

const LAST_TASKS_END_WITHIN: Duration = Duration::from_secs(1);

/// How to run a node.
#[derive(Clone, Debug)]
pub struct Config {
    /// The data directory.
    pub dir: PathBuf,
    /// The name that people know the node by. By default the one that its directory remembers,
    /// or else the directory's own.
    pub name: Option<String>,
    /// This directory replaces a lost one of the same name, even if it looks as if the old disk is
    /// only not mounted.
    pub replace: bool,
    /// Its failure domain.
    pub zone: Option<String>,
    /// Where to listen.
    pub listen: SocketAddr,
    /// The address that others should use, if it is not the one listened on.
    pub advertise: Option<String>,
    /// The coordinators' addresses, with commas between them.
    pub coordinators: String,
    /// The cluster token, and certificates.
    pub credentials: Credentials,
    /// Chunks of up to this many bytes are kept in sled too.
    pub inline_limit: u64,
    /// The most disk space to use. By default, the file system's size.
    pub capacity: Option<u64>,
    /// The most chunk bytes to serve a second.
    pub read_limit: Option<u64>,
    /// What sled may cache of the index, by its own count.
    pub cache_bytes: u64,
}

/// Why a node stopped or could not start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{dir}: {cause}")]
    Failed { dir: PathBuf, cause: StoreError },
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// What a node's tasks share.
struct Node {
    identity: Identity,
    clock: clock::Clock,
    store: Box<dyn Chunks>,
    mirror: mirror::Mirror,
    packs: packs::Packs,
    scheduler: ReadScheduler,
    channels: Channels,
    /// Chunks that could not be served, for the next heartbeat.
    suspects: Mutex<BTreeSet<ChunkId>>,
    collecting: sweep::Collecting,
    failing: FailingWork,
    /// Whether its heartbeat call to the leader is open.
    joined: watch::Sender<bool>,
    sweep_queue: sweep_queue::SweepQueue,
    addends: chain::Addends,
    /// The memory that is left for rebuilds, in bytes.
    rebuild_room: Semaphore,
    rebuild_pacer: background::Pacer,
    /// The same for writes that wait for a sync.
    write_room: Arc<Semaphore>,
}

impl Node {
    /// Checks the number with which a request says whom it is meant for.
    fn check_addressee(&self, addressee: u64) -> Result<(), Refusal> {
        if NodeId::new(addressee) != Some(self.identity.id()) {
            return Err(Refusal::new(Reason::WrongNode, "another node now has this address"));
        }
        Ok(())
    }
}

/// Runs a node until it fails or is told to stop. What it acknowledged is synced already, so
/// killing it is safe too.
pub async fn run(config: Config, stop: CancellationToken) -> Result<(), Error> {
    run_on(config, stop, open_on_disk).await
}

fn open_on_disk(dir: &Path, options: store::Options) -> Result<Box<dyn Chunks>, StoreError> {
    Ok(Box::new(Store::open(dir, options)?))
}

/// [`run`] on another store than the one on disk.
pub async fn run_on(
    config: Config,
    stop: CancellationToken,
    open: impl FnOnce(&Path, store::Options) -> Result<Box<dyn Chunks>, StoreError> + Send + 'static,
) -> Result<(), Error> {
    run_boxed(config, stop, Box::new(open)).await
}

type OpenStore =
    Box<dyn FnOnce(&Path, store::Options) -> Result<Box<dyn Chunks>, StoreError> + Send>;

/// Boxed, so that the node is compiled here and not in the crate that runs it.
#[inline(never)]
fn run_boxed(
    config: Config,
    stop: CancellationToken,
    open: OpenStore,
) -> BoxFuture<'static, Result<(), Error>> {
    Box::pin(open_and_serve(config, stop, open))
}

async fn open_and_serve(
    config: Config,
    stop: CancellationToken,
    open: OpenStore,
) -> Result<(), Error> {
    config.zone.as_deref().map_or(Ok(()), |zone| check_name("zone", zone))?;
    let channels = Channels::new(config.credentials.clone());
    let coordinator = Coordinators::new(&config.coordinators, config.credentials.clone())?;
    let port = Port::take(config.listen).await?;
    let address = port.advertised(config.advertise.as_deref(), &config.credentials)?;

    let opening = config.clone();
    let (identity, store, mounting) = blocking(move || {
        let identity = Identity::open(&opening.dir, opening.name.as_deref())?;
        let options = store::Options {
            salt: identity.id().get(),
            inline_limit: opening.inline_limit,
            capacity: opening.capacity,
            cache_bytes: opening.cache_bytes,
        };
        Ok::<_, Error>((
            identity,
            open(&opening.dir, options)?,
            binom_platform::mounts::locate(&opening.dir),
        ))
    })
    .await?;
    let farewell = store.farewell().unwrap_or_default();
    let hello = Hello {
        resumes: farewell.boot,
        ordered_through: farewell.swept_through,
        node: identity.id().get(),
        name: identity.name().to_owned(),
        address,
        zone: config.zone.unwrap_or_default(),
        boot: rand::random(),
        build: Some(Build::own()),
        mounting,
        replace: config.replace,
        ..Hello::default()
    };
    let node = Arc::new(Node {
        clock: clock::Clock::start(identity.name()),
        identity,
        store,
        mirror: mirror::Mirror::new(&config.dir),
        packs: packs::Packs::new(&config.coordinators, &config.credentials)?,
        scheduler: ReadScheduler::new(config.read_limit),
        channels,
        suspects: Mutex::default(),
        collecting: sweep::Collecting::default(),
        failing: FailingWork::default(),
        joined: watch::Sender::new(false),
        sweep_queue: sweep_queue::SweepQueue::default(),
        addends: chain::Addends::default(),
        rebuild_room: Semaphore::new(rebuild::ROOM_BYTES),
        rebuild_pacer: background::Pacer::default(),
        write_room: Arc::new(Semaphore::new(service::WRITE_ROOM_BYTES)),
    });
    tracing::info!(name = hello.name, bound = %port.bound, "node listening");

    let mirror = MirrorServer::new(mirror::Service(node.clone()));
    let routes = Routes::new(uncopied::Server::new(service::Service(node.clone())))
        .add_service(mirror.max_decoding_message_size(MAX_MESSAGE_BYTES));

    let boot = hello.boot;
    tokio::select! {
        served = port.serve(config.credentials, routes, stop.clone()) => served?,
        // Heartbeats stop first, so that no new work is sent here while the last requests finish.
        Some(error) = stop.run_until_cancelled(heartbeat::run(&node, &coordinator, hello)) => return Err(error),
        never = sweep::run(&node, &coordinator) => match never {},
        cause = node.store.failed() => return Err(Error::Failed { dir: config.dir, cause }),
    }
    close(node, boot).await;
    Ok(())
}

/// Closes the store so that the next start need check nothing, if the last tasks end in time.
async fn close(node: Arc<Node>, boot: u64) {
    let deadline = Instant::now() + LAST_TASKS_END_WITHIN;
    while Arc::strong_count(&node) > 1 && Instant::now() < deadline {
        sleep(LAST_TASKS_END_WITHIN / 100).await;
    }
    let Some(node) = Arc::into_inner(node).filter(|node| node.suspects.lock().is_empty()) else {
        return;
    };
    let farewell = store::Farewell { boot, swept_through: node.sweep_queue.swept_through() };
    // The identity holds the directory's lock.
    let Node { store, identity: _locked, .. } = node;
    blocking(move || store.close(farewell)).await;
}
