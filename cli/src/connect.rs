//! Finding the cluster: from flags, the environment, or the default local cluster.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use binom_client::Client;
use clap::Args;

use crate::local::{self, env_file};

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Connection {
    /// The coordinator's address [default: that of the local cluster of `binom dev`]
    #[arg(
        long,
        global = true,
        env = "BINOM_ENDPOINT",
        value_name = "HOST:PORT",
        hide_env_values = true
    )]
    endpoint: Option<String>,
    /// A file that holds the cluster token [default: the token is in BINOM_TOKEN]
    #[arg(
        long,
        global = true,
        env = "BINOM_TOKEN_FILE",
        value_name = "FILE",
        hide_env_values = true
    )]
    token_file: Option<PathBuf>,
}

impl Connection {
    /// The token, if one was given. It is never an argument, where other users could see it.
    fn given_token(&self) -> Result<Option<String>> {
        let Some(path) = &self.token_file else {
            return Ok(std::env::var("BINOM_TOKEN").ok().filter(|token| !token.is_empty()));
        };
        let text = fs::read_to_string(path);
        let text = text.with_context(|| format!("cannot read the token in {}", path.display()))?;
        Ok(Some(text.trim_start_matches('\u{feff}').trim().to_owned()))
    }

    pub fn token(&self) -> Result<String> {
        self.given_token()?.context("no cluster token: set BINOM_TOKEN or give --token-file")
    }

    /// The coordinator's address and the token.
    pub fn resolve(&self) -> Result<(String, String)> {
        if let Some(endpoint) = self.endpoint.clone().filter(|endpoint| !endpoint.is_empty()) {
            return Ok((endpoint, self.token()?));
        }
        let local = local::default_dir().ok().and_then(|dir| env_file::read(&dir));
        let Some((endpoint, token)) = local else {
            bail!("no cluster: start one with `binom dev`, or set BINOM_ENDPOINT and BINOM_TOKEN");
        };
        Ok((endpoint, self.given_token()?.unwrap_or(token)))
    }

    pub fn client(&self) -> Result<Client> {
        let (endpoint, token) = self.resolve()?;
        Ok(Client::new(&endpoint, &token)?)
    }
}
