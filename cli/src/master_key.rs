//! Making a master key file, and adding to one.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use binom_platform::datadir::{parent, sync_dir};
use binom_platform::transport::MasterKey;

use crate::{connect, output};

/// Its name in the directory of a local cluster.
pub const FILE: &str = "master.key";

/// A line with a new key.
fn new_line() -> String {
    format!("{}\n", hex::encode(rand::random::<[u8; 32]>()))
}

/// Writes a file with one new key, synced, that only its owner can read. It never replaces a file.
pub fn create(path: &Path) -> Result<()> {
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        append(&mut file, path, &new_line())
    };
    write().with_context(|| format!("cannot make {}", path.display()))
}

/// Half a line would make the whole file unusable, so a write that fails is taken back.
fn append(file: &mut File, path: &Path, text: &str) -> io::Result<()> {
    let length = file.metadata()?.len();
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(file.set_len(length)))?;
    sync_dir(parent(path))
}

/// Adds a key to a file, which is made if need be. It is appended in place, so the file keeps its
/// lines, owner and mode. Returns the fingerprints of all its keys, and whether the last is new.
pub fn add(path: &Path, only_if_missing: bool) -> Result<(Vec<String>, bool)> {
    let failed = || format!("cannot write {}", path.display());
    ensure!(path != Path::new("-"), "give a file: a master key is never printed");
    ensure!(path.is_file() || !path.exists(), "{} is not a regular file", path.display());
    let mut file =
        OpenOptions::new().append(true).create(true).mode(0o600).open(path).with_context(failed)?;
    file.lock().with_context(failed)?;
    let old = String::from_utf8_lossy(&connect::read(path)?).into_owned();
    let gap = if old.is_empty() || old.ends_with('\n') { "" } else { "\n" };
    let addition = format!("{gap}{}", new_line());
    let keys = MasterKey::parse_all(&(old + &addition))
        .with_context(|| format!("{} is not a master key file", path.display()))?;
    let mut keys = Vec::from_iter(keys.into_iter().map(|key| key.fingerprint));
    if file.metadata().with_context(failed)?.permissions().mode() & 0o004 != 0 {
        output::remark(&format!("every user can read {}; `chmod o-r` stops that", path.display()));
    }
    if only_if_missing && keys.len() > 1 {
        keys.pop();
        return Ok((keys, false));
    }
    append(&mut file, path, &addition).with_context(failed)?;
    Ok((keys, true))
}
