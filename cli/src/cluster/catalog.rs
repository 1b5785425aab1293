//! `binom catalog`: backing the catalog up, and bringing it back.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use binom_client::{Client, ErrorKind};
use binom_platform::world::blocking;
use clap::Subcommand;
use futures::StreamExt;
use serde_json::json;

use crate::connect::Connection;
use crate::objects::target::{self, Target};
use crate::output;

#[derive(Subcommand)]
pub enum Catalog {
    /// Save the catalog as it is at one moment, while the cluster runs. It holds the S3 secrets
    Backup {
        /// Replaced only once the backup is complete; - for standard output
        file: PathBuf,
    },
    /// Make a new coordinator directory from a backup, when every coordinator's is lost
    Restore {
        /// The backup
        file: PathBuf,
        /// A new or empty directory, to start one coordinator on
        #[arg(long, env = "BINOM_DIR")]
        dir: PathBuf,
    },
    /// After a restore, let the nodes delete what the restored catalog does not know
    Release,
}

/// Many lease times. Only a reader that stays can keep a deleted object for so long.
const RELEASE_WITHIN: Duration = Duration::from_secs(600);

/// Waits for as long as the cluster answers, and says to try again.
async fn release(client: &Client) -> Result<()> {
    let began = Instant::now();
    let released = super::wait(client, async |_| match client.release().await {
        Err(error)
            if error.kind() == ErrorKind::Unavailable && began.elapsed() < RELEASE_WITHIN =>
        {
            Ok(Some(error.to_string()))
        }
        released => Ok(released.map(|()| None)?),
    });
    released.await.map(drop)
}

impl Catalog {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        match self {
            Self::Backup { file } => {
                let (backup, path) = (connection.client()?.backup().await?, file.clone());
                let target = blocking(move || Target::named(&path, true)).await?;
                let bytes = target::save(backup.boxed(), target, &output::progress(None)).await?;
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
            Self::Release => {
                release(&connection.client()?).await?;
                output::report(json, json!({ "released": true }), "collection goes on")
            }
        }
    }
}
