//! `binom drain` and `binom forget`.

use anyhow::{Context, Result, bail};
use binom_client::Client;
use clap::Args;
use serde_json::json;

use super::wait;
use crate::output;

/// Polls in a row with nothing to do, after which a drain counts as stuck. Puts that began before
/// it may still add a little.
const STUCK_POLLS: u32 = 20;

#[derive(Args)]
pub struct Drain {
    /// The node's name
    node: String,
    /// Return at once; the drain goes on either way
    #[arg(long)]
    no_wait: bool,
    /// Put the node back in service instead
    #[arg(long, conflicts_with = "no_wait")]
    cancel: bool,
}

impl Drain {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let name = &self.node;
        let report = |state, text: &str| {
            output::report(json, json!({ "node": name, "state": state }), &format!("{name} {text}"))
        };
        if self.cancel {
            client.cancel_drain(name).await?;
            return report("up", "is back in service");
        }
        client.drain(name).await?;
        if self.no_wait {
            return report("draining", "is being drained");
        }
        let mut idle = 0;
        wait(client, async |status| {
            let node = status.nodes.iter().find(|node| node.name == *name);
            let node = node.with_context(|| format!("{name} has been forgotten"))?;
            let repair = status.repair.unwrap_or_default();
            idle = if repair.groups_pending > repair.groups_failing { 0 } else { idle + 1 };
            match &node.state[..] {
                "drained" => Ok(None),
                "draining" if idle < STUCK_POLLS => {
                    Ok(Some(format!("draining: {} to go", output::size(node.chunk_bytes))))
                }
                "draining" => bail!("the drain of {name} is stuck; `binom status` says why"),
                state => bail!("{name} is {state} before it was empty"),
            }
        })
        .await?;
        report("drained", &format!("is empty; stop it and run `binom forget {name}`"))
    }
}

#[derive(Args)]
pub struct Forget {
    /// The node's name, or a coordinator's address
    node: String,
    /// Even if objects that cannot be read now may need it
    #[arg(long)]
    force: bool,
}

impl Forget {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        client.forget(&self.node, self.force).await?;
        let value = json!({ "node": self.node, "state": "forgotten" });
        output::report(json, value, &format!("{} is forgotten", self.node))
    }
}
