//! The catalog under openraft. One voter and three run the same code.

pub mod archive;
mod confirm;
mod disk;
pub mod files;
mod log;
mod machine;
mod network;
pub mod peer;
mod term;
#[cfg(test)]
mod tests;
mod vet;
mod voters;
mod wire;

use std::ops::Range;
use std::sync::Arc;

use binom_proto::datadir::DataDir;
use binom_proto::transport::Channels;
use binom_proto::v1::{Identity, Reason, Refusal};
use binom_proto::world::blocking;
use openraft::{BasicNode, Raft, RaftMetrics, SnapshotPolicy};
use tonic::Status;

use crate::catalog::Effect;
use crate::catalog::tables::HEAD;
use crate::records::Batch;
use crate::{Config, Error};
use disk::Disk;
use network::Network;
pub use term::Term;

/// Entries between syncs of the catalog, and so the most that a restart replays.
const CHECKPOINT_ENTRIES: u64 = 500;

/// Entries that are kept after a checkpoint, so that a follower that was away for a restart can do
/// without a snapshot.
const ENTRIES_KEPT: u64 = 5000;

/// The most entries in one call to a follower.
const ENTRIES_PER_CALL: u64 = 32;

// openraft also gives a follower just one heartbeat's time to answer, and waits one
// election timeout before it begins to count another. So a leader is replaced in about 1.5 s.
const HEARTBEAT_MS: u64 = 150;
const ELECTION_MS: Range<u64> = 550..700;

type ReplicaId = u64;
type LogId = openraft::LogId<ReplicaId>;
type Vote = openraft::Vote<ReplicaId>;
type Entry = openraft::Entry<Types>;
type Stored<T> = Result<T, openraft::StorageError<ReplicaId>>;

type Installing = tokio::sync::watch::Sender<Install>;

/// Set before a vote is stored, and so before anyone has been told of it.
type LatestVote = Arc<parking_lot::Mutex<Vote>>;

/// How the installation of a snapshot is going.
#[derive(Clone, Copy, Default, PartialEq)]
enum Install {
    #[default]
    Idle,
    /// With the snapshot's end.
    Running(Option<LogId>),
    Failed,
}

openraft::declare_raft_types!(
    pub Types: D = Batch, R = Vec<Effect>, SnapshotData = machine::SnapshotRows
);

/// This coordinator's copy of the catalog.
pub struct Replica {
    id: ReplicaId,
    raft: Raft<Types>,
    network: Network,
    catalog: Disk,
    /// It started with a catalog. Without a log as well, that has come from a backup.
    restored: bool,
    installing: Installing,
    vote: LatestVote,
    changing_voters: tokio::sync::Mutex<()>,
    dir: DataDir,
}

fn unavailable(error: impl std::fmt::Display) -> Status {
    Status::unavailable(format!("the catalog is not available: {error}"))
}

impl Replica {
    pub async fn open(config: &Config) -> Result<Self, Error> {
        let failed = |error: &dyn std::fmt::Display| Error::Raft(error.to_string());
        let path = config.dir.clone();
        let files::Files { dir, id, log, catalog } = blocking(move || files::open(&path)).await?;
        let reading = catalog.clone();
        let restored = blocking(move || reading.read(|view| HEAD.has_any(view, &())))
            .await
            .map_err(|e| failed(&e))?;
        // openraft draws its timeout once too, but from a source that a simulation cannot seed.
        let election_ms = rand::random_range(ELECTION_MS);
        let tuning = openraft::Config {
            heartbeat_interval: HEARTBEAT_MS,
            election_timeout_min: election_ms,
            election_timeout_max: election_ms + 1,
            max_payload_entries: ENTRIES_PER_CALL,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(CHECKPOINT_ENTRIES),
            max_in_snapshot_log_to_keep: ENTRIES_KEPT,
            ..openraft::Config::default()
        };
        let tuning = Arc::new(tuning.validate().map_err(|e| failed(&e))?);
        let (installing, vote) = (Installing::default(), LatestVote::default());
        let network = Network::new(Channels::new(config.credentials.clone()), &config.peers);
        let raft = Raft::new(
            id,
            tuning,
            network.clone(),
            log::Log(log, installing.clone(), vote.clone()),
            machine::Machine(catalog.clone(), installing.clone()),
        );
        let raft = raft.await.map_err(|e| failed(&e))?;
        // Until Raft has published its state, a founded coordinator would say that it is blank.
        if raft.is_initialized().await.map_err(|e| failed(&e))? {
            let _ = raft
                .metrics()
                .wait_for(|metrics| {
                    metrics.vote != Vote::default() || metrics.last_log_index.is_some()
                })
                .await;
        }
        Ok(Self {
            id,
            raft,
            network,
            catalog,
            restored,
            installing,
            vote,
            changing_voters: Default::default(),
            dir,
        })
    }

    fn metrics(&self) -> RaftMetrics<ReplicaId, BasicNode> {
        self.raft.metrics().borrow().clone()
    }

    pub fn identity(&self, leads: bool) -> Identity {
        Identity { id: self.id, founded: self.is_founded() || self.restored, leads }
    }

    /// Whether it knows of a leader other than itself.
    pub fn follows(&self) -> bool {
        self.raft.metrics().borrow().current_leader.is_some_and(|leader| leader != self.id)
    }

    /// The answer of a coordinator that cannot act as the leader.
    pub fn not_leader(&self) -> Status {
        let metrics = self.metrics();
        let leader = metrics.current_leader.filter(|&leader| leader != self.id);
        let leader = leader.and_then(|id| {
            Some(metrics.membership_config.membership().get_node(&id)?.addr.clone())
        });
        let message = "no coordinator leads; more than half of them must be up and in touch";
        Refusal { leader: leader.unwrap_or_default(), ..Refusal::new(Reason::NotLeader, message) }
            .into()
    }

    /// Completes if the catalog's file fails, or if Raft stops, as it does when the log's fails.
    pub async fn failed(&self) -> Error {
        let stopped = async {
            let _ = self.raft.metrics().wait_for(|metrics| metrics.running_state.is_err()).await;
            self.metrics()
                .running_state
                .err()
                .map_or_else(|| "it stopped".to_owned(), |cause| cause.to_string())
        };
        Error::Raft(tokio::select! {
            biased;
            cause = self.catalog.failed() => cause,
            cause = stopped => cause,
        })
    }

    /// Stops Raft and syncs the catalog, so that the next start has nothing to replay.
    pub async fn close(&self) {
        let _ = self.raft.shutdown().await;
        let catalog = self.catalog.clone();
        if let Err(fault) =
            blocking(move || catalog.write(disk::Sync::Checkpoint, |_| Ok(()))).await
        {
            tracing::warn!(%fault, "cannot sync the catalog; the log has it all");
        }
    }
}
