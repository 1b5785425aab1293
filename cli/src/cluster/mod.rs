//! The commands that watch and steer a cluster.
//!
//! A repair, a scrub or a drain is the leader's work. The command only asks for it, and then `wait`
//! polls the cluster's status until it shows the work done. So a command that is interrupted while
//! it waits stops nothing, and its progress line comes from the same figures as `binom status`.
//!
//! The leader also judges how safe the data is, and words the advice. `status` lays that out, as
//! text or as JSON.

pub mod catalog;
pub mod clock;
pub mod compact;
pub mod heal;
pub mod health;
pub mod keys;
pub mod maintenance;
pub mod members;
mod secret_file;
pub mod status;
pub mod upgrade;

use std::time::Duration;

use anyhow::Result;
use binom_client::{Client, ClusterStatus};

use crate::output;

const POLL: Duration = Duration::from_millis(250);

/// Polls the status until `waiting_for` returns `None`. Until then, its text is shown as progress.
async fn wait(
    client: &Client,
    mut waiting_for: impl AsyncFnMut(&ClusterStatus) -> Result<Option<String>>,
) -> Result<ClusterStatus> {
    let line = output::waiting();
    loop {
        let status = client.status().await?;
        match waiting_for(&status).await? {
            Some(text) => line.set_message(text),
            None => return Ok(status),
        }
        tokio::time::sleep(POLL).await;
    }
}
