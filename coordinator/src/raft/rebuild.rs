//! Making a catalog out of rows and log entries, with no Raft running.
//!
//! A stopped coordinator's catalog lacks the tail of its log, which [`with_tail`] adds for a
//! moment. A [`Rebuild`] makes a new catalog from the snapshot and the entries on the nodes.

use std::fs;
use std::path::{Path, PathBuf};

use binom_platform::datadir::{DataDir, DirError, sync_dir};
use binom_proto::level;
use bytes::Bytes;
use prost::Message;

use super::disk::{Disk, Durability};
use super::files::{self, CATALOG_FILE, Files, LEAST_CACHE_BYTES};
use super::log::ENTRIES;
use super::{archive, machine};
use crate::Error;
use crate::catalog::buffered::Buffered;
use crate::catalog::rows::{RowsMut, Undoable};
use crate::catalog::tables::{APPLIED, BUCKETS, HEAD};
use crate::catalog::{self, Fault, Result};
use crate::records::{self, Command, Head, LogEntry, Segment};

const DRAFT_FILE: &str = "catalog.recovering";

/// Applies the entry that comes next, and says whether this was that.
fn apply_next(rows: &mut dyn RowsMut, entry: LogEntry) -> Result<bool> {
    let (last, id) = (APPLIED.get(rows, &())?.and_then(|a| a.last), entry.id.unwrap_or_default());
    let next =
        last.map_or(id.index == 0, |last| id.index == last.index + 1 && id.term >= last.term);
    if next {
        let mut buffered = Buffered::new(rows);
        machine::apply(&mut buffered, vec![entry.into()])?;
        buffered.flush()?;
    }
    Ok(next)
}

/// Answers a question from a catalog as it would be with every entry of its log applied. That
/// includes the entries that it never knew to be committed, since they may have been acknowledged.
fn with_tail<T>(files: &Files, question: impl FnOnce(&mut dyn RowsMut) -> Result<T>) -> Result<T> {
    files.catalog.rehearse(|rows| {
        let next = APPLIED.get(rows, &())?.and_then(|a| a.last).map_or(0, |last| last.index + 1);
        files.log.read(|log| {
            for row in ENTRIES.between(log, ENTRIES.at(&next), ENTRIES.at(&()).past())? {
                if !apply_next(rows, row?.1)? {
                    break;
                }
            }
            Ok(())
        })?;
        question(rows)
    })
}

fn unreadable(dir: &Path) -> impl Fn(Fault) -> Error {
    |cause| Error::Open { file: dir.to_owned(), cause }
}

/// The head of the catalog in a directory, unless that has no bucket and so nothing to lose. Blocks.
pub fn head_if_used(dir: &DataDir, files: &Files) -> Result<Option<Head>, Error> {
    let used = |rows: &mut dyn RowsMut| {
        let head = machine::head(rows)?;
        Ok((BUCKETS.has_any(rows, &())? || head.recovered_to_us != 0).then_some(head))
    };
    with_tail(files, used).map_err(unreadable(dir.path()))
}

/// Hands the backup of a stopped coordinator to `write`, piece by piece, until that returns false.
/// What the directory holds does not change. Blocks.
pub fn back_up_stopped(path: &Path, write: &mut dyn FnMut(Bytes) -> bool) -> Result<(), Error> {
    let no_catalog = || Error::NoCatalog(path.to_owned());
    if !path.join(CATALOG_FILE).exists() {
        return Err(no_catalog());
    }
    let dir = files::lock(path)?;
    let files = files::open_existing(&dir)?.ok_or_else(no_catalog)?;
    let written = with_tail(&files, |rows| {
        let Some(head) = HEAD.get(rows, &())? else { return Ok(false) };
        if head.level() >= level::SECOND {
            HEAD.put_parsed(&mut Undoable::new(rows), &(), Head { salvaged: true, ..head })?;
        }
        let mut all = rows.scan(&[], &[u8::MAX])?;
        for number in 0.. {
            let (bytes, last) = archive::block(head.level(), number, &mut all)?;
            if !write(bytes) || last {
                break;
            }
        }
        Ok(true)
    });
    written.map_err(unreadable(path))?.then_some(()).ok_or_else(no_catalog)
}

/// A catalog in the making, in a file that nothing else reads. All its methods block.
pub struct Rebuild {
    disk: Disk,
    blocks: u64,
}

fn draft(dir: &DataDir) -> PathBuf {
    dir.path().join(DRAFT_FILE)
}

impl Rebuild {
    pub fn begin(dir: &DataDir) -> Result<Self> {
        Self::discard(dir);
        Ok(Self { disk: Disk::open(&draft(dir), LEAST_CACHE_BYTES)?, blocks: 0 })
    }

    pub fn discard(dir: &DataDir) {
        let _ = fs::remove_file(draft(dir));
    }

    /// Takes the next blocks of the snapshot, which is an archive.
    pub fn add_rows(&mut self, blocks: &[Bytes]) -> Result<()> {
        // Each step is synced, since redb keeps account in memory of all that is not.
        self.disk.write(Durability::Now, |rows| {
            for block in blocks {
                for (key, value) in archive::read_block(&mut &block[..], self.blocks)? {
                    rows.replace(&key, Some(&value))?;
                }
                self.blocks += 1;
            }
            Ok(())
        })
    }

    /// Takes the next segments of the log.
    pub fn add_entries(&mut self, segments: &[Bytes]) -> Result<()> {
        self.disk.write(Durability::Now, |rows| {
            for segment in segments {
                for entry in Segment::decode(segment.clone())?.entries {
                    if !apply_next(rows, records::decode(&entry)?)? {
                        return Err(Fault::Archive("its log has a gap".into()));
                    }
                }
            }
            Ok(())
        })
    }

    pub fn head(&self) -> Result<Head> {
        self.disk.read(|rows| machine::head(rows))
    }

    /// Cuts the catalog loose from its log, with a last command.
    pub fn finish(self, command: &Command) -> Result<Head> {
        self.disk.write(Durability::Checkpoint, |rows| {
            APPLIED.remove(&mut Undoable::new(rows), &())?;
            catalog::apply(rows, command)?;
            HEAD.require(rows, &())
        })
    }

    /// Makes a finished catalog the directory's.
    pub fn install(dir: &DataDir, head: &Head) -> Result<(), DirError> {
        dir.set_format(head.level())?;
        fs::rename(draft(dir), dir.path().join(CATALOG_FILE))
            .and_then(|()| sync_dir(dir.path()))
            .map_err(|cause| DirError::Io { path: draft(dir), cause })
    }
}
