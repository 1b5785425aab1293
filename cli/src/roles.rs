//! The server roles: their flags, and the way from those to each crate's configuration.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use binom_code::Code;
use clap::Args;
use tokio_rustls::rustls::ServerConfig;
use rustix::process::{Pid, getppid};

use crate::connect::Connection;
use crate::values::{self, Usage};

/// What every role takes.
#[derive(Args)]
struct Process {
    /// Listen beyond loopback, although the token and all data then cross the network unencrypted
    #[arg(long, env = "BINOM_ALLOW_PLAINTEXT")]
    allow_plaintext: bool,
    /// Die with this process, which must be the parent
    #[arg(long, hide = true)]
    parent: Option<i32>,
}

impl Process {
    fn prepare(&self, listen: SocketAddr) -> Result<()> {
        if !listen.ip().is_loopback() && !self.allow_plaintext {
            let message = format!(
                "traffic to {listen} would not be encrypted; give --allow-plaintext to accept that"
            );
            return Err(Usage(message).into());
        }
        let Some(parent) = self.parent.and_then(Pid::from_raw) else { return Ok(()) };
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
        #[cfg(not(target_os = "linux"))]
        std::thread::spawn(move || {
            while getppid() == Some(parent) {
                std::thread::sleep(Duration::from_millis(200));
            }
            std::process::exit(1);
        });
        ensure!(getppid() == Some(parent), "the parent process has gone");
        Ok(())
    }
}

#[derive(Args)]
pub struct Node {
    /// The data directory, which is made if it does not exist
    #[arg(long, env = "BINOM_DIR")]
    dir: PathBuf,
    /// The node's name [default: the one that it had, or else the directory's]
    #[arg(long, env = "BINOM_NAME")]
    name: Option<String>,
    /// Its failure domain, such as a rack
    #[arg(long, env = "BINOM_ZONE")]
    zone: Option<String>,
    /// Where to listen
    #[arg(long, env = "BINOM_LISTEN", default_value = "127.0.0.1:0", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Where others reach it [default: where it listens]
    #[arg(long, env = "BINOM_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// The most disk space to use, which is also its weight [default: the file system's size]
    #[arg(long, env = "BINOM_CAPACITY", value_parser = values::positive_size, value_name = "SIZE")]
    capacity: Option<u64>,
    /// Keep chunks up to this size inside sled; `max` keeps all there, at a cost in space and memory
    #[arg(long, env = "BINOM_INLINE_LIMIT", value_parser = values::size_or_max, value_name = "SIZE")]
    #[arg(default_value_t = binom_node::DEFAULT_INLINE_LIMIT)]
    inline_limit: u64,
    /// The most chunk bytes to serve a second
    #[arg(long, env = "BINOM_READ_LIMIT", value_parser = values::rate, value_name = "SIZE")]
    read_limit: Option<u64>,
    #[command(flatten)]
    process: Process,
}

impl Node {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let Self {
            dir,
            name,
            zone,
            listen,
            advertise,
            capacity,
            inline_limit,
            read_limit,
            process,
        } = self;
        process.prepare(listen)?;
        let (coordinator, token) = connection.resolve()?;
        let token = token.parse()?;
        let config = binom_node::Config {
            dir,
            name,
            zone,
            listen,
            advertise,
            coordinator,
            token,
            inline_limit,
            capacity,
            read_limit,
        };
        Ok(binom_node::run(config).await?)
    }
}

/// Below this, a busy machine's pauses would end clients' leases.
const SHORTEST_LEASE: Duration = Duration::from_secs(1);

pub fn lease(text: &str) -> Result<Duration, String> {
    let lease = values::duration(text)?;
    let allowed = SHORTEST_LEASE..=Duration::from_secs(86_400);
    allowed.contains(&lease).then_some(lease).ok_or_else(|| "it must be from 1s to 1d".into())
}

#[derive(Args)]
pub struct Coordinator {
    /// The data directory, which is made if it does not exist
    #[arg(long, env = "BINOM_DIR")]
    dir: PathBuf,
    /// Where to listen. The address is printed once calls are taken
    #[arg(long, env = "BINOM_LISTEN", default_value = "127.0.0.1:7400", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// The code of buckets that are made without one
    #[arg(long, env = "BINOM_CODE", default_value = "3,2", value_parser = values::storage_code)]
    code: &'static Code,
    /// How many node losses a write must survive to be acknowledged
    #[arg(long, env = "BINOM_MIN_TOLERANCE", default_value_t = 1, value_name = "NODES")]
    min_tolerance: u8,
    /// How long a node that is down is waited for before its chunks are rebuilt elsewhere
    #[arg(long, env = "BINOM_REPAIR_AFTER", default_value = "10m", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    repair_after: Duration,
    /// How often every chunk is read and verified
    #[arg(long, env = "BINOM_SCRUB_EVERY", default_value = "7d", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    scrub_every: Duration,
    /// How long a silent client keeps its unfinished puts and the deleted versions that it reads
    #[arg(long, env = "BINOM_LEASE", default_value = "30s", value_parser = lease, value_name = "TIME")]
    lease: Duration,
    /// How long a multipart upload may stay unfinished
    #[arg(long, env = "BINOM_UPLOAD_EXPIRY", default_value = "7d", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    upload_expiry: Duration,
    #[command(flatten)]
    process: Process,
}

impl Coordinator {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let Self { dir, listen, code, min_tolerance, repair_after, scrub_every, lease, upload_expiry, process } =
            self;
        process.prepare(listen)?;
        let (token, min_tolerance) = (connection.token()?.parse()?, min_tolerance.into());
        let config = binom_coordinator::Config {
            dir,
            listen,
            token,
            code,
            min_tolerance,
            repair_after,
            scrub_every,
            lease,
            upload_expiry,
        };
        Ok(binom_coordinator::run(config, announce).await?)
    }
}

#[derive(Args)]
pub struct Gateway {
    /// Where to listen. The address is printed once calls are taken
    #[arg(long, env = "BINOM_LISTEN", default_value = "127.0.0.1:9000", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// The region that it reports
    #[arg(long, env = "BINOM_REGION", default_value = "us-east-1")]
    region: String,
    /// Take BUCKET.DOMAIN as a bucket's host name; can be given again
    #[arg(long, env = "BINOM_DOMAIN", default_value = "localhost", value_delimiter = ',')]
    domain: Vec<String>,
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, env = "BINOM_TLS_CERT", requires = "tls_key", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, env = "BINOM_TLS_KEY", requires = "tls_cert", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// How long a client may send or take nothing before it is dropped
    #[arg(long, env = "BINOM_CLIENT_TIMEOUT", default_value = "30s", value_parser = lease)]
    #[arg(value_name = "TIME")]
    client_timeout: Duration,
    /// Connections that are served at once; further ones wait
    #[arg(long, env = "BINOM_MAX_CONNECTIONS", default_value = "512", value_name = "COUNT")]
    max_connections: std::num::NonZeroU16,
    #[command(flatten)]
    process: Process,
}

impl Gateway {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        self.process.prepare(self.listen)?;
        let tls = self.tls_cert.zip(self.tls_key).map(|(cert, key)| https(&cert, &key)).transpose()?;
        let config = binom_gateway::Config {
            region: self.region,
            domains: self.domain.iter().map(|domain| domain.to_ascii_lowercase()).collect(),
            tls,
            client_timeout: self.client_timeout,
            max_connections: self.max_connections.get().into(),
        };
        let client = connection.client()?;
        let (listener, bound) = binom_proto::transport::listen(self.listen).await?;
        tracing::info!(%bound, "gateway listening");
        announce(bound);
        match binom_gateway::serve(listener, client, config).await {}
    }
}

fn https(cert: &std::path::Path, key: &std::path::Path) -> Result<std::sync::Arc<ServerConfig>> {
    use anyhow::Context;
    use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
    let chain = CertificateDer::pem_file_iter(cert).and_then(Iterator::collect);
    let chain = chain.with_context(|| format!("cannot read {}", cert.display()))?;
    let key = PrivateKeyDer::from_pem_file(key).with_context(|| format!("cannot read {}", key.display()))?;
    let config = ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key);
    Ok(config.context("the certificate and its key do not fit")?.into())
}

/// Whoever asked for port 0 reads the address here. A server needs no reader.
fn announce(address: SocketAddr) {
    let _ = say!("{address}");
}
