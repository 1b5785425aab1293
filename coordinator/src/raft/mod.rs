//! The catalog under openraft: commands go through the log, and reads are linearizable.

mod alone;
mod disk;
mod log;
mod machine;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use binom_proto::datadir::{DataDir, blocking};
use binom_proto::v1::{Reason, Refusal};
use openraft::{BasicNode, Raft, SnapshotPolicy};
use prost::Message;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use crate::Error;
use crate::catalog::rows::Rows;
use crate::catalog::{self, Effect};
use crate::records::command::Action;
use crate::records::{Batch, BeginEra, Command};
use disk::Disk;

const FORMAT: u32 = 1;
const IDENTITY_FILE: &str = "coordinator.json";
const LOG_FILE: &str = "log.redb";
const CATALOG_FILE: &str = "catalog.redb";

/// Pages beyond these come from the operating system's cache, which is nearly as quick.
const CATALOG_CACHE_BYTES: usize = 32 << 20;
const LOG_CACHE_BYTES: usize = 4 << 20;

/// Entries between syncs of the catalog, and so the most that a restart replays.
const CHECKPOINT_ENTRIES: u64 = 500;

/// Commands that may wait for the log. Further ones are told to try again.
const MAX_WAITING: usize = 4096;

/// An entry stops growing here.
const BATCH_COMMANDS: usize = 256;
const BATCH_BYTES: usize = 1 << 20;

/// Long enough to replay the log of a busy cluster on a slow disk.
const START_DEADLINE: Duration = Duration::from_secs(600);

type ReplicaId = u64;
type LogId = openraft::LogId<ReplicaId>;
type Vote = openraft::Vote<ReplicaId>;
type Entry = openraft::Entry<Types>;
type Stored<T> = Result<T, openraft::StorageError<ReplicaId>>;

openraft::declare_raft_types!(
    pub Types: D = Batch, R = Vec<Effect>, SnapshotData = machine::SnapshotRows
);

#[derive(Serialize, Deserialize)]
struct Identity {
    id: ReplicaId,
}

type Proposal = (Command, oneshot::Sender<Result<Effect, Status>>);

/// This coordinator's copy of the catalog.
pub struct Replica {
    raft: Raft<Types>,
    catalog: Disk,
    proposals: mpsc::Sender<Proposal>,
    _dir: DataDir,
}

/// Microseconds since 1970.
pub fn now_us() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}

fn unavailable(error: impl std::fmt::Display) -> Status {
    Status::unavailable(format!("the catalog is not available: {error}"))
}

fn open_files(path: &Path) -> Result<(DataDir, ReplicaId, Disk, Disk), Error> {
    let dir = DataDir::open(path, "coordinator", FORMAT)?;
    let identity = dir.read::<Identity>(IDENTITY_FILE)?;
    let open = |name, cache_bytes| {
        let file = path.join(name);
        if identity.is_some() && !file.metadata().is_ok_and(|metadata| metadata.len() > 0) {
            return Err(Error::Missing(file));
        }
        Disk::open(&file, cache_bytes).map_err(|cause| Error::Open { file, cause })
    };
    let (log, catalog) =
        (open(LOG_FILE, LOG_CACHE_BYTES)?, open(CATALOG_FILE, CATALOG_CACHE_BYTES)?);
    let id = identity.as_ref().map_or_else(rand::random, |identity| identity.id);
    if identity.is_none() {
        dir.write(IDENTITY_FILE, &Identity { id })?;
    }
    Ok((dir, id, log, catalog))
}

impl Replica {
    /// Opens or founds a catalog, and returns once it leads and has applied its whole log.
    pub async fn open(path: &Path, address: String) -> Result<Self, Error> {
        let failed = |error: &dyn std::fmt::Display| Error::Raft(error.to_string());
        let path = path.to_owned();
        let (dir, id, log, catalog) = blocking(move || open_files(&path)).await?;
        let config = openraft::Config {
            snapshot_policy: SnapshotPolicy::LogsSinceLast(CHECKPOINT_ENTRIES),
            max_in_snapshot_log_to_keep: CHECKPOINT_ENTRIES,
            ..openraft::Config::default()
        };
        let config = Arc::new(config.validate().map_err(|e| failed(&e))?);
        let machine = machine::Machine(catalog.clone());
        let raft = Raft::new(id, config, alone::Alone, log::Log(log), machine);
        let raft = raft.await.map_err(|e| failed(&e))?;
        let voters = BTreeMap::from([(id, BasicNode::new(address))]);
        if !raft.is_initialized().await.map_err(|e| failed(&e))? {
            raft.initialize(voters).await.map_err(|e| failed(&e))?;
        }
        let leading = raft.wait(Some(START_DEADLINE));
        leading.current_leader(id, "starting").await.map_err(|e| failed(&e))?;

        let (proposals, queue) = mpsc::channel(MAX_WAITING);
        tokio::spawn(append_in_batches(raft.clone(), queue));
        let replica = Self { raft, catalog, proposals, _dir: dir };
        // The catalog may have fallen back to its last sync. It has caught up once this is applied.
        let era = Action::BeginEra(BeginEra { nonce: rand::random() });
        replica.propose(era).await.map_err(|status| failed(&status.message()))?;
        Ok(replica)
    }

    /// Returns once the command is synced and applied. A refusal is an error.
    pub async fn propose(&self, action: Action) -> Result<Effect, Status> {
        let (done, answer) = oneshot::channel();
        let command = Command { time_us: now_us(), action: Some(action) };
        let busy = |_| Refusal::new(Reason::Busy, "the coordinator is too busy");
        self.proposals.try_send((command, done)).map_err(busy)?;
        let mut effect = answer.await.map_err(unavailable)??;
        effect.outcome.refusal.take().map_or(Ok(effect), |refusal| Err(refusal.into()))
    }

    /// Answers a question from a state that holds every command acknowledged so far.
    pub async fn read<T: Send + 'static>(
        &self,
        question: impl FnOnce(&dyn Rows) -> catalog::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        self.raft.ensure_linearizable().await.map_err(unavailable)?;
        let catalog = self.catalog.clone();
        Ok(blocking(move || question(&catalog.view()?)).await?)
    }

    /// Completes if Raft stops, which it does when its storage fails.
    pub async fn failed(&self) -> Error {
        let mut metrics = self.raft.metrics();
        let _ = metrics.wait_for(|metrics| metrics.running_state.is_err()).await;
        let cause = metrics.borrow().running_state.clone().err();
        Error::Raft(cause.map_or_else(|| "it stopped".to_owned(), |cause| cause.to_string()))
    }
}

/// openraft syncs each entry by itself, so commands share a sync by sharing an entry.
async fn append_in_batches(raft: Raft<Types>, mut queue: mpsc::Receiver<Proposal>) {
    while let Some(first) = queue.recv().await {
        let (mut commands, mut waiters, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (command, done) in
            [first].into_iter().chain(std::iter::from_fn(|| queue.try_recv().ok()))
        {
            bytes += command.encoded_len();
            commands.push(command);
            waiters.push(done);
            if commands.len() >= BATCH_COMMANDS || bytes >= BATCH_BYTES {
                break;
            }
        }
        match raft.client_write(Batch { commands }).await {
            Ok(written) => {
                for (done, effect) in waiters.into_iter().zip(written.data) {
                    let _ = done.send(Ok(effect));
                }
            }
            Err(error) => {
                for done in waiters {
                    let _ = done.send(Err(unavailable(&error)));
                }
            }
        }
    }
    let _ = raft.shutdown().await;
}
