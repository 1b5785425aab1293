//! `binom key`: access keys for S3.

use anyhow::{Result, ensure};
use binom_client::{AccessKey, Client};
use clap::Subcommand;
use serde_json::{Value, json};

use crate::output;
use crate::values::Usage;

#[derive(Subcommand)]
pub enum Key {
    /// Make a key and print its secret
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
    },
    /// List the keys, without their secrets
    List,
    /// Remove a key; gateways stop taking it within a second
    Revoke {
        /// The access key id
        id: String,
    },
}

fn describe(key: &AccessKey) -> Value {
    let created = output::time(key.created);
    json!({ "id": key.id, "name": key.name, "created": created, "read": key.read, "write": key.write })
}

impl Key {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        match self {
            Self::Create { name, read, write } => {
                let no_rights = "a key needs --read or --write; give both with '*' for every right";
                ensure!(!read.is_empty() || !write.is_empty(), Usage(no_rights.into()));
                let key = client.create_access_key(&name, &read, &write).await?;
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
                let mut rows = vec![output::row(["ID", "NAME", "CREATED", "READ", "WRITE"])];
                for AccessKey { id, name, created, read, write, .. } in client.access_keys().await?
                {
                    rows.push(vec![
                        id,
                        name,
                        output::time(created),
                        read.join(","),
                        write.join(","),
                    ]);
                }
                output::table(&rows)
            }
            Self::Revoke { id } => {
                client.revoke_access_key(&id).await?;
                output::report(json, json!({ "id": id }), &format!("revoked {id}"))
            }
        }
    }
}
