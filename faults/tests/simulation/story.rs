//! One run: a cluster is drawn at random, suffers faults under load, is healed, and is audited.

use std::sync::Arc;
use std::time::Duration;

use binom_client::Client;
use binom_faults::Workload;
use parking_lot::Mutex;
use rand::random_range;
use rand::seq::IndexedRandom;
use tokio::time::{Instant, sleep};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

use crate::audit::{self, eventually};
use crate::hosts::{BUCKET, Drive, Hosts, Role, Settings};
use crate::keeper::Keeper;
use crate::network::{Network, up_to};

const FAULTS: usize = 20;
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
const CLIENTS: usize = 3;

/// One seed in this many has lying peers.
const LIES_EVERY: u64 = 8;

pub fn one_of<T: Copy>(choices: &[T]) -> T {
    *choices.choose(&mut rand::rng()).unwrap()
}

/// A code that a cluster at this level can store with.
pub fn draw_code(level: u32) -> &'static str {
    const FIRST: [&str; 4] = ["3,2", "3,2", "2,2", "2,3"];
    const SECOND: [&str; 4] = ["orthogonal:8", "orthogonal:8", "orthogonal:6", "tensor:3"];
    one_of(if level >= 2 && rand::random_bool(0.4) { &SECOND } else { &FIRST })
}

struct Clock(Instant);

impl FormatTime for Clock {
    fn format_time(&self, writer: &mut Writer<'_>) -> std::fmt::Result {
        write!(writer, "{:8.3}", self.0.elapsed().as_secs_f64())
    }
}

/// What may be done to the coordinators' drives in one run. More than one of these could cost a
/// majority its log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mistake {
    /// One of three loses its drive, or has it hidden and put back, any number of times.
    Loses(usize),
    /// The same, and it is started without `--peers`. No new node is then started, since it might
    /// join the cluster that this one founds.
    Forgets(usize),
    Swaps,
}

pub struct Story {
    pub hosts: Hosts,
    pub operator: Client,
    pub mistake: Mistake,
    /// One node has lost data for good, and no other may. Every acknowledged write must survive that.
    pub lost: bool,
    /// Some chunk has been lost or unreadable on a disk.
    pub damaged: bool,
    /// Drives that were used in place of hidden ones, and are in no host now.
    pub shelved: Vec<Drive>,
    /// An old copy of a node's drive.
    pub backup: Option<Drive>,
    pub forgotten: usize,
    /// The furthest that the clock has been ahead.
    pub furthest_offset_s: i64,
    /// When the bucket and the witnesses had been stored.
    pub furnished: Instant,
}

pub async fn run(seed: u64) -> String {
    let network = &*Box::leak(Box::new(Network { state: Mutex::default(), began: Instant::now() }));
    binom_platform::world::SIMULATED.get_or_init(|| network);
    if let Ok(filter) = std::env::var("BINOM_LOG") {
        use tracing_subscriber::prelude::*;
        let logs = tracing_subscriber::fmt::layer().with_timer(Clock(network.began));
        let logs = logs.with_ansi(false).with_writer(std::io::stderr);
        let filter: tracing_subscriber::filter::Targets = filter.parse().unwrap();
        tracing_subscriber::registry().with(logs).with(filter).init();
    }
    let founding_level = one_of(&[1, 2, 2]);
    let settings = Settings {
        coordinators: one_of(&[1, 3]),
        nodes: random_range(5..=7),
        zones: one_of(&[0, 0, 3]),
        code: draw_code(founding_level),
        slots: one_of(&[1, 3, 6]),
        lease: Duration::from_secs(one_of(&[1, 2])),
        compactions: one_of(&[0.0, 0.2, 0.6]),
        recodings: one_of(&[0.0, 0.1, 0.3]),
        pack_after: Duration::from_millis(one_of(&[0, 300, 2000])),
        repair_after: Duration::from_millis(one_of(&[100, 1000, 5000])),
        scrub_every: Duration::from_secs(one_of(&[2, 86_400])),
        founding_level,
        lies: seed % LIES_EVERY == LIES_EVERY - 1,
    };
    tracing::info!(?settings);
    let mut workload = Workload::new(BUCKET, "key-");
    (workload.dawdle, workload.long, workload.lied_to) = (2 * settings.lease, 0.001, settings.lies);
    let (workload, (contested, wiped)) = (Arc::new(workload), Default::default());
    let keeper = Keeper::new(network, settings.lies).into();
    let mut story = Story::begin(Hosts {
        network,
        settings,
        workload,
        keeper,
        all: Vec::new(),
        contested,
        wiped,
    })
    .await;
    let lull_after = random_range(FAULTS / 2..FAULTS * 3 / 2);
    let (disaster_after, mut disaster) = (random_range(0..FAULTS * 2), "");
    for count in 0..FAULTS {
        sleep(up_to(LONGEST_PAUSE)).await;
        story.fault().await;
        if count == disaster_after && !story.hosts.settings.lies {
            disaster = story.disaster().await;
        }
        if count == lull_after && !story.hosts.settings.lies {
            story.lull().await;
        }
    }
    sleep(LONGEST_PAUSE).await;
    if story.hosts.settings.lies {
        return format!("lies, {}", network.summary());
    }
    story.heal();
    let steps = audit::run(&mut story.hosts, &story.operator, story.damaged).await;
    audit::promises(&story.hosts, &story.operator).await;
    let (code, kept) = (story.hosts.settings.code, story.hosts.keeper.summary());
    format!("code {code}, {steps} steps, {kept}, {disaster}{}", network.summary())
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
        audit::store_witnesses(&operator).await;
        for _ in 0..CLIENTS {
            let client = hosts.add(Role::Client);
            hosts.start(client);
        }
        let unlucky = hosts.any(Role::Coordinator);
        let (loses, forgets) = (Mistake::Loses(unlucky), Mistake::Forgets(unlucky));
        let mistake = if coordinators == 1 {
            Mistake::Swaps
        } else {
            one_of(&[loses, loses, loses, forgets, Mistake::Swaps])
        };
        let backup = Some(hosts.all[hosts.any(Role::Node)].drive.copy());
        let (lost, damaged, shelved, forgotten, furthest_offset_s) = Default::default();
        let mut story = Self {
            hosts,
            operator,
            mistake,
            lost,
            damaged,
            shelved,
            backup,
            forgotten,
            furthest_offset_s,
            furnished: Instant::now(),
        };
        story.change_weather();
        story
    }

    /// Ends every mishap that would keep the cluster from coming to rest. Nodes stay as they are.
    pub fn calm(&mut self) {
        for index in self.hosts.of(Role::Client) {
            self.hosts.all[index].crash();
        }
        for index in self.hosts.of(Role::Coordinator) {
            self.hosts.start(index);
        }
        let mut state = self.hosts.network.state.lock();
        (state.cuts, state.paused, state.weather) = Default::default();
    }

    /// In the middle of an outage, the cluster must make the best of the disks that it has.
    async fn lull(&mut self) {
        tracing::info!("a lull");
        self.calm();
        audit::lull(&mut self.hosts, &self.operator, self.damaged).await;
        self.hosts.of(Role::Client).into_iter().for_each(|index| self.hosts.start(index));
        self.change_weather();
    }

    /// Every drive that still exists is started somewhere. The clock stays as wrong as it is.
    pub fn heal(&mut self) {
        tracing::info!("healing");
        self.calm();
        self.unhide();
        for drive in std::mem::take(&mut self.shelved) {
            let index = self.hosts.add(Role::Node);
            self.hosts.all[index].mount(drive);
        }
        (0..std::mem::take(&mut self.forgotten)).for_each(|_| _ = self.hosts.add(Role::Node));
        for index in self.hosts.of(Role::Node) {
            self.hosts.start(index);
            let mut content = self.hosts.all[index].drive.disk.0.lock();
            (content.full, content.read_only, content.failing) = Default::default();
        }
        self.calm();
    }
}
