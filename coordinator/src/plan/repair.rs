//! One page of a placement group's stripes on their way to where they belong: what to ask of the
//! nodes, and what their answers mean for the catalog.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::{StripeId, Task, TaskResult};

use super::shifts::{self, Shift};
use super::transfer::{self, Load, Order};
use super::{Cluster, moves};
use crate::ids::Position;
use crate::records::{Bookmark, FinishMove, PlacementGroup, Progress, Relocation, Stripe, Tally};
use crate::sorting::Arrange;

/// The work on one stripe.
struct Item {
    stripe: Stripe,
    shifts: Arc<[Shift]>,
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
    /// In order of id.
    items: Vec<(StripeId, Item)>,
    end: Position,
    progress: Progress,
    failed: BTreeSet<StripeId>,
    failure: Option<String>,
    failed_nodes: BTreeSet<NodeId>,
    round: usize,
}

/// The stripe of a task that was planned here.
pub fn stripe_of(task: &Task) -> StripeId {
    task.stripe.expect("the planner names the stripe of every task")
}

/// The bytes that a task leaves on its receiver.
pub fn kept_bytes(task: &Task) -> u64 {
    task.keep.len() as u64 * u64::from(task.chunk_length)
}

fn item(
    cluster: &Cluster,
    pg: &PlacementGroup,
    id: StripeId,
    stripe: Stripe,
    previous: Option<&Item>,
    load: &mut Load,
) -> Item {
    let Ok(geometry) = stripe.geometry() else {
        return Item { stripe, shifts: Arc::default(), orders: None };
    };
    // Stripes of one class need the same shifts, and most of a page is of one class.
    let alike = |other: &&Item| {
        other.orders.is_some()
            && other.stripe.shape.short == stripe.shape.short
            && other.stripe.exceptions == stripe.exceptions
    };
    let (shifts, whole) = match previous.filter(alike) {
        Some(other) => (other.shifts.clone(), true),
        None => {
            let shifts = shifts::needed(cluster, pg, geometry.form, &stripe.exceptions);
            let comes_along = |label: usize| {
                let to = pg.destination()[label];
                pg.nodes[label] == to
                    || pg.holder(label, &stripe.exceptions) == Some(to)
                    || shifts.iter().any(|shift| shift.label == label)
            };
            // A move takes a stripe along whole or not at all: a mix of two safe layouts may be unsafe.
            let whole = geometry.stored().iter().all(comes_along);
            (Arc::from(shifts), whole)
        }
    };
    let orders =
        whole.then(|| transfer::orders(cluster, pg, (id, &stripe, geometry), &shifts, load));
    Item { stripe, shifts, orders: orders.flatten() }
}

impl Page {
    /// Plans for the first of these stripes, until more than `budget` bytes would be sent.
    pub fn plan(
        cluster: &Cluster,
        pg: &PlacementGroup,
        stripes: Vec<(StripeId, Stripe)>,
        budget: u64,
        load: &mut Load,
    ) -> Option<Self> {
        let (mut items, mut bytes, mut end) = (Vec::with_capacity(stripes.len()), 0, None);
        for (id, stripe) in stripes {
            end = Some(stripe.position.next());
            let item = item(cluster, pg, id, stripe, items.last().map(|(_, item)| item), load);
            bytes += item.orders.iter().flatten().map(|order| kept_bytes(&order.task)).sum::<u64>();
            items.push((id, item));
            if bytes > budget {
                break;
            }
        }
        items.arrange_by_key(|(id, _)| *id);
        let progress = Progress::new(pg);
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
        let sound = self.items.iter_mut().filter(|(id, _)| !self.failed.contains(id));
        for order in sound.filter_map(|(_, item)| item.orders.as_mut()).flatten() {
            if order.round == self.round {
                tasks.entry(order.receiver).or_default().push(std::mem::take(&mut order.task));
            }
        }
        self.round += 1;
        (!tasks.is_empty()).then_some(tasks)
    }

    /// Takes in a task's result, and returns the labels and nodes of the chunks that it found bad.
    pub fn record(
        &mut self,
        pg: &PlacementGroup,
        receiver: NodeId,
        task: &Task,
        result: &TaskResult,
    ) -> Vec<(usize, NodeId)> {
        let id = stripe_of(task);
        if result.done {
            count(receiver, task, result, self.progress.tally.get_or_insert_default());
            return Vec::new();
        }
        self.failed.insert(id);
        self.failed_nodes.extend(
            task.sources
                .iter()
                .map(|s| s.node)
                .filter(|node| result.failed_nodes.contains(node))
                .filter_map(NodeId::new),
        );
        self.failure = Some(result.error.clone());
        // A bad source may be one that an earlier task should have built. Only a chunk that is
        // bad on its recorded holder is recorded as lost.
        let Some((_, item)) = self.items.iter().find(|(other, _)| *other == id) else {
            return Vec::new();
        };
        let bad: Vec<_> = (task.sources.iter())
            .filter(|source| result.bad_sources.contains(&source.label))
            .filter_map(|source| Some((source.label as usize, NodeId::new(source.node)?)))
            .filter(|&(label, node)| pg.holder(label, &item.stripe.exceptions) == Some(node))
            .collect();
        self.progress
            .relocations
            .extend(bad.iter().map(|&(label, from)| Relocation::lost(id.chunk(label), from)));
        bad
    }

    /// What to tell the catalog, if anything, and what to do next.
    pub fn close(
        mut self,
        cluster: &Cluster,
        pg: &PlacementGroup,
        load: &mut Load,
    ) -> (Option<Progress>, Next) {
        let new_failed_nodes = !self.failed_nodes.is_subset(&load.shunned);
        load.shunned.append(&mut self.failed_nodes);
        let next = match self.failure {
            _ if new_failed_nodes || !self.progress.relocations.is_empty() => Next::Again,
            Some(failure) => Next::Failed(failure),
            None => Next::From(self.end),
        };
        for (id, item) in self.items.iter().filter(|(id, _)| !self.failed.contains(id)) {
            match item.orders {
                None if pg.is_moving() => self.progress.left_behind.push(*id),
                // The switch will move a stripe without exceptions, with no record of its own.
                Some(_) if !item.stripe.exceptions.is_empty() => {
                    self.progress.relocations.extend(item.shifts.iter().map(|shift| {
                        Relocation::found(id.chunk(shift.label), shift.from, shift.to)
                    }));
                }
                _ => {}
            }
        }
        if let Next::From(position) = next
            && pg.is_moving()
            && position < pg.positions
            && cluster.head.level() >= level::SECOND
        {
            self.progress.moved =
                Some(Bookmark { position: position.0, valid_for: sum_of_boots(cluster, pg) });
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
                only_copied += u64::from(!task.steps.iter().any(|step| step.needs(*label)));
            }
        }
    }
    let read = result.bytes_read.min(task.sources.len() as u64 * length);
    tally.bytes_read += read.saturating_sub(only_copied * length);
    if !result.found {
        tally.network_bytes += task.transfers(receiver, result.chained) as u64 * length;
    }
}

/// The switch of a placement group to its target, if that is still the right thing to do.
pub fn switch(cluster: &Cluster, pg: &PlacementGroup, done_before: Position) -> Option<FinishMove> {
    (pg.is_moving() && moves::is_still_good(cluster, pg))
        .then(|| FinishMove::new(pg, done_before, &moves::former_after(cluster, pg)))
}

/// A move's bookmark is valid only while this stays the same: a node that has restarted may have
/// lost what was built on it.
fn sum_of_boots(cluster: &Cluster, pg: &PlacementGroup) -> u64 {
    let target = BTreeSet::from_iter(&pg.target);
    let boots =
        target.into_iter().filter_map(|id| cluster.nodes.get(id)).map(|node| node.member.boot);
    boots.fold(0, u64::wrapping_add)
}

/// The position at which a placement group's job begins.
pub fn resume_at(cluster: &Cluster, pg: &PlacementGroup) -> Position {
    let valid = |mark: &Bookmark| pg.is_moving() && mark.valid_for == sum_of_boots(cluster, pg);
    pg.moved.filter(valid).map_or(Position::FIRST, |mark| Position(mark.position))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::node_id;

    #[test]
    fn a_task_is_not_believed_to_have_read_more_than_its_sources() {
        let task =
            Task { chunk_length: 100, sources: vec![Default::default(); 3], ..Task::default() };
        let mut tally = Tally::default();
        for bytes_read in [200, u64::MAX] {
            count(
                node_id(1),
                &task,
                &TaskResult { bytes_read, ..TaskResult::default() },
                &mut tally,
            );
        }
        assert_eq!(tally.bytes_read, 500);
    }
}
