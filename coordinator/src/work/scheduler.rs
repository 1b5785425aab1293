//! Deciding which placement groups are worked on now: it records the planned moves, and keeps a
//! bounded number of jobs running on the most urgent placement groups.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_platform::transport::trace;
use binom_platform::world::blocking;
use binom_proto::ids::{NodeId, PgId};
use binom_proto::level;
use futures::future::try_join_all;
use futures::stream::{AbortHandle, Abortable, Aborted};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::{WorkError, repair};
use crate::leader::Leader;
use crate::plan::chains::Chains;
use crate::plan::{Cluster, Node, moves, shifts};
use crate::records::PlacementGroup;
use crate::records::command::Action;

const TICK: Duration = Duration::from_millis(400);

/// Jobs that one node receives for at a time: one can sync while another reads.
const JOBS_PER_RECEIVER: usize = 3;
const MAX_JOBS: usize = 64;

/// A placement group whose job failed waits for this long, doubled for each failure in a row.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

/// After this many failures in a row, `status` says so.
const FAILING_AFTER: u32 = 5;

/// What a job was planned on. When that changes, the job is stopped and planned again.
#[derive(Clone, PartialEq)]
struct Assumptions {
    generation: u64,
    /// The nodes that are up, each with its boot.
    up: BTreeSet<(NodeId, u64)>,
}

impl Assumptions {
    fn of(cluster: &Cluster, pg: &PlacementGroup) -> Self {
        let nodes = pg.nodes.iter().chain(&pg.target).filter_map(|id| cluster.nodes.get(id));
        let up = nodes.filter(|node| node.is_up()).map(|node| (node.member.id, node.member.boot));
        Self { generation: pg.generation, up: up.collect() }
    }
}

type Outcome = Result<Result<(), WorkError>, Aborted>;

struct Job {
    assumptions: Assumptions,
    receivers: BTreeSet<NodeId>,
    /// The nodes that it may read from, handoff nodes included.
    sources: BTreeSet<NodeId>,
    stop: AbortHandle,
}

struct Failures {
    assumptions: Assumptions,
    count: u32,
    retry_at: Instant,
}

#[derive(Default)]
struct Scheduler {
    tasks: JoinSet<(PgId, Outcome)>,
    jobs: HashMap<PgId, Job>,
    failures: HashMap<PgId, Failures>,
    chains: Arc<Chains>,
}

pub async fn run(leader: &Arc<Leader>) -> Infallible {
    let mut scheduler = Scheduler::default();
    loop {
        let planned = scheduler.plan(leader).await;
        leader.failing.note("planning repairs", &planned);
        let mut ended = tokio::select! {
            Some(ended) = scheduler.tasks.join_next() => Some(ended),
            () = leader.changed.notified() => None,
            () = sleep(TICK) => None,
        };
        while let Some(job) = ended {
            match job {
                Ok((pg, outcome)) => scheduler.ended(leader, pg, outcome),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => {}
            }
            ended = scheduler.tasks.try_join_next();
        }
    }
}

impl Scheduler {
    async fn plan(&mut self, leader: &Arc<Leader>) -> Result<(), WorkError> {
        let mut cluster = leader.cluster().await?;
        leader.throttle.lock().limit = leader.repair_limit(&cluster.head);
        let planning = cluster.clone();
        let retargets = blocking(move || moves::plan(&planning)).await;
        if !retargets.is_empty() {
            tracing::debug!(?retargets, "changing targets");
            for some in retargets.chunks(MAX_JOBS) {
                let record =
                    some.iter().map(|retarget| leader.propose(Action::Retarget(retarget.clone())));
                try_join_all(record).await?;
            }
            cluster = leader.cluster().await?;
            leader.changed.notify_one();
        }

        let holds = |id: &PgId, assumptions: &Assumptions| {
            cluster.pg(*id).is_some_and(|pg| Assumptions::of(&cluster, pg) == *assumptions)
        };
        for (_, job) in self.jobs.iter().filter(|(id, job)| {
            !holds(id, &job.assumptions)
                || !job.sources.iter().all(|&node| cluster.is(node, Node::is_up))
        }) {
            job.stop.abort();
        }
        let (planning, able) = (cluster.clone(), leader.roster.lock().at_least(level::SECOND));
        let (due, chains) =
            blocking(move || (shifts::due(&planning), Chains::new(&planning, able))).await;
        self.chains = Arc::new(chains);
        self.failures.retain(|id, failures| holds(id, &failures.assumptions) && due.contains(id));
        let failing = self.failures.values().filter(|failures| failures.count >= FAILING_AFTER);
        leader.pgs_failing.store(failing.count() as u64, Relaxed);
        for pg in due.iter().filter_map(|&id| cluster.pg(id)) {
            self.start(leader, &cluster, pg);
        }
        leader.repairing.store(!self.jobs.is_empty(), Relaxed);
        Ok(())
    }

    fn start(&mut self, leader: &Arc<Leader>, cluster: &Arc<Cluster>, pg: &PlacementGroup) {
        let id = pg.id;
        let backing_off = self.failures.get(&id).is_some_and(|f| f.retry_at > Instant::now());
        if backing_off || self.jobs.len() >= MAX_JOBS || self.jobs.contains_key(&id) {
            return;
        }
        let receivers: BTreeSet<NodeId> = (pg.classes.iter())
            .flat_map(|class| shifts::needed(cluster, pg, class.form(), &class.exceptions))
            .filter_map(|shift| shift.is_transfer().then_some(shift.to))
            .collect();
        let jobs_of = |node| self.jobs.values().filter(|job| job.receivers.contains(node)).count();
        if receivers.iter().any(|node| jobs_of(node) >= JOBS_PER_RECEIVER) {
            return;
        }
        let (stop, stopping) = AbortHandle::new_pair();
        let job = repair::Job {
            leader: leader.clone(),
            cluster: cluster.clone(),
            pg: Arc::new(pg.clone()),
            chains: self.chains.clone(),
        };
        let job = Abortable::new(trace::scope(Some(rand::random()), job.run()), stopping);
        self.tasks.spawn(async move { (id, job.await) });
        let sources = pg.all_nodes().filter(|&node| cluster.is(node, Node::is_up)).collect();
        self.jobs.insert(
            id,
            Job { assumptions: Assumptions::of(cluster, pg), receivers, sources, stop },
        );
    }

    fn ended(&mut self, leader: &Leader, pg: PgId, outcome: Outcome) {
        let Some(Job { assumptions, .. }) = self.jobs.remove(&pg) else { return };
        let earlier = self.failures.remove(&pg).map_or(0, |failures| failures.count);
        if let Ok(Err(cause)) = outcome {
            let backoff = (FIRST_BACKOFF * (1 << earlier.min(10))).min(LONGEST_BACKOFF);
            let failures =
                Failures { assumptions, count: earlier + 1, retry_at: Instant::now() + backoff };
            self.failures.insert(pg, failures);

            leader.report("failed", format!("work on placement group {pg} failed: {cause}"));
        }
    }
}
