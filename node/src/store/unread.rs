//! The extents that may hold chunks which the index does not know, because they could not be read
//! when it was built.
//!
//! Such chunks count as dead bytes, and compaction would destroy them. So these extents
//! are never compacted, and are read again until that succeeds. The list outlives a restart, since
//! recovery looks only beyond the index's tail, and that has passed them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use binom_platform::datadir::replace_synced;

const FILE: &str = "unread";

/// Stands for any extent at all, when their directory could not be listed. None has this number.
pub const ANY: u64 = 0;

pub struct Unread {
    path: PathBuf,
    pub extents: BTreeSet<u64>,
    saved: BTreeSet<u64>,
}

impl Unread {
    pub fn load(dir: &Path) -> Self {
        let path = dir.join(FILE);
        let extents: BTreeSet<u64> = match fs::read_to_string(&path) {
            Ok(text) => text.lines().map(|line| line.parse().unwrap_or(ANY)).collect(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => BTreeSet::new(),
            Err(_) => [ANY].into(),
        };
        Self { path, saved: extents.clone(), extents }
    }

    pub fn may_include(&self, extent: u64) -> bool {
        self.extents.contains(&extent) || self.extents.contains(&ANY)
    }

    pub fn save(&mut self) -> io::Result<()> {
        if self.extents != self.saved {
            let lines: String = self.extents.iter().map(|extent| format!("{extent}\n")).collect();
            replace_synced(&self.path, lines.as_bytes())?;
            self.saved.clone_from(&self.extents);
        }
        Ok(())
    }
}
