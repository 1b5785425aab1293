//! A storage node: it keeps chunks, serves them, and rebuilds them when told. It knows no objects.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod agenda;
mod attend;
mod background;
mod chain;
mod gate;
mod heat;
mod identity;
mod meter;
mod rebuild;
mod service;
pub mod store;
mod sweep;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use binom_platform::datadir::DirError;
use binom_platform::transport::{Channels, Coordinators, Credentials, ListenError, Port, uncopied};
use binom_platform::world::blocking;
use binom_proto::limits::check_name;

use binom_platform::failing::FailingWork;
use binom_proto::v1::{Build, ChunkId, Hello, Refusal};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use gate::Gate;
use identity::Identity;
use store::{Chunks, Store};
pub use store::{DEFAULT_INLINE_LIMIT, StoreError};

/// How to run a node.
#[derive(Clone, Debug)]
pub struct Config {
    /// The data directory.
    pub dir: PathBuf,
    /// The name that people know the node by. By default the one that its directory remembers,
    /// or else the directory's own.
    pub name: Option<String>,
    /// The directory replaces a lost one of that name, even if that looks as if it is only not mounted.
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
}

/// Why a node stopped or could not start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// What a node's tasks share.
struct Node {
    identity: Identity,
    store: Box<dyn Chunks>,
    gate: Gate,
    channels: Channels,
    /// Chunks that could not be served, for the next heartbeat.
    suspects: Mutex<BTreeSet<ChunkId>>,
    collecting: sweep::Collecting,
    failing: FailingWork,
    /// Its call to the leader is open.
    attending: watch::Sender<bool>,
    agenda: agenda::Agenda,
    addends: chain::Addends,
    rebuild_room: Semaphore,
    write_room: Arc<Semaphore>,
}

/// Runs a node until it fails or is told to stop. What it acknowledged is synced already, so it may
/// as well be killed.
pub async fn run(config: Config, stop: CancellationToken) -> Result<(), Error> {
    run_on(config, stop, |dir, options| Ok(Box::new(Store::open(dir, options)?))).await
}

/// [`run`] on another store than the one on disk.
pub async fn run_on(
    config: Config,
    stop: CancellationToken,
    open: impl FnOnce(&Path, store::Options) -> Result<Box<dyn Chunks>, StoreError> + Send + 'static,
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
            salt: identity.id(),
            inline_limit: opening.inline_limit,
            capacity: opening.capacity,
        };
        Ok::<_, Error>((
            identity,
            open(&opening.dir, options)?,
            binom_platform::mounts::locate(&opening.dir),
        ))
    })
    .await?;
    let hello = Hello {
        node: identity.id(),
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
        identity,
        store,
        gate: Gate::new(config.read_limit),
        channels,
        suspects: Mutex::default(),
        collecting: sweep::Collecting::default(),
        failing: FailingWork::default(),
        attending: watch::Sender::new(false),
        agenda: agenda::Agenda::default(),
        addends: chain::Addends::default(),
        rebuild_room: Semaphore::new(rebuild::ROOM_BYTES),
        write_room: Arc::new(Semaphore::new(service::WRITE_ROOM_BYTES)),
    });
    tracing::info!(name = hello.name, bound = %port.bound, "node listening");

    let service = uncopied::Server::new(service::Service(node.clone()));

    tokio::select! {
        served = port.serve( config.credentials, Routes::new(service), stop.clone()) => Ok(served?),
        // The call ends first, so that no more is sent here while the last requests finish.
        Some(error) = stop.run_until_cancelled(attend::run(&node, &coordinator, hello)) => Err(error),
        never = sweep::run(&node, &coordinator) => match never {},
        cause = node.store.failed() => Err(cause.into()),
    }
}
