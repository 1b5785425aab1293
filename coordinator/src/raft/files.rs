//! A coordinator's directory: opening it, and filling a new one from a backup.

use std::fs::{self, File};
use std::io::BufReader;
use std::path::{Path, PathBuf};

use binom_platform::datadir::{DataDir, DirError, sync_dir};
use binom_platform::world::now_us;
use binom_proto::level;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Durability};
use super::{ReplicaId, archive};
use crate::Error;
use crate::catalog::rows::{RowsMut, Undoable};
use crate::catalog::tables::{APPLIED, HEAD};
use crate::catalog::{self, Fault};
use crate::records::Command;
use crate::records::command::Action;

const IDENTITY_FILE: &str = "coordinator.json";
pub const LOG_FILE: &str = "log.redb";
pub const CATALOG_FILE: &str = "catalog.redb";

/// The catalog's cache on a small machine, and wherever no client waits. Pages beyond it come from
/// the operating system's cache.
pub const LEAST_CACHE_BYTES: usize = 32 << 20;
const LOG_CACHE_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Identity {
    id: ReplicaId,
    /// Its files are being set aside.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    retired: bool,
}

pub struct Files {
    pub id: ReplicaId,
    pub log: Disk,
    pub catalog: Disk,
}

impl Files {
    /// Whether neither file holds anything.
    pub fn is_blank(&self) -> Result<bool, Error> {
        let is_empty = |disk: &Disk| disk.read(|view| Ok(disk.all(view)?.next().is_none()));
        let blank = is_empty(&self.log).and_then(|blank| Ok(blank && is_empty(&self.catalog)?));
        blank.map_err(|fault| Error::Raft(fault.to_string()))
    }
}

/// Locks a directory, which is made if need be. Like all file work here, it blocks.
pub fn lock(path: &Path) -> Result<DataDir, DirError> {
    DataDir::open(path, "coordinator", level::NEWEST)
}

/// Opens or creates the files in a directory.
pub fn open(dir: &DataDir) -> Result<Files, Error> {
    open_with_cache(dir, LEAST_CACHE_BYTES)
}

/// The same, with so much memory for the catalog's pages.
pub fn open_with_cache(dir: &DataDir, cache_bytes: usize) -> Result<Files, Error> {
    let mut identity = dir.read::<Identity>(IDENTITY_FILE)?;
    if let Some(retired) = identity.take_if(|identity| identity.retired) {
        set_aside(dir, retired.id)?;
    }
    let open = |name, cache_bytes| {
        let file = dir.path().join(name);
        if identity.is_some() && !file.metadata().is_ok_and(|metadata| metadata.len() > 0) {
            return Err(Error::Missing(file));
        }
        Disk::open(&file, cache_bytes).map_err(|cause| Error::Open { file, cause })
    };
    let (log, catalog) = (open(LOG_FILE, LOG_CACHE_BYTES)?, open(CATALOG_FILE, cache_bytes)?);
    let id = identity.as_ref().map_or_else(rand::random, |identity| identity.id);
    if identity.is_none() {
        dir.write(IDENTITY_FILE, &Identity { id, retired: false })?;
    }
    Ok(Files { id, log, catalog })
}

/// The files in a directory, if a coordinator could be started on them as they are.
pub fn open_existing(dir: &DataDir) -> Result<Option<Files>, Error> {
    let identity = dir.read::<Identity>(IDENTITY_FILE)?;
    identity.filter(|identity| !identity.retired).map(|_| open(dir)).transpose()
}

/// Removes the files of a coordinator that never had a catalog, so that the next [`open`] makes new
/// ones. Tasks that are still ending may hold these open.
pub fn remove_blank(dir: &DataDir) -> Result<(), DirError> {
    for name in [IDENTITY_FILE, LOG_FILE, CATALOG_FILE] {
        let path = dir.path().join(name);
        let removed = fs::remove_file(&path).and_then(|()| sync_dir(dir.path()));
        removed.map_err(|cause| DirError::Io { path, cause })?;
    }
    Ok(())
}

/// Where the files of a coordinator that has been retired are kept.
pub fn aside(dir: &DataDir, id: ReplicaId) -> PathBuf {
    dir.path().join(format!("former-{id:016x}"))
}

/// Makes the next [`open`] set the present files aside, and begin as a new coordinator.
pub fn retire(dir: &DataDir, id: ReplicaId) -> Result<(), DirError> {
    dir.write(IDENTITY_FILE, &Identity { id, retired: true })
}

/// Leaves a directory that a coordinator could be started on. The identity goes last, so that a
/// crash has the rest done at the next start.
fn set_aside(dir: &DataDir, id: ReplicaId) -> Result<(), DirError> {
    let (from, to) = (dir.path(), aside(dir, id));
    let failed = |cause| DirError::Io { path: to.clone(), cause };
    let former = lock(&to)?;
    former.set_format(former.format()?.max(dir.format()?))?;
    for name in [LOG_FILE, CATALOG_FILE].into_iter().filter(|name| from.join(name).exists()) {
        fs::rename(from.join(name), to.join(name)).map_err(failed)?;
    }
    former.write(IDENTITY_FILE, &Identity { id, retired: false })?;
    sync_dir(from).map_err(failed)?;
    dir.set_format(level::FIRST)?;
    fs::remove_file(from.join(IDENTITY_FILE)).and_then(|()| sync_dir(from)).map_err(failed)
}

/// Fills a new directory with the catalog in a backup, whole or not at all, and says how many
/// objects that has. A coordinator that is started on it founds the cluster anew. Blocks.
pub fn restore(backup: &Path, path: &Path) -> Result<u64, Error> {
    let failed = |cause| Error::Open { file: backup.to_owned(), cause };
    let input = File::open(backup).map_err(|error| failed(Fault::Archive(error.to_string())))?;
    let dir = lock(path)?;
    let files = open(&dir)?;
    if !files.is_blank()? {
        return Err(Error::InUse(path.to_owned()));
    }
    let restored = files.catalog.write(Durability::Checkpoint, |rows| {
        for row in archive::read(BufReader::new(input)) {
            let (key, value) = row?;
            rows.replace(&key, Some(&value))?;
        }
        let head = HEAD.require(rows, &())?;
        dir.set_format(head.level())?;
        APPLIED.remove(&mut Undoable::new(rows), &())?;
        let action = Action::Restore(rand::random());
        catalog::apply(rows, &Command::at(head.revision.resumed_at_us(now_us()), action))?;
        Ok(HEAD.require(rows, &())?.objects)
    });
    restored.map_err(failed)
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::Nothing;
    use futures::TryStreamExt;

    use super::*;
    use crate::catalog::members;
    use crate::simulate::Simulation;

    /// After a clock has once been ahead, revisions count on by one from where it left them.
    #[tokio::test]
    async fn a_backup_from_ahead_of_the_clock_takes_its_nodes_back_and_repeats_no_id() {
        let mut lost = Simulation::new("3,2", 5, 1);
        let mut open_session = |time_us| {
            let command = Command::at(time_us, Action::OpenSession(Nothing {}));
            catalog::apply(&mut lost.rows, &command).unwrap();
            lost.rows.clone()
        };
        let backed_up = open_session(now_us() + 86_400_000_000);
        let latest = (0..100).map(|_| open_session(now_us())).last().unwrap();
        let latest = HEAD.require(&latest, &()).unwrap();

        let scratch = tempfile::tempdir().unwrap();
        let (backup, path) = (scratch.path().join("backup"), scratch.path().join("restored"));
        let blocks = archive::write(latest.level(), backed_up.rows.into_iter().map(Ok));
        fs::write(&backup, blocks.try_collect::<Vec<_>>().await.unwrap().concat()).unwrap();
        restore(&backup, &path).unwrap();

        let files = open(&lock(&path).unwrap()).unwrap();
        let restored = files.catalog.read(|rows| {
            members::check_mark(rows, "node", latest.mark())?;
            HEAD.require(rows, &())
        });
        assert!(restored.unwrap().revision > latest.revision);
    }
}
