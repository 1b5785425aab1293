//! One page of a group's stripes on their way to where they belong: what to ask of the nodes, and
//! what their answers mean for the catalog.

use std::collections::{BTreeMap, BTreeSet};

use binom_proto::v1::{StripeId, Task, TaskResult};
use binom_proto::{NO_NODE, NodeId, level};

use super::transfer::{self, Load, Order, Shift};
use super::{Cluster, moves};
use crate::catalog::tables::Position;
use crate::records::{Bookmark, FinishMove, Group, Progress, Relocation, Stripe, Tally};

/// The work on one stripe.
struct Item {
    stripe: Stripe,
    shifts: Vec<Shift>,
    /// `None` if its chunks cannot be computed now.
    orders: Option<Vec<Order>>,
}

/// What is to be done after a page.
#[derive(Debug, PartialEq)]
pub enum Next {
    /// Go on from this position.
    From(Position),
    /// A source was bad or failed. Plan the page again, without it.
    Again,
    Failed(String),
}

pub struct Page {
    items: BTreeMap<StripeId, Item>,
    end: Position,
    progress: Progress,
    failed: BTreeSet<StripeId>,
    failure: Option<String>,
    failed_nodes: BTreeSet<NodeId>,
    round: usize,
}

/// The bytes that a task leaves on its receiver.
pub fn kept_bytes(task: &Task) -> u64 {
    task.keep.len() as u64 * u64::from(task.chunk_length)
}

fn item(cluster: &Cluster, group: &Group, id: StripeId, stripe: Stripe, load: &mut Load) -> Item {
    let Ok(geometry) = stripe.geometry() else {
        return Item { stripe, shifts: Vec::new(), orders: None };
    };
    let shifts = transfer::shifts(cluster, group, geometry.form, &stripe.exceptions);
    let comes_along = |label: usize| {
        let to = group.destination()[label];
        [group.nodes[label], group.holder(label, &stripe.exceptions)].contains(&to)
            || shifts.iter().any(|shift| shift.label == label)
    };
    // A move takes a stripe along whole or not at all: a mix of two layouts is neither.
    let whole = geometry.stored().iter().all(comes_along);
    let orders = whole.then(|| transfer::orders(cluster, group, (id, &stripe), &shifts, load));
    Item { stripe, shifts, orders: orders.flatten() }
}

impl Page {
    /// Plans for the first of these stripes, until more than `budget` bytes would be sent.
    pub fn plan(
        cluster: &Cluster,
        group: &Group,
        stripes: Vec<(StripeId, Stripe)>,
        budget: u64,
        load: &mut Load,
    ) -> Option<Self> {
        let (mut items, mut bytes, mut end) = (BTreeMap::new(), 0, None);
        for (id, stripe) in stripes {
            end = Some(stripe.position + 1);
            let item = item(cluster, group, id, stripe, load);
            bytes += item.orders.iter().flatten().map(|order| kept_bytes(&order.task)).sum::<u64>();
            items.insert(id, item);
            if bytes > budget {
                break;
            }
        }
        let progress = Progress { group: group.id, epoch: group.epoch, ..Progress::default() };
        Some(Self {
            items,
            end: end?,
            progress,
            failed: BTreeSet::new(),
            failure: None,
            failed_nodes: BTreeSet::new(),
            round: 0,
        })
    }

    /// The tasks of each receiver in the next round, once the results of the last are recorded.
    /// A stripe whose earlier task failed is left out: it would read what was not replaced.
    pub fn next_round(&mut self) -> Option<BTreeMap<NodeId, Vec<Task>>> {
        let mut tasks: BTreeMap<NodeId, Vec<Task>> = BTreeMap::new();
        let sound = self.items.iter().filter(|(id, _)| !self.failed.contains(id));
        for order in sound.flat_map(|(_, item)| item.orders.iter().flatten()) {
            if order.round == self.round {
                tasks.entry(order.receiver).or_default().push(order.task.clone());
            }
        }
        self.round += 1;
        (!tasks.is_empty()).then_some(tasks)
    }

    /// Takes in a task's result, and returns the labels and nodes that it strikes off.
    pub fn record(
        &mut self,
        group: &Group,
        receiver: NodeId,
        task: &Task,
        result: &TaskResult,
    ) -> Vec<(usize, NodeId)> {
        let id = task.stripe.unwrap_or_default();
        if result.done {
            count(receiver, task, result, self.progress.tally.get_or_insert_default());
            return Vec::new();
        }
        self.failed.insert(id);
        self.failed_nodes.extend(
            task.sources.iter().map(|s| s.node).filter(|node| result.failed_nodes.contains(node)),
        );
        self.failure = Some(result.error.clone());
        // A source that another task should have built says nothing about the catalog's holder.
        let bad: Vec<_> = (task.sources.iter())
            .filter(|source| result.bad_sources.contains(&source.label))
            .map(|source| (source.label as usize, source.node))
            .filter(|&(label, node)| {
                group.holder(label, &self.items[&id].stripe.exceptions) == node
            })
            .collect();
        self.progress.relocations.extend(bad.iter().map(|&(label, from)| Relocation {
            chunk: Some(id.chunk(label)),
            from,
            to: NO_NODE,
            distrusted: false,
        }));
        bad
    }

    /// What to tell the catalog, if anything, and what to do next.
    pub fn close(
        mut self,
        cluster: &Cluster,
        group: &Group,
        load: &mut Load,
    ) -> (Option<Progress>, Next) {
        let wiser = !self.failed_nodes.is_subset(&load.shunned);
        load.shunned.append(&mut self.failed_nodes);
        let next = match self.failure {
            _ if wiser || !self.progress.relocations.is_empty() => Next::Again,
            Some(failure) => Next::Failed(failure),
            None => Next::From(self.end),
        };
        for (id, item) in self.items.iter().filter(|(id, _)| !self.failed.contains(id)) {
            match item.orders {
                None if group.is_moving() => self.progress.left_behind.push(*id),
                // The switch will move a stripe without exceptions, with no record of its own.
                Some(_) if !item.stripe.exceptions.is_empty() => {
                    self.progress.relocations.extend(item.shifts.iter().map(|shift| Relocation {
                        chunk: Some(id.chunk(shift.label)),
                        from: shift.from,
                        to: shift.to,
                        distrusted: false,
                    }));
                }
                _ => {}
            }
        }
        if let Next::From(position) = next
            && group.is_moving()
            && position < group.positions
            && cluster.head.level() >= level::SECOND
        {
            self.progress.moved = Some(Bookmark { position, premise: premise(cluster, group) });
        }
        if let Some(tally) = &mut self.progress.tally
            && cluster.head.level() < level::SECOND
        {
            (tally.network_bytes, tally.chunks_chained) = (0, 0);
        }
        let Progress { relocations, left_behind, tally, moved, .. } = &self.progress;
        let news = !relocations.is_empty()
            || moved.is_some()
            || !left_behind.is_empty()
            || tally.is_some_and(|tally| tally != Tally::default());
        (news.then_some(self.progress), next)
    }
}

/// Counts what a finished task did. A chunk that was read only to be kept is a move, not a read
/// for repair.
fn count(receiver: NodeId, task: &Task, result: &TaskResult, tally: &mut Tally) {
    let length = u64::from(task.chunk_length);
    let mut only_copied = 0;
    for label in task.keep.iter().filter(|_| !result.found) {
        match task.steps.iter().find(|step| step.target == *label) {
            Some(step) => {
                *if step.local { &mut tally.local } else { &mut tally.global } += 1;
                tally.chunks_chained += u64::from(result.chained && !step.chain.is_empty());
                tally.bytes_rebuilt += length;
            }
            None => {
                tally.chunks_moved += 1;
                tally.bytes_moved += length;
                only_copied +=
                    u64::from(!task.steps.iter().any(|step| step.inputs.contains(label)));
            }
        }
    }
    let read = result.bytes_read.min(task.sources.len() as u64 * length);
    tally.bytes_read += read.saturating_sub(only_copied * length);
    if !result.found {
        tally.network_bytes += task.transfers(receiver, result.chained) as u64 * length;
    }
}

/// The switch of a group to its target, if that is still the right thing to do.
pub fn switch(cluster: &Cluster, group: &Group, done_before: Position) -> Option<FinishMove> {
    (group.is_moving() && moves::is_still_good(cluster, group)).then(|| {
        let former = moves::former_after(cluster, group);
        FinishMove { group: group.id, epoch: group.epoch, done_before, former }
    })
}

/// What a move's bookmark rests on: a node that has restarted may have lost what was built on it.
fn premise(cluster: &Cluster, group: &Group) -> u64 {
    let target = BTreeSet::from_iter(&group.target);
    let boots =
        target.into_iter().filter_map(|id| cluster.nodes.get(id)).map(|node| node.member.boot);
    boots.fold(0, u64::wrapping_add)
}

/// The position at which a group's job begins.
pub fn resume_at(cluster: &Cluster, group: &Group) -> Position {
    let valid = |mark: &Bookmark| group.is_moving() && mark.premise == premise(cluster, group);
    group.moved.filter(valid).map_or(0, |mark| mark.position)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_is_not_believed_to_have_read_more_than_its_sources() {
        let task =
            Task { chunk_length: 100, sources: vec![Default::default(); 3], ..Task::default() };
        let mut tally = Tally::default();
        for bytes_read in [200, u64::MAX] {
            count(1, &task, &TaskResult { bytes_read, ..TaskResult::default() }, &mut tally);
        }
        assert_eq!(tally.bytes_read, 500);
    }
}
