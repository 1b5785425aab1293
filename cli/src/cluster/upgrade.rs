//! `binom upgrade`.

use anyhow::Result;
use binom_client::Client;
use clap::Subcommand;
use serde_json::json;

use crate::output;

#[derive(Subcommand)]
pub enum Upgrade {
    /// Let the cluster use the newest formats, once every process runs this binom. There is no way back
    Finish,
}

impl Upgrade {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let Self::Finish = self;
        client.finish_upgrade().await?;
        let level = client.status().await?.level;
        output::report(json, json!({ "level": level }), &format!("the cluster is at level {level}"))
    }
}
