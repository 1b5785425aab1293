//! `binom rm`.

use anyhow::{Result, ensure};
use binom_client::ListOptions;
use clap::Args;
use serde_json::json;

use crate::connect::Connection;
use crate::output;
use crate::values::Location;

#[derive(Args)]
pub struct Remove {
    /// The object, or with -r the tree
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// Delete everything under KEY/, or in the whole bucket
    #[arg(short, long)]
    recursive: bool,
}

impl Remove {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let Location { bucket, key } = &self.location;
        if !self.recursive {
            self.location.object()?;
        }
        let client = connection.client()?;
        let mut deleted = 0;
        let mut options =
            self.recursive.then(|| ListOptions::default().prefix(self.location.folder()));
        while let Some(current) = options {
            let page = client.list_page(bucket, current.clone()).await?;
            let keys: Vec<&str> = page.entries.iter().map(|entry| &entry.key[..]).collect();
            deleted +=
                client.delete_many(bucket, &keys).await?.into_iter().filter(|&was| was).count()
                    as u64;
            options = keys.last().filter(|_| page.truncated).map(|&last| current.after(last));
        }
        if deleted == 0 && !key.is_empty() {
            ensure!(client.delete(bucket, key).await?, "no such key in {bucket}: {key:?}");
            deleted = 1;
        }
        let text = format!("deleted {}", output::count(deleted, "object"));
        output::report(json, json!({ "deleted": deleted }), &text)
    }
}
