//! The simulated processes: starting them, crashing them, and what their disks keep.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use binom_client::Client;
use binom_code::Code;
use binom_faults::Workload;
use futures::FutureExt;
use rand::seq::IndexedRandom;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::network::{Network, up_to};
use crate::store::Disk;

pub const BUCKET: &str = "bucket";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Coordinator,
    Node,
    Client,
}

pub struct Host {
    pub role: Role,
    pub name: String,
    pub address: String,
    pub disk: Disk,
    dir: Option<PathBuf>,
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
    pub repair_after: Duration,
    pub scrub_every: Duration,
    /// Messages are garbled. Nothing is then asked of the cluster but that no process panics.
    pub lies: bool,
}

pub struct Hosts {
    pub network: &'static Network,
    pub settings: Settings,
    pub workload: Arc<Workload>,
    pub all: Vec<Host>,
}

impl Host {
    pub fn is_running(&self) -> bool {
        self.life.as_ref().is_some_and(|life| !life.is_cancelled())
    }

    /// Its files are copied, since the tasks that outlive it still hold the old ones.
    pub fn crash(&mut self) {
        self.life.take().inspect(|life| life.cancel());
        self.disk = self.disk.after_crash();
        if let Some(old) = self.dir.take().filter(|dir| dir.exists()) {
            let new = PathBuf::from(format!("{:x}", rand::random::<u64>()));
            fs::create_dir(&new).unwrap();
            for file in fs::read_dir(&old).unwrap().map(Result::unwrap) {
                fs::copy(file.path(), new.join(file.file_name())).unwrap();
            }
            self.dir = Some(new);
        }
    }

    pub fn wipe(&mut self) {
        self.crash();
        (self.dir, self.disk) = Default::default();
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
        self.all.push(Host { role, name, address, disk: Disk::default(), dir: None, life: None });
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
        Client::new(&self.peers().join(","), &self.network.boot("operator").0).unwrap()
    }

    pub fn start(&mut self, index: usize) {
        if self.all[index].is_running() {
            return;
        }
        let (peers, code) = (self.peers(), self.code());
        let (host, settings) = (&mut self.all[index], &self.settings);
        host.crash();
        let (token, life) = self.network.boot(&host.address);
        let dir =
            host.dir.get_or_insert_with(|| format!("{:x}", rand::random::<u64>()).into()).clone();
        let (listen, credentials) = (host.address.parse().unwrap(), token.parse().unwrap());
        let process = match host.role {
            Role::Coordinator => {
                let config = binom_coordinator::Config {
                    dir,
                    listen,
                    advertise: None,
                    peers,
                    credentials,
                    code,
                    min_tolerance: 1,
                    slots_per_node: settings.slots,
                    repair_after: settings.repair_after,
                    scrub_every: settings.scrub_every,
                    lease: settings.lease,
                    upload_expiry: Duration::from_secs(3600),
                };
                binom_coordinator::run(config, Default::default(), drop)
                    .map(|end| format!("{end:?}"))
                    .boxed_local()
            }
            Role::Node => {
                let config = binom_node::Config {
                    dir,
                    name: Some(host.name.clone()),
                    zone: index.checked_rem(settings.zones).map(|zone| format!("zone-{zone}")),
                    listen,
                    advertise: None,
                    coordinators: peers.join(","),
                    credentials,
                    inline_limit: 0,
                    capacity: None,
                    read_limit: None,
                };
                let disk = host.disk.clone();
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
                work(Client::new(&known, &token).unwrap(), self.workload.clone()).boxed_local()
            }
        };
        host.life = Some(life.clone());
        let (name, lies) = (host.name.clone(), settings.lies);
        let supervised = async move {
            if let Some(end) = life.run_until_cancelled(process).await {
                assert!(lies, "{name} stopped by itself: {end}");
                life.cancel();
            }
        };
        tokio::task::spawn_local(
            supervised.instrument(tracing::info_span!("host", name = host.name)),
        );
    }
}

/// Two tasks share the client, as a gateway's requests do.
async fn work(client: Client, workload: Arc<Workload>) -> String {
    let task = || async {
        loop {
            if let Err(error) = workload.step(&client).await {
                tracing::debug!(%error, "a step failed");
            }
            sleep(up_to(Duration::from_millis(900))).await;
        }
    };
    tokio::select! {
        never = task() => never,
        never = task() => never,
    }
}
