//! The fallback index: a copy in memory, which is used while the node's disk is full.
//!
//! sled must write even to open, and never gets over a write that failed. So when something else
//! fills the file system, the node goes on with a copy in a memory file system, and moves it back
//! once there is room. The index on disk is meanwhile just out of date, as it is after any crash.
//!
//! The same round trip, by way of a copy that has only the live records, gives sled's dead space back.

use std::fs;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use binom_platform::datadir::sync_dir;
use binom_proto::checksum::digest;

use super::error::is_lack_of_space;
use super::index::{Index, Ledger, Update};
use super::{Disk, INDEX_DIR, Result, StoreError, recover};

/// With less than this free, the index moves before a write of sled's fails. Those are 512 KiB.
pub const LEAST_ROOM_BYTES: u64 = 2 << 20;

pub type Opened = (Arc<Index>, Update);

/// The places for the copy, best first. A later start of the same node finds the same ones.
fn copy_paths(disk: &Disk) -> [PathBuf; 2] {
    let dir = std::path::absolute(&disk.dir).unwrap_or_default();
    // Nodes in containers may have the same path, and copies of one node the same salt.
    let name =
        format!("binom-index-{:016x}", disk.salt ^ digest(dir.as_os_str().as_encoded_bytes()));
    [Path::new("/dev/shm").join(&name), std::env::temp_dir().join(name)]
}

pub fn remove_copies(disk: &Disk) {
    for path in copy_paths(disk) {
        let _ = fs::remove_dir_all(path);
    }
}

/// Copies into a new, private directory. What is missing from the copy is noticed when it is opened.
fn copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::DirBuilder::new().mode(0o700).create(to)?;
    for entry in fs::read_dir(from).into_iter().flatten().flatten() {
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match if from.is_dir() { copy(&from, &to) } else { fs::copy(from, to).map(drop) } {
            Err(error) if is_lack_of_space(&error) => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

fn open_at(disk: &Disk, path: &Path, is_fallback: bool, known: Option<Ledger>) -> Result<Opened> {
    let (index, ledger) = Index::open(path, is_fallback, disk.cache_bytes, known)?;
    let index = Arc::new(index);
    // Dropping sled flushes it, which may never end after a failed write. So it is leaked then.
    let update =
        recover::run(disk, &index, ledger).inspect_err(|_| std::mem::forget(index.clone()))?;
    Ok((index, update))
}

/// Opens the index at a start. A copy is also used if the one on disk can be neither opened nor
/// replaced.
pub fn open(disk: &Disk, known: Option<Ledger>) -> Result<Opened> {
    remove_copies(disk);
    let cramped = disk.space.lock().available() < LEAST_ROOM_BYTES;
    if cramped && let Ok(opened) = open_copy(disk) {
        return Ok(opened);
    }
    match open_at(disk, &disk.dir.join(INDEX_DIR), false, known) {
        Err(error) if !cramped && !error.is_locked() => open_copy(disk).map_err(|_| error),
        opened => opened,
    }
}

/// Opens a copy of the index on disk.
pub fn open_copy(disk: &Disk) -> Result<Opened> {
    for path in copy_paths(disk) {
        remove_copies(disk);
        let copied = copy(&disk.dir.join(INDEX_DIR), &path).map_err(StoreError::from);
        match copied.and_then(|()| open_at(disk, &path, true, None)) {
            Ok(opened) => {
                tracing::warn!(copy = %path.display(), "the disk is full or failing; going on with a copy of the index");
                return Ok(opened);
            }
            Err(error) => tracing::warn!(%error, copy = %path.display(), "cannot copy the index"),
        }
    }
    remove_copies(disk);
    Err(StoreError::Full)
}

/// Makes a copy of an index record by record, which leaves out what sled keeps of deleted ones.
pub fn lean_copy(disk: &Disk, from: &Index) -> Result<Arc<Index>> {
    remove_copies(disk);
    let is_made = |path: &PathBuf| fs::DirBuilder::new().mode(0o700).create(path).is_ok();
    let path = copy_paths(disk).into_iter().find(is_made).ok_or(StoreError::Full)?;
    let (index, _) = Index::open(&path, true, disk.cache_bytes, None)?;
    match from.copy_to(&index).and_then(|()| index.flush()) {
        Ok(()) => Ok(Arc::new(index)),
        Err(error) => {
            std::mem::forget(index);
            remove_copies(disk);
            Err(error)
        }
    }
}

/// Puts the copy in the place of the index on disk, and opens that. The copy stays usable.
pub fn move_back(disk: &Disk, from: &Index) -> Result<Opened> {
    let (home, draft) = (disk.dir.join(INDEX_DIR), disk.dir.join(INDEX_DIR).with_extension("new"));
    disk.unread.lock().save()?;
    from.flush()?;
    let _ = fs::remove_dir_all(&draft);
    copy(from.path(), &draft).inspect_err(|_| _ = fs::remove_dir_all(&draft))?;
    // If something has removed the copy, the old index is better than none.
    if draft.join("db").exists() {
        let _ = fs::remove_dir_all(&home);
        fs::rename(draft, &home).and_then(|()| sync_dir(&disk.dir))?;
    }
    let opened = open_at(disk, &home, false, None)?;
    tracing::info!("the index is back on its disk");
    Ok(opened)
}
