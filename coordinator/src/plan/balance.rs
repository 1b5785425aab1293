//! Evening out the nodes in proportion to their capacity.
//!
//! The unit that moves is a *slot*: one label of one placement group, with all its chunks. Each
//! step gives a slot of a node that is above the mean to one that is below it. Where
//! the disks are unequal and no such step is left, [`relief`] looks further.

use std::cell::OnceCell;

use binom_code::Form;
use binom_proto::ids::{NodeId, PgId};
use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::layouts::{Fill, slot_bytes};
use super::{Cluster, Node, relief};
use crate::records::{Motive, PlacementGroup, Retarget};
use crate::sorting::Arrange;

/// Two nodes are even enough when they differ by less than this share of the mean.
const EVEN_ENOUGH: f64 = 0.05;

/// Differences below this are not worth a move, whatever their share.
const NEGLIGIBLE_BYTES: f64 = 65536.0;

/// Moves for balance that may be under way at once.
const MAX_MOVES: usize = 256;

/// The emptiest nodes that are tried for each donor, which bounds the work when nothing fits.
const RECEIVERS_TRIED: usize = 16;

/// The fullest nodes that are tried for relief, and the layouts that are searched for each.
const DONORS_TRIED: usize = 4;
const LAYOUTS_TRIED: usize = 128;

pub fn plan(cluster: &Cluster) -> Vec<Retarget> {
    let under_way = cluster.pgs.iter().filter(|pg| pg.is_moving()).count();
    let room = MAX_MOVES.saturating_sub(under_way);
    let mut moves = Round::new(cluster, slot_bytes, |_| true, NEGLIGIBLE_BYTES).run(room);
    // Placement groups without data cost nothing to move, and decide where later data lands.
    let empty: fn(&PlacementGroup) -> bool = |pg| pg.classes.is_empty();
    if moves.is_empty() && cluster.pgs.iter().any(empty) {
        moves = Round::new(cluster, Fill::by_count, empty, 0.0).run(room);
    }
    moves
}

struct Slot<'a> {
    pg: &'a PlacementGroup,
    label: usize,
    weight: u64,
}

struct Round<'a> {
    cluster: &'a Cluster,
    fill: Fill,
    weigh: fn(&PlacementGroup) -> Vec<u64>,
    movable: fn(&PlacementGroup) -> bool,
    /// Those that may move, by node. An even cluster never needs them.
    slots: OnceCell<FxHashMap<NodeId, Vec<Slot<'a>>>>,
    moved: FxHashSet<PgId>,
    capacity: f64,
    mean: f64,
    negligible: f64,
}

impl<'a> Round<'a> {
    fn new(
        cluster: &'a Cluster,
        weigh: fn(&PlacementGroup) -> Vec<u64>,
        movable: fn(&PlacementGroup) -> bool,
        negligible: f64,
    ) -> Self {
        let fill = Fill::of(&cluster.pgs, weigh);
        let serving = || cluster.nodes.values().filter(|node| node.is_serving());
        let capacity: f64 = serving().map(Node::capacity).sum();
        let mean = serving().map(|node| fill.held(node) as f64).sum::<f64>() / capacity;
        let (slots, moved) = Default::default();
        Self { cluster, fill, weigh, movable, slots, moved, capacity, mean, negligible }
    }

    fn list_slots(&self) -> FxHashMap<NodeId, Vec<Slot<'a>>> {
        let mut slots: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for pg in self.cluster.pgs.iter().filter(|pg| !pg.is_moving() && (self.movable)(pg)) {
            for (label, weight) in (self.weigh)(pg).into_iter().enumerate().filter(|s| s.1 > 0) {
                slots.entry(pg.nodes[label]).or_default().push(Slot { pg, label, weight });
            }
        }
        slots
    }

    fn run(mut self, room: usize) -> Vec<Retarget> {
        let mut moves = Vec::new();
        let mut spent: FxHashSet<NodeId> = FxHashSet::default();
        while moves.len() < room {
            let nodes = self.fill.emptiest(self.cluster, Node::is_serving);
            let (below, above) =
                nodes.split_at(nodes.partition_point(|node| self.fill.share(node) < self.mean));
            let receivers = || below.iter().filter(|node| !node.is_full()).take(RECEIVERS_TRIED);
            let found = above.iter().rev().find_map(|donor| {
                if spent.contains(&donor.member.id) {
                    return None;
                }
                let found = receivers().find_map(|receiver| self.best_move(donor, receiver));
                spent.extend(found.is_none().then_some(donor.member.id));
                found
            });
            let Some((pg, weight, from, to, target)) = found else { break };
            self.fill.shift(&[weight], &[from], &[to]);
            self.moved.insert(pg.id);
            moves.push(Retarget::new(pg, &target, Motive::Balance));
        }
        let serving = self.cluster.nodes.values().filter(|node| node.is_serving());
        if moves.is_empty() && relief::are_unequal(serving) { self.relieve(room) } else { moves }
    }

    /// Moves that take labels off the fullest nodes, even onto others that are above the mean.
    fn relieve(mut self, room: usize) -> Vec<Retarget> {
        let (cluster, capacity, mut moves) = (self.cluster, self.capacity, Vec::new());
        let nodes = self.fill.emptiest(cluster, Node::is_serving);
        let receivers = &nodes[..nodes.len().min(RECEIVERS_TRIED)];
        let slots = self.list_slots();
        for donor in nodes.iter().rev().take(DONORS_TRIED) {
            let slots = slots.get(&donor.member.id).into_iter().flatten();
            for pg in slots.map(|slot| slot.pg).dedup_by(|a, b| a.id == b.id).take(LAYOUTS_TRIED) {
                let ceiling = (1.0 - EVEN_ENOUGH) * self.fill.share(donor);
                if moves.len() >= room
                    || (ceiling - self.mean) * donor.capacity() <= self.negligible
                {
                    break;
                }
                let in_service = pg.nodes.iter().all(|&id| cluster.is(id, Node::is_serving));
                let (Ok(code), true) = (pg.code(), in_service && !self.moved.contains(&pg.id))
                else {
                    continue;
                };
                let (fill, layout, weights) = (&self.fill, &pg.nodes[..], &(self.weigh)(pg)[..]);
                let search =
                    relief::Search { cluster, code, fill, layout, weights, receivers, capacity };
                if let Some(target) = search.relieve(donor, ceiling) {
                    self.fill.shift(weights, &pg.nodes, &target);
                    self.moved.insert(pg.id);
                    moves.push(Retarget::new(pg, &target, Motive::Balance));
                }
            }
        }
        moves
    }

    /// The slot that comes closest to what the donor has too much, among those that narrow the
    /// gap, fit, and leave the placement group as safe.
    fn best_move(
        &self,
        donor: &Node,
        receiver: &Node,
    ) -> Option<(&'a PlacementGroup, u64, NodeId, NodeId, Vec<NodeId>)> {
        let gap = self.fill.share(donor) - self.fill.share(receiver);
        if gap <= EVEN_ENOUGH * self.mean || gap * donor.capacity() <= self.negligible {
            return None;
        }
        // Moving this many bytes would only swap the two nodes' places, so a slot must be smaller.
        let mirror = 2.0 * gap / (1.0 / donor.capacity() + 1.0 / receiver.capacity());
        let largest = (0.75 * mirror).min(receiver.usage.free_bytes as f64 / 2.0);
        let excess = (self.fill.share(donor) - self.mean) * donor.capacity();
        let (from, to) = (donor.member.id, receiver.member.id);
        let mut slots: Vec<_> = (self.slots.get_or_init(|| self.list_slots()).get(&from)?.iter())
            .filter(|slot| slot.weight as f64 <= largest && !self.moved.contains(&slot.pg.id))
            .filter(|slot| self.may_take(receiver, slot.pg))
            .filter(|slot| slot.pg.nodes.iter().all(|&id| self.cluster.is(id, Node::is_serving)))
            .collect();
        slots.arrange_by_key(|slot| slot.weight.abs_diff(excess as u64));
        slots.into_iter().find_map(|&Slot { pg, label, weight }| {
            let mut target = pg.nodes.clone();
            target[label] = to;
            let safety = |nodes: &[NodeId]| self.cluster.safety(pg.code().ok()?, Form::Full, nodes);
            (safety(&target) >= safety(&pg.nodes)).then(|| (pg, weight, from, to, target.clone()))
        })
    }

    /// A node takes a further label of one placement group only if its share of the capacity calls
    /// for it. Disks that are nearly equal do not.
    fn may_take(&self, receiver: &Node, pg: &PlacementGroup) -> bool {
        let held = pg.nodes.iter().filter(|&&id| id == receiver.member.id).count();
        held == 0 || held as f64 + 0.1 < pg.nodes.len() as f64 * receiver.capacity() / self.capacity
    }
}
