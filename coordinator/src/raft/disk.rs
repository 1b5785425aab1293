//! A redb file as one ordered map of bytes. The log is one such file, and the catalog another.
//!
//! redb verifies nothing as it reads, so each row ends in a checksum of its key and value. Damage
//! is remembered, and stops the coordinator before it can spread.

use std::fs::{self, File};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::datadir::{parent, settle, sync_dir};
use binom_proto::checksum::digest;
use parking_lot::RwLock;
use redb::{
    CompactionError, CompactionMode, Database, ReadableDatabase, ReadableTable, TableDefinition,
};
use tokio::sync::SetOnce;

use crate::catalog::rows::{Row, Rows, RowsMut, Scan, Visitor};
use crate::catalog::{Fault, Result};

type Bytes = &'static [u8];

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");

/// What a row takes beside its value.
const USUAL_ROW_OVERHEAD_BYTES: u64 = 48;

/// Readers that overlap without a pause can keep a file from shrinking.
const LOCK_WAIT: Duration = Duration::from_secs(2);

fn storage(error: impl Into<redb::Error>) -> Fault {
    match error.into() {
        redb::Error::Corrupted(_) => Fault::Damaged,
        other => Fault::Storage(other),
    }
}

fn seal(key: &[u8], value: &[u8]) -> [u8; 4] {
    ((digest(key).rotate_left(32) ^ digest(value)) as u32).to_be_bytes()
}

fn verified<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8]> {
    let intact = stored.split_last_chunk().filter(|(value, sum)| seal(key, value) == **sum);
    intact.map(|(value, _)| value).ok_or(Fault::Damaged)
}

fn unseal(key: &[u8], stored: &[u8]) -> Result<Vec<u8>> {
    verified(key, stored).map(<[u8]>::to_vec)
}

fn row(key: &[u8], stored: &[u8]) -> Result<Row> {
    Ok((key.to_vec(), unseal(key, stored)?))
}

/// redb panics on some damaged pages.
fn unwound<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(Fault::Damaged))
}

/// What a commit costs, and what it promises.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Durability {
    /// Visible at once, and lost by a crash unless a later commit is synced.
    Later,
    /// Synced. Opening the file after a crash reads all of it.
    Now,
    /// Synced with the allocator's state, so that opening after a crash is quick at any size.
    Checkpoint,
}

#[derive(Clone)]
pub struct Disk {
    /// Locked for writing only while the file shrinks.
    database: Arc<RwLock<Database>>,
    failure: Arc<SetOnce<String>>,
}

impl Disk {
    /// Opens or creates a file. Like every method here but `failed`, it blocks.
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self> {
        // redb refuses a file whose creation was cut short, so that happens under another name.
        if !path.exists() {
            let draft = path.with_added_extension("new");
            File::create(&draft).map_err(storage)?;
            Self::open(&draft, cache_bytes)?;
            fs::rename(draft, path).and_then(|()| sync_dir(parent(path))).map_err(storage)?;
        }
        File::open(path).and_then(|file| settle(&file)).map_err(storage)?;
        let database = unwound(|| {
            Database::builder().set_cache_size(cache_bytes).create(path).map_err(storage)
        })?;
        let disk = Self { database: Arc::new(database.into()), failure: Arc::default() };
        disk.write(Durability::Checkpoint, |_| Ok(()))?;
        Ok(disk)
    }

    fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        unwound(work).inspect_err(|fault| {
            if matches!(fault, Fault::Storage(_) | Fault::Damaged) {
                let _ = self.failure.set(fault.to_string());
            }
        })
    }

    /// Completes once the file has failed or has been found damaged.
    pub async fn failed(&self) -> String {
        self.failure.wait().await.clone()
    }

    /// Answers a question from the rows as they are now, unaffected by later writes.
    pub fn read<T>(&self, question: impl FnOnce(&View) -> Result<T>) -> Result<T> {
        let (mut question, mut answer) = (Some(question), None);
        self.with_view(&mut |view| {
            answer = question.take().map(|question| question(view)).transpose()?;
            Ok(())
        })?;
        Ok(answer.expect("the question has been asked"))
    }

    /// The body of `read`. It is not generic, so redb's side of a read is compiled only once.
    fn with_view(&self, question: &mut dyn FnMut(&View) -> Result<()>) -> Result<()> {
        self.guard(|| {
            let database = self.database.read_recursive();
            let transaction = database.begin_read().map_err(storage)?;
            question(&Open(transaction.open_table(ROWS).map_err(storage)?))
        })
    }

    /// Every row of a view, read as it is asked for.
    pub fn all(&self, view: &View) -> Result<impl Iterator<Item = Result<Row>> + Send + use<>> {
        let (disk, mut rows) = (self.clone(), view.0.range_owned(..).map_err(storage)?);
        Ok(std::iter::from_fn(move || {
            let next = || {
                rows.next()
                    .transpose()
                    .map_err(storage)?
                    .map(|(key, value)| row(key.value(), value.value()))
                    .transpose()
            };
            disk.guard(next).transpose()
        }))
    }

    /// Makes changes, all or none.
    pub fn write<T>(
        &self,
        durability: Durability,
        work: impl FnOnce(&mut Writable) -> Result<T>,
    ) -> Result<T> {
        let (mut work, mut value) = (Some(work), None);
        self.commit(durability, &mut |rows| {
            value = work.take().map(|work| work(rows)).transpose()?;
            Ok(())
        })?;
        Ok(value.expect("the work has been done"))
    }

    /// Gives the file's free space back, unless its rows take more than `most_bytes` or a snapshot
    /// is being read. Everything else waits meanwhile.
    pub fn shrink(&self, most_bytes: u64) -> Result<()> {
        let mut bytes = 0;
        let is_small = self.read(|view| {
            view.visit(&[], &[u8::MAX], &mut |value| {
                bytes += value.len() as u64 + USUAL_ROW_OVERHEAD_BYTES;
                Ok(bytes <= most_bytes)
            })?;
            Ok(bytes <= most_bytes)
        })?;
        let Some(mut database) = is_small.then(|| self.database.try_write_for(LOCK_WAIT)).flatten()
        else {
            return Ok(());
        };
        self.guard(|| match database.compact(CompactionMode::Maximum) {
            Err(CompactionError::Storage(error)) => Err(storage(error)),
            _ => Ok(()),
        })?;
        drop(database);
        self.write(Durability::Checkpoint, |_| Ok(()))
    }

    /// Works on changes that are never committed.
    pub fn rehearse<T>(&self, work: impl FnOnce(&mut Writable) -> Result<T>) -> Result<T> {
        self.guard(|| {
            let database = self.database.read_recursive();
            let transaction = database.begin_write().map_err(storage)?;
            work(&mut Open(transaction.open_table(ROWS).map_err(storage)?))
        })
    }

    /// The body of `write`, which is not generic for the same reason.
    fn commit(
        &self,
        durability: Durability,
        work: &mut dyn FnMut(&mut Writable) -> Result<()>,
    ) -> Result<()> {
        self.guard(|| {
            let database = self.database.read_recursive();
            let mut transaction = database.begin_write().map_err(storage)?;
            if durability == Durability::Later {
                transaction.set_durability(redb::Durability::None).map_err(storage)?;
            }
            // With one phase, redb takes damage in the last commit for a torn write, and drops it.
            transaction.set_two_phase_commit(true);
            transaction.set_quick_repair(durability == Durability::Checkpoint);
            work(&mut Open(transaction.open_table(ROWS).map_err(storage)?))?;
            transaction.commit().map_err(storage)
        })
    }
}

pub struct Open<T>(T);
pub type View = Open<redb::ReadOnlyTable<Bytes, Bytes>>;
pub type Writable<'a> = Open<redb::Table<'a, Bytes, Bytes>>;

impl Writable<'_> {
    /// Removes the rows from `from` up to but not including `to`.
    pub fn clear(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        self.0.retain_in(from..to, |_, _| false).map_err(storage)
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Open<T> {
    /// The last row from `from` up to but not including `to`.
    pub fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Row>> {
        let last = self.0.range(from..to).map_err(storage)?.next_back().transpose();
        last.map_err(storage)?.map(|(key, value)| row(key.value(), value.value())).transpose()
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Rows for Open<T> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.get(key).map_err(storage)?.map(|value| unseal(key, value.value())).transpose()
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>> {
        Ok(Box::new(self.0.range(from..to).map_err(storage)?.map(|found| {
            let (key, value) = found.map_err(storage)?;
            row(key.value(), value.value())
        })))
    }

    fn visit(&self, from: &[u8], to: &[u8], visit: Visitor) -> Result<()> {
        for found in self.0.range(from..to).map_err(storage)? {
            let (key, value) = found.map_err(storage)?;
            if !visit(verified(key.value(), value.value())?)? {
                break;
            }
        }
        Ok(())
    }

    /// A damaged key can send a search the wrong way, so that it misses a row. The search then ends
    /// beside that key or beside rows that are out of order, so checking both neighbours finds it.
    fn confirm_absent(&self, key: &[u8]) -> Result<()> {
        let (before, after) =
            (self.last(&[], key)?, self.scan(key, &[u8::MAX])?.next().transpose()?);
        let between =
            before.is_none_or(|row| &row.0[..] < key) && after.is_none_or(|row| &row.0[..] > key);
        if between { Ok(()) } else { Err(Fault::Damaged) }
    }
}

impl RowsMut for Writable<'_> {
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let old = match value {
            Some(value) => self.0.insert(key, &[value, &seal(key, value)].concat()[..]),
            None => self.0.remove(key),
        };
        old.map_err(storage)?.map(|old| unseal(key, old.value())).transpose()
    }
}
