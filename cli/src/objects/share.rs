//! `binom share`.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use binom_client::{Client, ErrorKind};
use binom_gateway::link::{self, Address, LinkError};
use clap::Args;
use serde_json::json;

use super::folder;
use crate::connect::Connection;
use crate::values::{self, Location, Usage};
use crate::{env_file, output};

#[derive(Args)]
pub struct Share {
    /// The object
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// How long the link works, up to 7d [default: 1h]
    #[arg(long = "for", value_parser = lifetime, value_name = "TIME")]
    lifetime: Option<Duration>,
    /// Where the link's holder reaches a gateway [default: that of `binom dev`, or AWS_ENDPOINT_URL]
    #[arg(long, env = "BINOM_S3_URL", hide_env_values = true, value_name = "URL")]
    s3_url: Option<Address>,
    /// The access key to sign with; revoking it ends the link [default: AWS_ACCESS_KEY_ID, or the
    /// key with the fewest rights that may read the bucket]
    #[arg(long, value_name = "ID|NAME")]
    key: Option<String>,
}

fn lifetime(text: &str) -> Result<Duration, String> {
    link::check_lifetime(values::duration(text)?).map_err(|error| error.to_string())
}

/// What the variables of S3 clients say about this cluster.
#[derive(Default)]
struct AwsSettings {
    url: Option<String>,
    /// Their access key's id, if it may read the bucket for as long as the link lasts.
    reader: Option<String>,
}

impl AwsSettings {
    /// Variables whose access key is unknown here are set for some other store, and say nothing.
    async fn read(client: &Client, bucket: &str, lifetime: Duration) -> Result<Self> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let url = variable("AWS_ENDPOINT_URL_S3").or_else(|| variable("AWS_ENDPOINT_URL"));
        let Some(id) = variable("AWS_ACCESS_KEY_ID") else { return Ok(Self { url, reader: None }) };
        match client.access_key(&id).await {
            Ok(key) => {
                let fits =
                    key.may_read(bucket) && link::outlasts(&key, SystemTime::now() + lifetime);
                Ok(Self { url, reader: fits.then_some(id) })
            }
            Err(error) if error.kind() == ErrorKind::NoSuchAccessKey => Ok(Self::default()),
            Err(error) => Err(error.into()),
        }
    }
}

/// The gateway of the default local cluster, if that is the cluster in use.
fn local_gateway(connection: &Connection) -> Option<String> {
    let (dir, (endpoint, _)) = (env_file::default_dir().ok()?, connection.resolve().ok()?);
    let is_in_use = env_file::value(&dir, "BINOM_ENDPOINT")? == endpoint;
    env_file::value(&dir, "AWS_ENDPOINT_URL").filter(|_| is_in_use)
}

impl Share {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let (bucket, key) = (&self.location.bucket, self.location.object()?);
        let client = connection.client()?;
        let lifetime = self.lifetime.unwrap_or(link::DEFAULT_LIFETIME);
        let aws = AwsSettings::read(&client, bucket, lifetime).await?;
        let gateway = match (self.s3_url, local_gateway(connection).or(aws.url)) {
            (Some(given), _) => given,
            (None, Some(url)) => url.parse().context("AWS_ENDPOINT_URL cannot be used")?,
            (None, None) => bail!(Usage(
                "a link needs a gateway's address: give --s3-url https://HOST:9000, or set BINOM_S3_URL"
                    .into()
            )),
        };
        let signer = self.key.or(aws.reader);
        let link = match link::share(&client, &gateway, bucket, key, lifetime, signer.as_deref())
            .await
        {
            Err(LinkError::Client(error)) => {
                folder::or_advise(Err(error), &client, &self.location, "a link is for one object")
                    .await?
            }
            Err(error @ LinkError::NoReader { .. }) => {
                bail!("{error}: make one with `binom key create links --read {bucket}`")
            }
            other => other?,
        };
        let expires = output::time(link.expires);
        if json {
            let value = json!({ "bucket": bucket, "key": key, "url": link.url, "expires": expires, "access_key": link.key_id });
            return output::json(&value);
        }
        say!("{}", link.url)?;
        output::remark(&format!(
            "It works until {expires}, unless the access key {} ({}) is revoked.",
            link.key_id, link.key_name
        ));
        Ok(())
    }
}
