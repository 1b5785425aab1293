//! What every role has: credentials, a metrics port, and a parent to die with.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use binom_client::Client;
use binom_platform::transport::Credentials;
use clap::Args;
use futures::FutureExt;
use rustix::process::{Pid, Resource, Rlimit, getppid, getrlimit, setrlimit};

use super::monitor;
use super::reread::{self, Files, Server};
use crate::connect::{Connection, read};
use crate::values::Usage;

#[derive(Args)]
pub struct Process {
    /// Serve TLS only, with this certificate chain in PEM
    #[arg(long, env = "BINOM_TLS_CERT", requires = "tls_key", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "BINOM_TLS_KEY", requires = "tls_cert", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback without TLS, although secrets and data then cross the network bare
    #[arg(long, env = "BINOM_ALLOW_PLAINTEXT", value_parser = clap::builder::BoolishValueParser::new())]
    allow_plaintext: bool,
    /// Serve Prometheus metrics here, at /metrics, over plain HTTP and to anyone
    #[arg(long, env = "BINOM_METRICS_LISTEN", value_name = "IP:PORT")]
    metrics_listen: Option<SocketAddr>,
    /// Die with this process, which must be the parent
    #[arg(long, hide = true)]
    parent: Option<i32>,
}

impl Process {
    /// Whether secrets may come to this address without TLS.
    pub fn allows_plaintext(&self, listen: SocketAddr) -> bool {
        listen.ip().is_loopback() || self.allow_plaintext
    }

    /// Checks that it is safe to listen there, and sets the process up as a server.
    pub async fn prepare(&self, listen: SocketAddr) -> Result<()> {
        let safe = self.tls_cert.is_some() || self.allows_plaintext(listen);
        ensure!(
            safe,
            Usage(format!(
                "traffic to {listen} would not be encrypted; give --tls-cert, or --allow-plaintext"
            ))
        );
        // Every peer and client is a socket, and the usual soft limit is only a thousand.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        if let Some(parent) = self.parent.and_then(Pid::from_raw) {
            die_with(parent)?;
        }
        match self.metrics_listen {
            Some(address) => monitor::start(address).boxed().await,
            None => Ok(()),
        }
    }

    fn pem(&self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let paths = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        paths.map(|(certificate, key)| Ok((read(certificate)?, read(key)?))).transpose()
    }

    /// The server's credentials, which follow its files from now on.
    pub fn credentials(
        &self,
        connection: &Connection,
        token: &str,
        server: Server,
    ) -> Result<Credentials> {
        let both_ways =
            "a cluster uses TLS on every link or on none: give --tls-ca and --tls-cert together";
        ensure!(
            !server.is_called || self.tls_cert.is_some() == connection.tls_ca.is_some(),
            Usage(both_ways.into())
        );
        let mut credentials = connection.credentials(token)?;
        if let Some((certificate, key)) = self.pem()? {
            credentials = credentials.presenting(&certificate, &key)?;
        }
        if !server.is_called {
            credentials = connection.with_master_keys(credentials)?;
        }
        let files = Files {
            master_keys: connection.master_key_file().filter(|_| !server.is_called),
            token: connection.token_file.clone(),
            ca: connection.tls_ca.clone(),
            certificate: self.tls_cert.clone(),
            key: self.tls_key.clone(),
        };
        reread::start(files, &credentials, server);
        Ok(credentials)
    }

    /// The same for a gateway or a console, with its client.
    pub fn client(&self, connection: &Connection, name: String) -> Result<(Client, Credentials)> {
        let (endpoint, token) = connection.resolve()?;
        let server = Server { name, coordinators: endpoint.clone(), is_called: false };
        let credentials = self.credentials(connection, &token, server)?;
        Ok((Client::with(&endpoint, credentials.clone())?, credentials))
    }
}

fn die_with(parent: Pid) -> Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    #[cfg(not(target_os = "linux"))]
    std::thread::spawn(move || {
        while getppid() == Some(parent) {
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        std::process::exit(1);
    });
    ensure!(getppid() == Some(parent), "the parent process has gone");
    Ok(())
}
