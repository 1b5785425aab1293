//! Replication: keeping the catalog the same on every coordinator, with openraft.
//!
//! The catalog must outlive any one machine, and there must never be two coordinators that both act
//! on it. Raft gives both. The coordinators elect a leader, which appends commands to a log. An
//! entry is committed once a majority has synced it, and every coordinator applies the committed
//! entries in order to its own copy. A lone coordinator runs the same code, and is its own
//! majority.
//!
//! A [`Replica`] is this coordinator's copy, and lasts as long as its identity. A [`Term`] exists
//! only while it leads, and is how the rest of the crate changes and reads the catalog:
//!
//! - **A change** is proposed to [`term`], which puts all that are waiting into one entry so that
//!   they share a sync. [`log`] stores it and keeps it in its [`tail`], [`network`] sends it to the
//!   others' [`peer`], and [`machine`] applies it. Only then is it acknowledged.
//! - **A read** does not go through the log. It waits until a majority has said that nobody else
//!   was elected ([`confirm`]), and then looks at the local copy.
//!
//! The log and the catalog are two files ([`files`], [`disk`]), in formats of our own ([`wire`]).
//! The catalog's file is its own snapshot, and is sent to a newcomer as an [`archive`], which is
//! also the form of a backup. [`rebuild`] puts a catalog together where no Raft runs.
//!
//! The other modules add what openraft leaves out. [`election`] asks before it calls an election.
//! [`retention`] keeps the log for a slow follower. [`validate`] checks what peers send.
//! [`joining`] finds a coordinator its place in a cluster, and on the leader [`voters`] changes who
//! they are and [`monitor`] watches them.
//!
//! The invariant is that an acknowledged change is synced on a majority, and that every later read
//! sees it. A coordinator that has lost its files has lost its votes too, so it comes back under a
//! new id and never as the voter that it was.
//!
//! What a command means is left to `catalog`.

pub mod archive;
mod confirm;
pub mod disk;
mod election;
mod error;
pub mod files;
mod joining;
mod log;
mod machine;
mod monitor;
mod network;
mod peer;
mod question;
pub mod rebuild;
mod retention;
mod tail;
mod term;
#[cfg(test)]
mod tests;
mod validate;
mod voters;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use binom_platform::datadir::DataDir;
use binom_platform::transport::Channels;
use binom_platform::world::blocking;
use binom_proto::v1::{Build, Identity, Mounting, Reason, Refusal};
use openraft::{BasicNode, Raft, RaftMetrics, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;

use crate::catalog::Effect;
use crate::orders::Journal;
use crate::records::{Batch, Head};
use crate::{Config, Error};
use disk::Disk;
pub use error::ReplicaError;
use error::unavailable;
use network::Network;
pub use term::{Term, last_applied};

/// Entries between syncs of the catalog, and so the most that a restart replays.
pub const CHECKPOINT_ENTRIES: u64 = 500;

/// The most entries in one call to a follower.
const ENTRIES_PER_CALL: u64 = 32;

/// openraft also gives a follower just this long to answer.
const HEARTBEAT_MS: u64 = 150;

type ReplicaId = u64;
type LogId = openraft::LogId<ReplicaId>;
type Vote = openraft::Vote<ReplicaId>;
type Entry = openraft::Entry<Types>;
type Stored<T> = Result<T, openraft::StorageError<ReplicaId>>;

type Installing = tokio::sync::watch::Sender<Install>;

/// Set before a vote is stored, and so before anyone has been told of it.
type LatestVote = Arc<Mutex<Vote>>;

/// How the installation of a snapshot is going.
#[derive(Clone, Copy, Default, PartialEq)]
enum Install {
    #[default]
    Idle,
    /// With the last entry that the snapshot covers.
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
    log: log::Log,
    catalog: Disk,
    /// It started with a catalog. Without a log as well, that has come from a backup.
    restored: bool,
    /// It started with a catalog that was recovered from the nodes, and not yet released.
    recovered: bool,
    /// The mirror on the nodes needs the entries after this one, while this coordinator leads.
    pub mirrored_through: AtomicU64,
    /// A compaction is over, and the files have yet to give their free pages back.
    pub should_shrink: Arc<AtomicBool>,
    installing: Installing,
    vote: LatestVote,
    changing_voters: tokio::sync::Mutex<()>,
    dir: Arc<DataDir>,
    /// Where the others reach it.
    address: String,
    pub mounting: Option<Mounting>,
    /// The operator says that its directory replaces a lost one.
    replaces: bool,
    pub journal: Arc<Journal>,
    /// When it last heard from a leader, or else when it started.
    heard: Mutex<Instant>,
    /// When it may next apply what a leader has committed.
    applies_from: Mutex<Instant>,
    /// Some cluster expects another coordinator at its address, so it must not found one itself.
    had_predecessor: AtomicBool,
    /// The address of that cluster's leader, until this coordinator has asked to join it.
    summons: Mutex<Option<String>>,
    /// Why it must not go on in its directory.
    misplaced: SetOnce<Refusal>,
    /// When this process founded its cluster, if it did.
    founded_at: SetOnce<Instant>,
    observations: Mutex<monitor::Observations>,
}

impl Replica {
    pub async fn open(config: &Config, dir: Arc<DataDir>, address: &str) -> Result<Self, Error> {
        let failed = |error: &dyn std::fmt::Display| Error::Raft(error.to_string());
        let (opening, cache_bytes) = (dir.clone(), config.cache_bytes);
        let opened = blocking(move || {
            let files = files::open_with_cache(&opening, cache_bytes)?;
            let head = files.catalog.read(|view| machine::head(view));
            let head = head.map_err(|cause| Error::Open {
                file: opening.path().join(files::CATALOG_FILE),
                cause,
            })?;
            Ok::<_, Error>((files, head, binom_platform::mounts::locate(opening.path())))
        });
        let (files::Files { id, log, catalog }, head, mounting) = opened.await?;
        let journal = Arc::new(Journal::default());
        journal.restart(head.revision);
        let lease_ms = election::LEASE.as_millis() as u64;
        let tuning = openraft::Config {
            heartbeat_interval: HEARTBEAT_MS,
            // With its own elections off, these only give the lease and the deadline for a vote.
            enable_elect: false,
            election_timeout_min: lease_ms - 1,
            election_timeout_max: lease_ms,
            max_payload_entries: ENTRIES_PER_CALL,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(CHECKPOINT_ENTRIES),
            max_in_snapshot_log_to_keep: u64::MAX,
            ..openraft::Config::default()
        };
        let tuning = Arc::new(tuning.validate().map_err(|e| failed(&e))?);
        let (installing, vote) = (Installing::default(), LatestVote::default());
        let network = Network::new(Channels::new(config.credentials.clone()), &config.peers);
        let (latest_vote, tail) = (vote.clone(), Arc::default());
        let log = log::Log { disk: log, installing: installing.clone(), latest_vote, tail };
        let should_shrink = Arc::<AtomicBool>::default();
        let raft = Raft::new(
            id,
            tuning,
            network.clone(),
            log.clone(),
            machine::Machine {
                disk: catalog.clone(),
                installing: installing.clone(),
                journal: journal.clone(),
                dir: dir.clone(),
                should_shrink: should_shrink.clone(),
            },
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
            log,
            catalog,
            restored: head.epoch.is_some(),
            recovered: head.recovered_to_us != 0 && head.collection_paused,
            should_shrink,
            mirrored_through: AtomicU64::new(u64::MAX),
            installing,
            vote,
            changing_voters: Default::default(),
            dir,
            address: address.to_owned(),
            mounting,
            replaces: config.replace,
            journal,
            heard: Mutex::new(Instant::now()),
            applies_from: Mutex::new(Instant::now()),
            had_predecessor: AtomicBool::new(false),
            summons: Mutex::default(),
            misplaced: SetOnce::new(),
            founded_at: SetOnce::new(),
            observations: Mutex::default(),
        })
    }

    /// The head of its own copy, which may be behind the leader's.
    async fn head(&self) -> Result<Head, ReplicaError> {
        let catalog = self.catalog.clone();
        Ok(blocking(move || catalog.read(|view| machine::head(view))).await?)
    }

    /// Makes the next start set its files aside, and says where to.
    pub async fn retire(&self) -> Result<std::path::PathBuf, Error> {
        let (dir, id) = (self.dir.clone(), self.id);
        blocking(move || files::retire(&dir, id)).await?;
        Ok(files::aside(&self.dir, id))
    }

    fn metrics(&self) -> RaftMetrics<ReplicaId, BasicNode> {
        self.raft.metrics().borrow().clone()
    }

    pub fn identity(&self, leads: bool) -> Identity {
        let (build, mounting) = (Some(Build::own()), self.mounting.clone());
        Identity {
            id: self.id,
            founded: self.is_founded() || self.restored,
            leads,
            build,
            mounting,
            ..Identity::default()
        }
    }

    /// Whether it started with a recovered catalog, and that is still not released.
    pub async fn is_recovered(&self) -> bool {
        self.recovered && !self.head().await.is_ok_and(|head| !head.collection_paused)
    }

    /// Those of its peers that answer, itself included, in their order and with what they say.
    pub async fn ask_peers(&self) -> Vec<(&str, Identity)> {
        let peers = &self.network.peers;
        let answers = futures::future::join_all(peers.iter().map(|peer| self.identify(peer))).await;
        let answered = peers.iter().zip(answers).filter_map(|(at, who)| Some((&at[..], who.ok()?)));
        answered.collect()
    }

    /// Whether it knows of a leader other than itself.
    pub fn follows(&self) -> bool {
        self.raft.metrics().borrow().current_leader.is_some_and(|leader| leader != self.id)
    }

    /// The answer of a coordinator that cannot act as the leader.
    pub fn not_leader(&self) -> Refusal {
        let metrics = self.metrics();
        let leader = metrics.current_leader.filter(|&leader| leader != self.id && self.is_led());
        let leader = leader.and_then(|id| {
            Some(metrics.membership_config.membership().get_node(&id)?.addr.clone())
        });
        let message = "no coordinator leads; more than half of them must be up and in touch";
        Refusal { leader: leader.unwrap_or_default(), ..Refusal::new(Reason::NotLeader, message) }
    }

    /// Completes if the catalog's file fails, or if Raft stops, as it does when the log's fails, or
    /// if the directory turns out to be the wrong one.
    pub async fn failed(&self) -> Error {
        let stopped = async {
            let _ = self.raft.metrics().wait_for(|metrics| metrics.running_state.is_err()).await;
            self.metrics()
                .running_state
                .err()
                .map_or_else(|| "it stopped".to_owned(), |cause| cause.to_string())
        };
        // Raft would wrap a file's failure in the names of its types.
        let failed = |cause| Error::Failed { dir: self.dir.path().to_owned(), cause };
        tokio::select! {
            biased;
            cause = self.catalog.failed() => failed(cause),
            cause = self.log.disk.failed() => failed(cause),
            cause = stopped => Error::Raft(cause),
            refusal = self.misplaced.wait() => Error::Misplaced(refusal.message.clone()),
        }
    }

    /// Stops Raft and syncs the catalog, so that the next start has nothing to replay.
    pub async fn close(&self) {
        let _ = self.raft.shutdown().await;
        let catalog = self.catalog.clone();
        if let Err(fault) =
            blocking(move || catalog.write(disk::Durability::Checkpoint, |_| Ok(()))).await
        {
            tracing::warn!(%fault, "cannot sync the catalog; the log has it all");
        }
    }
}
