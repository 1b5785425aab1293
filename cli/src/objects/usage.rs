//! `binom du`.

use anyhow::Result;
use binom_client::{BucketUsage, Client};
use clap::Args;
use serde_json::json;

use crate::output::{self, count, size};
use crate::values;

#[derive(Args)]
pub struct Du {
    /// Only this bucket
    #[arg(value_parser = values::bucket)]
    bucket: Option<String>,
}

/// What a listing of the bucket would not explain about its figures.
pub fn notes(usage: &BucketUsage) -> Vec<String> {
    let share = |number, noun, bytes| {
        (number > 0).then(|| format!("{} in {}", size(bytes), count(number, noun)))
    };
    let notes = [
        usage.counting.then(|| "still being counted, so it may hold more".to_owned()),
        share(usage.old_versions, "old version", usage.old_version_bytes),
        share(usage.uploads, "unfinished upload", usage.upload_bytes),
    ];
    notes.into_iter().flatten().collect()
}

/// The quota, and how much of it is used.
fn quota(usage: &BucketUsage) -> String {
    let Some(quota) = usage.quota else { return "none".to_owned() };
    let percent = (u128::from(usage.bytes) * 100).checked_div(quota.into()).unwrap_or(100);
    format!("{} ({percent}% used)", size(quota))
}

fn row(usage: &BucketUsage) -> Vec<String> {
    let (bytes, stored) = (size(usage.bytes), size(usage.stored_bytes));
    let notes = notes(usage).join("; ");
    vec![usage.name.clone(), usage.objects.to_string(), bytes, stored, quota(usage), notes]
}

fn total(buckets: &[BucketUsage]) -> Vec<String> {
    let sum = |of: fn(&BucketUsage) -> u64| buckets.iter().map(of).fold(0, u64::saturating_add);
    vec![
        "(total)".to_owned(),
        sum(|usage| usage.objects).to_string(),
        size(sum(|usage| usage.bytes)),
        size(sum(|usage| usage.stored_bytes)),
    ]
}

impl Du {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let buckets = match &self.bucket {
            Some(name) => vec![client.bucket_usage(name).await?],
            None => client.usage().await?,
        };
        let free_bytes = client.status().await?.free_bytes;
        if json {
            return output::json(&json!({ "buckets": buckets, "free_bytes": free_bytes }));
        }
        let mut rows = vec![output::row(["BUCKET", "OBJECTS", "SIZE", "ON DISK", "QUOTA"])];
        rows.extend(buckets.iter().map(row));
        rows.extend((buckets.len() > 1).then(|| total(&buckets)));
        output::table(&rows)?;
        say!("\nThe cluster has room for about {} more.", size(free_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_says_what_a_listing_would_hide() {
        let mut usage = BucketUsage::default();
        (usage.bytes, usage.quota, usage.counting) = (3072, Some(2048), true);
        (usage.old_versions, usage.old_version_bytes) = (2, 1024);
        assert_eq!(
            row(&usage)[4..],
            [
                "2.0 KiB (150% used)",
                "still being counted, so it may hold more; 1.0 KiB in 2 old versions"
            ]
        );
    }
}
