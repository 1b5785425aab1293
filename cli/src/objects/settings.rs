//! `binom bucket`: showing and changing a bucket's settings.

use std::path::PathBuf;

use anyhow::Result;
use binom_client::{Bucket, BucketSettings, Client, Versioning};
use binom_code::Code;
use binom_gateway::rules::{self, Keeping};
use clap::{ArgGroup, Args, Subcommand};
use serde_json::Value;

use super::{buckets, keeping, recoding, usage};
use crate::connect::Connection;
use crate::{encryption, output, text_file, values};

#[derive(Subcommand)]
pub enum Settings {
    /// Change the settings that are given, and leave the others
    #[command(override_usage = "binom bucket set <BUCKET> <SETTING>...")]
    #[command(group = ArgGroup::new("setting").required(true).multiple(true))]
    Set {
        /// Its name
        #[arg(value_parser = values::bucket)]
        bucket: String,
        #[command(flatten)]
        changes: Changes,
        #[command(flatten)]
        keeping: keeping::Flags,
    },
    /// Show all its settings
    Show {
        /// Its name
        #[arg(value_parser = values::bucket)]
        bucket: String,
    },
}

#[derive(Args)]
#[group(skip)]
pub struct Changes {
    /// Its code, such as 5,2. What it holds is re-coded in the background
    #[arg(long, group = "setting", value_parser = values::storage_code)]
    code: Option<&'static Code>,
    /// Only say what the change of code would cost and give, and change nothing
    #[arg(long, requires = "code")]
    dry_run: bool,
    /// The most that it may hold, such as 500GiB, with old versions and unfinished uploads
    #[arg(long, group = "setting", value_name = "SIZE|none", value_parser = quota)]
    quota: Option<Quota>,
    /// Let anyone get its objects through S3, without a key. They cannot list it
    #[arg(long, group = "setting", conflicts_with = "private")]
    public: bool,
    /// Leave nothing public, by blocking a public policy and public objects too
    #[arg(long, group = "setting")]
    private: bool,
    /// Remove its public access blocks
    #[arg(long, group = "setting", conflicts_with = "private")]
    unblock: bool,
    /// A file with its policy in S3's JSON; - for standard input
    #[arg(long, group = "setting", value_name = "FILE|none")]
    policy: Option<PathBuf>,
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
    /// The rules go first, since only they can be refused for what they say.
    async fn apply(self, client: &Client, bucket: &str) -> Result<()> {
        let policy = match self.policy {
            Some(path) if path.as_os_str().eq_ignore_ascii_case("none") => Some(String::new()),
            Some(path) => Some(text_file::policy(path).await?),
            None => None,
        };
        let public = (self.public || self.private).then_some(self.public);
        if self.unblock || policy.is_some() || public.is_some() {
            let changes = rules::Changes { unblock: self.unblock, policy, cors: None, public };
            for remark in changes.apply(client, bucket).await? {
                output::remark(&format!("{remark}; --unblock would remove that block"));
            }
        }
        if let Some(Quota(bytes)) = self.quota {
            let set = client.set_bucket(bucket, BucketSettings::default().quota(bytes)).await?;
            remark_on_quota(client, &set).await?;
        }
        if let Some(code) = self.code.map(Code::spec) {
            recoding::apply(client, bucket, code).await?;
        }
        Ok(())
    }
}

impl Settings {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        match self {
            Self::Set { bucket, changes, keeping } => {
                let keeping = Keeping::from(keeping);
                let encrypts = matches!(keeping.encryption, Some(Some(_)));
                let client =
                    &if encrypts { connection.client_with_keys() } else { connection.client() }?;
                keeping.check(client, &bucket).await?;
                match changes.code.map(Code::spec) {
                    Some(code) if changes.dry_run => {
                        return recoding::dry_run(client, &bucket, code, json).await;
                    }
                    Some(code) => recoding::announce(client, &bucket, code).await?,
                    None => {}
                }
                changes.apply(client, &bucket).await?;
                keeping.apply(client, &bucket).await?.iter().for_each(|text| output::remark(text));
                if encrypts {
                    // The change is made, whether or not anyone can be asked.
                    let _ = encryption::warn_of_keyless(connection, client).await;
                }
                show(client, &bucket, json).await
            }
            Self::Show { bucket } => show(&connection.client()?, &bucket, json).await,
        }
    }
}

/// One of a bucket's rules in a few words. `--json` has all of it.
fn brief(value: &Value) -> String {
    let list = |items: Vec<String>| output::plain(&items.join(", ")).to_string();
    match value {
        Value::Bool(holds) => if *holds { "yes" } else { "no" }.to_owned(),
        Value::String(text) => output::plain(text).to_string(),
        Value::Number(number) => number.to_string(),
        Value::Array(items) if !items.is_empty() => list(items.iter().map(brief).collect()),
        Value::Object(members) if !members.is_empty() => {
            let given = members.iter().filter(|(_, value)| !value.is_null());
            list(given.map(|(name, value)| format!("{name}={}", brief(value))).collect())
        }
        _ => "none".to_owned(),
    }
}

async fn show(client: &Client, name: &str, json: bool) -> Result<()> {
    let bucket = &client.bucket(name).await?;
    let mut value = rules::describe(&client.rules(name).await?);
    let versioning = match bucket.versioning {
        Versioning::Off => "off",
        Versioning::Enabled => "enabled",
        Versioning::Suspended => "suspended",
    };
    // A cluster at the first level has no counters, and no bucket there is being re-coded.
    let progress = client.bucket_usage(name).await.ok().and_then(|usage| usage.recoding);
    if json {
        value["recoding"] = serde_json::to_value(&progress)?;
        for (name, member) in buckets::describe(bucket).as_object().into_iter().flatten() {
            value[name] = member.clone();
        }
        value["versioning"] = versioning.into();
        value["quota"] = bucket.quota.into();
        return output::json(&value);
    }
    let counted = |value: &Value, what| match value {
        Value::Null => "none".to_owned(),
        _ => output::count(value.as_array().map_or(1, Vec::len) as u64, what),
    };
    let mut rows = vec![
        output::row(["name", &bucket.name]),
        output::row(["created", &output::time(bucket.created)]),
        output::row(["code", &bucket.code.to_string()]),
        output::row(["versioning", versioning]),
        output::row(["quota", &bucket.quota.map_or("none".to_owned(), output::size)]),
        output::row(["owner", &brief(&value["owner"])]),
        output::row(["public", &brief(&value["public"])]),
        output::row(["public objects", &brief(&value["public_objects"])]),
        output::row(["policy", &counted(&value["policy"]["Statement"], "statement")]),
        output::row(["ACL", &brief(&value["acl"])]),
        output::row(["blocks", &brief(&value["blocks"])]),
        output::row(["ownership", &brief(&value["ownership"])]),
        output::row(["CORS", &counted(&value["cors"], "rule")]),
        output::row(["website", &brief(&value["website"])]),
        output::row(["tags", &brief(&value["tags"])]),
    ];
    rows.splice(3..3, progress.map(|it| output::row(["re-coding", &recoding::progress(&it)])));
    rows.extend(keeping_rows(&value));
    output::table(&rows)
}

/// Encryption, object lock, and a row for each lifecycle rule.
fn keeping_rows(value: &Value) -> Vec<Vec<String>> {
    let mut encryption = brief(&value["encryption"]["text"]);
    if value["cluster_encrypts"] == true && value["encryption"]["kind"] == "cluster" {
        encryption += ", which is the default for the whole cluster";
    }
    let mut rows = vec![
        output::row(["encryption", &encryption]),
        output::row(["object lock", &brief(&value["lock"])]),
        output::row(["retention", &brief(&value["retention"]["text"])]),
    ];
    match value["lifecycle"].as_array().filter(|rules| !rules.is_empty()) {
        Some(rules) => rows.extend(rules.iter().map(|rule| {
            output::row(["lifecycle", &format!("{}: {}", rule["id"], brief(&rule["text"]))])
        })),
        None => rows.push(output::row(["lifecycle", "none"])),
    }
    rows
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
