//! `binom dev`.

use std::path::PathBuf;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Result, bail};
use clap::Args;

use super::launch::{Cluster, Settings};
use crate::{env_file, output};

const POLL: Duration = Duration::from_millis(50);

/// How long the greeting waits for the nodes' chunks to be confirmed. The cluster serves meanwhile.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Dev {
    /// Where the cluster keeps its data [default: binom/dev in the user's data directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The coordinators' directories are lost: rebuild the catalog from the nodes
    #[arg(long)]
    recover: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Dev {
    pub async fn run(self) -> Result<()> {
        let dir = self.dir.clone().map_or_else(env_file::default_dir, Ok)?;
        let mut cluster =
            Cluster::start(&dir, &Settings { recover: self.recover, ..self.settings }).await?;
        let (mut status, began) = (cluster.client.status().await?, Instant::now());
        while status.nodes.iter().any(|node| node.checking) && began.elapsed() < CHECK_TIMEOUT {
            tokio::time::sleep(POLL).await;
            status = cluster.client.status().await?;
        }
        let tolerance = match status.nodes.iter().any(|node| node.checking) {
            true => "being checked; see `binom status`".to_owned(),
            false => format!("{} can be lost", output::count(status.tolerates.into(), "node")),
        };
        let next = match self.dir {
            Some(_) => format!("run `. {}`, then", env_file::path(&dir).display()),
            None => "try".to_owned(),
        };
        let lines = [
            format!(
                "binom is ready: {} nodes, code {}, data in {}",
                cluster.nodes,
                cluster.code.spec(),
                dir.display()
            ),
            format!(
                "  S3           {}, with the keys in {}",
                cluster.s3_url,
                env_file::path(&dir).display()
            ),
            format!(
                "  console      {}; sign in with BINOM_TOKEN from that file",
                cluster.console_url
            ),
            format!("  coordinator  {}", cluster.endpoint),
            format!("  tolerance    {tolerance}"),
            format!(
                "In another terminal, {next} `binom mb photos` and `binom put FILE photos/`. Ctrl-C stops."
            ),
        ];
        // The cluster is of use even if nobody reads this.
        let _ = lines.iter().try_for_each(|line| say!("{}", output::plain(line)));
        if let Some(ms) = status.catalog_mirror.and_then(|mirror| mirror.recovered_to_ms)
            && status.collection_held
        {
            let _ = say!(
                "The catalog was recovered, with every change up to {}. Nothing is collected until `binom catalog release`.",
                output::time(UNIX_EPOCH + Duration::from_millis(ms))
            );
        }
        while cluster.children.names().next().is_some() {
            cluster.children.reap().iter().for_each(|how| output::complain(how));
            tokio::time::sleep(POLL).await;
        }
        bail!("every process of the cluster has stopped")
    }
}
