//! The catalog as Raft's state machine.
//!
//! Entries are applied without a sync, since the log has them. The catalog on disk is its own
//! snapshot: building one only syncs it, and sending one reads its rows as they are asked for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use binom_platform::datadir::DataDir;
use binom_platform::world::blocking;
use binom_proto::level::{self, Level};
use openraft::storage::RaftStateMachine;
use openraft::{
    BasicNode, EntryPayload, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageIOError,
    StoredMembership,
};
use tokio::time::Instant;

use super::disk::{Disk, Durability, Writable};
use super::{Entry, Install, Installing, LogId, ReplicaId, Stored, Types};
use crate::catalog::buffered::Buffered;
use crate::catalog::rows::{Row, Rows, RowsMut, Undoable};
use crate::catalog::tables::{APPLIED, HEAD};
use crate::catalog::{self, Effect, Result};
use crate::orders::Journal;
use crate::records::Head;

/// All the rows of a catalog, in order.
pub struct SnapshotRows {
    pub rows: Box<dyn Iterator<Item = Result<Row>> + Send>,
    /// The format to send them in.
    pub level: Level,
}

impl SnapshotRows {
    /// Rows that are only to be installed.
    pub fn received(rows: impl Iterator<Item = Result<Row>> + Send + 'static) -> Self {
        Self { rows: Box::new(rows), level: level::NEWEST }
    }
}

#[derive(Clone)]
pub struct Machine {
    pub disk: Disk,
    pub installing: Installing,
    pub journal: Arc<Journal>,
    pub dir: Arc<DataDir>,
    pub should_shrink: Arc<AtomicBool>,
}

pub fn head(rows: &dyn Rows) -> Result<Head> {
    Ok(HEAD.get(rows, &())?.unwrap_or_default())
}

impl Machine {
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T> + Send + 'static,
    ) -> Stored<T> {
        let disk = self.disk.clone();
        let done = blocking(move || work(&disk)).await;
        done.map_err(|fault| StorageIOError::write_state_machine(&fault).into())
    }
}

fn snapshot(disk: &Disk) -> Result<Snapshot<Types>> {
    disk.read(|view| {
        let meta = APPLIED.get(view, &())?.unwrap_or_default().meta();
        let rows = SnapshotRows { rows: Box::new(disk.all(view)?), level: head(view)?.level() };
        Ok(Snapshot { meta, snapshot: Box::new(rows) })
    })
}

pub(super) fn apply(rows: &mut dyn RowsMut, entries: Vec<Entry>) -> Result<Vec<Vec<Effect>>> {
    let mut applied = APPLIED.get(rows, &())?.unwrap_or_default();
    let mut effects = Vec::new();
    for entry in entries {
        applied.last = Some(entry.log_id.into());
        effects.push(match &entry.payload {
            EntryPayload::Blank => Vec::new(),
            EntryPayload::Normal(batch) => batch
                .commands
                .iter()
                .map(|command| catalog::apply(rows, command))
                .collect::<Result<_>>()?,
            EntryPayload::Membership(membership) => {
                (applied.peers_since, applied.peers) = (applied.last, Some(membership.into()));
                Vec::new()
            }
        });
    }
    APPLIED.put(&mut Undoable::new(rows), &(), &applied)?;
    Ok(effects)
}

impl RaftSnapshotBuilder<Types> for Machine {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        // The view comes first, so the sync covers all that the snapshot claims.
        self.run(|disk| {
            let snapshot = snapshot(disk)?;
            disk.write(Durability::Checkpoint, |_| Ok(()))?;
            Ok(snapshot)
        })
        .await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Stored<(Option<LogId>, StoredMembership<ReplicaId, BasicNode>)> {
        let applied =
            self.run(|disk| disk.read(|view| APPLIED.get(view, &()))).await?.unwrap_or_default();
        Ok((applied.last.map(Into::into), applied.membership()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Vec<Effect>>>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries = entries.into_iter().collect();
        let (journal, dir) = (self.journal.clone(), self.dir.clone());
        let should_shrink = self.should_shrink.clone();
        let work = move |rows: &mut Writable| {
            let (before, mut buffered) = (head(rows)?, Buffered::new(rows));
            let mut effects = apply(&mut buffered, entries)?;
            buffered.flush()?;
            let (after, now) = (head(rows)?, Instant::now());
            if after.level() != before.level() {
                dir.set_format(after.level())?;
            }
            should_shrink.fetch_or(after.compacted != before.compacted, Relaxed);
            for effect in effects.iter_mut().flatten() {
                journal.record(effect.revision, std::mem::take(&mut effect.hints), now);
            }
            Ok(effects)
        };
        self.run(|disk| disk.write(Durability::Later, work)).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<SnapshotRows>> {
        Ok(Box::new(SnapshotRows::received(std::iter::empty())))
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<ReplicaId, BasicNode>,
        snapshot: Box<SnapshotRows>,
    ) -> Stored<()> {
        let (journal, dir) = (self.journal.clone(), self.dir.clone());
        let installed = self
            .run(move |disk| {
                disk.write(Durability::Checkpoint, |rows| {
                    rows.clear(&[], &[u8::MAX])?;
                    for row in snapshot.rows {
                        let (key, value) = row?;
                        rows.replace(&key, Some(&value))?;
                    }
                    let head = head(rows)?;
                    journal.restart(head.revision);
                    Ok(dir.set_format(head.level())?)
                })
            })
            .await;
        self.installing.send_replace(if installed.is_ok() {
            Install::Idle
        } else {
            Install::Failed
        });
        installed
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        let current = self.run(snapshot).await?;
        Ok(current.meta.last_log_id.is_some().then_some(current))
    }
}
