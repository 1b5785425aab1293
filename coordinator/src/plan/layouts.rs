//! Choosing nodes for a layout: the code's search, fed with this cluster's emptiest nodes.
//!
//! A *slot* is one label of one placement group, and a *site* is a node that the search may use.

use std::collections::{BTreeMap, HashMap};

use binom_code::{Code, Form, Safety, Site};
use binom_proto::ids::NodeId;

use super::safety::{Memo, Renumber};
use super::{Cluster, FULL_BELOW_BYTES, Node};
use crate::records::PlacementGroup;

/// An empty slot counts as this many bytes, so that slots are spread before there is data.
const SLOT_BYTES: u64 = 64;

type Problem = (u32, Vec<u16>, Vec<Option<usize>>);

static LAYOUTS: Memo<Problem, Vec<usize>> = Memo::new();

/// By label, the bytes that a placement group keeps.
pub fn slot_bytes(pg: &PlacementGroup) -> Vec<u64> {
    let mut bytes = vec![0; pg.nodes.len()];
    if let Ok(code) = pg.code() {
        for class in &pg.classes {
            code.stored(class.form()).iter().for_each(|label| bytes[label] += class.chunk_bytes);
        }
    }
    bytes
}

/// What each node will hold once the moves planned so far are over.
#[derive(Default)]
pub struct Fill(HashMap<NodeId, u64>);

impl Fill {
    pub fn of<'a>(
        pgs: impl IntoIterator<Item = &'a PlacementGroup>,
        weigh: fn(&PlacementGroup) -> Vec<u64>,
    ) -> Self {
        let mut fill = Self::default();
        for pg in pgs {
            fill.shift(&weigh(pg), &[], pg.destination());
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
            self.0.entry(*node).and_modify(|held| *held = held.saturating_sub(*weight));
        }
        for (weight, node) in weights.iter().zip(to) {
            *self.0.entry(*node).or_default() += weight;
        }
    }

    pub fn held(&self, node: &Node) -> u64 {
        self.0.get(&node.member.id).copied().unwrap_or(0)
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
        let nodes = cluster.nodes.values().filter(|node| test(node));
        let mut nodes: Vec<_> = nodes.map(|node| (self.share(node), node)).collect();
        nodes.sort_by(|a, b| a.0.total_cmp(&b.0));
        nodes.into_iter().map(|(_, node)| node).collect()
    }
}

/// Enough of `nodes` for the safest layout, in the same order: the first of every zone, then the
/// second of every zone, and so on.
pub fn shortlist<'a>(code: &Code, nodes: &[&'a Node]) -> Vec<&'a Node> {
    let mut seen: BTreeMap<u64, usize> = BTreeMap::new();
    let turn = |(index, node): (usize, &&Node)| {
        (*seen.entry(node.zone).and_modify(|count| *count += 1).or_default(), index)
    };
    let mut turns: Vec<_> = nodes.iter().enumerate().map(turn).collect();
    turns.sort_unstable();
    turns.truncate(code.n());
    turns.sort_unstable_by_key(|&(_, index)| index);
    turns.into_iter().map(|(_, index)| nodes[index]).collect()
}

/// The safest layout on `sites` that changes least of `current`, preferring earlier sites.
pub fn arrange(code: &Code, sites: &[&Node], current: &[Option<NodeId>]) -> Option<Vec<usize>> {
    sites.first()?;
    let mut zones = Renumber::default();
    let zones = sites.iter().map(|site| zones.of(site.zone)).collect();
    let site_of =
        |label| sites.iter().position(|site| current.get(label) == Some(&Some(site.member.id)));
    let problem = (code.id(), zones, (0..code.n()).map(site_of).collect());
    Some(LAYOUTS.get(problem, |(_, zones, current)| {
        let sites: Vec<Site> = zones.iter().map(|&zone| Site { zone: zone.into() }).collect();
        code.layout(&sites, current)
    }))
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
    let nodes: Vec<_> = cluster.nodes.values().filter(|node| test(node)).collect();
    let sites = shortlist(code, &nodes);
    Some(node_ids(&sites, &arrange(code, &sites, &[])?))
}

/// The safety of the safest layout on the nodes that pass a test.
pub fn attainable(cluster: &Cluster, code: &Code, test: impl Fn(&Node) -> bool) -> Option<Safety> {
    cluster.safety_among(code, Form::Full, &fresh_layout(cluster, code, test)?, |_| true)
}

/// `current`, made as safe as it can be on the nodes that are `usable`. A slot of
/// `slot_bytes` goes only to a node that has room for it beside all that is planned for it.
pub fn rearrange(
    cluster: &Cluster,
    code: &Code,
    fill: &Fill,
    (current, slot_bytes): (&[Option<NodeId>], u64),
    usable: impl Fn(&Node) -> bool,
) -> Option<Vec<NodeId>> {
    let full = |node: &Node| {
        let room = node.usage.used_bytes.saturating_add(node.usage.free_bytes);
        node.is_full() || fill.held(node) + slot_bytes + FULL_BELOW_BYTES > room
    };
    let (holders, others): (Vec<_>, Vec<_>) = fill
        .emptiest(cluster, usable)
        .into_iter()
        .partition(|n| current.contains(&Some(n.member.id)));
    let others: Vec<_> = others.into_iter().filter(|node| !full(node)).collect();
    let mut sites = [shortlist(code, &others), holders].concat();
    // A full node may keep what it has. If the search gives it more, it is left out altogether.
    sites.sort_by_key(|site| full(site));
    let layout = node_ids(&sites, &arrange(code, &sites, current)?);
    if layout.iter().zip(current).all(|(new, old)| Some(*new) == *old || !cluster.is(*new, full)) {
        return Some(layout);
    }
    sites.retain(|site| !full(site));
    Some(node_ids(&sites, &arrange(code, &sites, current)?))
}
