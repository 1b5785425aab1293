//! `binom compact`.

use std::time::Duration;

use anyhow::{Result, bail};
use binom_client::{Client, ClusterStatus, Compaction};
use clap::Args;
use serde_json::json;

use super::wait;
use crate::output::{self, size};

/// The nodes report their space a few times a second.
const REPORTED_WITHIN: Duration = Duration::from_secs(1);

const KEPT: &str = "Old chunks that a recent backup of the catalog names are kept for the coordinators' \
                    --keep-for-backups.";

#[derive(Args)]
pub struct Compact {
    /// Return only when the space is back; fail if something could not be packed or re-coded
    #[arg(long)]
    wait: bool,
}

fn used_bytes(status: &ClusterStatus) -> u64 {
    status.nodes.iter().map(|node| node.used_bytes).sum()
}

/// Waits until a compaction is over.
pub async fn finish(client: &Client, mut compaction: Compaction) -> Result<Compaction> {
    wait(client, async |_| {
        compaction = client.compact(Some(&compaction)).await?;
        Ok((!compaction.done).then(|| format!("compacting: {}", compaction.doing)))
    })
    .await?;
    Ok(compaction)
}

impl Compact {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let before = used_bytes(&client.status().await?);
        let compaction = client.compact(None).await?;
        if !self.wait {
            return output::report(json, json!({ "started": true }), "compaction started");
        }
        let compaction = finish(client, compaction).await?;
        tokio::time::sleep(REPORTED_WITHIN).await;
        let status = client.status().await?;
        let (after, objects) = (used_bytes(&status), status.object_bytes);
        let mut text = format!(
            "the nodes use {} for {} of objects, and used {} before",
            size(after),
            size(objects),
            size(before)
        );
        if compaction.kept_for_backup {
            text = format!("{text}\n{KEPT}");
        }
        let report = json!({
            "used_bytes": after, "used_bytes_before": before, "object_bytes": objects,
            "kept_for_backup": compaction.kept_for_backup,
        });
        output::report(json, report, &text)?;
        if !compaction.problem.is_empty() {
            bail!("some objects could not be packed or re-coded: {}", compaction.problem);
        }
        Ok(())
    }
}
