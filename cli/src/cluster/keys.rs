//! `binom key`: access keys for S3.

use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use binom_client::{AccessKey, Client, KeyOptions};
use binom_platform::world::blocking;
use binom_policy::Policy;
use clap::Subcommand;
use serde_json::{Value, json};

use super::secret_file;
use crate::values::{self, Usage};
use crate::{output, text_file};

#[derive(Subcommand)]
pub enum Key {
    /// Make a key and print its secret, or take over one that another store has issued
    Create {
        /// What people will know it by
        #[arg(default_value = "unnamed")]
        name: String,
        /// A bucket that it may list and read, or '*' for all; can be given again
        #[arg(long, value_name = "BUCKET", value_delimiter = ',')]
        read: Vec<String>,
        /// A bucket that it may make, change and remove, or '*' for all. That is no right to read
        #[arg(long, value_name = "BUCKET", value_delimiter = ',')]
        write: Vec<String>,
        /// A file with a policy in S3's JSON, which says what it may do instead; - for standard input
        #[arg(long, value_name = "FILE", conflicts_with_all = ["read", "write"])]
        policy: Option<PathBuf>,
        /// The id of an existing key to take over, so that its applications need no change
        #[arg(long, requires = "secret_file")]
        id: Option<String>,
        /// A file that holds that key's secret and nothing else; - for standard input
        #[arg(long, value_name = "FILE", requires = "id")]
        secret_file: Option<PathBuf>,
        /// When it stops working: after a time such as 90d, or at 2031-01-09 or 2031-01-09T12:00:00Z in UTC
        #[arg(long, value_name = "TIME|DATE", value_parser = expiry)]
        expires: Option<SystemTime>,
    },
    /// List the keys, without their secrets
    List,
    /// Remove a key; gateways stop taking it within a second
    Revoke {
        /// The access key id
        id: String,
    },
}

/// A time from now, or a date. A day alone stands for its first moment.
fn expiry(text: &str) -> Result<SystemTime, String> {
    let now = SystemTime::now();
    let time = if text.contains('-') {
        let text = text.strip_suffix("+00:00").unwrap_or(text);
        let whole = if text.contains(':') { text.to_owned() } else { format!("{text}T00:00:00") };
        let parsed = humantime::parse_rfc3339_weak(&whole).ok().filter(|_| !text.contains('+'));
        parsed.ok_or("give a time such as 90d, or a date in UTC such as 2031-01-09T12:00:00Z")?
    } else {
        now.checked_add(values::duration(text)?).ok_or("it is too far off")?
    };
    if time > now { Ok(time) } else { Err("it must be in the future".into()) }
}

fn describe(key: &AccessKey) -> Value {
    let created = output::time(key.created);
    let mut value = json!({ "id": key.id, "name": key.name, "created": created, "read": key.read, "write": key.write });
    value["expires"] = key.expires.map(output::time).into();
    value["policy"] = key.policy.as_ref().and_then(|text| text.parse::<Value>().ok()).into();
    value["expired"] = key.has_expired().into();
    value
}

fn row(key: AccessKey) -> Vec<String> {
    let expires = match key.expires.map(output::time) {
        Some(time) if key.has_expired() => format!("{time} (expired)"),
        Some(time) => time,
        None => "never".to_owned(),
    };
    let rights = |names: &[String]| match key.policy {
        Some(_) => "(policy)".to_owned(),
        None => names.join(","),
    };
    vec![
        key.id,
        key.name,
        output::time(key.created),
        rights(&key.read),
        rights(&key.write),
        expires,
    ]
}

impl Key {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        match self {
            Self::Create { name, mut read, mut write, policy, id, secret_file, expires } => {
                let is_bare = read.is_empty() && write.is_empty() && policy.is_none();
                // Its applications are to go on as they are, whichever buckets they use.
                if id.is_some() && is_bare {
                    (read, write) = (vec!["*".to_owned()], vec!["*".to_owned()]);
                    output::remark("the key gets every right; --read and --write would confine it");
                }
                let no_rights = "a key needs --read or --write; give both with '*' for every right. Or give --policy";
                ensure!(!is_bare || id.is_some(), Usage(no_rights.into()));
                let mut options = KeyOptions::default();
                if let Some(path) = policy {
                    let text = text_file::policy(path).await?;
                    Policy::of_key(&text).context("the policy is refused")?;
                    options = options.policy(text);
                }
                if let Some(time) = expires {
                    options = options.expires(time);
                }
                if let Some((id, path)) = id.zip(secret_file) {
                    let secret = blocking(move || secret_file::read(&path)).await?;
                    let options = options.existing(id, secret);
                    let key = client.create_access_key_with(&name, &read, &write, options).await?;
                    return output::report(json, describe(&key), &format!("took over {}", key.id));
                }
                let key = client.create_access_key_with(&name, &read, &write, options).await?;
                let mut value = describe(&key);
                value["secret"] = key.secret.clone().into();
                match json {
                    true => output::json(&value),
                    false => say!(
                        "export AWS_ACCESS_KEY_ID={}\nexport AWS_SECRET_ACCESS_KEY={}",
                        key.id,
                        key.secret
                    ),
                }
            }
            Self::List if json => {
                output::json(&client.access_keys().await?.iter().map(describe).collect::<Value>())
            }
            Self::List => {
                let mut rows =
                    vec![output::row(["ID", "NAME", "CREATED", "READ", "WRITE", "EXPIRES"])];
                rows.extend(client.access_keys().await?.into_iter().map(row));
                output::table(&rows)
            }
            Self::Revoke { id } => {
                client.revoke_access_key(&id).await?;
                output::report(json, json!({ "id": id }), &format!("revoked {id}"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_is_a_time_from_now_or_a_date_in_utc() {
        for text in ["2931-01-09", "2931-01-09 00:00:00", "2931-01-09T00:00:00+00:00"] {
            assert_eq!(expiry(text).map(output::time).as_deref(), Ok("2931-01-09T00:00:00Z"));
        }
        assert!(expiry("90D").unwrap() > expiry("89 days").unwrap());
        for bad in ["2001-01-09", "0s", "-1d", "3M", "09-01-2931", "2931-01-09T00:00:00.5+02:00"] {
            assert!(expiry(bad).is_err(), "{bad}");
        }
    }
}
