//! `binom health`: whether one process answers. Containers have no other tool to ask with.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use binom_platform::transport::{Channel, cause, probe, within};
use clap::Args;
use serde_json::json;
use tokio::time::timeout;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::connect::Connection;
use crate::output;

const DEADLINE: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Health {
    /// A node or coordinator
    #[arg(value_name = "HOST:PORT")]
    address: String,
    /// It is a gateway: ask its /_health. Of a console, check that it and the cluster answer
    #[arg(long)]
    gateway: bool,
}

impl Health {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let (address, token) = (&self.address, connection.resolve()?.1);
        let credentials = connection.credentials(&token)?;
        if self.gateway {
            let asked = timeout(DEADLINE, probe::http_status(address, "/_health", &credentials));
            let status = asked.await.map_err(std::io::Error::from).flatten();
            match status.with_context(|| format!("cannot reach {address}"))? {
                Some(200) => {}
                Some(503) => bail!("{address} is not serving; its log says why"),
                // A console, an older gateway, or one with a certificate that cannot be checked.
                _ => drop(connection.client()?.buckets().await?),
            }
        } else {
            let mut server = HealthClient::new(Channel::new(address, &credentials)?.0);
            let answer = match within(DEADLINE, server.check(HealthCheckRequest::default())).await {
                Ok(answer) => answer,
                Err(status) => {
                    let mismatch = probe::mismatch(address, &credentials).await;
                    bail!("cannot reach {address}: {}", mismatch.unwrap_or_else(|| cause(&status)))
                }
            };
            ensure!(answer.status() == ServingStatus::Serving, "{address} is not serving");
        }
        output::report(json, json!({ "serving": true }), "serving")
    }
}
