//! Finding the cluster: from flags, the environment, or the default local cluster.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use binom_client::Client;
use binom_platform::transport::{Credentials, MasterKey};
use clap::Args;

use crate::{env_file, master_key};

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Connection {
    /// The coordinators' addresses [default: those of the local cluster of `binom dev`]
    #[arg(long, global = true, env = "BINOM_ENDPOINT", hide_env_values = true)]
    #[arg(value_name = "HOST:PORT,...")]
    endpoint: Option<String>,
    /// A file that holds the cluster token, or several, one on each line [default: the token is in BINOM_TOKEN]
    #[arg(
        long,
        global = true,
        env = "BINOM_TOKEN_FILE",
        value_name = "FILE",
        hide_env_values = true
    )]
    pub token_file: Option<PathBuf>,
    /// Use TLS within the cluster, and trust the CAs in this PEM file
    #[arg(long, global = true, env = "BINOM_TLS_CA", value_name = "FILE", hide_env_values = true)]
    pub tls_ca: Option<PathBuf>,
    /// A file with the master key, which encrypted objects need; nodes and coordinators never read it [default: that of `binom dev`]
    #[arg(
        long,
        global = true,
        env = "BINOM_MASTER_KEY_FILE",
        value_name = "FILE",
        hide_env_values = true
    )]
    master_key_file: Option<PathBuf>,
}

/// Reads a small text file, without the byte-order mark that an editor may have given it.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") || bytes.contains(&0) {
        bail!("{} is not plain text; save it as UTF-8", path.display());
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

impl Connection {
    /// The text of the tokens, if any was given. It is never an argument, where other users could see it.
    fn given_token(&self) -> Result<Option<String>> {
        match &self.token_file {
            Some(path) => match &*String::from_utf8_lossy(&read(path)?) {
                text if text.trim().is_empty() => {
                    bail!("the token file {} is empty", path.display())
                }
                text => {
                    let named = || format!("cannot use the token file {}", path.display());
                    text.parse::<Credentials>().with_context(named)?;
                    Ok(Some(text.to_owned()))
                }
            },
            None => Ok(std::env::var("BINOM_TOKEN").ok().filter(|token| !token.is_empty())),
        }
    }

    pub fn token(&self) -> Result<String> {
        self.given_token()?.context("no cluster token: set BINOM_TOKEN or give --token-file")
    }

    pub fn authority(&self) -> Result<Option<Vec<u8>>> {
        self.tls_ca.as_deref().map(read).transpose()
    }

    pub fn credentials(&self, token: &str) -> Result<Credentials> {
        let credentials: Credentials = token.parse()?;
        Ok(match self.authority()? {
            Some(ca) => credentials.trusting(&ca)?,
            None => credentials,
        })
    }

    /// The coordinators' addresses and the token.
    pub fn resolve(&self) -> Result<(String, String)> {
        if let Some(endpoint) = self.endpoint.clone().filter(|endpoint| !endpoint.is_empty()) {
            return Ok((endpoint, self.token()?));
        }
        let local = env_file::default_dir().ok().and_then(|dir| env_file::read(&dir));
        let Some((endpoint, token)) = local else {
            bail!("no cluster: start one with `binom dev`, or set BINOM_ENDPOINT and BINOM_TOKEN");
        };
        Ok((endpoint, self.given_token()?.unwrap_or(token)))
    }

    /// The file that was given, or else that of the default local cluster, if that is the one meant.
    pub fn master_key_file(&self) -> Option<PathBuf> {
        let is_local = self.endpoint.as_ref().is_none_or(String::is_empty);
        let local = || env_file::default_dir().ok().map(|dir| dir.join(master_key::FILE));
        self.master_key_file.clone().or_else(|| local().filter(|path| is_local && path.exists()))
    }

    /// Adds the master keys, if there is a file of them.
    pub fn with_master_keys(&self, credentials: Credentials) -> Result<Credentials> {
        if let Some(path) = self.master_key_file() {
            let taken = credentials.replace_master_keys(&String::from_utf8_lossy(&read(&path)?));
            taken.with_context(|| format!("cannot use the master key file {}", path.display()))?;
        }
        Ok(credentials)
    }

    /// The fingerprints of the keys in the master key file, in its order.
    pub fn master_fingerprints(&self) -> Result<Vec<String>> {
        let Some(path) = self.master_key_file() else { return Ok(Vec::new()) };
        let keys = MasterKey::parse_all(&String::from_utf8_lossy(&read(&path)?))?;
        Ok(keys.into_iter().map(|key| key.fingerprint).collect())
    }

    /// A client without master keys, so that a missing or broken file of them stops nothing else.
    pub fn client(&self) -> Result<Client> {
        let (endpoint, token) = self.resolve()?;
        Ok(Client::with(&endpoint, self.credentials(&token)?)?)
    }

    /// A client that can encrypt and decrypt, if there is a master key file.
    pub fn client_with_keys(&self) -> Result<Client> {
        let (endpoint, token) = self.resolve()?;
        Ok(Client::with(&endpoint, self.with_master_keys(self.credentials(&token)?)?)?)
    }
}
