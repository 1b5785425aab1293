//! The best fresh layout for a shape of cluster, found once and remembered.
//!
//! The search starts from the best of a few constructions. One is the sum of the label modulo m,
//! which for some codes survives any t of only m nodes and cannot be beaten. Another is the exact
//! [`partition`] that survives one loss. From there a [`Walk`] raises the tolerance one step at a
//! time, until counting shows that no more is possible or the budget ends.

use std::cmp::Reverse;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::cluster::{Cluster, loads};
use super::partition::partition;
use super::walk::Walk;
use crate::{Code, Safety};

/// Work for one template, a few tenths of a second. A cluster with zones needs three.
const TEMPLATE_WORK: usize = 48_000_000;

/// Moves for one step up in tolerance, times n squared. Small codes run out of layouts to try long
/// before they run out of work.
const STEPS: usize = 30;

/// Shapes remembered for a code. A cluster passes through a few; this only bounds the memory.
const REMEMBERED: usize = 1024;

pub(super) struct Template {
    /// A layout on [`Cluster::of_shape`].
    pub layout: Vec<usize>,
    pub cluster: Cluster,
    pub safety: Safety,
}

/// Ignores poisoning: a memo holds only finished values, so it is sound even after a panic.
pub(super) fn lock<T>(memo: &Mutex<T>) -> MutexGuard<'_, T> {
    memo.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Code {
    pub(super) fn template(&self, shape: &[usize]) -> Arc<Template> {
        if let Some(template) = lock(&self.memo.templates).get(shape) {
            return Arc::clone(template);
        }
        let cluster = Cluster::of_shape(shape);
        let layout = match shape {
            [1, ..] => self.search_nodes(&cluster),
            &[nodes] => self.template(&vec![1; nodes]).layout.clone(),
            _ => self.search_zones(&cluster),
        };
        let template =
            Arc::new(Template { safety: cluster.safety(self, &layout), layout, cluster });
        let mut templates = lock(&self.memo.templates);
        if templates.len() >= REMEMBERED {
            templates.clear();
        }
        templates.insert(shape.to_vec(), Arc::clone(&template));
        template
    }

    /// The tolerance that no layout on this many domains can pass: the fullest ones, lost together,
    /// must not hold more labels than there are parity chunks.
    pub(super) fn ceiling(&self, domains: usize) -> usize {
        let fullest = |lost: usize| lost * (self.n() / domains) + lost.min(self.n() % domains);
        (1..self.d()).take_while(|&lost| fullest(lost) <= self.parity().len()).count()
    }

    fn search_nodes(&self, cluster: &Cluster) -> Vec<usize> {
        let (nodes, nowhere) = (cluster.len(), vec![None; self.n()]);
        let in_turn = cluster.fill(&nowhere);
        if nodes == self.n() {
            return in_turn;
        }
        let by_sum = self.spec().0.colouring(&self.points).and_then(|sums| split(sums, nodes));
        let mut climb = Climb::new(self, cluster, [Some(in_turn), by_sum, partition(self, nodes)]);
        while climb.safety.nodes < self.ceiling(nodes) {
            let more = climb.safety.nodes + 1;
            if !climb.reach(Safety { zones: more, nodes: more }) {
                break;
            }
        }
        fullest_first(&climb.finish(), nodes)
    }

    fn search_zones(&self, cluster: &Cluster) -> Vec<usize> {
        // The best for each level alone is both a place to start and a limit for the two together.
        let by_zone = self.template(&vec![1; cluster.zones.len()]);
        let by_node = self.template(&vec![1; cluster.len().min(self.n())]);
        let mut dealers: Vec<_> = cluster.zones.iter().map(|sites| sites.iter().cycle()).collect();
        let zones_first = by_zone.layout.iter().map(|&z| dealers[z].next().copied()).collect();
        let across: Vec<_> = (0..cluster.zones[0].len())
            .flat_map(|rank| cluster.zones.iter().rev().filter_map(move |sites| sites.get(rank)))
            .collect();
        let nodes_first = Some(by_node.layout.iter().map(|&node| *across[node]).collect());

        let mut climb = Climb::new(self, cluster, [zones_first, nodes_first]);
        while climb.safety.nodes < by_node.safety.nodes
            && climb
                .reach(Safety { zones: climb.safety.zones.min(1), nodes: climb.safety.nodes + 1 })
        {
        }
        while climb.safety.zones < by_zone.safety.zones.min(climb.safety.nodes)
            && climb.reach(Safety { zones: climb.safety.zones + 1, ..climb.safety })
        {}
        climb.finish()
    }
}

/// The safest layout so far, and the work left to better it.
struct Climb<'a> {
    code: &'a Code,
    cluster: &'a Cluster,
    layout: Vec<usize>,
    safety: Safety,
    work: usize,
}

impl<'a> Climb<'a> {
    fn new<const N: usize>(
        code: &'a Code,
        cluster: &'a Cluster,
        starts: [Option<Vec<usize>>; N],
    ) -> Self {
        let rated = starts.into_iter().flatten().map(|start| (cluster.safety(code, &start), start));
        let best = rated.min_by_key(|(safety, _)| Reverse(*safety));
        let (safety, layout) = best.expect("some construction applies to every cluster");
        Self { code, cluster, layout, safety, work: TEMPLATE_WORK }
    }

    fn reach(&mut self, goal: Safety) -> bool {
        let nowhere = vec![None; self.code.n()];
        let mut walk = Walk::new(self.code, self.cluster, goal, &nowhere, &self.layout, self.work);
        let reached = walk.solve(0, STEPS * self.code.n().pow(2));
        self.work = walk.work_left();
        if reached {
            (self.layout, self.safety) = (walk.layout().to_vec(), goal);
        }
        reached
    }

    fn finish(self) -> Vec<usize> {
        let Self { code, cluster, layout, safety, .. } = self;
        let nowhere = vec![None; code.n()];
        let walk = Walk::new(code, cluster, safety, &nowhere, &layout, TEMPLATE_WORK / 4);
        walk.spread(layout, STEPS * code.n())
    }
}

/// Stretches a layout to `nodes` nodes, unless it needs more. Each empty node takes labels from a
/// single other one, which cannot make any loss worse.
fn split(mut layout: Vec<usize>, nodes: usize) -> Option<Vec<usize>> {
    if layout.iter().any(|&node| node >= nodes) {
        return None;
    }
    let mut load = loads(&layout, nodes);
    while let Some(empty) = load.iter().position(|&labels| labels == 0) {
        let fullest = (0..nodes).max_by_key(|&node| load[node])?;
        let share = (layout.len() / nodes).min(load[fullest] / 2);
        layout.iter_mut().filter(|node| **node == fullest).take(share).for_each(|n| *n = empty);
        load[fullest] -= share;
        load[empty] = share;
    }
    Some(layout)
}

/// Renumbers the nodes so that the earlier ones hold the most.
fn fullest_first(layout: &[usize], nodes: usize) -> Vec<usize> {
    let load = loads(layout, nodes);
    let key = |node: usize| (Reverse(load[node]), node);
    layout.iter().map(|&node| (0..nodes).filter(|&other| key(other) < key(node)).count()).collect()
}
