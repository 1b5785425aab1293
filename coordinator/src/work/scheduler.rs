//! Deciding which groups are worked on now: it records the planned moves, and keeps a bounded
//! number of jobs running on the most urgent groups.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_platform::transport::{cause, trace};
use binom_platform::world::blocking;
use binom_proto::{GroupId, NodeId, level};
use futures::future::try_join_all;
use futures::stream::{AbortHandle, Abortable, Aborted};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::restore;
use crate::plan::chains::Chains;
use crate::plan::{Cluster, Node, moves, transfer};
use crate::records::Group;
use crate::records::command::Action;
use crate::state::Coordinator;

const TICK: Duration = Duration::from_millis(400);

/// Jobs that one node receives for at a time: one can sync while another reads.
const JOBS_PER_RECEIVER: usize = 3;
const MAX_JOBS: usize = 64;

/// A group whose job failed rests for this long, doubled for each failure in a row.
const FIRST_REST: Duration = Duration::from_millis(250);
const LONGEST_REST: Duration = Duration::from_secs(30);

/// After this many failures in a row, `status` says so.
const FAILING_AFTER: u32 = 5;

/// What a job was planned on. When that changes, the job is stopped and planned again.
#[derive(Clone, PartialEq)]
struct Premise {
    epoch: u64,
    /// The nodes that are up, each with its boot.
    up: BTreeSet<(NodeId, u64)>,
}

impl Premise {
    fn of(cluster: &Cluster, group: &Group) -> Self {
        let nodes = group.nodes.iter().chain(&group.target).filter_map(|id| cluster.nodes.get(id));
        let up = nodes.filter(|node| node.is_up()).map(|node| (node.member.id, node.member.boot));
        Self { epoch: group.epoch, up: up.collect() }
    }
}

type Outcome = Result<Result<(), Status>, Aborted>;

struct Job {
    premise: Premise,
    receivers: BTreeSet<NodeId>,
    /// The nodes that it may read from, stand-ins included.
    sources: BTreeSet<NodeId>,
    stop: AbortHandle,
}

struct Failures {
    premise: Premise,
    count: u32,
    rest_until: Instant,
}

#[derive(Default)]
struct Scheduler {
    tasks: JoinSet<(GroupId, Outcome)>,
    jobs: HashMap<GroupId, Job>,
    failures: HashMap<GroupId, Failures>,
    chains: Arc<Chains>,
}

pub async fn run(coordinator: &Arc<Coordinator>) -> Infallible {
    let mut scheduler = Scheduler::default();
    loop {
        let planned = scheduler.plan(coordinator).await.map_err(|status| cause(&status));
        coordinator.failing.note("planning repairs", &planned);
        let mut ended = tokio::select! {
            Some(ended) = scheduler.tasks.join_next() => Some(ended),
            () = coordinator.changed.notified() => None,
            () = sleep(TICK) => None,
        };
        while let Some(job) = ended {
            match job {
                Ok((group, outcome)) => scheduler.ended(coordinator, group, outcome),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => {}
            }
            ended = scheduler.tasks.try_join_next();
        }
    }
}

impl Scheduler {
    async fn plan(&mut self, coordinator: &Arc<Coordinator>) -> Result<(), Status> {
        let mut cluster = coordinator.cluster().await?;
        coordinator.throttle.lock().limit = coordinator.repair_limit(&cluster.head);
        let planning = cluster.clone();
        let retargets = blocking(move || moves::plan(&planning)).await;
        if !retargets.is_empty() {
            tracing::debug!(?retargets, "changing targets");
            for some in retargets.chunks(MAX_JOBS) {
                let record = some
                    .iter()
                    .map(|retarget| coordinator.propose(Action::Retarget(retarget.clone())));
                try_join_all(record).await?;
            }
            cluster = coordinator.cluster().await?;
            coordinator.changed.notify_one();
        }

        let holds = |id: &GroupId, premise: &Premise| {
            cluster.group(*id).is_some_and(|group| Premise::of(&cluster, group) == *premise)
        };
        for (_, job) in self.jobs.iter().filter(|(id, job)| {
            !holds(id, &job.premise)
                || !job.sources.iter().all(|&node| cluster.is(node, Node::is_up))
        }) {
            job.stop.abort();
        }
        let (planning, able) = (cluster.clone(), coordinator.roster.lock().at_least(level::SECOND));
        let (due, chains) =
            blocking(move || (transfer::due(&planning), Chains::new(&planning, able))).await;
        self.chains = Arc::new(chains);
        self.failures.retain(|id, failures| holds(id, &failures.premise) && due.contains(id));
        let failing = self.failures.values().filter(|failures| failures.count >= FAILING_AFTER);
        coordinator.groups_failing.store(failing.count() as u64, Relaxed);
        for group in due.iter().filter_map(|&id| cluster.group(id)) {
            self.start(coordinator, &cluster, group);
        }
        Ok(())
    }

    fn start(&mut self, coordinator: &Arc<Coordinator>, cluster: &Arc<Cluster>, group: &Group) {
        let id = group.id;
        let resting = self.failures.get(&id).is_some_and(|f| f.rest_until > Instant::now());
        if resting || self.jobs.len() >= MAX_JOBS || self.jobs.contains_key(&id) {
            return;
        }
        let receivers: BTreeSet<NodeId> = (group.classes.iter())
            .flat_map(|class| transfer::shifts(cluster, group, class.form(), &class.exceptions))
            .filter_map(|shift| (shift.from != shift.to).then_some(shift.to))
            .collect();
        let jobs_of = |node| self.jobs.values().filter(|job| job.receivers.contains(node)).count();
        if receivers.iter().any(|node| jobs_of(node) >= JOBS_PER_RECEIVER) {
            return;
        }
        let (stop, stopping) = AbortHandle::new_pair();
        let job = restore::Job {
            coordinator: coordinator.clone(),
            cluster: cluster.clone(),
            group: Arc::new(group.clone()),
            chains: self.chains.clone(),
        };
        let job = Abortable::new(trace::scope(Some(rand::random()), job.run()), stopping);
        self.tasks.spawn(async move { (id, job.await) });
        let sources = group.all_nodes().filter(|&node| cluster.is(node, Node::is_up)).collect();
        self.jobs
            .insert(id, Job { premise: Premise::of(cluster, group), receivers, sources, stop });
    }

    fn ended(&mut self, coordinator: &Coordinator, group: GroupId, outcome: Outcome) {
        let Some(Job { premise, .. }) = self.jobs.remove(&group) else { return };
        let earlier = self.failures.remove(&group).map_or(0, |failures| failures.count);
        if let Ok(Err(status)) = outcome {
            let rest = (FIRST_REST * (1 << earlier.min(10))).min(LONGEST_REST);
            let failures =
                Failures { premise, count: earlier + 1, rest_until: Instant::now() + rest };
            self.failures.insert(group, failures);
            let cause = cause(&status);
            coordinator
                .report("failed", format!("work on placement group {group} failed: {cause}"));
        }
    }
}
