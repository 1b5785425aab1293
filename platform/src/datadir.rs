//! A data directory that one process holds, and that knows its role and format.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const LOCK: &str = "lock";
const FORMAT: &str = "format.json";

/// Why a data directory cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum DirError {
    #[error("{path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error("{0} is in use by another process")]
    Locked(PathBuf),
    #[error("{0} holds other files; give a new or empty directory")]
    Foreign(PathBuf),
    #[error("{path} is the directory of a {found}, not of a {wanted}")]
    Role { path: PathBuf, found: String, wanted: &'static str },
    #[error(
        "{path} has {role} format {found}, and this binom reads only up to {known}: upgrade it"
    )]
    Newer { path: PathBuf, role: &'static str, found: u32, known: u32 },
    #[error("{path} is damaged: {cause}")]
    Damaged { path: PathBuf, cause: serde_json::Error },
}

#[derive(Serialize, Deserialize)]
struct Format {
    role: String,
    format: u32,
}

/// A locked directory. The lock ends with the value, or with the process however that ends.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    role: &'static str,
    _lock: File,
}

impl DataDir {
    /// Opens or creates the directory of a `role` that reads formats up to the given one. A new
    /// directory has the first format, until [`Self::set_format`].
    pub fn open(path: &Path, role: &'static str, format: u32) -> Result<Self, DirError> {
        let failed = |cause| DirError::Io { path: path.to_owned(), cause };
        create_synced(path).map_err(failed)?;
        if !path.join(FORMAT).exists() && holds_other_files(path).map_err(failed)? {
            return Err(DirError::Foreign(path.to_owned()));
        }
        let lock = File::create(path.join(LOCK)).map_err(failed)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => DirError::Locked(path.to_owned()),
            TryLockError::Error(cause) => failed(cause),
        })?;
        let dir = Self { path: path.to_owned(), role, _lock: lock };
        let path = path.to_owned();
        match dir.read::<Format>(FORMAT)? {
            None => dir.set_format(binom_proto::level::FIRST)?,
            Some(found) if found.role != role => {
                return Err(DirError::Role { path, found: found.role, wanted: role });
            }
            Some(found) if found.format > format => {
                return Err(DirError::Newer { path, role, found: found.format, known: format });
            }
            Some(_) => sync_dir(&path).map_err(failed)?,
        }
        Ok(dir)
    }

    /// The format of what is in it.
    pub fn format(&self) -> Result<u32, DirError> {
        Ok(self.read::<Format>(FORMAT)?.map_or(0, |found| found.format))
    }

    /// Says what is in the directory from now on, so that an older binary refuses it by name.
    pub fn set_format(&self, format: u32) -> Result<(), DirError> {
        if self.format()? == format {
            return Ok(());
        }
        self.write(FORMAT, &Format { role: self.role.to_owned(), format })
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads a small JSON file, if it exists.
    pub fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DirError> {
        let path = self.path.join(name);
        match fs::read(&path) {
            Ok(text) => serde_json::from_slice(&text)
                .map(Some)
                .map_err(|cause| DirError::Damaged { path, cause }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(DirError::Io { path, cause }),
        }
    }

    /// Replaces a small JSON file, whole or not at all, and syncs it.
    pub fn write<T: Serialize>(&self, name: &str, value: &T) -> Result<(), DirError> {
        let path = self.path.join(name);
        serde_json::to_vec_pretty(value)
            .map_err(io::Error::other)
            .and_then(|text| replace_synced(&path, &text))
            .map_err(|cause| DirError::Io { path, cause })
    }
}

/// Replaces a file with one that only its owner can read, whole or not at all, and syncs it.
pub fn replace_synced(path: &Path, content: &[u8]) -> io::Result<()> {
    use std::os::unix::fs::OpenOptionsExt;
    let draft = path.with_added_extension("new");
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    sync_dir(parent(path))
}

/// Makes a file read as it would after a power cut.
///
/// A killed process leaves bytes that were never synced. Worse, after a failed sync Linux keeps
/// bytes in its cache that the disk does not have, and takes them for written.
pub fn settle(file: &File) -> io::Result<()> {
    file.sync_data()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(())
}

/// Makes the names in a directory durable.
pub fn sync_dir(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Creates a private directory and those above it, so that a power cut does not take them away.
pub fn create_synced(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        // Whoever made it may have been killed before the sync. A parent that cannot be
        // synced, being read-only or another's, did not get it from us.
        let _ = sync_dir(parent(path));
        return Ok(());
    }
    create_synced(parent(path))?;
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_dir(parent(path))
}

/// The directory that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether there is more here than a new file system or an interrupted first start leaves.
fn holds_other_files(path: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(path)? {
        let name = entry?.file_name();
        if ![LOCK, "format.json.new", "lost+found"].iter().any(|ours| name == *ours) {
            return Ok(true);
        }
    }
    Ok(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_refused_when_locked_newer_or_not_ours() {
        let temp = tempfile::tempdir().unwrap();
        let path = temp.path().join("a/b");
        let held = DataDir::open(&path, "node", 2).unwrap();
        assert!(matches!(DataDir::open(&path, "node", 2), Err(DirError::Locked(_))));
        held.set_format(2).unwrap();
        drop(held);
        let newer = DataDir::open(&path, "node", 1).unwrap_err().to_string();
        assert!(newer.contains("node format 2"), "{newer}");
        assert!(matches!(DataDir::open(&path, "coordinator", 2), Err(DirError::Role { .. })));
        assert!(matches!(DataDir::open(temp.path(), "node", 2), Err(DirError::Foreign(_))));
        assert!(DataDir::open(&path, "node", 2).is_ok());
    }
}
