//! Changing a bucket's code: what it will cost and give, and how far it has come.

use anyhow::Result;
use binom_client::{BucketSettings, Client, CodeChange, Recoding, Spec};

use crate::output::{self, count, plain, size};

/// A conversion in a few words.
pub fn progress(recoding: &Recoding) -> String {
    let (done, all) =
        (recoding.bytes_done, recoding.bytes_done.saturating_add(recoding.bytes_left));
    let mut text = match recoding.listing {
        true => format!("looking through its objects, {} found so far", size(recoding.bytes_left)),
        false => format!("{} of {} done", size(done), size(all)),
    };
    if !recoding.waiting.is_empty() {
        text += &format!("; waiting: {}", plain(&recoding.waiting));
    }
    text
}

fn forecast(bucket: &str, change: &CodeChange) -> String {
    let CodeChange { from, to, bytes, stored_bytes_before, stored_bytes_after, .. } = change;
    let [before, after] =
        [change.tolerance_before, change.tolerance_after].map(Option::unwrap_or_default);
    let survives = count(after.nodes.into(), "node");
    if from == to {
        return format!("{bucket} has code {to} already, and it survives the loss of {survives}");
    }
    let mut lines = vec![format!("{bucket}: code {from} to {to}")];
    if *bytes > 0 {
        let (before, after) = (size(*stored_bytes_before), size(*stored_bytes_after));
        lines.push(format!("Re-coding reads up to {} and writes up to {after}.", size(*bytes)));
        lines.push(format!("It then takes {after}, where it takes {before} now."));
    }
    lines.push(format!("It can then lose any {survives}, where it can lose {} now.", before.nodes));
    lines.extend(change.notes.iter().map(|note| plain(note).to_string()));
    lines.join("\n  ")
}

/// Says what a change would come to, or why it would be refused.
pub async fn dry_run(client: &Client, bucket: &str, code: Spec, json: bool) -> Result<()> {
    let change = client.plan_code_change(bucket, code).await?;
    output::report(json, serde_json::to_value(&change)?, &forecast(bucket, &change))
}

/// Fails as the change would, and otherwise says what it will come to.
pub async fn announce(client: &Client, bucket: &str, code: Spec) -> Result<()> {
    let change = client.plan_code_change(bucket, code).await?;
    forecast(bucket, &change).lines().for_each(output::remark);
    Ok(())
}

pub async fn apply(client: &Client, bucket: &str, code: Spec) -> Result<()> {
    client.set_bucket(bucket, BucketSettings::default().code(code)).await?;
    Ok(())
}
