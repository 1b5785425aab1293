//! `binom ls`.

use anyhow::Result;
use binom_client::{Client, Entry, ListOptions};
use clap::Args;
use futures::TryStreamExt;
use serde_json::json;

use crate::output::{self, JsonArray, plain};
use crate::values::Location;

#[derive(Args)]
pub struct List {
    /// The keys that begin with PREFIX [default: list the buckets]
    #[arg(value_name = "BUCKET[/PREFIX]")]
    location: Option<Location>,
    /// List every key, instead of rolling up at each '/'
    #[arg(short, long)]
    recursive: bool,
}

impl List {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let Some(Location { bucket, key: prefix }) = self.location else {
            return buckets(client, json).await;
        };
        let delimiter = if self.recursive { "" } else { "/" };
        let mut entries =
            client.list(&bucket, ListOptions::default().prefix(prefix).delimiter(delimiter));
        let mut array = JsonArray::default();
        while let Some(Entry { key, object, .. }) = entries.try_next().await? {
            match (object, json) {
                (Some(info), true) => array.push(&super::describe(&bucket, &key, &info))?,
                (None, true) => array.push(&json!({ "bucket": bucket, "prefix": key }))?,
                (Some(info), false) => {
                    say!("{}  {:>12}  {}", output::time(info.modified), info.size, plain(&key))?
                }
                (None, false) => say!("{:>34}  {}", "-", plain(&key))?,
            }
        }
        if json { array.finish() } else { Ok(()) }
    }
}

async fn buckets(client: &Client, json: bool) -> Result<()> {
    let buckets = client.buckets().await?;
    if json {
        return output::json(&buckets.iter().map(super::buckets::describe).collect::<Vec<_>>());
    }
    let rows =
        buckets.into_iter().map(|b| vec![output::time(b.created), b.code.to_string(), b.name]);
    output::table(&rows.collect::<Vec<_>>())
}
