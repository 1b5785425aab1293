//! The coordinator: it knows which objects exist and where their chunks are, and keeps them safe.
//!
//! Nodes store chunks and know nothing of objects, and clients send chunks straight to nodes. So
//! someone has to tell a writer where to write, tell a reader where to read, notice lost chunks,
//! and say what may be deleted. That is the coordinator. It carries no object bytes.
//!
//! A cluster has one coordinator or several. Each has a copy of the *catalog*, and Raft elects one
//! of them *leader*. Only the leader answers clients and nodes. It has two kinds of state:
//!
//! - The `catalog` is durable. It changes only by commands that have gone through the log (`raft`),
//!   and its rows and commands are the `records`.
//! - *Soft state* is what the leader hears: who is up (`roster`), what clients still use
//!   (`leases`), what time the nodes have (`clock`), and what is hot. It lives in `leader`, begins
//!   empty in each term, and is soon rebuilt.
//!
//! The planners in `plan` are pure functions of a snapshot of both. The gRPC services in `service`
//! and the background loops in `work` call them, and carry out what they decide:
//!
//! - **A put.** The client asks where to write, writes its chunks to those nodes, and commits. The
//!   leader checks that every stripe would survive further losses, and one command makes the object
//!   visible.
//! - **Repair.** When a node has been down for too long, each placement group that it was in gets a
//!   new layout. The leader has the new nodes rebuild the chunks from other nodes, and switches the
//!   placement group over once every stripe that can be moved has been.
//! - **Collection.** A deleted version is purged once no reader holds a lease on it. `orders` tells
//!   nodes where to look, and each asks the leader about the chunks that it finds there before it
//!   deletes any.
//! - **Packing.** Small objects are stored as copies at first. Later the leader has a node write many
//!   into one stripe, and repoints them in one command.
//! - **Recovery.** The leader keeps a `mirror` of the catalog on the nodes, from which a coordinator
//!   with an empty directory can rebuild it.
//!
//! The invariant is that the catalog counts on a chunk only after a node has synced it. A node
//! deletes a chunk only if the catalog can never need it again, or if another node is its holder
//! and has just verified its own copy. Losing the soft state, or having it wrong, may delay work or
//! refuse a request, and never loses data.
//!
//! [`run`] is the whole process. This crate is part of the `binom` binary and has no stable Rust
//! interface.

mod catalog;
mod clock;
mod failing;
mod gauges;
mod history;
mod ids;
mod leader;
mod leases;
mod maps;
mod mirror;
mod orders;
mod plan;
mod raft;
mod records;
mod roster;
mod service;
#[cfg(any(test, feature = "simulate"))]
#[doc(hidden)]
pub mod simulate;
mod sorting;
mod stalls;
mod task;
mod throttle;
mod work;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_platform::datadir::{DataDir, DirError};
use binom_platform::transport::{self, Credentials, ListenError, Port};
use binom_platform::world::blocking;
use binom_proto::level::Level;
use binom_proto::v1::Refusal;
use catalog::tables::NOTES;
use futures::future::BoxFuture;
use leader::Leader;
pub use mirror::NEWER_CATALOG;
use mirror::recovery::{self, Recovery};
pub use plan::placement::SLOTS_PER_NODE;
pub use plan::wording::needs;
pub use raft::files::{LEAST_CACHE_BYTES, restore};
use raft::rebuild::Rebuild;
pub use raft::rebuild::back_up_stopped;
use raft::{Replica, Term};
use service::Service;
use tokio_util::sync::CancellationToken;
pub use work::CHECKING_NODES;

/// How to run a coordinator.
#[derive(Clone, Debug)]
pub struct Config {
    /// The data directory.
    pub dir: PathBuf,
    /// Where to listen.
    pub listen: SocketAddr,
    /// The address that others should use, if it is not the one listened on.
    pub advertise: Option<String>,
    /// All the coordinators, this one included. Empty for one alone.
    pub peers: Vec<String>,
    /// The directory replaces a lost one, even if that looks as if it is only not mounted.
    pub replace: bool,
    /// The directory is empty, and the catalog is to be rebuilt from the nodes.
    pub recover: bool,
    /// With that, the node whose mirror to take in place of the newest.
    pub recover_from: Option<String>,
    /// The cluster token, and certificates.
    pub credentials: Credentials,
    /// Whose token the catalog's mirror is sealed under. Only a simulation gives other credentials.
    pub sealing: Credentials,
    /// The level of the cluster, if this coordinator founds it.
    pub founding_level: Level,
    /// The code of buckets that are made without one.
    pub code: &'static Code,
    /// How many node losses a write must survive to be acknowledged.
    pub min_tolerance: usize,
    /// How finely the nodes are divided among placement groups.
    pub slots_per_node: usize,
    /// How long a node that is down is waited for.
    pub repair_after: Duration,
    /// How often everything is scrubbed.
    pub scrub_every: Duration,
    /// How long a silent client keeps its unfinished puts, and the deleted versions that it reads.
    pub lease: Duration,
    /// How long a multipart upload may stay unfinished.
    pub upload_expiry: Duration,
    /// How long a day in a lifecycle rule lasts.
    pub lifecycle_day: Duration,
    /// How old a small object must be to be packed.
    pub pack_after: Duration,
    /// For how long after a backup the chunks that it names outlive packing.
    pub keep_for_backups: Duration,
    /// The memory for caching the catalog's file.
    pub cache_bytes: usize,
}

/// Why a coordinator stopped or could not start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error("{0} is missing or empty, and starting afresh would lose the catalog")]
    Missing(PathBuf),
    #[error("{0} holds a catalog already; restore into a new directory")]
    InUse(PathBuf),
    #[error("{0} holds no catalog; give a coordinator's directory")]
    NoCatalog(PathBuf),
    #[error("cannot recover the catalog, and nothing was changed: {0}")]
    Unrecovered(String),
    #[error("cannot open {file}: {cause}")]
    Open { file: PathBuf, cause: catalog::Fault },
    #[error("the catalog failed: {0}")]
    Raft(String),
    #[error("{dir}: {cause}")]
    Failed { dir: PathBuf, cause: String },
    #[error("{0}")]
    Misplaced(String),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Runs a coordinator until it fails or is told to stop. What it acknowledged is synced already,
/// so it may as well be killed. `listening` is told the address once calls are taken there.
pub async fn run(
    config: Config,
    stop: CancellationToken,
    listening: impl FnOnce(SocketAddr),
) -> Result<(), Error> {
    // Whatever this generic function holds is compiled again in the caller's crate, so it holds
    // only two boxed futures.
    let opened = open(&config).await?;
    listening(opened.port.bound);
    serve(opened, &config, &stop).await
}

/// A coordinator that has its port and its files, and answers no calls yet.
struct Opened {
    port: Port,
    /// Where the others reach it.
    address: String,
    dir: Arc<DataDir>,
    replica: Replica,
    /// Its catalog is still to be recovered from the nodes.
    recover: bool,
}

/// Why a coordinator opens its files anew.
enum Reopening {
    /// It must rejoin under a new identity, for this reason.
    Rejoin(&'static str),
    /// It has recovered a catalog with this head, or has left that to another coordinator.
    Recovered(Option<Box<records::Head>>),
}

#[inline(never)]
fn open(config: &Config) -> BoxFuture<'_, Result<Opened, Error>> {
    Box::pin(async move {
        let port = Port::take(config.listen).await?;
        let address = port.advertised(config.advertise.as_deref(), &config.credentials)?;
        for peer in &config.peers {
            transport::Channel::new(peer, &config.credentials)?;
        }
        let path = config.dir.clone();
        let dir = Arc::new(blocking(move || raft::files::lock(&path)).await?);
        let preparing = dir.clone();
        let recover = config.recover && blocking(move || recovery::prepare(&preparing)).await?;
        let replica = Replica::open(config, dir.clone(), &address).await?;
        tracing::info!(bound = %port.bound, "coordinator listening");
        Ok(Opened { port, address, dir, replica, recover })
    })
}

#[inline(never)]
fn serve<'a>(
    opened: Opened,
    config: &'a Config,
    stop: &'a CancellationToken,
) -> BoxFuture<'a, Result<(), Error>> {
    Box::pin(async move {
        // The directory comes first, so that it is dropped last and stays locked until the files
        // close.
        let Opened { dir, address, mut port, mut replica, recover } = opened;
        let (bound, mut recovery) = (port.bound, recover.then(|| Arc::new(Recovery::new(config))));
        loop {
            let service = Service::new(Arc::new(replica), recovery.take());
            let ended = take_part(&service, config, &dir, port, stop).await;
            service.replica.close().await;
            match ended? {
                None => return Ok(()),
                Some(Reopening::Rejoin(why)) => {
                    let kept_in = service.replica.retire().await?;
                    tracing::warn!(kept_in = %kept_in.display(), "{why}; it sets its files aside and rejoins as a newcomer");
                }
                Some(Reopening::Recovered(head)) => {
                    let dir = dir.clone();
                    let install = move || {
                        raft::files::remove_blank(&dir)?;
                        head.map_or(Ok(()), |head| Rebuild::install(&dir, &head))
                    };
                    blocking(install).await?;
                }
            }
            drop(service);
            port = Port::take(bound).await?;
            replica = Replica::open(config, dir.clone(), &address).await?;
            // It has just left a cluster or is to join one, so it must not found an empty one.
            replica.remember_predecessor();
        }
    })
}

/// Serves on the files as they are, until it is told to stop or must open them anew.
async fn take_part(
    service: &Service,
    config: &Config,
    dir: &Arc<DataDir>,
    port: Port,
    stop: &CancellationToken,
) -> Result<Option<Reopening>, Error> {
    let (replica, over) = (&service.replica, stop.child_token());
    let mut serving =
        Box::pin(port.serve(config.credentials.clone(), service.routes(), over.clone()));
    let find_place = async {
        Ok::<_, Error>(match &service.recovery {
            Some(recovery) => {
                Reopening::Recovered(recovery.run(config, replica, dir).await?.map(Box::new))
            }
            None => Reopening::Rejoin(replica.keep_place().await?),
        })
    };
    let why = tokio::select! {
        served = &mut serving => return Ok(served.map(|()| None)?),
        why = find_place => why?,
        error = replica.failed() => return Err(error),
        never = lead(service, config, &over) => match never {},
        never = replica.campaign() => match never {},
        never = replica.purge_log() => match never {},
    };
    service.leader.send_replace(None);
    over.cancel();
    serving.await?;
    Ok(Some(why))
}

/// Serves and works whenever this coordinator is the leader, with soft state that is new each time.
async fn lead(service: &Service, config: &Config, stop: &CancellationToken) -> Infallible {
    loop {
        gauges::leading(false);
        let term = Term::begin(&service.replica, config.founding_level).await;
        let Ok(notes) = term.read(|rows| NOTES.values(rows)).await else { continue };
        let leader = Arc::new(Leader::new(config.clone(), term, notes, stop));
        tracing::info!("leading");
        gauges::leading(true);
        service.leader.send_replace(Some(leader.clone()));
        tokio::select! {
            never = work::run(&leader) => match never {},
            () = leader.term.ended() => tracing::info!("no longer leading"),
        }
        service.leader.send_replace(None);
        leader.over.cancel();
    }
}
