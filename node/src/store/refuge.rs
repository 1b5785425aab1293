//! Where the index lives: on the node's disk, or while that is full, as a copy in memory.
//!
//! sled must write even to open, and never gets over a write that failed. So when something else
//! fills the file system, the node goes on with a copy in a memory file system, and moves it back
//! once there is room. The index on disk is meanwhile just out of date, as it is after any crash.

use std::fs;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use binom_platform::datadir::sync_dir;
use binom_proto::checksum::digest;

use super::index::{Batch, Index};
use super::{Disk, INDEX_DIR, Result, StoreError, is_lack_of_space, recover};

/// With less than this free, sled is not left to find that out. It writes 512 KiB at a time.
pub const LEAST_ROOM_BYTES: u64 = 2 << 20;

pub type Opened = (Arc<Index>, Batch);

/// The places for the copy, best first. A later start of the same node finds the same ones.
fn refuges(disk: &Disk) -> [PathBuf; 2] {
    let dir = std::path::absolute(&disk.dir).unwrap_or_default();
    // Nodes in containers may have the same path, and copies of one node the same salt.
    let name =
        format!("binom-index-{:016x}", disk.salt ^ digest(dir.as_os_str().as_encoded_bytes()));
    [Path::new("/dev/shm").join(&name), std::env::temp_dir().join(name)]
}

pub fn remove_refuges(disk: &Disk) {
    for refuge in refuges(disk) {
        let _ = fs::remove_dir_all(refuge);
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

fn open_at(disk: &Disk, path: &Path, in_refuge: bool) -> Result<Opened> {
    let (index, ledger) = Index::open(path, in_refuge)?;
    let index = Arc::new(index);
    // After a write that failed, sled's last flush may never end.
    let batch =
        recover::run(disk, &index, ledger).inspect_err(|_| std::mem::forget(index.clone()))?;
    Ok((index, batch))
}

/// Opens the index at a start. A copy also stands in for one that can be neither opened nor replaced.
pub fn open(disk: &Disk) -> Result<Opened> {
    remove_refuges(disk);
    let cramped = disk.space.lock().available() < LEAST_ROOM_BYTES;
    if let Some(opened) = cramped.then(|| flee(disk).ok()).flatten() {
        return Ok(opened);
    }
    match open_at(disk, &disk.dir.join(INDEX_DIR), false) {
        Err(error) if !cramped && !error.is_lock() => flee(disk).map_err(|_| error),
        opened => opened,
    }
}

/// Opens a copy of the index on disk.
pub fn flee(disk: &Disk) -> Result<Opened> {
    for refuge in refuges(disk) {
        remove_refuges(disk);
        let copied = copy(&disk.dir.join(INDEX_DIR), &refuge).map_err(StoreError::from);
        match copied.and_then(|()| open_at(disk, &refuge, true)) {
            Ok(opened) => {
                tracing::warn!(copy = %refuge.display(), "the disk is full or failing; going on with a copy of the index");
                return Ok(opened);
            }
            Err(error) => tracing::warn!(%error, copy = %refuge.display(), "cannot copy the index"),
        }
    }
    remove_refuges(disk);
    Err(StoreError::Full)
}

/// Puts the copy in the place of the index on disk, and opens that. The copy stays usable.
pub fn come_back(disk: &Disk, from: &Index) -> Result<Opened> {
    let (home, draft) = (disk.dir.join(INDEX_DIR), disk.dir.join(INDEX_DIR).with_extension("new"));
    disk.unread.lock().save()?;
    from.flush()?;
    let _ = fs::remove_dir_all(&draft);
    copy(from.path(), &draft).inspect_err(|_| _ = fs::remove_dir_all(&draft))?;
    // If something has cleared the refuge away, the old index is better than none.
    if draft.join("db").exists() {
        let _ = fs::remove_dir_all(&home);
        fs::rename(draft, &home).and_then(|()| sync_dir(&disk.dir))?;
    }
    let opened = open_at(disk, &home, false)?;
    tracing::info!("there is room again, and the index is back on its disk");
    Ok(opened)
}
