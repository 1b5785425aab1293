//! `binom rm`.

use anyhow::{Result, ensure};
use binom_client::{ListOptions, Versioning};
use clap::Args;
use serde_json::json;

use super::folder;
use crate::connect::Connection;
use crate::output;
use crate::values::Location;

const GIVE_R: &str = "give -r to delete everything in it";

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
            folder::object(&self.location, GIVE_R)?;
        }
        let client = connection.client()?;
        let mut deleted = 0;
        let mut options =
            self.recursive.then(|| ListOptions::default().prefix(self.location.folder()));
        while let Some(current) = options {
            let page = client.list_page(bucket, current.clone()).await?;
            let keys: Vec<&str> = page.entries.iter().map(|entry| &entry.key[..]).collect();
            for deletion in
                client.delete_many(bucket, keys.iter().map(Into::into).collect()).await?
            {
                deleted += u64::from(deletion?.existed);
            }
            options = keys.last().filter(|_| page.truncated).map(|&last| current.after(last));
        }
        if deleted == 0 && !key.is_empty() {
            // In a bucket that keeps versions, a mistyped key would otherwise get a delete marker.
            folder::or_advise(client.stat(bucket, key).await, &client, &self.location, GIVE_R)
                .await?;
            ensure!(client.delete(bucket, key).await?.existed, "no such key in {bucket}: {key:?}");
            deleted = 1;
            folder::remark_on_marker(&client, &self.location, GIVE_R).await;
        }
        let keeps = async || {
            client.bucket(bucket).await.is_ok_and(|it| it.versioning == Versioning::Enabled)
        };
        if deleted > 0 && keeps().await {
            output::remark(&format!(
                "{bucket} keeps versions, so the data stays behind delete markers"
            ));
        }
        let text = format!("deleted {}", output::count(deleted, "object"));
        output::report(json, json!({ "deleted": deleted }), &text)
    }
}
