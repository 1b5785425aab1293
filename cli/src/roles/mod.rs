//! The server roles: node, coordinator, gateway and console.
//!
//! Each role is a crate of its own that knows nothing of flags. Here its flags become that crate's
//! configuration, and it is run until `stop` is cancelled. [`process`] has the start-up that all
//! four share, [`monitor`] the metrics port, and [`web`] the HTTP server for that port and the
//! console. [`reread`] follows changes to the files that hold secrets, and [`cache`] sizes the caches.

mod cache;
mod monitor;
mod process;
mod reread;
mod web;

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use binom_code::Code;
use clap::Args;
use clap::builder::BoolishValueParser;
use tokio_util::sync::CancellationToken;

use crate::connect::Connection;
use crate::values;
use process::Process;
use reread::Server;

#[derive(Args)]
pub struct Node {
    /// The data directory, which is made if it does not exist
    #[arg(long, env = "BINOM_DIR")]
    dir: PathBuf,
    /// The node's name [default: the one that it had, or else the directory's]
    #[arg(long, env = "BINOM_NAME")]
    name: Option<String>,
    /// This empty directory replaces a lost one, even if that looks as if it is only not mounted
    #[arg(long, env = "BINOM_REPLACE", value_parser = BoolishValueParser::new())]
    replace: bool,
    /// Its failure domain, such as a rack [default: its host]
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
    /// Keep chunks up to this size inside sled too; `max` keeps all there, at a cost in space and memory
    #[arg(long, env = "BINOM_INLINE_LIMIT", value_parser = values::size_or_max, value_name = "SIZE")]
    #[arg(default_value_t = binom_node::DEFAULT_INLINE_LIMIT)]
    inline_limit: u64,
    /// The most chunk bytes to serve a second
    #[arg(long, env = "BINOM_READ_LIMIT", value_parser = values::rate, value_name = "SIZE")]
    read_limit: Option<u64>,
    /// The cache for its index, which takes a few times this in memory [default: by the machine's memory]
    #[arg(long, env = "BINOM_CACHE", value_parser = values::positive_size, value_name = "SIZE")]
    cache: Option<u64>,
    #[command(flatten)]
    process: Process,
}

impl Node {
    pub async fn run(self, connection: &Connection, stop: CancellationToken) -> Result<()> {
        let Self {
            dir,
            name,
            replace,
            zone,
            listen,
            advertise,
            capacity,
            inline_limit,
            read_limit,
            cache,
            process,
        } = self;
        process.prepare(listen).await?;
        let (coordinators, token) = connection.resolve()?;
        let title = format!("the node in {}", dir.display());
        let server = Server { name: title, coordinators: coordinators.clone(), is_called: true };
        let credentials = process.credentials(connection, &token, server)?;
        let config = binom_node::Config {
            dir,
            name,
            replace,
            zone,
            listen,
            advertise,
            coordinators,
            credentials,
            inline_limit,
            capacity,
            read_limit,
            cache_bytes: cache.unwrap_or_else(cache::for_node),
        };
        Ok(binom_node::run(config, stop).await?)
    }
}

#[derive(Args)]
pub struct Coordinator {
    /// The data directory, which is made if it does not exist
    #[arg(long, env = "BINOM_DIR")]
    dir: PathBuf,
    /// Where to listen. The address is printed once calls are taken
    #[arg(long, env = "BINOM_LISTEN", default_value = "127.0.0.1:7400", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Where others reach it [default: where it listens]
    #[arg(long, env = "BINOM_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// All the coordinators, this one included, in the same order for each [default: it is alone]
    #[arg(long, env = "BINOM_PEERS", value_delimiter = ',', value_name = "HOST:PORT,...")]
    peers: Vec<String>,
    /// This empty directory replaces a lost one, even if that looks as if it is only not mounted
    #[arg(long, env = "BINOM_REPLACE", value_parser = BoolishValueParser::new())]
    replace: bool,
    /// Every coordinator's directory is lost: rebuild the catalog from the nodes, in this empty one
    #[arg(long, env = "BINOM_RECOVER", value_parser = BoolishValueParser::new())]
    recover: bool,
    /// Recover the catalog that this node holds, even if a newer one may exist
    #[arg(long, env = "BINOM_RECOVER_FROM", value_name = "NODE")]
    recover_from: Option<String>,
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
    #[arg(long, env = "BINOM_LEASE", default_value = "30s", value_parser = values::timeout)]
    #[arg(value_name = "TIME")]
    lease: Duration,
    /// How long a multipart upload may stay unfinished
    #[arg(long, env = "BINOM_UPLOAD_EXPIRY", default_value = "7d", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    upload_expiry: Duration,
    /// How long a day in a lifecycle rule lasts. Only for tests: a shorter one removes data sooner
    #[arg(long, env = "BINOM_LIFECYCLE_DAY", default_value = "1d", value_parser = values::timeout)]
    #[arg(value_name = "TIME")]
    lifecycle_day: Duration,
    /// How long a small object stays as copies before it is packed with others
    #[arg(long, env = "BINOM_PACK_AFTER", default_value = "30s", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    pack_after: Duration,
    /// For how long after a backup of the catalog packing leaves the chunks that it names
    #[arg(long, env = "BINOM_KEEP_FOR_BACKUPS", default_value = "2d", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    keep_for_backups: Duration,
    /// The most memory for caching the catalog [default: by the machine's memory]
    #[arg(long, env = "BINOM_CACHE", value_parser = values::positive_size, value_name = "SIZE")]
    cache: Option<u64>,
    #[command(flatten)]
    process: Process,
}

impl Coordinator {
    pub async fn run(self, connection: &Connection, stop: CancellationToken) -> Result<()> {
        self.process.prepare(self.listen).await?;
        let own = self.advertise.clone().unwrap_or_else(|| self.listen.to_string());
        let coordinators = if self.peers.is_empty() { own } else { self.peers.join(",") };
        let name = format!("the coordinator in {}", self.dir.display());
        let server = Server { name, coordinators, is_called: true };
        let credentials = self.process.credentials(connection, &connection.token()?, server)?;
        let config = binom_coordinator::Config {
            sealing: credentials.clone(),
            credentials,
            recover: self.recover || self.recover_from.is_some(),
            recover_from: self.recover_from,
            dir: self.dir,
            listen: self.listen,
            advertise: self.advertise,
            peers: self.peers,
            replace: self.replace,
            founding_level: binom_proto::level::NEWEST,
            code: self.code,
            min_tolerance: self.min_tolerance.into(),
            slots_per_node: binom_coordinator::SLOTS_PER_NODE,
            repair_after: self.repair_after,
            scrub_every: self.scrub_every,
            lease: self.lease,
            upload_expiry: self.upload_expiry,
            lifecycle_day: self.lifecycle_day,
            pack_after: self.pack_after,
            keep_for_backups: self.keep_for_backups,
            cache_bytes: self
                .cache
                .unwrap_or_else(cache::for_coordinator)
                .try_into()
                .unwrap_or(usize::MAX),
        };
        Ok(binom_coordinator::run(config, stop, announce).await?)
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
    /// The zone that it is in, whose nodes it prefers [default: that of the nodes on its host]
    #[arg(long, env = "BINOM_ZONE")]
    zone: Option<String>,
    /// Take BUCKET.DOMAIN as a bucket's host name; can be given again
    #[arg(long, env = "BINOM_DOMAIN", default_value = "localhost", value_delimiter = ',')]
    domain: Vec<String>,
    /// Where to serve buckets as static websites. The address is printed after the other
    #[arg(long, env = "BINOM_WEBSITE_LISTEN", value_name = "IP:PORT")]
    website_listen: Option<SocketAddr>,
    /// Let pages of this origin, such as `https://app.example.org` or '*', use every bucket; can be given again
    #[arg(long, env = "BINOM_CORS_ORIGIN", value_delimiter = ',', value_parser = values::origin)]
    #[arg(value_name = "ORIGIN")]
    cors_origin: Vec<String>,
    /// Believe X-Forwarded-For and X-Forwarded-Proto from this address or network; can be given again
    #[arg(long, env = "BINOM_TRUSTED_PROXY", value_delimiter = ',', value_name = "IP[/BITS]")]
    #[arg(value_parser = |text: &str| binom_policy::parse_network(text.trim()))]
    trusted_proxy: Vec<binom_policy::IpNet>,
    /// How long a client may send or take nothing before it is dropped
    #[arg(long, env = "BINOM_CLIENT_TIMEOUT", default_value = "30s", value_parser = values::timeout)]
    #[arg(value_name = "TIME")]
    client_timeout: Duration,
    /// Connections that are served at once; further ones are told to slow down
    #[arg(long, env = "BINOM_MAX_CONNECTIONS", default_value = "512", value_name = "COUNT")]
    max_connections: NonZeroU16,
    /// What the buffers of all transfers may take together, at least 64MiB
    #[arg(long, env = "BINOM_MEMORY", default_value = "512MiB", value_parser = values::memory)]
    #[arg(value_name = "SIZE")]
    memory: usize,
    /// After SIGTERM, how long it goes on serving while /_health says 503, if anything asks that
    #[arg(long, env = "BINOM_STOP_DELAY", default_value = "5s", value_parser = values::duration)]
    #[arg(value_name = "TIME")]
    stop_delay: Duration,
    #[command(flatten)]
    process: Process,
}

impl Gateway {
    pub async fn run(self, connection: &Connection, stop: CancellationToken) -> Result<()> {
        self.process.prepare(self.listen).await?;
        let (listener, bound) = binom_platform::transport::listen(self.listen).await?;
        let mut websites = None;
        if let Some(address) = self.website_listen {
            websites = Some(binom_platform::transport::listen(address).await?);
        }
        let (websites, websites_bound) = websites.unzip();
        let name = format!("gateway :{}", bound.port());
        let (client, credentials) = self.process.client(connection, name)?;
        let config = binom_gateway::Config {
            region: self.region,
            domains: self.domain.iter().map(|domain| domain.to_ascii_lowercase()).collect(),
            cors_origins: self.cors_origin,
            trusted_proxies: self.trusted_proxy,
            tls: credentials.https()?,
            allows_plaintext: self.process.allows_plaintext(self.listen),
            client_timeout: self.client_timeout,
            max_connections: self.max_connections.get().into(),
            memory: self.memory,
            stop_delay: self.stop_delay,
        };
        if let Some(zone) = self.zone.as_deref().filter(|zone| !zone.is_empty()) {
            client.set_zone(zone)?;
        }
        tracing::info!(%bound, "gateway listening");
        announce(bound);
        websites_bound.into_iter().for_each(announce);
        binom_gateway::serve(listener, websites, client, config, stop).await;
        Ok(())
    }
}

#[derive(Args)]
pub struct Console {
    /// Where to listen. The address is printed once calls are taken
    #[arg(long, env = "BINOM_LISTEN", default_value = "127.0.0.1:9001", value_name = "IP:PORT")]
    listen: SocketAddr,
    /// Where the holders of share links reach a gateway [default: the page asks]
    #[arg(long, env = "BINOM_S3_URL", value_name = "URL")]
    s3_url: Option<binom_gateway::link::Address>,
    #[command(flatten)]
    process: Process,
}

impl Console {
    pub async fn run(self, connection: &Connection, stop: CancellationToken) -> Result<()> {
        self.process.prepare(self.listen).await?;
        let (listener, bound) = binom_platform::transport::listen(self.listen).await?;
        let name = format!("console :{}", bound.port());
        let (client, credentials) = self.process.client(connection, name)?;
        let tls = credentials.https()?;
        let router =
            binom_console::router(client, Box::new(move || credentials.tokens()), self.s3_url);
        tracing::info!(%bound, "console listening");
        announce(bound);
        stop.run_until_cancelled(web::serve(listener, tls, router)).await;
        Ok(())
    }
}

/// Prints the address, for whoever asked for port 0. The server runs on if nobody reads it.
fn announce(address: SocketAddr) {
    let _ = say!("{address}");
}
