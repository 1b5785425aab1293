//! `binom clock`: the cluster's own time, by which retentions end and objects expire.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use binom_client::{Client, ClusterStatus};
use binom_proto::limits::LATEST_TIME_MS;
use clap::Subcommand;
use serde_json::json;

use crate::output;

#[derive(Subcommand)]
pub enum Clock {
    /// Show the cluster's time, and how far that is from the nodes' clocks
    Show,
    /// Take the nodes' time as right. Whatever falls due within the gap can then be deleted
    Accept,
}

fn gap(ms: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(ms / 1000))
}

impl Clock {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let closed_ms = match self {
            Self::Show => None,
            Self::Accept => {
                let before = client.status().await?;
                client.accept_clock().await?;
                Some(before.clock_behind_ms.max(before.clock_ahead_ms))
            }
        };
        let ClusterStatus {
            clock_ms, clock_behind_ms: behind_ms, clock_ahead_ms: ahead_ms, ..
        } = client.status().await?;
        let time = (clock_ms > 0).then(|| {
            output::time(UNIX_EPOCH + Duration::from_millis(clock_ms.min(LATEST_TIME_MS)))
        });
        let text = match (&time, closed_ms, behind_ms.max(ahead_ms)) {
            (None, ..) => "the cluster's time is not known yet: too few hosts are up".to_owned(),
            (Some(time), Some(closed @ 1..), _) => {
                format!("the cluster's clock has moved by {}, to {time}", gap(closed))
            }
            (Some(time), _, 0) => {
                format!("the cluster's time is {time}, and there is no gap to close")
            }
            (Some(time), _, apart_ms) => format!(
                "the cluster's time is {time}, which is {} {} the nodes' clocks. If those are \
                 right, run `binom clock accept`",
                gap(apart_ms),
                if behind_ms > 0 { "behind" } else { "ahead of" }
            ),
        };
        let mut value = json!({ "time": time, "clock_ms": clock_ms, "clock_behind_ms": behind_ms, "clock_ahead_ms": ahead_ms });
        if let Some(closed_ms) = closed_ms {
            value["closed_ms"] = closed_ms.into();
        }
        output::report(json, value, &text)
    }
}
