//! `binom mb` and `binom rb`.

use anyhow::{Result, bail};
use binom_client::{Bucket, Client, ErrorKind, ListOptions};
use binom_code::Code;
use clap::Args;
use serde_json::{Value, json};

use crate::{output, values};

pub fn describe(bucket: &Bucket) -> Value {
    let created = output::time(bucket.created);
    json!({ "name": bucket.name, "code": bucket.code.to_string(), "created": created })
}

#[derive(Args)]
pub struct Make {
    /// 3 to 63 lower-case letters, digits, hyphens and dots
    #[arg(value_parser = values::bucket)]
    bucket: String,
    /// R,T, product:R,T, simplex:M, tensor:M or orthogonal:K [default: the cluster's]
    #[arg(long, value_parser = values::storage_code)]
    code: Option<&'static Code>,
}

impl Make {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let bucket = client.create_bucket(&self.bucket, self.code.map(Code::spec)).await?;
        let mut text = format!("made bucket {} with code {}", bucket.name, bucket.code);
        let mut value = describe(&bucket);
        if let Some(warning) = super::margin::warning(client, bucket.code).await {
            text += &format!("; {warning}");
            value["warning"] = warning.into();
        }
        output::report(json, value, &text)
    }
}

#[derive(Args)]
pub struct Remove {
    /// It must be empty
    #[arg(value_parser = values::bucket)]
    bucket: String,
}

impl Remove {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let looks_empty = async || {
            let page = client.list_page(&self.bucket, ListOptions::default().limit(1)).await;
            page.is_ok_and(|page| page.entries.is_empty())
        };
        match client.delete_bucket(&self.bucket).await {
            Err(error) if error.kind() == ErrorKind::BucketNotEmpty && looks_empty().await => {
                bail!(
                    "{error}: it has old versions or delete markers. `binom bucket set --expire-old-after` \
                 removes those that are not locked"
                )
            }
            removed => removed?,
        }
        output::report(
            json,
            json!({ "name": self.bucket }),
            &format!("removed bucket {}", self.bucket),
        )
    }
}
