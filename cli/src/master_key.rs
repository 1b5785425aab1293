//! Making a master key file.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};

/// Its name in the directory of a local cluster.
pub const FILE: &str = "master.key";

/// A line with a new key.
pub fn new_line() -> String {
    format!("{}\n", hex::encode(rand::random::<[u8; 32]>()))
}

/// Writes a file with one new key, synced, that only its owner can read. It never replaces a file.
pub fn create(path: &Path) -> Result<()> {
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(new_line().as_bytes())?;
        file.sync_all()?;
        File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
    };
    write().with_context(|| format!("cannot make {}", path.display()))
}
