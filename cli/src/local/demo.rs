//! `binom demo`: the store's story on a real cluster that lasts for half a minute.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use binom_client::{Client, OpenOptions, StripeInfo};
use clap::Args;
use futures::TryStreamExt;
use tokio::fs::File;
use tokio::io::AsyncReadExt;

use super::launch::{Cluster, Settings};
use crate::bench::{self, hot};
use crate::cluster::{heal, status};
use crate::objects::explain::Explanation;
use crate::objects::{put, stat};
use crate::output::{self, plain, size};

const BUCKET: &str = "demo";
const KEY: &str = "file";
const SAMPLE_BYTES: usize = 18 << 20;

/// Each node is held to this, like a slow disk, so that one machine can show a hot node.
const READ_LIMIT: u64 = 20 << 20;

/// Lines of one kind that are shown before the rest are only counted.
const SHOWN: usize = 8;

#[derive(Args)]
pub struct Demo {
    /// A file to store [default: 18 MiB of random bytes]
    file: Option<PathBuf>,
}

impl Demo {
    pub async fn run(self) -> Result<()> {
        let scratch = tempfile::Builder::new().prefix("binom-demo-").tempdir();
        let scratch = scratch.context("cannot make a temporary directory")?;
        let path = self.file.clone().unwrap_or_else(|| scratch.path().join("sample"));
        if self.file.is_none() {
            tokio::fs::write(&path, bench::random_bytes(SAMPLE_BYTES))
                .await
                .context("cannot write a sample")?;
        }
        let unreadable = || format!("cannot read {}", path.display());
        let regular = tokio::fs::metadata(&path).await.with_context(unreadable)?.is_file();
        ensure!(regular, "{} is not a regular file", path.display());
        let mut file = File::open(&path).await.with_context(unreadable)?;

        say!(
            "1. Starting a coordinator and 10 nodes, each serving at most {}/s.",
            size(READ_LIMIT)
        )?;
        let repair_after = Some(Duration::from_secs(3600));
        let settings =
            Settings { node_read_limit: Some(READ_LIMIT), repair_after, ..Settings::default() };
        let mut cluster = Cluster::start(&scratch.path().join("cluster"), &settings).await?;
        let client = &cluster.client.clone();

        let name = self.file.map_or("a sample".into(), |path| plain(&path.to_string_lossy()));
        say!(
            "\n2. Storing {name} with code 3,2. Each chunk is the XOR of either of its two groups."
        )?;
        client.create_bucket(BUCKET, None).await?;
        say!("stored {}", size(put::store(client, BUCKET, KEY, &mut file).await?.size))?;
        let first = client.open(BUCKET, KEY).await?.stripes().try_next().await?;
        first.iter().try_for_each(stat::show)?;

        say!(
            "\n3. Reading one 64 KiB range as fast as possible: from its node, then over all three routes."
        )?;
        show_hot_reads(client).await?;

        let victims = victims(first.as_ref());
        say!("\n4. Killing {} with SIGKILL.", victims.join(" and "))?;
        victims.iter().for_each(|name| cluster.children.kill(name));

        say!("\n5. Reading the file back.")?;
        read_back(client, &path).await?;
        say!("{}", client.status().await?.summary)?;

        say!("\n6. Repairing.")?;
        show_repair(client).await
    }
}

/// The holders of the first two data chunks, so that the read has something to rebuild.
fn victims(stripe: Option<&StripeInfo>) -> Vec<String> {
    let mut chunks: Vec<_> = stripe.iter().flat_map(|stripe| &stripe.chunks).collect();
    chunks.sort_by_key(|chunk| !chunk.data);
    let holders = chunks.into_iter().filter_map(|chunk| chunk.node.clone());
    holders.chain(["node-0".into(), "node-1".into()]).take(2).collect()
}

async fn show_hot_reads(client: &Client) -> Result<()> {
    let target = hot::Target::store(client, BUCKET, hot::Workload::Range).await?;
    for (direct, how, warm_up) in
        [(true, "its node alone", 0), (false, "its node and both groups", 2)]
    {
        let (warm_up, time) = (Duration::from_secs(warm_up), Duration::from_secs(1));
        let run = target.measure(direct, bench::Pacing { readers: 32, warm_up, time }).await?;
        say!("{:>12}/s from {how}", size(run.bytes_per_second))?;
    }
    Ok(())
}

async fn read_back(client: &Client, original: &Path) -> Result<()> {
    let explanation = Explanation::default();
    let object =
        client.open_with(BUCKET, KEY, explanation.observing(OpenOptions::default())).await?;
    let (mut body, mut file) = (object.read(..)?, File::open(original).await?);
    let bar = output::progress(Some(object.info().size));
    while let Some(bytes) = body.try_next().await? {
        let mut expected = vec![0; bytes.len()];
        let same = file.read_exact(&mut expected).await.is_ok() && expected == bytes;
        ensure!(same, "what was read back differs from the file; has that changed?");
        bar.inc(bytes.len() as u64);
    }
    drop(bar);
    ensure!(file.read(&mut [0]).await? == 0, "the file is longer than what was read back");
    let mut lines = explanation.lines();
    if lines.len() > SHOWN + 2 {
        let last = lines.len() - 1;
        lines.splice(SHOWN..last, [format!("... and {} more kinds", last - SHOWN)]);
    }
    lines.iter().try_for_each(|line| say!("{line}"))?;
    say!("Identical: all {} bytes match the original.", object.info().size)
}

async fn show_repair(client: &Client) -> Result<()> {
    let mut events = client.watch().await?;
    let show = async {
        let mut shown = 0;
        while let Some(event) = events.try_next().await? {
            shown += usize::from(event.kind == "rebuilt");
            match shown {
                ..=SHOWN if event.kind == "rebuilt" => say!("{}", event.text)?,
                _ if shown == SHOWN + 1 && event.kind == "rebuilt" => say!("...")?,
                _ => {}
            }
        }
        Err(anyhow::anyhow!("the coordinator hung up"))
    };
    let status = tokio::select! {
        status = heal::settle(client, true) => status?,
        failed = show => return failed,
    };
    say!("{}\n{}", status::repair_line(&status), status.summary)?;
    ensure!(status.chunks_missing == 0, "the repair did not finish");
    Ok(())
}
