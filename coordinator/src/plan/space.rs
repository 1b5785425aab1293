//! How much room there is: for more data, and for repairing a loss.
//!
//! Free bytes cannot simply be added up. A stripe is only as safe as it should be if no node and no
//! zone has more than a few of its chunks, so a large disk beside small ones is never filled. The
//! figures here allow for that. They assume that layouts use the disks as well as safety allows,
//! which is what [`balance`](super::balance) works towards.

use std::collections::BTreeMap;

use binom_code::{Code, Form, Safety};
use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::layouts::attainable;
use super::survey::Survey;
use super::{Cluster, FULL_BELOW_BYTES, Node};
use crate::sorting::Arrange;

/// A node is nearly full when less than this share of its room is free. It is more than
/// [`RESERVE`], so that the warning comes before repair stops.
const NEARLY_FULL: f64 = 0.2;

/// The share of each node's room that repair and drains leave free for writes.
pub const RESERVE: f64 = 0.15;

/// What they leave when one more loss would destroy the stripes that they are moving.
pub const LAST_RESERVE: f64 = 0.08;

/// Halvings of the range in which an answer lies. They leave an error of a millionth of a millionth.
const HALVINGS: usize = 40;

impl Node {
    /// The bytes that it can have in all, before it counts as full.
    pub fn room(&self) -> u64 {
        self.usage.used_bytes.saturating_add(self.usage.free_bytes).saturating_sub(FULL_BELOW_BYTES)
    }

    /// The same, less a share that is kept free.
    pub fn room_beside(&self, reserve: f64) -> u64 {
        (self.room() as f64 * (1.0 - reserve)) as u64
    }

    /// It still takes chunks, but will not for long.
    pub fn is_nearly_full(&self) -> bool {
        self.is_up() && !self.is_full() && self.usage.used_bytes > self.room_beside(NEARLY_FULL)
    }
}

/// The nodes that pass a test, each with the bytes that it may still be given. Nodes on one file
/// system each report all that is free there, and so have to share it.
fn free_by_node(cluster: &Cluster, test: impl Fn(&Node) -> bool) -> Vec<(&Node, u64)> {
    let nodes = Vec::from_iter(cluster.nodes.values().filter(|node| test(node)));
    let mut sharers: FxHashMap<(u64, u64), u64> = FxHashMap::default();
    for node in nodes.iter().filter(|node| node.usage.file_system != 0) {
        *sharers.entry((node.host, node.usage.file_system)).or_default() += 1;
    }
    let free = |node: &Node| {
        let sharers = sharers.get(&(node.host, node.usage.file_system));
        let share = sharers.map_or(u64::MAX, |count| node.usage.file_system_free_bytes / count);
        node.usage.free_bytes.min(share).saturating_sub(FULL_BELOW_BYTES)
    };
    nodes.into_iter().map(|node| (node, free(node))).collect()
}

/// The bytes of chunks, parity included, that fit in these spaces with this safety.
fn fitting(code: &Code, safety: Safety, mut spaces: Vec<(&Node, u64)>) -> u64 {
    let n = code.n();
    let most_labels = |tolerance| n.div_ceil(code.nodes_needed(tolerance).unwrap_or(n)) as f64;
    let (on_node, in_zone) = (most_labels(safety.nodes), most_labels(safety.zones));
    spaces.arrange_by_key(|(node, _)| node.zone);
    let zones = Vec::from_iter(spaces.chunk_by(|a, b| a.0.zone == b.0.zone));
    let fits = |bytes_per_label: f64| {
        let mut taken = 0.0;
        for zone in &zones {
            let nodes =
                zone.iter().map(|&(_, bytes)| (bytes as f64).min(on_node * bytes_per_label));
            taken += nodes.sum::<f64>().min(in_zone * bytes_per_label);
        }
        // Where the limits add up to exactly n labels, rounding must not decide.
        taken * (1.0 + 1e-9) >= n as f64 * bytes_per_label
    };
    let (mut low, mut high) = (0.0, spaces.iter().map(|s| s.1 as f64).sum::<f64>() / n as f64);
    for _ in 0..HALVINGS {
        let middle = f64::midpoint(low, high);
        if fits(middle) { low = middle } else { high = middle }
    }
    (low * n as f64) as u64
}

/// How much more user data fits in full stripes of a code, without being any less safe than the
/// nodes that are in service allow.
pub fn free_bytes(cluster: &Cluster, code: &Code, min_tolerance: usize) -> u64 {
    let safety = attainable(cluster, code, Node::is_serving);
    let Some(safety) = safety.filter(|safety| safety.nodes >= min_tolerance) else { return 0 };
    fitting(code, safety, free_by_node(cluster, Node::is_serving)) / code.n() as u64
        * code.k() as u64
}

/// The bytes of chunks of a code that can still be added before the nodes in service reach a reserve.
pub fn room_for_chunks(cluster: &Cluster, code: &Code, reserve: f64) -> u64 {
    let mut spaces = rooms(cluster, reserve, Node::is_serving);
    spaces
        .iter_mut()
        .for_each(|(node, bytes)| *bytes = bytes.saturating_sub(node.usage.used_bytes));
    attainable(cluster, code, Node::is_serving).map_or(0, |safety| fitting(code, safety, spaces))
}

/// Each node with all the bytes that it can have, less a reserve.
fn rooms(cluster: &Cluster, reserve: f64, test: impl Fn(&Node) -> bool) -> Vec<(&Node, u64)> {
    let mut nodes = free_by_node(cluster, test);
    for (node, bytes) in &mut nodes {
        *bytes = (bytes.saturating_add(node.usage.used_bytes) as f64 * (1.0 - reserve)) as u64;
    }
    nodes
}

/// The share of the serving nodes' room that can be filled without giving up any safety.
pub fn usable_share(cluster: &Cluster, code: &Code) -> Option<f64> {
    let (safety, rooms) =
        (attainable(cluster, code, Node::is_serving)?, rooms(cluster, 0.0, Node::is_serving));
    let total: f64 = rooms.iter().map(|&(_, bytes)| bytes as f64).sum();
    (total > 0.0).then(|| fitting(code, safety, rooms) as f64 / total)
}

/// The room that a repair lacks.
pub struct Shortfall<'a> {
    pub bytes: u64,
    /// A node of the zone whose loss is supposed. `None` if nodes are lost already.
    pub supposed: Option<&'a Node>,
}

/// The room that the others lack to repair the loss of the nodes that are down or forgotten, or if
/// there is none, of the largest zone. Mixed codes are judged by the one that is given.
pub fn shortfall<'a>(cluster: &'a Cluster, code: &Code, survey: &Survey) -> Option<Shortfall<'a>> {
    let mut zones: BTreeMap<u64, (u64, &Node)> = BTreeMap::new();
    // A node that is forgotten is a loss to repair for as long as a layout names it.
    let repaired =
        cluster.pgs.iter().flat_map(|pg| &pg.nodes).all(|&id| cluster.is(id, Node::is_up));
    if repaired && cluster.nodes.values().all(|node| node.is_up() || node.is_gone()) {
        for node in cluster.nodes.values().filter(|node| node.is_serving()) {
            let room = &mut zones.entry(node.zone).or_insert((0, node)).0;
            *room = room.saturating_add(node.room());
        }
    }
    let supposed = zones.into_values().max_by_key(|&(room, _)| room).map(|(_, node)| node);
    let is_left = |node: &Node| node.is_up() && supposed.is_none_or(|lost| lost.zone != node.zone);
    let receives = |node: &Node| is_left(node) && node.is_serving();
    let room =
        fitting(code, attainable(cluster, code, receives)?, rooms(cluster, RESERVE, receives));
    let bytes = survey.bytes.checked_sub(room).filter(|&bytes| bytes > 0)?;
    // With too few nodes left to make anything safer, there would be no repair to make room for.
    let by_code =
        cluster.pgs.iter().filter(|pg| !pg.classes.is_empty()).into_group_map_by(|pg| pg.code);
    let would_repair = by_code.into_iter().any(|(id, pgs)| {
        let Ok(code) = Code::from_id(id) else { return false };
        let best = attainable(cluster, code, receives);
        let mut left =
            pgs.iter().map(|pg| cluster.safety_among(code, Form::Full, &pg.nodes, is_left));
        left.any(|safety| safety.is_some() && safety < best)
    });
    would_repair.then_some(Shortfall { bytes, supposed })
}
