//! One run: a cluster is drawn by lot, suffers faults under load, is healed, and is audited.

use std::sync::Arc;
use std::time::Duration;

use binom_client::Client;
use binom_faults::Workload;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{random_bool, random_range};
use tokio::time::{Instant, sleep};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

use crate::audit::{self, eventually};
use crate::hosts::{BUCKET, Hosts, Role, Settings};
use crate::network::{Network, Weather, up_to};

const FAULTS: usize = 20;
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
const CLIENTS: usize = 3;
const MOST_NODES: usize = 10;

/// One seed in this many has lying peers.
const LIES_EVERY: u64 = 8;

fn one_of<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).unwrap()
}

struct Clock(Instant);

impl FormatTime for Clock {
    fn format_time(&self, writer: &mut Writer<'_>) -> std::fmt::Result {
        write!(writer, "{:8.3}", self.0.elapsed().as_secs_f64())
    }
}

struct Story {
    hosts: Hosts,
    operator: Client,
    /// The one node that may lose data. Every acknowledged write must survive that.
    unlucky: usize,
    damaged: bool,
    /// One coordinator may lose its disk.
    wiped: bool,
}

pub async fn run(seed: u64) -> String {
    let network = &*Box::leak(Box::new(Network { state: Mutex::default(), began: Instant::now() }));
    binom_proto::world::SIMULATED.get_or_init(|| network);
    if let Ok(filter) = std::env::var("BINOM_LOG") {
        let logs =
            tracing_subscriber::fmt().with_env_filter(filter).with_timer(Clock(network.began));
        logs.with_ansi(false).with_writer(std::io::stderr).init();
    }
    let settings = Settings {
        coordinators: one_of(&[1, 3]),
        nodes: random_range(5..=7),
        zones: one_of(&[0, 0, 3]),
        code: one_of(&["3,2", "3,2", "2,2", "2,3"]),
        slots: one_of(&[1, 3, 6]),
        lease: Duration::from_secs(one_of(&[1, 2])),
        repair_after: Duration::from_millis(one_of(&[100, 1000, 5000])),
        scrub_every: Duration::from_secs(one_of(&[2, 86_400])),
        lies: seed % LIES_EVERY == LIES_EVERY - 1,
    };
    tracing::info!(?settings);
    let mut workload = Workload::new(BUCKET, "key-");
    (workload.dawdle, workload.long, workload.lied_to) = (2 * settings.lease, 0.001, settings.lies);
    let mut story =
        Story::begin(Hosts { network, settings, workload: Arc::new(workload), all: Vec::new() })
            .await;
    for _ in 0..FAULTS {
        sleep(up_to(LONGEST_PAUSE)).await;
        story.fault();
    }
    sleep(LONGEST_PAUSE).await;
    if story.hosts.settings.lies {
        return format!("lies, {}", network.summary());
    }
    story.heal();
    let steps = audit::run(&story.hosts, &story.operator, story.damaged).await;
    format!("{steps} steps, {}", network.summary())
}

impl Story {
    async fn begin(mut hosts: Hosts) -> Self {
        let (coordinators, nodes) = (hosts.settings.coordinators, hosts.settings.nodes);
        for (role, count) in [(Role::Coordinator, coordinators), (Role::Node, nodes)] {
            (0..count).for_each(|_| _ = hosts.add(role));
        }
        (0..hosts.all.len()).for_each(|index| hosts.start(index));
        let operator = hosts.operator();
        eventually("a cluster", async || audit::whole(&hosts, &operator).await).await;
        operator.create_bucket(BUCKET, None).await.unwrap();
        for _ in 0..CLIENTS {
            let client = hosts.add(Role::Client);
            hosts.start(client);
        }
        let mut story =
            Self { unlucky: hosts.any(Role::Node), hosts, operator, damaged: false, wiped: false };
        story.change_weather();
        story
    }

    fn change_weather(&mut self) {
        let chance = || one_of(&[0.0, 0.0, 0.003, 0.03]);
        let lie = if self.hosts.settings.lies { one_of(&[0.01, 0.1]) } else { 0.0 };
        let weather = Weather {
            delay: chance(),
            reset: chance(),
            repeat: chance(),
            lie,
            slow_disk: chance() / 3.0,
        };
        tracing::info!(?weather);
        self.hosts.network.state.lock().weather = weather;
    }

    fn fault(&mut self) {
        let hosts = &mut self.hosts;
        let victim = hosts.any(one_of(&[
            Role::Node,
            Role::Node,
            Role::Coordinator,
            Role::Coordinator,
            Role::Client,
        ]));
        let name = hosts.all[victim].name.clone();
        match random_range(0..20) {
            0..3 => {
                tracing::info!("crashing {name}");
                hosts.all[victim].crash();
                if random_bool(0.4) {
                    hosts.start(victim);
                }
            }
            3..6 => {
                tracing::info!("starting most of what is down");
                (0..hosts.all.len())
                    .filter(|_| random_bool(0.8))
                    .for_each(|index| hosts.start(index));
            }
            6..9 => self.partition(victim),
            9..12 => {
                tracing::info!("ending the partitions");
                hosts.network.state.lock().cuts.clear();
            }
            12 => self.change_weather(),
            13 => {
                let offset = one_of(&[1, 60, 7200, 400 * 86_400]) * one_of(&[-1, 0, 1]);
                tracing::info!("the clock is off by {offset} s");
                hosts.network.state.lock().wall_clock_offset_s = offset;
            }
            14 if hosts.of(Role::Node).len() < MOST_NODES => {
                let node = hosts.add(Role::Node);
                tracing::info!("{} joins", hosts.all[node].name);
                hosts.start(node);
            }
            15 => self.lose_data(),
            16 => {
                let node = &hosts.all[hosts.any(Role::Node)];
                tracing::info!("the disk of {} fills up, or has room again", node.name);
                node.disk.0.lock().full ^= true;
            }
            _ => self.operate(),
        }
    }

    /// Cuts a host off from everyone, from its own kind, or from some in one direction.
    fn partition(&self, victim: usize) {
        let (victim, kind) = (&self.hosts.all[victim], random_range(0..3));
        let cuts = &mut self.hosts.network.state.lock().cuts;
        for other in self.hosts.all.iter().filter(|other| other.name != victim.name) {
            for (from, to) in [(victim, other), (other, victim)] {
                if [true, other.role == victim.role, random_bool(0.3)][kind] {
                    cuts.insert((from.address.clone(), to.address.clone()));
                }
            }
        }
        tracing::info!("cutting {} off from {}", victim.name, ["all", "its kind", "some"][kind]);
    }

    fn lose_data(&mut self) {
        let hosts = &mut self.hosts;
        if hosts.settings.coordinators > 1 && !self.wiped && random_bool(0.5) {
            let coordinator = hosts.any(Role::Coordinator);
            tracing::info!("wiping {}", hosts.all[coordinator].name);
            hosts.all[coordinator].wipe();
            self.wiped = true;
        } else if !self.damaged {
            let (node, how) = (&mut hosts.all[self.unlucky], one_of(&["wiped", "rots", "forgets"]));
            tracing::info!("{}: {how}", node.name);
            match how {
                "wiped" => node.wipe(),
                "rots" => node
                    .disk
                    .0
                    .lock()
                    .chunks
                    .values_mut()
                    .for_each(|bytes| _ = bytes.take_if(|_| random_bool(0.5))),
                _ => node.disk.0.lock().chunks.retain(|_, _| random_bool(0.5)),
            }
            self.damaged = true;
        }
    }

    /// An operator's command, which may well be refused.
    fn operate(&self) {
        let (operator, node) =
            (self.operator.clone(), self.hosts.all[self.hosts.any(Role::Node)].name.clone());
        let command = one_of(&["drain", "drain", "undrain", "repair", "scrub"]);
        tracing::info!("{command} {node}");
        tokio::spawn(async move {
            match command {
                "drain" => operator.drain(&node).await,
                "undrain" => operator.cancel_drain(&node).await,
                "repair" => operator.repair().await,
                _ => operator.scrub().await,
            }
        });
    }

    /// The clock stays as wrong as it is.
    fn heal(&mut self) {
        tracing::info!("healing");
        for index in 0..self.hosts.all.len() {
            let host = &mut self.hosts.all[index];
            host.disk.0.lock().full = false;
            if host.role == Role::Client { host.crash() } else { self.hosts.start(index) }
        }
        let mut state = self.hosts.network.state.lock();
        (state.cuts, state.weather) = Default::default();
    }
}
