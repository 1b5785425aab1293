//! The server roles: their flags, and the way from those to each crate's configuration.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use binom_code::Code;
use clap::Args;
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
    #[command(flatten)]
    process: Process,
}

impl Coordinator {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let Self { dir, listen, code, min_tolerance, repair_after, scrub_every, lease, process } =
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
        };
        Ok(binom_coordinator::run(config, announce).await?)
    }
}

/// Whoever asked for port 0 reads the address here. A server needs no reader.
fn announce(address: SocketAddr) {
    let _ = say!("{address}");
}
