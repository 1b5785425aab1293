//! `binom bucket`: showing and changing a bucket's settings.

use anyhow::Result;
use binom_client::{Bucket, BucketSettings, Client, Versioning};
use clap::{Args, Subcommand};

use super::{buckets, usage};
use crate::{output, values};

#[derive(Subcommand)]
pub enum Settings {
    /// Change the settings that are given, and leave the others
    #[command(override_usage = "binom bucket set <BUCKET> <SETTING>...")]
    Set {
        /// Its name
        #[arg(value_parser = values::bucket)]
        bucket: String,
        #[command(flatten)]
        changes: Changes,
    },
    /// Show all its settings
    Show {
        /// Its name
        #[arg(value_parser = values::bucket)]
        bucket: String,
    },
}

#[derive(Args)]
#[group(required = true, multiple = true)]
pub struct Changes {
    /// The most that it may hold, such as 500GiB, with old versions and unfinished uploads
    #[arg(long, value_name = "SIZE|none", value_parser = quota)]
    quota: Option<Quota>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Quota(Option<u64>);

/// Zero means no quota to some stores, and no room to others.
fn quota(text: &str) -> Result<Quota, String> {
    if text.eq_ignore_ascii_case("none") {
        return Ok(Quota(None));
    }
    match values::size(text) {
        Ok(0) => {
            Err("0 is ambiguous: write none to lift the quota, or 1 to stop it growing".into())
        }
        Ok(bytes) => Ok(Quota(Some(bytes))),
        Err(_) => Err("give a size such as 20MiB or 500GiB, or none".into()),
    }
}

impl Changes {
    fn settings(self) -> BucketSettings {
        let mut settings = BucketSettings::default();
        if let Some(Quota(bytes)) = self.quota {
            settings = settings.quota(bytes);
        }
        settings
    }
}

impl Settings {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        match self {
            Self::Set { bucket, changes } => {
                let bucket = client.set_bucket(&bucket, changes.settings()).await?;
                show(&bucket, json)?;
                remark_on_quota(client, &bucket).await
            }
            Self::Show { bucket } => show(&client.bucket(&bucket).await?, json),
        }
    }
}

fn show(bucket: &Bucket, json: bool) -> Result<()> {
    let versioning = match bucket.versioning {
        Versioning::Off => "off",
        Versioning::Enabled => "enabled",
        Versioning::Suspended => "suspended",
    };
    if json {
        let mut value = buckets::describe(bucket);
        value["versioning"] = versioning.into();
        value["quota"] = bucket.quota.into();
        return output::json(&value);
    }
    output::table(&[
        output::row(["name", &bucket.name]),
        output::row(["created", &output::time(bucket.created)]),
        output::row(["code", &bucket.code.to_string()]),
        output::row(["versioning", versioning]),
        output::row(["quota", &bucket.quota.map_or("none".to_owned(), output::size)]),
    ])
}

/// Says so if the quota does not bite as its owner would expect.
async fn remark_on_quota(client: &Client, bucket: &Bucket) -> Result<()> {
    let Some(quota) = bucket.quota else { return Ok(()) };
    let held = client.bucket_usage(&bucket.name).await?;
    if held.bytes > quota {
        let shares = usage::notes(&held).into_iter().map(|note| format!("; {note}"));
        output::remark(&format!(
            "{} holds {} already{}. It keeps that, and cannot grow",
            bucket.name,
            output::size(held.bytes),
            String::from_iter(shares)
        ));
    } else if held.counting {
        output::remark("the bucket is still being counted; until then it can pass its quota");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_is_a_size_or_none_and_never_zero() {
        assert_eq!(quota("None"), Ok(Quota(None)));
        assert_eq!(quota("1.5 GiB"), Ok(Quota(Some(3 << 29))));
        for bad in ["0", "0GiB", "-1", "", "1,5GiB", "ten"] {
            assert!(quota(bad).is_err(), "{bad}");
        }
    }
}
