//! One job: bringing the stripes of one group to where they belong, a page at a time.
//!
//! For a group that is moving that is all of them, and the job ends by switching the group over.
//! For any other it is the strays. A job that is run again finds its earlier work on the nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use binom_code::Code;
use binom_proto::datadir::blocking;
use binom_proto::limits::MAX_PAGE;
use binom_proto::transport::{cause, within};
use binom_proto::v1::{ChunkRange, Reason, RebuildRequest, Refusal, StripeId, Task, TaskResult};
use binom_proto::{GroupId, NO_NODE, NodeId};
use futures::future::join_all;
use tonic::Status;

use crate::catalog::groups;
use crate::catalog::tables::{BY_GROUP, Position, STRAYS};
use crate::plan::transfer::{self, Load, Order, Shift};
use crate::plan::{Cluster, moves};
use crate::records::command::Action;
use crate::records::{FinishMove, Group, Progress, Relocation, Stripe, Tally};
use crate::state::Coordinator;

/// A page ends at this many stripes or bytes to send: enough to share syncs, little to repeat.
const PAGE_STRIPES: usize = 256;
const PAGE_BYTES: u64 = 16 << 20;

/// Allows for sources that are slow, and that serve their clients first.
const DEADLINE: Duration = Duration::from_secs(300);

const THROTTLE_POLL: Duration = Duration::from_millis(20);

/// The work on one stripe.
struct Item {
    id: StripeId,
    stripe: Stripe,
    shifts: Vec<Shift>,
    /// `None` if its chunks cannot be computed now.
    orders: Option<Vec<Order>>,
}

struct Job {
    coordinator: Arc<Coordinator>,
    cluster: Arc<Cluster>,
    group: Group,
}

pub async fn run(
    coordinator: Arc<Coordinator>,
    cluster: Arc<Cluster>,
    id: GroupId,
) -> Result<(), Status> {
    let Some(group) = cluster.group(id).cloned() else { return Ok(()) };
    let job = Arc::new(Job { coordinator, cluster, group });
    let (mut from, mut load) = (0, Load::default());
    loop {
        let index = if job.group.is_moving() { &BY_GROUP } else { &STRAYS };
        let read =
            job.coordinator.replica.read(move |r| groups::page(r, index, id, from, PAGE_STRIPES));
        let page = read.await?;
        let planning = job.clone();
        let items;
        (items, load) = blocking(move || (planning.plan(page, &mut load), load)).await;
        let Some(next) = items.last().map(|item| item.stripe.position + 1) else { break };
        // A source that turns out to be bad is struck off, and the page is planned without it.
        if job.carry_out(&items).await? {
            from = next;
        }
    }
    if job.group.is_moving() { job.finish(from).await } else { Ok(()) }
}

impl Job {
    fn plan(&self, page: Vec<(StripeId, Stripe)>, load: &mut Load) -> Vec<Item> {
        let (cluster, group) = (&*self.cluster, &self.group);
        let limit = self.coordinator.throttle.lock().limit;
        let budget = if limit == 0 { PAGE_BYTES } else { PAGE_BYTES.min(limit / 4) };
        let (mut items, mut bytes) = (Vec::new(), 0);
        for (id, stripe) in page {
            let Ok(geometry) = stripe.geometry() else { continue };
            let holders = group.holders(geometry.code, geometry.form, &stripe.exceptions);
            let shifts = transfer::shifts(cluster, group, geometry.form, &stripe.exceptions);
            let arrives = |label| {
                holders[label] == group.destination()[label]
                    || shifts.iter().any(|shift| shift.label == label)
            };
            // A move takes a stripe along whole or not at all: a mix of two layouts is neither.
            let whole = !group.is_moving()
                || geometry
                    .stored()
                    .iter()
                    .all(|l| arrives(l) || group.nodes[l] == group.target[l]);
            let orders =
                whole.then(|| transfer::orders(cluster, group, (id, &stripe), &shifts, load));
            let orders = orders.flatten();
            bytes += orders.iter().flatten().map(|order| kept_bytes(&order.task)).sum::<u64>();
            items.push(Item { id, stripe, shifts, orders });
            if bytes > budget {
                break;
            }
        }
        items
    }

    /// Runs a page's orders and records what came of them. Says whether the page is done.
    async fn carry_out(&self, items: &[Item]) -> Result<bool, Status> {
        let mut rounds: BTreeMap<usize, BTreeMap<NodeId, Vec<(&Item, &Task)>>> = BTreeMap::new();
        for item in items {
            for Order { round, receiver, task } in item.orders.iter().flatten() {
                rounds.entry(*round).or_default().entry(*receiver).or_default().push((item, task));
            }
        }
        let mut progress =
            Progress { group: self.group.id, epoch: self.group.epoch, ..Progress::default() };
        let (mut failed, mut failure) = (BTreeSet::new(), None);
        for round in rounds.values() {
            let calls = round.iter().map(|(&receiver, work)| self.send(receiver, work));
            for ((&receiver, work), results) in round.iter().zip(join_all(calls).await) {
                for (&(item, task), result) in work.iter().zip(results) {
                    if result.done {
                        self.count(receiver, task, &result, progress.tally.get_or_insert_default());
                        continue;
                    }
                    failed.insert(item.id);
                    progress.relocations.extend(self.strike_off(item, task, &result));
                    failure = Some(format!("{}: {}", self.cluster.name(receiver), result.error));
                }
            }
        }
        let struck_off = !progress.relocations.is_empty();
        for item in items.iter().filter(|item| !failed.contains(&item.id)) {
            match item.orders {
                None if self.group.is_moving() => progress.left_behind.push(item.id),
                // The switch will move a stripe without exceptions, with no record of its own.
                Some(_) if !item.stripe.exceptions.is_empty() => {
                    progress.relocations.extend(item.shifts.iter().map(|shift| Relocation {
                        chunk: Some(item.id.chunk(shift.label)),
                        from: shift.from,
                        to: shift.to,
                        distrusted: false,
                    }));
                }
                _ => {}
            }
        }
        if progress.tally.is_some() || progress.relocations.len() + progress.left_behind.len() > 0 {
            self.coordinator.propose(Action::Progress(progress)).await?;
        }
        match failure {
            Some(failure) if !struck_off => Err(Status::aborted(failure)),
            _ => Ok(!struck_off),
        }
    }

    /// One result for each task, whatever becomes of the call.
    async fn send(&self, receiver: NodeId, work: &[(&Item, &Task)]) -> Vec<TaskResult> {
        let tasks: Vec<Task> = work.iter().map(|&(_, task)| task.clone()).collect();
        let bytes = tasks.iter().map(kept_bytes).sum();
        while !self.coordinator.throttle.lock().try_charge(receiver, bytes, Instant::now()) {
            tokio::time::sleep(THROTTLE_POLL).await;
        }
        let contacts = self.cluster.contacts(tasks.iter().flat_map(|t| &t.sources).map(|s| s.node));
        let request = RebuildRequest { node: receiver, tasks, contacts };
        let call = async {
            let channel = self.coordinator.channel(&self.cluster, receiver)?;
            within(DEADLINE, channel.node().rebuild(request)).await
        };
        let (mut results, error) = match call.await {
            Ok(reply) => (reply.results, "the answer was too short".to_owned()),
            Err(status) => (Vec::new(), cause(&status)),
        };
        results.resize(work.len(), TaskResult { error, ..TaskResult::default() });
        let unsent = work.iter().zip(&results).filter(|(_, result)| result.bytes_read == 0);
        let unsent = unsent.map(|((_, task), _)| kept_bytes(task)).sum();
        self.coordinator.throttle.lock().refund(receiver, unsent, Instant::now());
        results
    }

    /// Marks as missing the sources that their own holders could not serve.
    fn strike_off(&self, item: &Item, task: &Task, result: &TaskResult) -> Vec<Relocation> {
        let bad = task.sources.iter().filter(|source| {
            result.bad_sources.contains(&source.label)
                && self.group.holder(source.label as usize, &item.stripe.exceptions) == source.node
        });
        bad.map(|source| {
            let (label, from) = (source.label as usize, source.node);
            self.coordinator.report_damage(&self.cluster, &self.group, item.id, label, from, "bad");
            Relocation { chunk: Some(item.id.chunk(label)), from, to: NO_NODE, distrusted: false }
        })
        .collect()
    }

    /// Counts and announces what a finished task did.
    fn count(&self, receiver: NodeId, task: &Task, result: &TaskResult, tally: &mut Tally) {
        let (false, Ok(code)) = (result.found, Code::from_id(task.code)) else { return };
        let (length, on) = (u64::from(task.chunk_length), self.cluster.name(receiver));
        let (name, stripe) =
            (|label: &u32| code.name(*label as usize), task.stripe.unwrap_or_default());
        let mut only_copied = 0;
        for label in &task.keep {
            let Some(step) = task.steps.iter().find(|step| step.target == *label) else {
                (tally.chunks_moved, tally.bytes_moved) =
                    (tally.chunks_moved + 1, tally.bytes_moved + length);
                only_copied +=
                    u64::from(!task.steps.iter().any(|step| step.inputs.contains(label)));
                self.coordinator.announce("moved", || {
                    format!("moved {} to {on} (stripe {stripe})", name(label))
                });
                continue;
            };
            *if step.local { &mut tally.local } else { &mut tally.global } += 1;
            tally.bytes_rebuilt += length;
            self.coordinator.announce("rebuilt", || {
                let inputs = step.inputs.iter().map(name).collect::<Vec<_>>().join(" ");
                format!("rebuilt {} from {inputs} on {on} (stripe {stripe})", name(label))
            });
        }
        tally.bytes_read += result.bytes_read.saturating_sub(only_copied * length);
    }

    /// Switches the group to its target, if that is still the right thing to do.
    async fn finish(&self, done_before: Position) -> Result<(), Status> {
        let (coordinator, group) = (&self.coordinator, &self.group);
        let cluster = coordinator.recent_cluster().await?;
        if !moves::is_still_good(&cluster, group) {
            return Err(Refusal::new(Reason::Stale, "the move is no longer safe").into());
        }
        let former = moves::former_after(&cluster, group);
        let finish = FinishMove { group: group.id, epoch: group.epoch, done_before, former };
        let left = (0..group.nodes.len())
            .flat_map(|label| [&group.nodes, &group.former].map(|map| (map.get(label), label)))
            .filter_map(|(node, label)| node.copied().filter(|&node| node != group.target[label]))
            .collect();
        // The switch ends this job's premise, and must not take the suggestions with it.
        let (coordinator, id) = (coordinator.clone(), group.id);
        let switch = tokio::spawn(async move {
            coordinator.propose(Action::FinishMove(finish)).await?;
            suggest_sweeps(&coordinator, id, left).await
        });
        switch.await.map_err(|error| Status::aborted(error.to_string()))?
    }
}

fn kept_bytes(task: &Task) -> u64 {
    task.keep.len() as u64 * u64::from(task.chunk_length)
}

/// Tells nodes to look for garbage among the stripes of a group.
pub async fn suggest_sweeps(
    coordinator: &Coordinator,
    group: GroupId,
    nodes: Vec<NodeId>,
) -> Result<(), Status> {
    let nodes = BTreeSet::from_iter(nodes);
    let mut from = 0;
    loop {
        let read = coordinator
            .replica
            .read(move |rows| groups::page(rows, &BY_GROUP, group, from, MAX_PAGE));
        let page = read.await?;
        let Some((_, last)) = page.last() else { return Ok(()) };
        from = last.position + 1;
        let mut roster = coordinator.roster.lock();
        for (id, _) in &page {
            nodes.iter().for_each(|&node| roster.suggest_sweep(node, ChunkRange::stripe(*id)));
        }
    }
}
