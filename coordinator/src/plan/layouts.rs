//! Choosing nodes for a layout: the code's search, fed with this cluster's emptiest nodes.
//!
//! A *slot* is one label of one placement group, and a *site* is a node that the search may use.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::repeat_n;

use binom_code::{Code, Form, Safety, Site};
use binom_proto::ids::NodeId;
use rustc_hash::FxHashMap;

use super::safety::{Memo, Renumber};
use super::{Cluster, Node};
use crate::records::PlacementGroup;
use crate::sorting::Arrange;

/// An empty slot counts as this many bytes, so that slots are spread before there is data.
const SLOT_BYTES: u64 = 64;

type Problem = (u32, Vec<u16>, Vec<Option<usize>>);

static LAYOUTS: Memo<Problem, Vec<usize>> = Memo::new();

/// By label, the bytes that a placement group keeps.
pub fn slot_bytes(pg: &PlacementGroup) -> Vec<u64> {
    let mut bytes = vec![0; pg.nodes.len()];
    if let Ok(code) = pg.code() {
        for class in &pg.classes {
            for label in code.stored(class.form()) {
                bytes[label] += class.chunk_bytes;
            }
        }
    }
    bytes
}

/// What each node will hold once the moves planned so far are over.
#[derive(Default)]
pub struct Fill {
    held: FxHashMap<NodeId, u64>,
    /// The part of that which those moves bring.
    coming: FxHashMap<NodeId, u64>,
}

impl Fill {
    pub fn of<'a>(
        pgs: impl IntoIterator<Item = &'a PlacementGroup>,
        weigh: fn(&PlacementGroup) -> Vec<u64>,
    ) -> Self {
        let mut fill = Self::default();
        for pg in pgs {
            let weights = weigh(pg);
            fill.shift(&weights, &[], &pg.nodes);
            if pg.is_moving() {
                fill.shift(&weights, &pg.nodes, &pg.target);
            }
        }
        fill
    }

    /// Weighs a slot by its bytes, and a little for itself.
    pub fn by_size(pg: &PlacementGroup) -> Vec<u64> {
        slot_bytes(pg).into_iter().map(|bytes| bytes + SLOT_BYTES).collect()
    }

    /// Weighs all slots alike.
    pub fn by_count(pg: &PlacementGroup) -> Vec<u64> {
        vec![1; pg.nodes.len()]
    }

    pub fn shift(&mut self, weights: &[u64], from: &[NodeId], to: &[NodeId]) {
        for (weight, node) in weights.iter().zip(from) {
            self.held.entry(*node).and_modify(|held| *held = held.saturating_sub(*weight));
        }
        for (weight, node) in weights.iter().zip(to) {
            *self.held.entry(*node).or_default() += weight;
        }
        for (weight, (old, new)) in weights.iter().zip(from.iter().zip(to)) {
            if old != new {
                *self.coming.entry(*new).or_default() += weight;
            }
        }
    }

    pub fn held(&self, node: &Node) -> u64 {
        self.held.get(&node.member.id).copied().unwrap_or(0)
    }

    /// The most that its disk will have on it. A disk also has what no layout accounts for, such as
    /// chunks that were handed off to it, and those that have moved away and are still kept.
    pub fn used(&self, node: &Node) -> u64 {
        let coming = self.coming.get(&node.member.id).copied().unwrap_or(0);
        self.held(node).max(node.usage.used_bytes.saturating_add(coming))
    }

    pub fn share(&self, node: &Node) -> f64 {
        self.held(node) as f64 / node.capacity()
    }

    /// The nodes that pass a test, emptiest first.
    pub fn emptiest<'a>(
        &self,
        cluster: &'a Cluster,
        test: impl Fn(&Node) -> bool,
    ) -> Vec<&'a Node> {
        self.in_order(cluster, test).collect()
    }

    /// The same, sorted only as far as they are taken.
    fn in_order<'a>(
        &self,
        cluster: &'a Cluster,
        test: impl Fn(&Node) -> bool,
    ) -> impl Iterator<Item = &'a Node> {
        let nodes = cluster.nodes.values().as_slice();
        let mut ranks = Vec::with_capacity(nodes.len());
        for (place, node) in nodes.iter().enumerate().filter(|(_, node)| test(node)) {
            // No share is negative, so their bits sort as they do.
            ranks.push(Reverse(u128::from(self.share(node).to_bits()) << 64 | place as u128));
        }
        let mut ranks = BinaryHeap::from(ranks);
        std::iter::from_fn(move || Some(&nodes[ranks.pop()?.0 as u64 as usize]))
    }
}

/// Enough of `nodes` for the safest layout, in the same order: the first of every zone, then the
/// second of every zone, and so on.
pub fn shortlist<'a>(code: &Code, nodes: impl IntoIterator<Item = &'a Node>) -> Vec<&'a Node> {
    let (mut seen, mut turns) = (FxHashMap::<u64, usize>::default(), Vec::new());
    for (index, node) in nodes.into_iter().enumerate() {
        turns.push((
            *seen.entry(node.zone).and_modify(|count| *count += 1).or_default(),
            index,
            node,
        ));
        if seen.len() == code.n() {
            break;
        }
    }
    turns.arrange_by_key(|&(turn, index, _)| (turn, index));
    turns.truncate(code.n());
    turns.arrange_by_key(|&(_, index, _)| index);
    turns.into_iter().map(|(.., node)| node).collect()
}

/// The safest layout on `sites` that changes least of `current`, preferring earlier sites.
pub fn arrange(code: &Code, sites: &[&Node], current: &[Option<NodeId>]) -> Option<Vec<usize>> {
    sites.first()?;
    let mut zones = Renumber::with_capacity(sites.len());
    let zones = sites.iter().map(|site| zones.of(site.zone)).collect();
    let site_of =
        |label| sites.iter().position(|site| current.get(label) == Some(&Some(site.member.id)));
    Some(solve(code, zones, (0..code.n()).map(site_of).collect()))
}

fn solve(code: &Code, zones: Vec<u16>, current: Vec<Option<usize>>) -> Vec<usize> {
    LAYOUTS.get((code.id(), zones, current), |(_, zones, current)| {
        let sites: Vec<Site> = zones.iter().map(|&zone| Site { zone: zone.into() }).collect();
        code.layout(&sites, current)
    })
}

pub fn node_ids(sites: &[&Node], layout: &[usize]) -> Vec<NodeId> {
    layout.iter().map(|&site| sites[site].member.id).collect()
}

/// The safest layout on the nodes that pass a test.
pub fn fresh_layout(
    cluster: &Cluster,
    code: &Code,
    test: impl Fn(&Node) -> bool,
) -> Option<Vec<NodeId>> {
    let sites = shortlist(code, cluster.nodes.values().filter(|node| test(node)));
    Some(node_ids(&sites, &arrange(code, &sites, &[])?))
}

/// The safety of the safest layout on the nodes that pass a test.
pub fn attainable(cluster: &Cluster, code: &Code, test: impl Fn(&Node) -> bool) -> Option<Safety> {
    cluster.safety_among(code, Form::Full, &fresh_layout(cluster, code, test)?, |_| true)
}

/// The safety of the safest layout on zones that have these numbers of nodes.
pub fn attainable_in(code: &Code, sizes: &[usize]) -> Option<Safety> {
    let zones = (0..).zip(sizes).flat_map(|(zone, &size)| repeat_n(zone, size.min(code.n())));
    let zones: Vec<u16> = zones.collect();
    let layout = solve(code, zones.clone(), vec![None; code.n()]);
    let places = layout.iter().map(|&site| Some((site as u64, zones[site].into())));
    code.safety(Form::Full, &Vec::from_iter(places))
}

/// `current`, made as safe as it can be on the nodes that are `usable`. One that is `full` is given
/// no further label.
pub fn rearrange(
    cluster: &Cluster,
    code: &Code,
    fill: &Fill,
    current: &[Option<NodeId>],
    usable: impl Fn(&Node) -> bool,
    full: &dyn Fn(&Node) -> bool,
) -> Option<Vec<NodeId>> {
    let holds = |node: &Node| current.contains(&Some(node.member.id));
    let others = fill.in_order(cluster, &usable).filter(|node| !holds(node) && !full(node));
    let mut holders: Vec<_> =
        current.iter().filter_map(|&id| cluster.node(id)).filter(|node| usable(node)).collect();
    holders.arrange_by_key(|node| (fill.share(node).to_bits(), node.member.id));
    holders.dedup_by_key(|node| node.member.id);
    let mut sites = [shortlist(code, others), holders].concat();
    // A full node may keep what it has. If the search gives it more, it is left out altogether.
    sites.arrange_by_key(|site| full(site));
    let layout = node_ids(&sites, &arrange(code, &sites, current)?);
    if layout.iter().zip(current).all(|(new, old)| Some(*new) == *old || !cluster.is(*new, full)) {
        return Some(layout);
    }
    sites.retain(|site| !full(site));
    Some(node_ids(&sites, &arrange(code, &sites, current)?))
}
