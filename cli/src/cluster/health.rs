//! `binom health`: whether one process answers. Containers have no other tool to ask with.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use binom_platform::transport::{Channel, cause, within};
use clap::Args;
use serde_json::json;
use tokio::net::TcpStream;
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
    /// It is a gateway or a console: check that it takes connections, and that the cluster answers
    #[arg(long)]
    gateway: bool,
}

impl Health {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let (address, token) = (&self.address, connection.resolve()?.1);
        if self.gateway {
            let connected =
                timeout(DEADLINE, TcpStream::connect(address)).await.map_err(std::io::Error::from);
            connected.flatten().with_context(|| format!("cannot reach {address}"))?;
            connection.client()?.buckets().await?;
        } else {
            let mut server =
                HealthClient::new(Channel::new(address, &connection.credentials(&token)?)?.0);
            let answer = within(DEADLINE, server.check(HealthCheckRequest::default())).await;
            let answer =
                answer.map_err(|status| anyhow!("cannot reach {address}: {}", cause(&status)))?;
            ensure!(answer.status() == ServingStatus::Serving, "{address} is not serving");
        }
        output::report(json, json!({ "serving": true }), "serving")
    }
}
