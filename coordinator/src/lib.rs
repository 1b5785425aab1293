//! The coordinator: the catalog, who is up, and the planners that place, repair and spread reads.
//! It carries no object bytes.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod catalog;
mod gauges;
mod leases;
mod orders;
mod plan;
mod raft;
mod records;
mod roster;
mod service;
#[doc(hidden)]
pub mod simulate;
mod state;
mod work;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_platform::datadir::DirError;
use binom_platform::transport::{self, Credentials, ListenError, Port};
use binom_platform::world::blocking;
use binom_proto::level::Level;
use binom_proto::v1::Refusal;
use tokio_util::sync::CancellationToken;

use catalog::tables::NOTES;
pub use plan::placement::{SLOTS_PER_NODE, needs};
pub use raft::files::restore;
use raft::{Replica, Term};
use service::Service;
use state::Coordinator;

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
    /// The cluster token, and certificates.
    pub credentials: Credentials,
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
    #[error("cannot open {file}: {cause}")]
    Open { file: PathBuf, cause: catalog::Fault },
    #[error("the catalog failed: {0}")]
    Raft(String),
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
    let mut port = Port::take(config.listen).await?;
    let (address, bound) =
        (port.advertised(config.advertise.as_deref(), &config.credentials)?, port.bound);
    for peer in &config.peers {
        transport::Channel::new(peer, &config.credentials)?;
    }
    let path = config.dir.clone();
    let dir = Arc::new(blocking(move || raft::files::lock(&path)).await?);
    let mut replica = Replica::open(&config, dir.clone(), &address).await?;
    tracing::info!(%bound, "coordinator listening");
    listening(bound);
    loop {
        let service = Service::new(Arc::new(replica));
        let ended = take_part(&service, &config, port, &stop).await;
        service.replica.close().await;
        let Some(why) = ended? else { return Ok(()) };
        let kept_in = service.replica.retire().await?;
        tracing::warn!(kept_in = %kept_in.display(), "{why}; it sets its files aside and rejoins as a newcomer");
        drop(service);
        port = Port::take(bound).await?;
        replica = Replica::open(&config, dir.clone(), &address).await?;
        // A coordinator that has just left one cluster must not found another.
        replica.remember_predecessor();
    }
}

/// Serves as one coordinator. Gives a reason, if it is to begin again as another.
async fn take_part(
    service: &Service,
    config: &Config,
    port: Port,
    stop: &CancellationToken,
) -> Result<Option<&'static str>, Error> {
    let (replica, over) = (&service.replica, stop.child_token());
    let mut serving =
        Box::pin(port.serve(config.credentials.clone(), service.routes(), over.clone()));
    let why = tokio::select! {
        served = &mut serving => return Ok(served.map(|()| None)?),
        why = replica.keep_place() => why?,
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
        let coordinator = Arc::new(Coordinator::new(config.clone(), term, notes, stop));
        tracing::info!("leading");
        gauges::leading(true);
        service.leader.send_replace(Some(coordinator.clone()));
        tokio::select! {
            never = work::run(&coordinator) => match never {},
            () = coordinator.term.ended() => tracing::info!("no longer leading"),
        }
        service.leader.send_replace(None);
        coordinator.over.cancel();
    }
}
