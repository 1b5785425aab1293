//! The Raft log and this coordinator's vote. Every write is synced before it is reported done.

use std::fmt::Debug;
use std::ops::{Bound, RangeBounds, RangeInclusive};
use std::sync::Arc;

use binom_platform::world::blocking;
use bytes::Bytes;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader, StorageIOError};
use parking_lot::Mutex;

use super::disk::{Disk, Durability, Writable};
use super::tail::Tail;
use super::{Entry, Install, Installing, LatestVote, LogId, Stored, Types, Vote};
use crate::catalog::rows::{Rows, Table, Undoable};
use crate::catalog::{Fault, Result};
use crate::records::{self, LogEntry};

pub(super) const ENTRIES: Table<u64, LogEntry> = Table::new(b'l');
const VOTE: Table<(), records::Vote> = Table::new(b'v');
const PURGED: Table<(), records::LogId> = Table::new(b'p');

#[derive(Clone)]
pub struct Log {
    pub disk: Disk,
    pub installing: Installing,
    pub latest_vote: LatestVote,
    pub tail: Arc<Mutex<Tail>>,
}

/// The index of the oldest entry that the log can still have.
pub fn oldest(rows: &dyn Rows) -> Result<u64> {
    Ok(PURGED.get(rows, &())?.map_or(0, |purged| purged.index + 1))
}

/// The entries in a range as they are stored, until they take `bytes`. Empty if the first has gone.
pub fn encoded(rows: &dyn Rows, range: RangeInclusive<u64>, bytes: usize) -> Result<Vec<Bytes>> {
    let (mut entries, mut total) = (Vec::new(), 0);
    let stored = rows.scan(&ENTRIES.at(range.start()).0, &ENTRIES.at(range.end()).past().0)?;
    for (row, index) in stored.zip(range) {
        let (key, entry) = row?;
        if total >= bytes || key != ENTRIES.at(&index).0 {
            break;
        }
        total += entry.len();
        entries.push(entry.into());
    }
    Ok(entries)
}

impl Log {
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writable) -> Result<T> + Send + 'static,
    ) -> Stored<T> {
        let disk = self.disk.clone();
        let written = blocking(move || disk.write(Durability::Now, work)).await;
        written.map_err(|fault| StorageIOError::write_logs(&fault).into())
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&super::disk::View) -> Result<T> + Send + 'static,
    ) -> Stored<T> {
        let disk = self.disk.clone();
        let read = blocking(move || disk.read(work)).await;
        read.map_err(|fault| StorageIOError::read_logs(&fault).into())
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> Stored<Vec<Entry>> {
        let indexes = match (range.start_bound(), range.end_bound()) {
            (Bound::Included(&first), Bound::Excluded(&end)) => Some(first..end),
            (Bound::Included(&first), Bound::Included(&last)) => {
                Some(first..last.saturating_add(1))
            }
            _ => None,
        };
        if let Some(entries) = indexes.and_then(|indexes| self.tail.lock().get(indexes)) {
            return Ok(entries);
        }
        let from = match range.start_bound() {
            Bound::Included(index) => ENTRIES.at(index),
            Bound::Excluded(index) => ENTRIES.at(index).past(),
            Bound::Unbounded => ENTRIES.at(&()),
        };
        let to = match range.end_bound() {
            Bound::Included(index) => ENTRIES.at(index).past(),
            Bound::Excluded(index) => ENTRIES.at(index),
            Bound::Unbounded => ENTRIES.at(&()).past(),
        };
        self.read(|rows| ENTRIES.between(rows, from, to)?.map(|row| Ok(row?.1.into())).collect())
            .await
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Stored<LogState<Types>> {
        self.read(|rows| {
            let purged = PURGED.get(rows, &())?;
            let last = rows.last(&ENTRIES.at(&()).0, &ENTRIES.at(&()).past().0)?;
            let last = last.map(|(_, entry)| records::decode::<LogEntry>(&entry)).transpose()?;
            Ok(LogState {
                last_purged_log_id: purged.map(Into::into),
                last_log_id: last.and_then(|entry| entry.id).or(purged).map(Into::into),
            })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> Stored<()> {
        *self.latest_vote.lock() = *vote;
        let vote = records::Vote::from(*vote);
        self.write(move |rows| VOTE.put(&mut Undoable::new(rows), &(), &vote)).await
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote>> {
        let vote = self.read(|rows| Ok(VOTE.get(rows, &())?.map(Into::into))).await?;
        *self.latest_vote.lock() = vote.unwrap_or_default();
        Ok(vote)
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Stored<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let entries =
            Vec::from_iter(entries.into_iter().map(|it| (it.log_id.index, LogEntry::from(it))));
        let written = self.write(|rows| {
            let rows = &mut Undoable::new(rows);
            entries.iter().try_for_each(|(index, entry)| ENTRIES.put(rows, index, entry))?;
            Ok(entries)
        });
        for (_, entry) in written.await? {
            self.tail.lock().push(entry.into());
        }
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId) -> Stored<()> {
        self.tail.lock().clear();
        self.write(move |rows| rows.clear(&ENTRIES.at(&from.index).0, &ENTRIES.at(&()).past().0))
            .await
    }

    async fn purge(&mut self, through: LogId) -> Stored<()> {
        // openraft purges up to a snapshot without waiting for its installation. A crash between
        // the two would leave a catalog that the log no longer reaches back to.
        let mut installing = self.installing.subscribe();
        let over = installing.wait_for(|state| *state != Install::Running(Some(through))).await;
        if over.is_ok_and(|state| *state == Install::Failed) {
            return Err(StorageIOError::write_logs(&Fault::Archive(
                "the snapshot was not installed".into(),
            ))
            .into());
        }
        self.tail.lock().clear();
        self.write(move |rows| {
            rows.clear(&ENTRIES.at(&()).0, &ENTRIES.at(&through.index).past().0)?;
            PURGED.put(&mut Undoable::new(rows), &(), &through.into())
        })
        .await
    }
}
