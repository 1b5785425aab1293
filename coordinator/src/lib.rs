//! The coordinator: the catalog, who is up, and the planners that place, repair and spread reads.
//! It carries no object bytes.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod catalog;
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

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_proto::datadir::DirError;
use binom_proto::transport::{self, ListenError, Token};

pub use plan::placement::needs;
use raft::Replica;
use state::Coordinator;

/// How to run a coordinator.
#[derive(Clone, Debug)]
pub struct Config {
    /// The data directory.
    pub dir: PathBuf,
    /// Where to listen.
    pub listen: SocketAddr,
    /// The cluster token.
    pub token: Token,
    /// The code of buckets that are made without one.
    pub code: &'static Code,
    /// How many node losses a write must survive to be acknowledged.
    pub min_tolerance: usize,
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
    #[error("cannot open {file}: {cause}")]
    Open { file: PathBuf, cause: catalog::Fault },
    #[error("the catalog failed: {0}")]
    Raft(String),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("the server stopped")]
    Serve(#[from] tonic::transport::Error),
}

/// Runs a coordinator until it fails or the future is dropped. What it acknowledged is synced
/// already. `listening` is told the address once calls are taken there.
pub async fn run(config: Config, listening: impl FnOnce(SocketAddr)) -> Result<(), Error> {
    let (listener, bound) = transport::listen(config.listen).await?;
    let replica = Replica::open(&config.dir, bound.to_string()).await?;
    let token = config.token.clone();
    let coordinator = Arc::new(Coordinator::new(config, replica));
    tracing::info!(%bound, "coordinator listening");
    listening(bound);
    tokio::select! {
        served = transport::serve(listener, token, service::routes(&coordinator)) => Ok(served?),
        never = work::run(&coordinator) => match never {},
        error = coordinator.replica.failed() => Err(error),
    }
}
