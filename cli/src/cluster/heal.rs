//! `binom repair` and `binom scrub`.

use std::num::NonZeroU64;

use anyhow::{Result, bail};
use binom_client::{Client, ClusterStatus, ScrubStatus};
use binom_coordinator::CHECKING_NODES;
use clap::Args;
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

use super::{status, wait};
use crate::output::{self, count, size};
use crate::values;

/// Repair counts as done after this many polls in a row with nothing to do. A report of damage
/// that was on its way has arrived by then.
const QUIET_POLLS: u32 = 4;

/// Unreadable objects that a JSON report names. `binom status --unreadable` lists them all.
const NAMED: usize = 1000;

/// How advice to add nodes or zones begins. Advice, too, is only text.
const ADVICE_TO_ADD: &str = "Add";

#[derive(Args)]
pub struct Repair {
    /// Return only when nothing more can be done; fail if chunks are still missing then
    #[arg(long)]
    wait: bool,
    /// Only set the bytes a second that repair and rebalancing may send each node, or `none` or `default`
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    limit: Option<Limit>,
}

#[derive(Clone, Copy)]
enum Limit {
    Default,
    /// Zero for none.
    Rate(u64),
}

fn limit(text: &str) -> Result<Limit, String> {
    match text {
        "default" => Ok(Limit::Default),
        "none" => Ok(Limit::Rate(0)),
        _ => values::rate(text).map(Limit::Rate).map_err(|forms| forms + ", or none, or default"),
    }
}

impl Repair {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        if let Some(limit) = self.limit {
            match limit {
                Limit::Default => client.reset_repair_limit().await?,
                Limit::Rate(rate) => client.limit_repair(NonZeroU64::new(rate)).await?,
            }
            if !self.wait {
                let (rate, text) = match limit {
                    Limit::Default => (None, "default".to_owned()),
                    Limit::Rate(0) => (Some(0), "none".to_owned()),
                    Limit::Rate(rate) => (Some(rate), format!("{}/s", size(rate))),
                };
                let text = format!("repair limit: {text}");
                return output::report(json, json!({ "limit": rate }), &text);
            }
        }
        client.repair().await?;
        if !self.wait {
            return output::report(json, json!({ "started": true }), "repair started");
        }
        let status = settle(client, true).await?;
        conclude(client, &status, &status::repair_line(&status), json).await?;
        if status.chunks_missing == 0 {
            return Ok(());
        }
        let to_add = status.advice.iter().find(|advice| advice.starts_with(ADVICE_TO_ADD));
        let advice = to_add.or(status.advice.first()).map_or("", String::as_str);
        bail!("{} cannot be rebuilt. {advice}", count(status.chunks_missing, "chunk"))
    }
}

/// Waits until repair has done what it can. With `hurry`, nodes that go down are not waited for.
pub async fn settle(client: &Client, hurry: bool) -> Result<ClusterStatus> {
    let mut quiet = 0;
    wait(client, async |status| {
        if hurry {
            client.repair().await?;
        }
        let repair = status.repair.unwrap_or_default();
        let busy = repair.groups_pending > repair.groups_failing
            || (status.nodes.iter().any(|n| n.checking) && !checks_fail(status));
        quiet = if busy { 0 } else { quiet + 1 };
        let missing = status.chunks_missing;
        let pgs = count(repair.groups_pending, "placement group");
        Ok((quiet < QUIET_POLLS)
            .then(|| format!("repairing: {missing} chunks missing, {pgs} to go")))
    })
    .await
}

/// Whether the checks of started nodes keep failing, so that waiting for them would never end.
fn checks_fail(status: &ClusterStatus) -> bool {
    status.failing.iter().any(|work| work.starts_with(CHECKING_NODES))
}

/// Reports the state after a wait, and fails if objects cannot be read.
async fn conclude(client: &Client, status: &ClusterStatus, done: &str, json: bool) -> Result<()> {
    if json {
        let names: Vec<_> = client.unreadable().await?.take(NAMED).try_collect().await?;
        let mut value = serde_json::to_value(status)?;
        value["unreadable"] = json!(names);
        output::json(&value)?;
    } else {
        say!("{done}\n{}", status.summary)?;
        status::list_unreadable(client, false).await?;
    }
    match status.stripes_unreadable {
        0 => Ok(()),
        stripes => bail!("{} cannot be repaired", count(stripes, "stripe")),
    }
}

#[derive(Args)]
pub struct Scrub {
    /// Return only when all is verified and repaired; list the objects that cannot be, and fail
    #[arg(long)]
    wait: bool,
}

impl Scrub {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let before = client.status().await?.scrub.unwrap_or_default();
        client.scrub().await?;
        if !self.wait {
            return output::report(json, json!({ "started": true }), "scrub started");
        }
        wait(client, async |status| {
            let ScrubStatus { groups_pending: pending, groups_failing: failing, .. } =
                status.scrub.unwrap_or_default();
            if pending > 0 && pending == failing {
                let pgs = count(pending, "placement group");
                bail!("the scrub keeps failing in {pgs} ({})", status.failing.join("; "));
            }
            Ok((pending > 0)
                .then(|| format!("scrubbing: {} to go", count(pending, "placement group"))))
        })
        .await?;
        let status = settle(client, false).await?;
        let after = status.scrub.unwrap_or_default();
        let chunks = count(after.chunks_checked.saturating_sub(before.chunks_checked), "chunk");
        let bytes = size(after.bytes_checked.saturating_sub(before.bytes_checked));
        let bad = after.chunks_bad.saturating_sub(before.chunks_bad);
        conclude(client, &status, &format!("{chunks} ({bytes}) intact, {bad} found bad"), json)
            .await
    }
}
