//! Raft's storage on disk: openraft's own suite, and files that are lost or damaged.

use std::os::unix::fs::FileExt;

use openraft::testing::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::files::{CATALOG_FILE, Files, LOG_FILE};
use super::log::Log;
use super::machine::Machine;
use super::*;
use crate::catalog::rows::{Rows, RowsMut};

struct OnDisk;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Stored<(TempDir, Log, Machine)> {
        let temp = tempfile::tempdir().unwrap();
        let dir = Arc::new(files::lock(temp.path()).unwrap());
        let Files { log, catalog, .. } = files::open(&dir).unwrap();
        Ok((
            temp,
            Log {
                tail: Default::default(),
                disk: log,
                installing: Installing::default(),
                latest_vote: LatestVote::default(),
            },
            Machine {
                should_shrink: Default::default(),
                disk: catalog,
                installing: Installing::default(),
                journal: Arc::default(),
                dir,
            },
        ))
    }
}

#[test]
fn the_storage_passes_openrafts_own_suite() {
    Suite::test_all(OnDisk).unwrap();
}

#[test]
fn a_directory_that_has_lost_a_file_is_not_started_afresh() {
    for name in [LOG_FILE, CATALOG_FILE] {
        let temp = tempfile::tempdir().unwrap();
        let dir = files::lock(temp.path()).unwrap();
        drop(files::open(&dir).unwrap());
        std::fs::remove_file(temp.path().join(name)).unwrap();
        let error = files::open(&dir).err().unwrap().to_string();
        assert!(error.contains(name), "{error}");
    }
}

/// Rows are read right, or the damage is reported. None is ever confirmed absent.
#[test]
fn a_flipped_bit_in_the_catalog_never_changes_or_hides_a_row() {
    let temp = tempfile::tempdir().unwrap();
    let (path, keys) =
        (temp.path().join("rows"), || (0..300u32).map(|key| format!("key-{key:04}").into_bytes()));
    let fill = |rows: &mut disk::Writable| {
        keys().try_for_each(|key| rows.replace(&key, Some(&key.repeat(3))).map(drop))
    };
    Disk::open(&path, 0).unwrap().write(disk::Durability::Checkpoint, fill).unwrap();
    let disk = Disk::open(&path, 0).unwrap();
    let (whole, file) =
        (std::fs::read(&path).unwrap(), std::fs::File::options().write(true).open(&path).unwrap());
    let pages = whole
        .chunks(4096)
        .enumerate()
        .filter(|(_, page)| page.windows(4).any(|bytes| bytes == b"key-"));
    let used = pages.flat_map(|(number, page)| {
        (0..page.iter().rposition(|&byte| byte != 0).unwrap()).map(move |at| number * 4096 + at)
    });
    let mut noticed = 0;
    for at in used.step_by(53) {
        file.write_all_at(&[whole[at] ^ 1 << (at % 8)], at as u64).unwrap();
        let check = |view: &disk::View, key: Vec<u8>| match view.get(&key)? {
            Some(value) => Ok(value == key.repeat(3)),
            None => view.confirm_absent(&key).map(|()| false),
        };
        let verdicts = Vec::from_iter(keys().map(|key| disk.read(|view| check(view, key))));
        assert!(!verdicts.iter().any(|verdict| matches!(verdict, Ok(false))), "byte {at}");
        noticed += usize::from(verdicts.iter().any(Result::is_err));
        file.write_all_at(&[whole[at]], at as u64).unwrap();
    }
    assert!(noticed > 100, "{noticed}");
}
