//! The catalog as Raft's state machine.
//!
//! Entries are applied without a sync, since the log has them. The catalog on disk is its own
//! snapshot: building one only syncs it, and sending one reads its rows as they are asked for.

use binom_proto::world::blocking;
use openraft::storage::RaftStateMachine;
use openraft::{
    BasicNode, EntryPayload, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageIOError,
    StoredMembership,
};

use super::disk::{Disk, Sync};
use super::{Entry, Install, Installing, LogId, ReplicaId, Stored, Types};
use crate::catalog::rows::{Row, RowsMut, Undoable};
use crate::catalog::tables::APPLIED;
use crate::catalog::{self, Effect, Result};

/// All the rows of a catalog, in order.
pub struct SnapshotRows(pub Box<dyn Iterator<Item = Result<Row>> + Send>);

#[derive(Clone)]
pub struct Machine(pub Disk, pub Installing);

impl Machine {
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T> + Send + 'static,
    ) -> Stored<T> {
        let disk = self.0.clone();
        let done = blocking(move || work(&disk)).await;
        done.map_err(|fault| StorageIOError::write_state_machine(&fault).into())
    }
}

fn snapshot(disk: &Disk) -> Result<Snapshot<Types>> {
    disk.read(|view| {
        let meta = APPLIED.get(view, &())?.unwrap_or_default().meta();
        Ok(Snapshot { meta, snapshot: Box::new(SnapshotRows(Box::new(disk.all(view)?))) })
    })
}

fn apply(rows: &mut dyn RowsMut, entries: Vec<Entry>) -> Result<Vec<Vec<Effect>>> {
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
            disk.write(Sync::Checkpoint, |_| Ok(()))?;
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
        self.run(|disk| disk.write(Sync::Later, |rows| apply(rows, entries))).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<SnapshotRows>> {
        Ok(Box::new(SnapshotRows(Box::new(std::iter::empty()))))
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<ReplicaId, BasicNode>,
        snapshot: Box<SnapshotRows>,
    ) -> Stored<()> {
        let installed = self
            .run(|disk| {
                disk.write(Sync::Checkpoint, |rows| {
                    rows.clear(&[], &[u8::MAX])?;
                    for row in snapshot.0 {
                        let (key, value) = row?;
                        rows.replace(&key, Some(&value))?;
                    }
                    Ok(())
                })
            })
            .await;
        self.1.send_replace(if installed.is_ok() { Install::Idle } else { Install::Failed });
        installed
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        let current = self.run(snapshot).await?;
        Ok(current.meta.last_log_id.is_some().then_some(current))
    }
}
