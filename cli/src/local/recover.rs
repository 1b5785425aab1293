//! A local cluster whose coordinators have lost their directories.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use binom_platform::transport::{Channel, within};
use binom_proto::v1::Nothing;

use super::children::Children;
use crate::output;

const POLL: Duration = Duration::from_millis(100);
const DEADLINE: Duration = Duration::from_secs(5);

/// Whether some process of a role has this in its directory.
fn any_has(dir: &Path, role: &str, name: &str) -> bool {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut dirs = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(role));
    dirs.any(|entry| entry.path().join(name).exists())
}

/// Refuses to found a new cluster beside the data of an old one, or to recover where none was.
pub fn check(dir: &Path, recover: bool) -> Result<()> {
    let (mirrored, shown) = (any_has(dir, "node-", "mirror"), dir.display());
    ensure!(mirrored || !recover, "no node in {shown} holds a catalog to recover");
    ensure!(
        recover || !mirrored || any_has(dir, "coordinator-", "catalog.redb"),
        "the coordinators' directories in {shown} are lost; `binom dev --recover` rebuilds the catalog from the nodes"
    );
    Ok(())
}

/// Shows how the first coordinator's recovery goes, until that has a catalog.
pub async fn wait(coordinator: &Channel, children: &mut Children) -> Result<()> {
    let line = output::waiting();
    loop {
        for how in children.reap() {
            if how.starts_with("coordinator-") {
                bail!("{how}");
            }
            line.suspend(|| output::complain(&how));
        }
        match within(DEADLINE, coordinator.admin().identify(Nothing {})).await {
            Ok(who) if who.recovering.is_empty() => return Ok(()),
            Ok(who) => line.set_message(format!("recovering: {}", output::plain(&who.recovering))),
            Err(_) => {}
        }
        tokio::time::sleep(POLL).await;
    }
}
