//! A coordinator's directory: opening it, and filling a new one from a backup.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use binom_proto::datadir::DataDir;
use binom_proto::world::now_us;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Sync};
use super::{ReplicaId, archive};
use crate::Error;
use crate::catalog::rows::{RowsMut, Undoable};
use crate::catalog::tables::{APPLIED, HEAD};
use crate::catalog::{self, Fault};
use crate::records::Command;
use crate::records::command::Action;

const FORMAT: u32 = 1;
const IDENTITY_FILE: &str = "coordinator.json";
pub const LOG_FILE: &str = "log.redb";
pub const CATALOG_FILE: &str = "catalog.redb";

/// Pages beyond these come from the operating system's cache, which is nearly as quick.
const CATALOG_CACHE_BYTES: usize = 32 << 20;
const LOG_CACHE_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
struct Identity {
    id: ReplicaId,
}

pub struct Files {
    pub dir: DataDir,
    pub id: ReplicaId,
    pub log: Disk,
    pub catalog: Disk,
}

/// Opens or creates a directory. Blocks.
pub fn open(path: &Path) -> Result<Files, Error> {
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
    Ok(Files { dir, id, log, catalog })
}

/// Fills a new directory with the catalog in a backup, whole or not at all, and says how many
/// objects that has. A coordinator that is started on it founds the cluster anew. Blocks.
pub fn restore(backup: &Path, path: &Path) -> Result<u64, Error> {
    let failed = |cause| Error::Open { file: backup.to_owned(), cause };
    let input = File::open(backup).map_err(|error| failed(Fault::Archive(error.to_string())))?;
    let files = open(path)?;
    let in_use = |disk: &Disk| disk.read(|view| Ok(disk.all(view)?.next().is_some()));
    if in_use(&files.log).map_err(failed)? || in_use(&files.catalog).map_err(failed)? {
        return Err(Error::InUse(path.to_owned()));
    }
    let restored = files.catalog.write(Sync::Checkpoint, |rows| {
        for row in archive::read(BufReader::new(input)) {
            let (key, value) = row?;
            rows.replace(&key, Some(&value))?;
        }
        HEAD.require(rows, &())?;
        APPLIED.remove(&mut Undoable::new(rows), &())?;
        let action = Some(Action::Restore(rand::random()));
        catalog::apply(rows, &Command { time_us: now_us(), era: 0, action })?;
        Ok(HEAD.require(rows, &())?.objects)
    });
    restored.map_err(failed)
}
