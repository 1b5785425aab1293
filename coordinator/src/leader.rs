//! The leader's state: what its services and its background work share.
//!
//! A [`Leader`] is made for each term and dropped with it. It holds the [`Term`], through which the
//! catalog is read and changed, and all the soft state. It also joins the two into the [`Cluster`]
//! snapshots that the planners work on.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use binom_code::Code;
use binom_platform::failing::FailingWork;
use binom_platform::transport::{Channel, Channels};
use binom_platform::world::{blocking, now_us};
use binom_proto::ids::NodeId;
use binom_proto::v1::{
    ChunkId, ClusterStatus, Compaction, Event, Reason, Refusal, Routes, StripeId,
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, broadcast, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::catalog::Effect;
use crate::catalog::tables::{HEAD, MEMBERS, PGS};
use crate::history::Recorder;
use crate::ids::DirectoryId;
use crate::leases::Leases;
use crate::mirror::Mirror;
use crate::plan::{Cluster, health, placement, survey};
use crate::raft::{ReplicaError, Term};
use crate::records::command::Action;
use crate::records::{Head, Notes, PlacementGroup, PlacementGroups};
use crate::roster::Roster;
use crate::sorting::Arrange;
use crate::stalls::Stalls;
use crate::throttle::Throttle;
use crate::{Config, failing};

/// What repair may send each node while clients are at work, until an operator says otherwise:
/// about a gigabit link's worth.
const DEFAULT_REPAIR_LIMIT: u64 = 128 << 20;

/// Events that a watcher may be behind by.
const EVENTS_KEPT: usize = 4096;

/// How old a snapshot may be when only its byte counts can have changed.
const SNAPSHOT_AGE: Duration = Duration::from_millis(500);

/// What a leader says while it may be misplaced, after an article.
pub const STARTED_EMPTY: &str = "coordinator was started with no catalog, and no node has joined it; if its \
     own is lost, `binom coordinator --recover` rebuilds the catalog from the nodes";

pub struct Leader {
    pub config: Config,
    pub term: Term,
    /// Ends the streaming calls, when the term is over or the process stops.
    pub over: CancellationToken,
    pub began: Instant,
    pub channels: Channels,
    pub roster: Mutex<Roster>,
    pub leases: Mutex<Leases>,
    pub mirror: Mirror,
    /// How the reads of what is hot should be shared out.
    pub hot: RwLock<HashMap<StripeId, Vec<Routes>>>,
    /// Chunks that nodes could not serve, still to be looked into.
    pub suspects: Mutex<BTreeSet<(NodeId, ChunkId)>>,
    pub throttle: Mutex<Throttle>,
    pub pgs_failing: AtomicU64,
    /// Repair or rebalancing is under way.
    pub repairing: AtomicBool,
    /// What the packer last said of a compaction.
    pub compaction: Mutex<Compaction>,
    /// The buckets whose re-coding is held up.
    pub recoding: Mutex<Stalls>,
    /// By name, how many chunks the catalog had on each node a moment ago.
    pub expected_chunks: Mutex<BTreeMap<String, u64>>,
    pub failing: FailingWork,
    /// By node, the adoptions of its chunks that are under way.
    pub adopting: Mutex<BTreeMap<NodeId, usize>>,
    /// No node has ever joined, and one of another cluster has called. So this coordinator may
    /// have been started on the wrong directory.
    pub may_be_misplaced: AtomicBool,
    /// Wakes the scheduler.
    pub changed: Notify,
    /// Becomes true once the nodes have had their chance to call in after a start.
    pub settled: watch::Sender<bool>,
    /// Held while a node is admitted, or while placement groups are added or a node's state is
    /// changed: each of these decides on what it has just read.
    pub deciding: tokio::sync::Mutex<()>,
    pub events: broadcast::Sender<Event>,
    pub history: Mutex<Recorder>,
    /// The latest snapshot, when it was taken, and the roster's change count then.
    snapshot: Mutex<Option<(Arc<Cluster>, Instant, u64)>>,
}

impl Leader {
    pub fn new(config: Config, term: Term, notes: Vec<Notes>, stop: &CancellationToken) -> Self {
        Self {
            channels: Channels::new(config.credentials.clone()),
            config,
            term,
            over: stop.child_token(),
            began: Instant::now(),
            roster: Mutex::new(Roster::new(notes, Instant::now(), now_us())),
            leases: Mutex::default(),
            mirror: Mirror::new(),
            hot: RwLock::default(),
            suspects: Mutex::default(),
            throttle: Mutex::default(),
            pgs_failing: AtomicU64::new(0),
            repairing: AtomicBool::new(false),
            compaction: Mutex::default(),
            recoding: Mutex::default(),
            expected_chunks: Mutex::default(),
            failing: FailingWork::default(),
            adopting: Mutex::default(),
            may_be_misplaced: AtomicBool::new(false),
            changed: Notify::new(),
            settled: watch::Sender::new(false),
            deciding: tokio::sync::Mutex::default(),
            events: broadcast::Sender::new(EVENTS_KEPT),
            history: Mutex::new(Recorder::new(Instant::now(), now_us() / 1000)),
            snapshot: Mutex::default(),
        }
    }

    /// The repair limit in force. By default there is none while no client would notice.
    pub fn repair_limit(&self, head: &Head) -> u64 {
        let idle = self.roster.lock().is_idle(Instant::now());
        head.repair_limit.unwrap_or(if idle { 0 } else { DEFAULT_REPAIR_LIMIT })
    }

    /// Packing and re-coding keep what the backups since this time name.
    pub fn backups_since_ms(&self) -> u64 {
        match self.config.keep_for_backups.as_millis().try_into().unwrap_or(u64::MAX) {
            0 => u64::MAX,
            keep_ms => self.term.passed_ms().saturating_sub(keep_ms),
        }
    }

    pub async fn propose(&self, action: Action) -> Result<Effect, ReplicaError> {
        self.term.propose(vec![action]).await
    }

    /// Commits, in one step, commands that rely on what some nodes have said about their disks.
    ///
    /// It refuses if one of those nodes has restarted since `cluster` was taken, because it may
    /// have come back on an older copy of its disk. A later restart does no harm: the check that
    /// follows each start covers what these commands record.
    pub async fn propose_on_word_of(
        &self,
        cluster: &Cluster,
        nodes: impl IntoIterator<Item = NodeId>,
        actions: Vec<Action>,
    ) -> Result<(), ReplicaError> {
        let same =
            |id| cluster.is(id, |node| self.roster.lock().boot(id) == Some(node.member.boot));
        if let Some(gone) = nodes.into_iter().find(|&id| !same(id)) {
            let message = format!("{} has stopped meanwhile", cluster.name(gone));
            return Err(Refusal::new(Reason::Stale, message).into());
        }
        self.term.propose(actions).await.map(drop)
    }

    /// Waits until the nodes have had time to find this leader. Before that, all seem to be down.
    pub async fn settled(&self) {
        let _ = self.settled.subscribe().wait_for(|&settled| settled).await;
    }

    /// The cluster as it is now.
    pub async fn cluster(&self) -> Result<Arc<Cluster>, ReplicaError> {
        let (began, change_count) = (Instant::now(), self.roster.lock().change_count);
        let read = self
            .term
            .read(|rows| Ok((HEAD.require(rows, &())?, MEMBERS.values(rows)?, PGS.values(rows)?)));
        let (head, members, pgs) = read.await?;
        let roster = self.roster.lock();
        let observe = |id| roster.observe(id, self.config.repair_after, Instant::now());
        let mut cluster = Cluster::new(head, members, pgs, observe);
        roster.maintenance(now_us()).for_each(|(id, left)| cluster.hold(id, left));
        let cluster = Arc::new(cluster);
        let mut snapshot = self.snapshot.lock();
        if snapshot.as_ref().is_none_or(|(_, taken, _)| *taken < began) {
            *snapshot = Some((cluster.clone(), began, change_count));
        }
        Ok(cluster)
    }

    /// The cluster as it was a moment ago, with the same nodes up as now.
    pub async fn recent_cluster(&self) -> Result<Arc<Cluster>, ReplicaError> {
        let change_count = self.roster.lock().change_count;
        let recent = self.snapshot.lock().clone();
        match recent
            .filter(|(_, taken, then)| taken.elapsed() < SNAPSHOT_AGE && *then == change_count)
        {
            Some((cluster, ..)) => Ok(cluster),
            None => self.cluster().await,
        }
    }

    /// A snapshot in which a code has all the placement groups that it should, which may be this one.
    pub async fn with_pool(
        &self,
        cluster: Arc<Cluster>,
        code: &'static Code,
    ) -> Result<Arc<Cluster>, ReplicaError> {
        let slots = self.config.slots_per_node;
        if placement::pgs_lacking(&cluster, code, slots) == 0 {
            return Ok(cluster);
        }
        let _deciding = self.deciding.lock().await;
        let now = self.cluster().await?;
        let pgs = blocking(move || placement::new_pgs(&now, code, slots)).await;
        if !pgs.is_empty() {
            self.propose(Action::AddPgs(PlacementGroups::new(pgs))).await?;
        }
        self.cluster().await
    }

    /// Whether too few nodes are up to serve. It waits for nothing, and goes by the last snapshot.
    pub fn lacks_nodes(&self) -> bool {
        let snapshot = self.snapshot.lock().clone();
        let roster = self.roster.lock();
        snapshot.is_none_or(|(cluster, ..)| {
            health::too_few_up(&cluster, self.config.code, |id| roster.is_up(id))
        })
    }

    pub async fn status(&self) -> Result<ClusterStatus, ReplicaError> {
        self.settled().await;
        let cluster = self.cluster().await?;
        let repair_limit = self.repair_limit(&cluster.head);
        let mut coordinators = self.term.replica.coordinators();
        let context = {
            let (roster, failing) = (self.roster.lock(), self.failing.persistent());
            let mut takeovers = roster.takeovers(now_us());
            let (scrubs_failing, mut failing) = failing::summarize(failing);
            failing.extend(roster.failing());
            failing.extend(self.config.credentials.problems_reported());
            let mut replaced = Vec::from_iter(
                (coordinators.iter().filter(|(id, _)| takeovers.remove(&DirectoryId(*id))))
                    .map(|(_, c)| c.address.clone()),
            );
            let nodes = takeovers.iter().filter_map(|id| cluster.nodes.get(&NodeId::new(id.0)?));
            replaced
                .extend(nodes.filter(|node| !node.is_gone()).map(|node| node.member.name.clone()));
            coordinators.arrange_by(|a, b| a.1.address.cmp(&b.1.address));
            survey::Context {
                default_code: self.config.code,
                min_tolerance: self.config.min_tolerance,
                repair_limit,
                pgs_failing: self.pgs_failing.load(Relaxed),
                refusals: roster.refusals(Instant::now()),
                coordinators: coordinators.into_iter().map(|(_, status)| status).collect(),
                builds: roster.builds(),
                replaced,
                scrubs_failing,
                failing,
            }
        };
        let head = cluster.head;
        let mut status = blocking(move || health::status(&cluster, context)).await;
        if self.may_be_misplaced.load(Relaxed) && status.nodes.is_empty() {
            status.advice.insert(0, format!("The {STARTED_EMPTY}."));
        }
        self.mirror.describe(&self.config, &head, &mut status);
        status.advice.extend(self.term.read(crate::catalog::quota::advice).await?);
        self.term.clock.lock().describe(&mut status, Instant::now());
        status.public_buckets = self.term.read(crate::catalog::rules::public).await?;
        Ok(status)
    }

    pub fn channel(&self, cluster: &Cluster, node: NodeId) -> Result<Channel, Refusal> {
        self.channels.to(cluster.nodes.get(&node).map_or("", |node| &node.member.address))
    }

    /// Reports that a node's chunk is `what`.
    pub fn report_damage(
        &self,
        cluster: &Cluster,
        pg: &PlacementGroup,
        stripe: StripeId,
        label: usize,
        node: NodeId,
        what: &str,
    ) {
        let label = pg.code().map(|code| code.name(label)).unwrap_or_default();
        let node = cluster.name(node);
        self.report("damage", format!("{label} on {node} is {what} (stripe {stripe})"));
    }

    /// Shows in `status`, and the first time in `watch`, that a node or coordinator was turned
    /// away.
    pub fn report_refusal(&self, role: &str, refusal: &Refusal) {
        let news = refusal.reason() == Reason::WrongNode
            && self.roster.lock().refuse(&refusal.message, Instant::now());
        if news {
            self.report("failed", format!("refused a {role}: {refusal}"));
        }
    }

    /// Shows in `status` and in `watch` that the directory with this id has taken the place of
    /// another.
    pub fn report_takeover(&self, id: DirectoryId, name: &str) {
        self.roster.lock().note(id, |notes| notes.took_over_us = now_us());
        self.report("takeover", format!("{name} is replaced: another directory has taken over"));
    }

    /// Tells the watchers, and those who ask for the history later.
    pub fn announce(&self, kind: &str, text: String) {
        let event = event(kind, text);
        self.history.lock().note(event.clone());
        let _ = self.events.send(event);
    }

    /// Tells the watchers and the log.
    pub fn report(&self, kind: &str, text: String) {
        match kind {
            "damage" | "failed" | "takeover" => tracing::warn!("{text}"),
            _ => tracing::info!("{text}"),
        }
        self.announce(kind, text);
    }
}

pub fn event(kind: &str, text: String) -> Event {
    let mut event = Event::default();
    (event.time_ms, event.kind, event.text) = (now_us() / 1000, kind.to_owned(), text);
    event
}
