//! Starting a local cluster, and what its directory remembers from one start to the next.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use binom_client::{AccessKey, Client};
use binom_code::Code;
use binom_platform::datadir::DataDir;
use binom_platform::transport;
use binom_platform::world::blocking;
use clap::Args;
use serde::{Deserialize, Serialize};

use super::children::Children;
use super::recover;
use crate::values::{self, Usage};
use crate::{certs, env_file, master_key, output};

const FORMAT: u32 = 1;
const FILE: &str = "cluster.json";
const KEY_NAME: &str = "binom-dev";
const DEFAULT_NODES: u16 = 10;
const POLL: Duration = Duration::from_millis(20);

/// How a local cluster is set up.
#[derive(Args, Default)]
pub struct Settings {
    /// How many nodes [default: as many as the directory has, or 10]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=500))]
    pub nodes: Option<u16>,
    /// How many coordinators; three survive the loss of one [default: as last time, or 1]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=7))]
    pub coordinators: Option<u8>,
    /// The code of buckets that are made without one [default: as last time, or 3,2]
    #[arg(long, value_parser = values::storage_code)]
    pub code: Option<&'static Code>,
    /// How long a node that is down is waited for before it is repaired [default: 10s]
    #[arg(long, value_parser = values::duration, value_name = "TIME")]
    pub repair_after: Option<Duration>,
    /// The most chunk bytes that each node serves a second, like a slow disk
    #[arg(long, value_parser = values::rate, value_name = "SIZE")]
    pub node_read_limit: Option<u64>,
    /// The most disk space that each node uses
    #[arg(long, value_parser = values::positive_size, value_name = "SIZE")]
    pub node_capacity: Option<u64>,
    /// Keep chunks up to this size in sled too; `max` keeps all there
    #[arg(long, value_parser = values::size_or_max, value_name = "SIZE")]
    pub inline_limit: Option<u64>,
    /// Deal the nodes out to this many zones
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    pub zones: Option<u16>,
    /// How many node losses a write must survive [default: 1]
    #[arg(long, value_name = "NODES")]
    pub min_tolerance: Option<u8>,
    /// How long deleted data outlasts its last reader [default: 30s]
    #[arg(long, value_parser = values::timeout, value_name = "TIME")]
    pub lease: Option<Duration>,
    /// How long a day in a lifecycle rule lasts, for tests [default: 1d]
    #[arg(long, value_parser = values::timeout, value_name = "TIME")]
    pub lifecycle_day: Option<Duration>,
    /// The S3 port, with the console on the next; 0 picks free ones
    #[arg(long, default_value_t = 9000)]
    pub port: u16,
    #[arg(skip)]
    pub recover: bool,
}

#[derive(Serialize, Deserialize)]
struct Remembered {
    token: String,
    nodes: u16,
    code: String,
    zones: Option<u16>,
    /// Each is taken again if it is free, so that a shell's variables stay good across a restart.
    coordinators: Vec<SocketAddr>,
}

pub struct Cluster {
    pub children: Children,
    pub client: Client,
    pub endpoint: String,
    pub s3_url: String,
    pub console_url: String,
    pub code: &'static Code,
    pub nodes: u16,
    /// Unlocked last, when the children are gone.
    dir: DataDir,
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = fs::remove_file(env_file::path(self.dir.path()));
    }
}

fn flag(name: &str, value: Option<impl std::fmt::Display>) -> Option<String> {
    value.map(|value| format!("--{name}={value}"))
}

/// Ports for the coordinators, which must all know each other's before any starts.
fn addresses(before: &[SocketAddr], count: Option<u8>) -> Result<Vec<SocketAddr>> {
    let count = count.map_or(before.len().max(1), usize::from);
    ensure!(count >= before.len(), Usage(format!("the cluster has {} coordinators", before.len())));
    let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let take = |index| {
        TcpListener::bind(before.get(index).unwrap_or(&any)).or_else(|_| TcpListener::bind(any))
    };
    let held: Vec<_> =
        (0..count).map(take).collect::<Result<_, _>>().context("there is no free port")?;
    Ok(held.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?)
}

/// Joins what was asked for now with what the directory remembers.
async fn resolve(
    before: Option<Remembered>,
    settings: &Settings,
) -> Result<(Remembered, &'static Code)> {
    let before = before.unwrap_or_else(|| Remembered {
        token: certs::new_token(),
        nodes: settings.nodes.unwrap_or(DEFAULT_NODES),
        code: binom_code::Spec::default().to_string(),
        zones: None,
        coordinators: Vec::new(),
    });
    let nodes = settings.nodes.unwrap_or(before.nodes);
    let fewer = format!("the cluster has {} nodes; `binom drain` empties one", before.nodes);
    ensure!(nodes >= before.nodes, Usage(fewer));
    let code = settings.code.map_or_else(|| values::storage_code(&before.code), Ok);
    let code = code.map_err(anyhow::Error::msg)?;
    let tolerance = settings.min_tolerance.map_or(1, usize::from);
    if blocking(move || code.nodes_needed(tolerance))
        .await
        .is_none_or(|needed| needed > nodes.into())
    {
        let needs = binom_coordinator::needs(code, tolerance);
        bail!(
            "too few nodes: {needs}, and there would be {nodes} (--min-tolerance 0 accepts the risk)"
        );
    }
    let coordinators = addresses(&before.coordinators, settings.coordinators)?;
    let zones = settings.zones.or(before.zones);
    Ok((Remembered { nodes, code: code.spec().to_string(), zones, coordinators, ..before }, code))
}

impl Cluster {
    /// Starts the cluster in a directory, and returns once every node is up or has stopped.
    pub async fn start(path: &Path, settings: &Settings) -> Result<Self> {
        recover::check(path, settings.recover)?;
        let dir = DataDir::open(path, "local cluster", FORMAT)?;
        let _ = fs::remove_file(env_file::path(path));
        // If the S3 port is taken, fail before anything has been started.
        transport::listen((Ipv4Addr::LOCALHOST, settings.port).into()).await?;
        let (state, code) = resolve(dir.read(FILE)?, settings).await?;
        dir.write(FILE, &state)?;
        let dir_of = |name: &str| {
            let text = path.join(name).into_os_string().into_string();
            text.ok()
                .map(|text| format!("--dir={text}"))
                .context("the directory's name is not UTF-8")
        };

        let mut children = Children::new(path);
        let millis = |time: Duration| format!("{}ms", time.as_millis());
        let endpoint =
            state.coordinators.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
        for (index, address) in state.coordinators.iter().enumerate() {
            let name = format!("coordinator-{index}");
            let arguments = [
                Some("coordinator".to_owned()),
                Some(dir_of(&name)?),
                flag("listen", Some(address)),
                flag("peers", Some(&endpoint)),
                flag("code", Some(code.spec())),
                flag("repair-after", Some(settings.repair_after.map_or("10s".to_owned(), millis))),
                flag("min-tolerance", settings.min_tolerance),
                flag("lease", settings.lease.map(millis)),
                flag("lifecycle-day", settings.lifecycle_day.map(millis)),
                settings.recover.then(|| "--recover".to_owned()),
            ];
            let arguments: Vec<_> = arguments.into_iter().flatten().collect();
            children.start(&name, &arguments, &[("BINOM_TOKEN", &state.token)])?;
            children.address().await?;
        }

        let variables = [("BINOM_ENDPOINT", &endpoint[..]), ("BINOM_TOKEN", &state.token[..])];
        for index in 0..state.nodes {
            let name = format!("node-{index}");
            let arguments = [
                Some("node".to_owned()),
                Some(dir_of(&name)?),
                flag("zone", state.zones.map(|zones| format!("zone-{}", index % zones))),
                flag("read-limit", settings.node_read_limit),
                flag("capacity", settings.node_capacity),
                flag("inline-limit", settings.inline_limit.map(|limit| limit.min(1 << 30))),
            ];
            children.start(
                &name,
                &arguments.into_iter().flatten().collect::<Vec<_>>(),
                &variables,
            )?;
        }
        let client = Client::new(&endpoint, &state.token)?;
        if let Some(first) = state.coordinators.first().filter(|_| settings.recover) {
            let first = transport::Channel::new(&first.to_string(), &state.token.parse()?)?;
            recover::wait(&first, &mut children).await?;
        }
        wait_for_nodes(&client, &mut children).await?;
        // Every process runs this binary, so an upgrade can be finished at once. That is refused if
        // a process has stopped, and the next start tries again.
        if let Err(error) = client.finish_upgrade().await {
            output::complain(&error.to_string());
        }
        let master = master_key_in(path, &client).await?;
        let with_master = master.as_deref().map(|file| ("BINOM_MASTER_KEY_FILE", file));
        let variables = Vec::from_iter(variables.into_iter().chain(with_master));
        let listen = format!("--listen=127.0.0.1:{}", settings.port);
        children.start("gateway", &["gateway".to_owned(), listen], &variables)?;
        let s3_url = format!("http://{}", children.address().await?);
        // It takes the port after S3's if that is free.
        let next = settings
            .port
            .checked_add(1)
            .filter(|&port| port > 1 && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
        children.start(
            "console",
            &[
                "console".to_owned(),
                format!("--listen=127.0.0.1:{}", next.unwrap_or(0)),
                format!("--s3-url={s3_url}"),
            ],
            &variables,
        )?;
        let console_url = format!("http://{}", children.address().await?);
        let key = access_key(&client).await?;
        let s3 = [
            ("AWS_ENDPOINT_URL", &s3_url[..]),
            ("AWS_ACCESS_KEY_ID", &key.id[..]),
            ("AWS_SECRET_ACCESS_KEY", &key.secret[..]),
            ("AWS_DEFAULT_REGION", "us-east-1"),
            ("BINOM_CONSOLE_URL", &console_url[..]),
        ];
        env_file::write(path, &[&variables[..], &s3].concat())
            .context("cannot write the env file")?;
        Ok(Self { children, client, endpoint, s3_url, console_url, code, nodes: state.nodes, dir })
    }
}

/// The path of the cluster's master key. It is made if nothing has been encrypted yet.
async fn master_key_in(dir: &Path, client: &Client) -> Result<Option<String>> {
    let path = std::path::absolute(dir.join(master_key::FILE))?;
    // An empty file is what a power cut leaves of one that was being made.
    if fs::metadata(&path).map_or(true, |file| file.len() == 0) {
        if !client.keyring().await?.keys.is_empty() {
            output::complain(&format!(
                "{} is missing; encrypted objects cannot be read until it is back",
                path.display()
            ));
            return Ok(None);
        }
        let _ = fs::remove_file(&path);
        master_key::create(&path)?;
    }
    path.into_os_string().into_string().ok().context("the directory's name is not UTF-8").map(Some)
}

/// The key of the env file, which has every right. It is made on the first start.
async fn access_key(client: &Client) -> Result<AccessKey> {
    let all = ["*".to_owned()];
    match client.access_keys().await?.into_iter().find(|key| key.name == KEY_NAME) {
        Some(key) => Ok(key),
        None => Ok(client.create_access_key(KEY_NAME, &all, &all).await?),
    }
}

/// A node that cannot start is reported and done without, since the others may still serve the data.
async fn wait_for_nodes(client: &Client, children: &mut Children) -> Result<()> {
    let mut stopped = Vec::new();
    loop {
        stopped.extend(children.reap());
        let mut nodes = children.names().filter(|name| name.starts_with("node-")).peekable();
        let coordinated = children.names().any(|name| name.starts_with("coordinator-"));
        if nodes.peek().is_none() || !coordinated {
            bail!("{}", stopped.pop().unwrap_or_default());
        }
        let status = client.status().await?;
        let voting =
            status.coordinators.iter().filter(|c| ["leader", "follower"].contains(&&c.state[..]));
        let all_vote = voting.count()
            >= children.names().filter(|name| name.starts_with("coordinator-")).count();
        if all_vote
            && nodes.all(|name| {
                status.nodes.iter().any(|node| node.name == name && node.state != "down")
            })
        {
            stopped.iter().for_each(|how| output::complain(how));
            return Ok(());
        }
        tokio::time::sleep(POLL).await;
    }
}
