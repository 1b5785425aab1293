//! A redb file as one ordered map of bytes. The log is one such file, and the catalog another.

use std::path::Path;
use std::sync::Arc;

use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition};

use crate::catalog::rows::{Row, Rows, RowsMut, Scan};
use crate::catalog::{Fault, Result};

type Bytes = &'static [u8];

const ROWS: TableDefinition<Bytes, Bytes> = TableDefinition::new("rows");

fn storage(error: impl Into<redb::Error>) -> Fault {
    Fault::Storage(error.into())
}

/// What a commit costs, and what it promises.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sync {
    /// Visible at once, and lost by a crash unless a later commit is synced.
    Later,
    /// Synced. Opening the file after a crash reads all of it.
    Now,
    /// Synced with the allocator's state, so that opening after a crash is quick at any size.
    Checkpoint,
}

#[derive(Clone)]
pub struct Disk(Arc<Database>);

impl Disk {
    /// Opens or creates a file. Blocks, as all here does.
    pub fn open(path: &Path, cache_bytes: usize) -> Result<Self> {
        let database = Database::builder().set_cache_size(cache_bytes).create(path);
        let disk = Self(Arc::new(database.map_err(storage)?));
        disk.write(Sync::Checkpoint, |_| Ok(()))?;
        Ok(disk)
    }

    /// The rows as they are now, unaffected by later writes.
    pub fn view(&self) -> Result<View> {
        Ok(Open(self.0.begin_read().map_err(storage)?.open_table(ROWS).map_err(storage)?))
    }

    /// Makes changes, all or none.
    pub fn write<T>(&self, sync: Sync, work: impl FnOnce(&mut Writable) -> Result<T>) -> Result<T> {
        let mut transaction = self.0.begin_write().map_err(storage)?;
        if sync == Sync::Later {
            transaction.set_durability(Durability::None).map_err(storage)?;
        }
        transaction.set_quick_repair(sync == Sync::Checkpoint);
        let value = work(&mut Open(transaction.open_table(ROWS).map_err(storage)?))?;
        transaction.commit().map_err(storage)?;
        Ok(value)
    }
}

pub struct Open<T>(T);

pub type View = Open<redb::ReadOnlyTable<Bytes, Bytes>>;
pub type Writable<'a> = Open<redb::Table<'a, Bytes, Bytes>>;

impl View {
    /// Every row, read as it is asked for.
    pub fn into_rows(self) -> Result<impl Iterator<Item = Result<Row>> + Send> {
        Ok(self.0.range_owned(..).map_err(storage)?.map(|row| {
            let (key, value) = row.map_err(storage)?;
            Ok((key.value().to_vec(), value.value().to_vec()))
        }))
    }
}

impl Writable<'_> {
    /// Removes the rows from `from` up to but not including `to`.
    pub fn clear(&mut self, from: &[u8], to: &[u8]) -> Result<()> {
        self.0.retain_in(from..to, |_, _| false).map_err(storage)
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Open<T> {
    /// The value of the last row from `from` up to but not including `to`.
    pub fn last(&self, from: &[u8], to: &[u8]) -> Result<Option<Vec<u8>>> {
        let last = self.0.range(from..to).map_err(storage)?.next_back().transpose();
        Ok(last.map_err(storage)?.map(|(_, value)| value.value().to_vec()))
    }
}

impl<T: ReadableTable<Bytes, Bytes>> Rows for Open<T> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).map_err(storage)?.map(|value| value.value().to_vec()))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>> {
        Ok(Box::new(self.0.range(from..to).map_err(storage)?.map(|row| {
            let (key, value) = row.map_err(storage)?;
            Ok((key.value().to_vec(), value.value().to_vec()))
        })))
    }
}

impl RowsMut for Writable<'_> {
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let old = match value {
            Some(value) => self.0.insert(key, value),
            None => self.0.remove(key),
        };
        Ok(old.map_err(storage)?.map(|old| old.value().to_vec()))
    }
}
