//! `binom maintenance`: a planned stop of some nodes.

use std::time::Duration;

use anyhow::Result;
use binom_client::Client;
use clap::Subcommand;

use crate::output::{self, plain};
use crate::values;

#[derive(Subcommand)]
pub enum Maintenance {
    /// Say whether the nodes can be stopped, and if so hold off their repair. It stops nothing
    Start {
        /// A node's name, a zone, or a host as it appears in its nodes' addresses
        #[arg(value_name = "NODE|ZONE")]
        name: String,
        /// When it ends by itself, at most 7d. Starting again sets a new time
        #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = length)]
        length: Duration,
        /// Even if objects could not be read, or puts would fail
        #[arg(long)]
        force: bool,
    },
    /// Treat the nodes like any others again
    End {
        /// A node's name, a zone, or a host
        #[arg(value_name = "NODE|ZONE")]
        name: String,
    },
}

fn length(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_secs(1)..=Duration::from_secs(7 * 86_400);
    let time = values::duration(text)?;
    allowed.contains(&time).then_some(time).ok_or_else(|| "it must be from 1s to 7d".into())
}

impl Maintenance {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let (reply, next) = match self {
            Self::Start { name, length, force } => {
                let reply = client.start_maintenance(&name, length, force).await?;
                let time = humantime::format_duration(Duration::from_secs(reply.seconds));
                (
                    reply,
                    Some(format!(
                        "Repair waits for {time}, or until `binom maintenance end {name}`."
                    )),
                )
            }
            Self::End { name } => (client.end_maintenance(&name).await?, None),
        };
        if json {
            return output::json(&reply);
        }
        [reply.summary].into_iter().chain(next).try_for_each(|line| say!("{}", plain(&line)))
    }
}
