//! Power cuts and failing disks, under real processes.
//!
//! strace records every write, sync and answer of a process. From that record, the disk is built as
//! a power cut could have left it at each step, and is opened. It must have all that had been
//! acknowledged by then, so an answer that goes out before its sync shows as a loss.
//!
//! `TEARS=N` tries N torn disks at each step, in place of one.
#![cfg(target_os = "linux")]

mod catalog;
mod disk;
mod node;
mod trace;

use std::path::Path;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use disk::History;

/// In memory where there is such a place, since only the order of the syncs matters.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Checks the disk after a cut at each of these moments: with all lost that was not synced, and
/// with some of it kept. Returns the first complaint.
async fn cut_at(
    history: &History,
    moments: impl IntoIterator<Item = u64>,
    check: impl AsyncFn(&Path, u64) -> Result<(), String>,
) -> Result<(), String> {
    let tears = std::env::var("TEARS").map_or(1, |tears| tears.parse().unwrap());
    let mut disks = 0;
    for moment in moments {
        for tear in 0..=tears {
            let mut random = SmallRng::seed_from_u64(moment + tear);
            let kept = if tear == 0 { 0.0 } else { [0.5, 0.9, 0.99][random.random_range(0..3)] };
            let dir = scratch();
            history.write_out(moment, dir.path(), || random.random_bool(kept));
            check(dir.path(), moment)
                .await
                .map_err(|why| format!("cut at {moment}, keeping {kept}: {why}"))?;
            disks += 1;
        }
    }
    println!("{disks} disks were opened");
    Ok(())
}
