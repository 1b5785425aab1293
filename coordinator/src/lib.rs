//! The coordinator: the catalog, who is up, and the planners that place, repair and spread reads.
//! It carries no object bytes.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod catalog;
mod gauges;
mod leases;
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
use binom_proto::datadir::DirError;
use binom_proto::transport::{self, Credentials, ListenError, Port};
use binom_proto::v1::Refusal;
use tokio_util::sync::CancellationToken;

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
    /// The cluster token, and certificates.
    pub credentials: Credentials,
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
    let port = Port::take(config.listen).await?;
    let (address, bound) =
        (port.advertised(config.advertise.as_deref(), &config.credentials)?, port.bound);
    for peer in &config.peers {
        transport::Channel::new(peer, &config.credentials)?;
    }
    let service = Service::new(Arc::new(Replica::open(&config).await?));
    tracing::info!(%bound, "coordinator listening");
    listening(bound);
    let take_part = async {
        let enlisted = service.replica.enlist(&address);
        let leading = async { Ok::<_, Error>(lead(&service, &config, &stop).await) };
        tokio::try_join!(enlisted, leading).map(drop)
    };
    let result = tokio::select! {
        served = port.serve( config.credentials.clone(), service.routes(), stop.clone()) => Ok(served?),
        result = take_part => result,
        error = service.replica.failed() => Err(error),
    };
    service.replica.close().await;
    result
}

/// Serves and works whenever this coordinator is the leader, with soft state that is new each time.
async fn lead(service: &Service, config: &Config, stop: &CancellationToken) -> Infallible {
    loop {
        gauges::leading(false);
        let coordinator =
            Arc::new(Coordinator::new(config.clone(), Term::begin(&service.replica).await, stop));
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
