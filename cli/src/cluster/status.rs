//! `binom status` and `binom watch`.

use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use binom_client::{Client, ClusterStatus, NodeStatus, PublicBucket};
use clap::Args;
use futures::TryStreamExt;

use crate::objects::recoding;
use crate::output::{self, JsonArray, count, plain, size};

#[derive(Args)]
pub struct Status {
    /// List the objects that cannot be read, instead
    #[arg(long)]
    unreadable: bool,
}

impl Status {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        if self.unreadable {
            return list_unreadable(client, json).await;
        }
        let status = client.status().await?;
        if json { output::json(&status) } else { show(&status) }
    }
}

pub async fn list_unreadable(client: &Client, json: bool) -> Result<()> {
    let (mut names, mut array) = (client.unreadable().await?, JsonArray::default());
    while let Some(name) = names.try_next().await? {
        if json { array.push(&name)? } else { say!("{}/{}", name.bucket, plain(&name.key))? }
    }
    if json { array.finish() } else { Ok(()) }
}

fn or_dash(text: &str) -> &str {
    if text.is_empty() { "-" } else { text }
}

fn node_row(node: &NodeStatus) -> Vec<String> {
    let notes = [
        (node.checking, ", checking"),
        (node.full, ", full"),
        (node.nearly_full, ", nearly full"),
        (node.maintenance_seconds > 0, ", maintenance"),
    ];
    let notes: String = notes.iter().filter(|(holds, _)| *holds).map(|(_, note)| *note).collect();
    let disk = match node.capacity_bytes {
        0 => "-".to_owned(),
        capacity => format!("{} of {}", size(node.used_bytes), size(capacity)),
    };
    let (state, chunks) = (format!("{}{notes}", node.state), node.chunks.to_string());
    vec![
        node.name.clone(),
        state,
        chunks,
        size(node.chunk_bytes),
        disk,
        node.address.clone(),
        or_dash(&node.version).to_owned(),
        node.zone.clone(),
    ]
}

/// What repair has done, in one line.
pub fn repair_line(status: &ClusterStatus) -> String {
    let repair = status.repair.unwrap_or_default();
    format!(
        "{} rebuilt ({}, reading {}): {} from one group, {} by elimination; {} moved; {} sent",
        count(repair.chunks_rebuilt, "chunk"),
        size(repair.bytes_rebuilt),
        size(repair.bytes_read),
        repair.local,
        repair.global,
        size(repair.bytes_moved),
        size(repair.network_bytes),
    )
}

fn mirror_line(status: &ClusterStatus) -> String {
    match &status.catalog_mirror {
        None => "none before `binom upgrade finish`".to_owned(),
        Some(mirror) if mirror.nodes.is_empty() => "on no node that is up".to_owned(),
        Some(mirror) => {
            let behind = match mirror.behind_ms {
                0 => "up to date".to_owned(),
                ms => format!("{:.1} s behind", ms as f64 / 1000.0),
            };
            format!("{behind}; {} on each of {}", size(mirror.bytes), mirror.nodes.join(", "))
        }
    }
}

/// The buckets that need no key, if there are any.
fn public_line(status: &ClusterStatus) -> Option<String> {
    let name = |bucket: &PublicBucket| match bucket.public {
        true => bucket.name.clone(),
        false => format!("{} in {}", count(bucket.public_objects, "object"), bucket.name),
    };
    let names = Vec::from_iter(status.public_buckets.iter().map(name));
    (!names.is_empty()).then(|| names.join(", "))
}

fn show(status: &ClusterStatus) -> Result<()> {
    say!("{}: {}", status.health, status.summary)?;
    status
        .advice
        .iter()
        .chain(&status.suggestions)
        .try_for_each(|advice| say!("  {}", plain(advice)))?;
    let (repair, scrub) = (status.repair.unwrap_or_default(), status.scrub.unwrap_or_default());
    let to_do = |pgs| {
        if pgs > 0 { format!("; {} to go", count(pgs, "placement group")) } else { String::new() }
    };
    let limit = if repair.limit == 0 {
        "none".into()
    } else {
        format!("{}/s to each node", size(repair.limit))
    };
    let (checked, bad) = (count(scrub.chunks_checked, "chunk"), scrub.chunks_bad);
    let mut rows = vec![
        (
            "objects",
            format!(
                "{} ({}); default code {}",
                status.objects,
                size(status.object_bytes),
                status.default_code
            ),
        ),
        ("free", format!("{} more fits", size(status.free_bytes))),
        ("repair", repair_line(status) + &to_do(repair.groups_pending)),
        ("repair limit", limit),
        ("scrub", format!("{checked} verified, {bad} found bad{}", to_do(scrub.groups_pending))),
    ];
    // The first release reports neither a level nor its free space.
    rows.retain(|(name, _)| *name != "free" || status.level > 0);
    rows.extend(status.recodings.iter().map(|it| {
        ("re-coding", format!("{} to {}: {}", it.bucket, it.code, recoding::progress(it)))
    }));
    let coordinators: Vec<_> = status
        .coordinators
        .iter()
        .map(|c| format!("{} ({}, {})", c.address, c.state, or_dash(&c.version)))
        .collect();
    rows.push(("coordinators", coordinators.join(", ")));
    rows.push(("catalog mirror", mirror_line(status)));
    rows.extend(status.tolerates_zones.map(|zones| ("zones", format!("{zones} can be lost"))));
    rows.extend(status.tolerates_hosts.map(|hosts| ("hosts", format!("{hosts} can be lost"))));
    rows.extend(public_line(status).map(|line| ("public", line)));
    rows.push(("level", status.level.max(1).to_string()));
    say!("")?;
    output::table(
        &rows.into_iter().map(|(name, text)| vec![name.to_owned(), text]).collect::<Vec<_>>(),
    )?;
    say!("")?;
    let zone = if status.tolerates_zones.is_some() { "ZONE" } else { "" };
    let heading =
        output::row(["NODE", "STATE", "CHUNKS", "DATA", "DISK", "ADDRESS", "VERSION", zone]);
    output::table(
        &[heading].into_iter().chain(status.nodes.iter().map(node_row)).collect::<Vec<_>>(),
    )
}

pub async fn watch(client: &Client, json: bool) -> Result<()> {
    let mut events = client.watch().await?;
    output::remark("watching; Ctrl-C stops");
    while let Some(event) = events.try_next().await? {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(event.time_ms);
        if json {
            output::json(&event)?
        } else {
            say!("{}  {}", output::time(time), plain(&event.text))?
        }
    }
    bail!("the coordinator hung up")
}
