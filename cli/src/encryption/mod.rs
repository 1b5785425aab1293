//! `binom encryption`: the master key, the named keys, and the cluster's default.
//!
//! The catalog has the data keys, wrapped under a master key that only clients have. Every gateway
//! and console reads its own copy of the master key file, and tells the coordinators which keys it
//! has. So a master key is replaced in two steps: `new-master` adds one to the file, which the
//! operator copies around, and `rotate` begins to use it once all have it.

mod status;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use binom_client::Client;
use binom_proto::level;
use binom_proto::v1::Keyring;
use clap::{Subcommand, ValueEnum};
use serde_json::json;

use crate::connect::Connection;
use crate::secrets::{Survey, summary};
use crate::{master_key, output};

/// Long enough for a server to read a file that has just been copied, and to say so.
const NOTICED_WITHIN: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(250);

#[derive(Subcommand)]
pub enum Encryption {
    /// Show the master key and who lacks it, the named keys, and the cluster's default
    Status,
    /// Make a master key file, or add a new key to one. It needs no cluster
    NewMaster {
        /// A new file can be read by its owner only. One that exists keeps all its lines
        file: PathBuf,
        /// Add nothing if the file has a key already
        #[arg(long)]
        if_missing: bool,
    },
    /// Make the last key in the master key file the cluster's. No object is rewritten
    Rotate {
        /// Even if a gateway or console lacks that key, or it is the cluster's already
        #[arg(long)]
        force: bool,
    },
    /// Make a named key, for aws:kms and `binom bucket set --encrypt-key`. It cannot be removed
    Create {
        /// 1 to 63 letters, digits, hyphens, underscores and dots
        name: String,
    },
    /// Say whether new objects are encrypted in buckets without a default of their own
    Default {
        #[arg(ignore_case = true)]
        state: Switch,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

/// The fingerprint of the cluster's master key. It has none until its first data key is made.
fn master_of(ring: &Keyring) -> Option<&String> {
    ring.keys.first().map(|key| &key.master)
}

async fn client(connection: &Connection) -> Result<Client> {
    let client = connection.client_with_keys()?;
    let allowed = level::require(client.status().await?.level, level::SECOND, "encryption");
    allowed.map_err(binom_client::Error::from)?;
    Ok(client)
}

/// Names the gateways and consoles that can neither store nor fetch encrypted objects.
pub async fn warn_of_keyless(connection: &Connection, client: &Client) -> Result<()> {
    let (ring, survey) = (client.keyring().await?, Survey::of_clients(connection).await?);
    let Some(master) = master_of(&ring) else { return Ok(()) };
    let lacking = survey.clients.iter().filter(|(_, report)| !report.master_keys.contains(master));
    let lacking = Vec::from_iter(lacking.map(|(name, _)| format!("{name} lacks the master key")));
    if !lacking.is_empty() {
        output::remark(&format!(
            "{}. Encrypted puts and gets fail there until it is started with --master-key-file",
            summary(&lacking)
        ));
    }
    Ok(())
}

fn new_master(file: &Path, if_missing: bool, json: bool) -> Result<()> {
    let (keys, added) = master_key::add(file, if_missing)?;
    let (last, name) = (keys.last().context("no key was written")?, file.display());
    let text = match keys.len() {
        _ if !added => format!("{name} has a master key already"),
        1 => format!(
            "wrote master key {last} to {name}. Copy the file to every gateway and console, and keep \
             a copy somewhere safe: without it, encrypted objects are lost"
        ),
        _ => format!(
            "added master key {last} to {name}. Copy the file to every gateway and console, renew \
             the copy that you keep safe, and then run `binom encryption rotate`"
        ),
    };
    output::report(json, json!({ "added": added.then_some(last), "master_keys": keys }), &text)
}

/// Fails while a server that has the old key would be shut out by the new one.
async fn require_everywhere(connection: &Connection, old: &String, new: &String) -> Result<()> {
    let began = Instant::now();
    loop {
        let survey = Survey::of_clients(connection).await?;
        let shut_out = survey.clients.iter().filter(|(_, report)| {
            report.master_keys.contains(old) && !report.master_keys.contains(new)
        });
        let objections =
            Vec::from_iter(shut_out.map(|(name, _)| format!("{name} lacks master key {new}")));
        if objections.is_empty() {
            return Ok(());
        }
        ensure!(
            began.elapsed() < NOTICED_WITHIN,
            "it is not safe yet: {}. Copy the master key file there, or give --force",
            summary(&objections)
        );
        tokio::time::sleep(POLL).await;
    }
}

async fn rotate(connection: &Connection, force: bool, json: bool) -> Result<()> {
    let client = client(connection).await?;
    let ring = client.keyring().await?;
    let Some(old) = master_of(&ring) else {
        bail!("the cluster has no keys yet, so there is nothing to rotate");
    };
    // This says it best if the file is missing, or lacks the cluster's master key.
    client.check_encryption_key(&ring.keys[0].name).await?;
    let new = &connection.master_fingerprints()?.pop().context("there is no master key file")?;
    if !force {
        ensure!(
            new != old,
            "the last key in the file is the cluster's master key already: add one with `binom \
             encryption new-master FILE`, or give --force to renew only the data keys"
        );
        require_everywhere(connection, old, new).await?;
    }
    client.rotate_master_key().await?;
    let text = match new == old {
        true => format!("the data keys are renewed, and the master key is still {new}"),
        false => format!(
            "the master key is now {new}. Keep the line of {old} for as long as you keep catalog \
             backups from before now: their keys open only with it"
        ),
    };
    output::report(json, json!({ "master": new, "previous": old }), &text)
}

impl Encryption {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        match self {
            Self::Status => status::show(connection, &client(connection).await?, json).await,
            Self::NewMaster { file, if_missing } => new_master(&file, if_missing, json),
            Self::Rotate { force } => rotate(connection, force, json).await,
            Self::Create { name } => {
                client(connection).await?.create_encryption_key(&name).await?;
                output::report(
                    json,
                    json!({ "name": name }),
                    &format!("made encryption key {name}"),
                )
            }
            Self::Default { state } => {
                let (client, on) = (client(connection).await?, state == Switch::On);
                client.encrypt_all(on).await?;
                let text = match on {
                    true => {
                        "new objects are encrypted in every bucket; those that exist stay as they are"
                    }
                    false => {
                        "new objects are encrypted only where their bucket or their request says so"
                    }
                };
                if on {
                    // The change is made, whether or not anyone can be asked.
                    let _ = warn_of_keyless(connection, &client).await;
                }
                output::report(json, json!({ "default": on }), text)
            }
        }
    }
}
