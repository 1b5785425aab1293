//! The simulated processes: starting them, crashing them, and what their disks keep.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use binom_client::Client;
use binom_code::Code;
use binom_faults::Workload;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, poll_fn};
use rand::seq::IndexedRandom;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::disk::Disk;
use crate::keeper::{self, Keeper};
use crate::network::{Network, up_to};
use crate::oracle;

pub const BUCKET: &str = "bucket";

const MIRROR: &str = "mirror";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Coordinator,
    Node,
    Client,
}

/// What a process keeps, which can be taken from one host and given to another.
#[derive(Clone, Default)]
pub struct Drive {
    /// The name that a node is started with on it.
    pub name: String,
    pub disk: Disk,
    pub dir: Option<PathBuf>,
    /// What was last done to it, for a complaint.
    pub past: &'static str,
}

pub struct Host {
    pub role: Role,
    pub address: String,
    pub drive: Drive,
    /// Its real drive, while that is not mounted.
    pub hidden: Option<Drive>,
    /// A coordinator that is started without `--peers`.
    pub alone: bool,
    /// A coordinator that is started with `--recover`.
    pub recover: bool,
    /// Its node has been turned away, and is started again and again.
    pub refused: Rc<Cell<bool>>,
    /// It has recovered the catalog, and stopped on finding that another has too.
    pub outdone: Rc<Cell<bool>>,
    life: Option<CancellationToken>,
}

#[derive(Debug)]
pub struct Settings {
    pub coordinators: usize,
    pub nodes: usize,
    pub zones: usize,
    pub code: &'static str,
    /// Few, so that puts and moves meet in the same placement group.
    pub slots: usize,
    pub lease: Duration,
    pub pack_after: Duration,
    /// How likely the operator is to ask for a compaction along with a fault.
    pub compactions: f64,
    /// The same for a change of the bucket's code.
    pub recodings: f64,
    pub repair_after: Duration,
    pub scrub_every: Duration,
    pub founding_level: u32,
    /// Messages are garbled. Nothing is then asked of the cluster but that no process panics.
    pub lies: bool,
}

pub struct Hosts {
    pub network: &'static Network,
    pub settings: Settings,
    pub workload: Arc<Workload>,
    pub keeper: Rc<Keeper>,
    pub all: Vec<Host>,
    /// The names that two drives have had, or that an operator has tried to forget. No other node
    /// may ever be turned away.
    pub contested: Rc<RefCell<BTreeSet<String>>>,
    /// The [second names](Drive::second_name) of the drives that were wiped.
    pub wiped: BTreeSet<String>,
}

fn client(coordinators: &str, token: &str) -> Client {
    let client = Client::new(coordinators, token).unwrap();
    client.set_master_keys(&"5e".repeat(32)).unwrap();
    client
}

fn new_dir() -> PathBuf {
    format!("{:x}", rand::random::<u64>()).into()
}

/// In the order of their names.
fn files(dir: &Path) -> BTreeSet<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_file()).collect()
}

impl Drive {
    /// Its anchor, and its files of the catalog's mirror.
    pub fn mirror(&self) -> BTreeSet<PathBuf> {
        self.dir.as_ref().map(|dir| files(&dir.join(MIRROR))).unwrap_or_default()
    }

    /// What its node is called if it is let in beside the one that has taken its name.
    pub fn second_name(&self) -> Option<String> {
        let identity = fs::read(self.dir.as_ref()?.join("node.json")).ok()?;
        let id = serde_json::from_slice::<serde_json::Value>(&identity).ok()?["id"].as_u64()?;
        Some(format!("{}.old-{:04x}", self.name, id as u16))
    }

    pub fn empty(name: &str) -> Self {
        Self { name: name.to_owned(), past: "it was started", ..Self::default() }
    }

    /// What a crash now would leave. Files are copied, since the tasks that outlive a process
    /// still hold the old ones.
    pub fn copy(&self) -> Self {
        let dir = self.dir.as_ref().filter(|dir| dir.exists()).map(|old| {
            let new = new_dir();
            for dir in ["", MIRROR].into_iter().filter(|dir| old.join(dir).exists()) {
                fs::create_dir(new.join(dir)).unwrap();
                for file in files(&old.join(dir)) {
                    fs::copy(&file, new.join(dir).join(file.file_name().unwrap())).unwrap();
                }
            }
            new
        });
        Self { dir, disk: self.disk.after_crash(), ..self.clone() }
    }
}

impl Host {
    pub fn is_running(&self) -> bool {
        self.life.as_ref().is_some_and(|life| !life.is_cancelled())
    }

    pub fn crash(&mut self) {
        if let Some(life) = self.life.take() {
            life.cancel();
            oracle::leaves(&self.address);
            self.drive = Drive { past: "it was down", ..self.drive.copy() };
        }
    }

    /// Stops it, gives it another drive, and returns the one that it had.
    pub fn mount(&mut self, drive: Drive) -> Drive {
        self.crash();
        self.refused.set(false);
        std::mem::replace(&mut self.drive, drive)
    }
}

impl Hosts {
    pub fn code(&self) -> &'static Code {
        Code::shared(self.settings.code.parse().unwrap()).unwrap()
    }

    pub fn of(&self, role: Role) -> Vec<usize> {
        (0..self.all.len()).filter(|&index| self.all[index].role == role).collect()
    }

    pub fn any(&self, role: Role) -> usize {
        *self.of(role).choose(&mut rand::rng()).unwrap()
    }

    pub fn add(&mut self, role: Role) -> usize {
        let index = self.all.len();
        let (name, address) =
            (format!("{role:?}-{index}").to_lowercase(), format!("192.0.2.{index}:1"));
        let (drive, refused) = (Drive::empty(&name), Rc::default());
        self.all.push(Host {
            role,
            address,
            drive,
            hidden: None,
            alone: false,
            recover: false,
            refused,
            outdone: Rc::default(),
            life: None,
        });
        index
    }

    fn peers(&self) -> Vec<String> {
        self.of(Role::Coordinator)
            .into_iter()
            .map(|index| self.all[index].address.clone())
            .collect()
    }

    /// A client that no fault is aimed at.
    pub fn operator(&self) -> Client {
        client(&self.peers().join(","), &self.network.boot("operator").0)
    }

    pub fn start(&mut self, index: usize) {
        if self.all[index].is_running() {
            return;
        }
        let (peers, code) = (self.peers(), self.code());
        let (host, settings) = (&mut self.all[index], &self.settings);
        host.crash();
        let (token, life) = self.network.boot(&host.address);
        let (name, dir) =
            (host.drive.name.clone(), host.drive.dir.get_or_insert_with(new_dir).clone());
        let (listen, credentials) = (host.address.parse().unwrap(), token.parse().unwrap());
        let process = match host.role {
            Role::Coordinator => {
                let config = binom_coordinator::Config {
                    lifecycle_day: keeper::DAY,
                    dir,
                    listen,
                    advertise: None,
                    peers: if host.alone { Vec::new() } else { peers },
                    replace: false,
                    recover: host.recover,
                    recover_from: None,
                    sealing: "the-token-of-all".parse().unwrap(),
                    founding_level: settings.founding_level,
                    credentials,
                    code,
                    min_tolerance: 1,
                    slots_per_node: settings.slots,
                    repair_after: settings.repair_after,
                    scrub_every: settings.scrub_every,
                    lease: settings.lease,
                    pack_after: settings.pack_after,
                    keep_for_backups: Duration::ZERO,
                    cache_bytes: binom_coordinator::LEAST_CACHE_BYTES,
                    upload_expiry: Duration::from_secs(3600),
                };
                binom_coordinator::run(config, Default::default(), drop)
                    .map(|end| format!("{end:?}"))
                    .boxed_local()
            }
            Role::Node => {
                let config = binom_node::Config {
                    dir,
                    name: Some(name.clone()),
                    replace: false,
                    zone: index.checked_rem(settings.zones).map(|zone| format!("zone-{zone}")),
                    listen,
                    advertise: None,
                    coordinators: peers.join(","),
                    credentials,
                    inline_limit: 0,
                    capacity: None,
                    read_limit: None,
                    cache_bytes: 0,
                };
                let disk = host.drive.disk.clone();
                oracle::arrives(&host.address, format!("{name} after {}", host.drive.past), &disk);
                binom_node::run_on(config, Default::default(), |_, _| Ok(Box::new(disk)))
                    .map(|end| format!("{end:?}"))
                    .boxed_local()
            }
            Role::Client => {
                // Some know only one coordinator, and so keep asking a leader that was deposed.
                let known = if rand::random_bool(0.5) {
                    peers.join(",")
                } else {
                    peers.choose(&mut rand::rng()).unwrap().clone()
                };
                work(client(&known, &token), self.workload.clone(), self.keeper.clone())
                    .boxed_local()
            }
        };
        host.life = Some(life.clone());
        let (lies, contested, refused) =
            (settings.lies, self.contested.clone(), host.refused.clone());
        let (recovers, outdone) = (host.recover, host.outdone.clone());
        let (network, address) = (self.network, host.address.clone());
        let span = tracing::info_span!("host", name, address);
        let supervised = async move {
            if let Some(end) = life.run_until_cancelled(pausable(network, &address, process)).await
            {
                tracing::info!("stopped: {end}");
                let turned_away = end.contains("Refused") && contested.borrow().contains(&name);
                outdone.set(recovers && end.contains("has a catalog too"));
                let gave_up = end.contains("Unrecovered") || outdone.get();
                assert!(lies || turned_away || gave_up, "{name} stopped by itself: {end}");
                refused.set(true);
                oracle::leaves(&address);
                life.cancel();
            }
        };
        tokio::task::spawn_local(supervised.instrument(span));
    }
}

/// A paused process sends and receives nothing, and its main task stands still. The tasks that it
/// has spawned cannot be stopped from here.
async fn pausable(
    network: &Network,
    address: &str,
    mut process: LocalBoxFuture<'_, String>,
) -> String {
    let paused = || network.state.lock().paused.contains(address);
    loop {
        let until_paused = poll_fn(|context| match paused() {
            true => Poll::Ready(None),
            false => process.poll_unpin(context).map(Some),
        });
        if let Some(end) = until_paused.await {
            return end;
        }
        sleep(Duration::from_millis(50)).await;
    }
}

/// Three tasks share the client, as a gateway's requests do.
async fn work(client: Client, workload: Arc<Workload>, keeper: Rc<Keeper>) -> String {
    let task = async |keeps: bool| {
        loop {
            let step =
                if keeps { keeper.step(&client).await } else { workload.step(&client).await };
            if let Err(error) = step {
                tracing::debug!(%error, "a step failed");
            }
            sleep(up_to(Duration::from_millis(if keeps { 2000 } else { 900 }))).await;
        }
    };
    tokio::select! {
        never = task(false) => never,
        never = task(false) => never,
        never = task(true) => never,
    }
}
