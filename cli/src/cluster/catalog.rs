//! `binom catalog`: backing the catalog up, and bringing it back.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use binom_client::{Client, ErrorKind};
use binom_coordinator::NEWER_CATALOG;
use binom_platform::world::blocking;
use bytes::Bytes;
use clap::Subcommand;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

use crate::connect::Connection;
use crate::objects::target::{self, Target};
use crate::output;

#[derive(Subcommand)]
pub enum Catalog {
    /// Save the catalog as it is at one moment. It holds the S3 secrets
    Backup {
        /// Replaced only once the backup is complete; - for standard output
        file: PathBuf,
        /// Read the directory of a stopped coordinator, instead of asking the leader
        #[arg(long)]
        dir: Option<PathBuf>,
    },
    /// Make a new coordinator directory from a backup, when every coordinator's is lost
    Restore {
        /// The backup
        file: PathBuf,
        /// A new or empty directory, to start one coordinator on
        #[arg(long, env = "BINOM_DIR")]
        dir: PathBuf,
    },
    /// After a restore or a recovery, let the nodes delete what the catalog does not know
    Release {
        /// Even if a node holds a newer catalog than the one that was recovered, or saved with --dir,
        /// and even if locked objects cannot be read
        #[arg(long)]
        force: bool,
    },
}

/// The backup of a stopped coordinator, which is read as it is asked for.
fn stopped(dir: PathBuf) -> BoxStream<'static, Result<Bytes>> {
    let (pieces, mut queue) = tokio::sync::mpsc::channel(1);
    let reading = tokio::task::spawn_blocking(move || {
        binom_coordinator::back_up_stopped(&dir, &mut |piece| pieces.blocking_send(piece).is_ok())
    });
    let end = stream::once(async { Ok(reading.await?.map(|()| Bytes::new())?) });
    stream::poll_fn(move |context| queue.poll_recv(context)).map(Ok).chain(end).boxed()
}

/// Many lease times. Only a reader that stays can keep a deleted object for so long.
const RELEASE_WITHIN: Duration = Duration::from_secs(600);

/// Waits for as long as the cluster answers, and says to try again.
async fn release(client: &Client, force: bool) -> Result<()> {
    let began = Instant::now();
    let once = async || if force { client.force_release().await } else { client.release().await };
    let released = super::wait(client, async |_| match once().await {
        Err(error)
            if error.kind() == ErrorKind::Unavailable && began.elapsed() < RELEASE_WITHIN =>
        {
            Ok(Some(error.to_string()))
        }
        released => Ok(released.map(|()| None)?),
    });
    // This is the status from just before the release.
    if released.await?.advice.iter().any(|advice| advice.starts_with(NEWER_CATALOG)) {
        output::remark(
            "the newer catalog on the nodes is given up, with the objects that only it has",
        );
    }
    Ok(())
}

impl Catalog {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        match self {
            Self::Backup { file, dir } => {
                let backup = match dir {
                    Some(dir) => stopped(dir),
                    None => connection.client()?.backup().await?.err_into().boxed(),
                };
                let path = file.clone();
                let target = blocking(move || Target::named(&path, true)).await?;
                let bytes = target::save(backup, target, &output::progress(None)).await?;
                if target::is_stdout(&file) {
                    return Ok(());
                }
                let text = format!("wrote {} ({})", file.display(), output::size(bytes));
                output::report(json, json!({ "bytes": bytes }), &text)
            }
            Self::Restore { file, dir } => {
                let objects = blocking(move || binom_coordinator::restore(&file, &dir)).await?;
                let text = format!(
                    "restored {}; start a coordinator on the directory. Nothing is collected until `binom catalog release`",
                    output::count(objects, "object")
                );
                output::report(json, json!({ "objects": objects }), &text)
            }
            Self::Release { force } => {
                release(&connection.client()?, force).await?;
                output::report(json, json!({ "released": true }), "collection goes on")
            }
        }
    }
}
