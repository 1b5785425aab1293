//! `binom stat`.

use anyhow::Result;
use binom_client::{ChunkInfo, StripeInfo};
use binom_gateway::rules::add_protection;
use clap::Args;
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::folder;
use crate::connect::Connection;
use crate::output;
use crate::values::Location;

#[derive(Args)]
pub struct Stat {
    /// The object
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// Also show each chunk's label, node and groups
    #[arg(long)]
    chunks: bool,
}

impl Stat {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let (bucket, key) = (&self.location.bucket, self.location.object()?);
        let client = connection.client()?;
        let opened = client.open(bucket, key).await;
        let object =
            folder::or_advise(opened, &client, &self.location, "`binom ls` lists it").await?;
        let (info, mut stripes) = (object.info(), object.stripes());
        let metadata = &info.metadata;
        let mut next = stripes.try_next().await?;
        let code = next.as_ref().map(|stripe| stripe.code.to_string());
        let mut value = super::describe(bucket, key, info);
        add_protection(&mut value, info);
        if json {
            value["code"] = json!(code);
            (value["headers"], value["metadata"]) = (json!(metadata.headers), json!(metadata.user));
            value["tags"] = json!(metadata.tags);
            if self.chunks {
                let rest: Vec<_> = stripes.try_collect().await?;
                value["stripes"] = next.iter().chain(&rest).map(describe).collect();
            }
            return output::json(&value);
        }
        let row = |name: &str, value: &str| output::row([name, value]);
        let mut rows = vec![
            row("object", &self.location.to_string()),
            row("size", &format!("{} ({})", info.size, output::size(info.size))),
            row("modified", &output::time(info.modified)),
            row("etag", &info.etag),
        ];
        rows.extend(code.map(|code| row("code", &code)));
        for name in ["encryption", "retention"] {
            rows.extend(value[name]["text"].as_str().map(|text| row(name, text)));
        }
        rows.extend(info.lock.legal_hold().then(|| row("legal hold", "on")));
        for (kind, map) in
            [("", &metadata.headers), ("metadata ", &metadata.user), ("tag ", &metadata.tags)]
        {
            rows.extend(map.iter().map(|(name, value)| row(&format!("{kind}{name}"), value)));
        }
        output::table(&rows)?;
        while let Some(stripe) = next.filter(|_| self.chunks) {
            say!("")?;
            show(&stripe)?;
            next = stripes.try_next().await?;
        }
        Ok(())
    }
}

fn describe(stripe: &StripeInfo) -> Value {
    let chunk = |ChunkInfo { label, data, node, up, groups, .. }: &ChunkInfo| json!({ "label": label, "data": data, "node": node, "up": up, "groups": groups });
    json!({
        "id": stripe.id,
        "offset": stripe.range.start,
        "length": stripe.range.end - stripe.range.start,
        "shortened": stripe.shortened,
        "packed": stripe.packed,
        "placement_group": stripe.placement_group,
        "chunk_bytes": stripe.chunk_bytes,
        "chunks": stripe.chunks.iter().map(chunk).collect::<Value>(),
    })
}

/// A stripe as a table of its chunks.
pub fn show(stripe: &StripeInfo) -> Result<()> {
    let StripeInfo { id, range, placement_group, .. } = stripe;
    let kind = match (stripe.packed, stripe.shortened) {
        (true, _) => "pack",
        (_, true) => "shortened stripe",
        _ => "stripe",
    };
    let (last, each) = (range.end - 1, output::size(stripe.chunk_bytes));
    say!(
        "{kind} {id}: bytes {}-{last} in chunks of {each}, placement group {placement_group}",
        range.start
    )?;
    let row = |chunk: &ChunkInfo| {
        let node = match &chunk.node {
            Some(node) if chunk.up => node.clone(),
            Some(node) => format!("{node} (down)"),
            None => "missing".to_owned(),
        };
        let groups: Vec<_> = chunk.groups.iter().map(|group| group.join(" ")).collect();
        let role = if chunk.data { "data" } else { "parity" };
        vec![
            format!("  {}", chunk.label),
            role.to_owned(),
            node,
            format!("= {}", groups.join("  or  ")),
        ]
    };
    output::table(&stripe.chunks.iter().map(row).collect::<Vec<_>>())
}
