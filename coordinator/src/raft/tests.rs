use openraft::testing::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::files::{CATALOG_FILE, Files, LOG_FILE};
use super::log::Log;
use super::machine::Machine;
use super::*;

struct OnDisk;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Stored<(TempDir, Log, Machine)> {
        let temp = tempfile::tempdir().unwrap();
        let Files { log, catalog, .. } = files::open(temp.path()).unwrap();
        Ok((temp, Log(log, Installing::default()), Machine(catalog, Installing::default())))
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
        drop(files::open(temp.path()).unwrap());
        std::fs::remove_file(temp.path().join(name)).unwrap();
        let error = files::open(temp.path()).err().unwrap().to_string();
        assert!(error.contains(name), "{error}");
    }
}
