//! Taking labels off the small disks of a cluster whose disks are unequal.
//!
//! A node may hold only so many labels of a layout before its loss costs too much, so small disks
//! often have to take more than their share. What is left to choose is which of them takes the
//! most in each layout. Moving one label at a time seldom finds that, because few layouts are safe.
//! So this search also swaps the roles of two nodes or two zones, which never changes safety, and
//! tries to do without a node altogether.
//!
//! Every change lowers the sum over the nodes of bytes² / capacity, which is least when all are
//! equally full. The moves of [`balance`](super::balance) lower it too, so the two come to rest.

use binom_code::{Code, Form};
use binom_proto::ids::NodeId;
use itertools::Itertools;

use super::layouts::{Fill, arrange, node_ids};
use super::{Cluster, Node};
use crate::sorting::Arrange;

/// Disks count as unequal when one is this many times the size of another.
const UNEQUAL_AT: f64 = 1.1;

/// Layouts whose safety is looked at in one search, times n squared: 40 for ten labels.
const TRIALS: usize = 4000;

pub fn are_unequal<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> bool {
    let range = nodes.into_iter().map(|node| node.usage.capacity_bytes).filter(|&bytes| bytes > 0);
    range
        .minmax()
        .into_option()
        .is_some_and(|(least, most)| most as f64 > UNEQUAL_AT * least as f64)
}

/// A layout, which `fill` counts already, and the weight of each of its labels.
pub struct Search<'a> {
    pub cluster: &'a Cluster,
    pub code: &'a Code,
    pub fill: &'a Fill,
    pub layout: &'a [NodeId],
    pub weights: &'a [u64],
    /// The nodes that may be given labels, besides those of the layout.
    pub receivers: &'a [&'a Node],
    /// The capacity of the whole cluster.
    pub capacity: f64,
}

impl Search<'_> {
    /// A layout that is as safe, has less on `donor`, and leaves each node that it gives more at
    /// most at the share `ceiling`.
    pub fn relieve(&self, donor: &Node, ceiling: f64) -> Option<Vec<NodeId>> {
        let nodes = self.layout.iter().filter_map(|&id| self.cluster.node(id));
        let sites = Vec::from_iter(
            nodes.chain(self.receivers.iter().copied()).unique_by(|node| node.member.id),
        );
        let safety =
            |layout: &[NodeId]| self.cluster.safety_among(self.code, Form::Full, layout, |_| true);
        let (now, trials) = (safety(self.layout), (TRIALS / self.code.n().pow(2)).max(2));
        let best = |candidates: Vec<Vec<NodeId>>| {
            let rate =
                |layout: Vec<NodeId>| Some((self.gain(&sites, donor, &layout, ceiling)?, layout));
            let mut rated = Vec::from_iter(candidates.into_iter().filter_map(rate));
            rated.arrange_by(|a, b| b.0.total_cmp(&a.0));
            rated.into_iter().take(trials).map(|(_, layout)| layout).find(|new| safety(new) >= now)
        };
        best(self.single_moves(&sites, donor))
            .or_else(|| best(self.swaps(&sites, donor)))
            .or_else(|| best(self.without(&sites, donor, ceiling)))
    }

    fn labels_on(layout: &[NodeId], node: &Node) -> usize {
        layout.iter().filter(|&&id| id == node.member.id).count()
    }

    /// How much more even the nodes would be with this layout, if it is acceptable.
    fn gain(&self, sites: &[&Node], donor: &Node, new: &[NodeId], ceiling: f64) -> Option<f64> {
        let (mut gain, of_donor) = (0.0, Self::labels_on(self.layout, donor));
        let moved =
            Vec::from_iter((0..new.len()).filter(|&label| new[label] != self.layout[label]));
        for site in sites {
            let (mut change, mut received) = (0.0, None::<f64>);
            for &label in &moved {
                let is = |id| f64::from(u8::from(id == site.member.id));
                change += self.weights[label] as f64 * (is(new[label]) - is(self.layout[label]));
                if new[label] == site.member.id {
                    received = Some(received.unwrap_or(0.0) + self.weights[label] as f64);
                }
            }
            // A node takes its new labels before it is rid of the old, even if it ends up with less.
            let lacks_room =
                |bytes: f64| !site.takes_chunks() || bytes > site.usage.free_bytes as f64 / 2.0;
            if received.is_some_and(lacks_room) {
                return None;
            }
            if change == 0.0 && site.member.id != donor.member.id {
                continue;
            }
            let (held, capacity) = (self.fill.held(site) as f64, site.capacity());
            if change > 0.0 {
                // Labels crowd on one node only if its size calls for that, or they did before.
                let labels = Self::labels_on(new, site);
                let due = new.len() as f64 * capacity / self.capacity;
                let crowds = labels > of_donor && labels as f64 - 0.9 >= due;
                if crowds || held + change > ceiling * capacity {
                    return None;
                }
            }
            if site.member.id == donor.member.id && change >= 0.0 {
                return None;
            }
            gain -= change * (2.0 * held + change) / capacity;
        }
        (gain > 0.0).then_some(gain)
    }

    fn single_moves(&self, sites: &[&Node], donor: &Node) -> Vec<Vec<NodeId>> {
        let mut layouts = Vec::new();
        for label in self.layout.iter().positions(|&id| id == donor.member.id) {
            for site in sites.iter().filter(|site| self.fill.share(site) < self.fill.share(donor)) {
                let mut layout = self.layout.to_vec();
                layout[label] = site.member.id;
                layouts.push(layout);
            }
        }
        layouts
    }

    /// The donor in the role of another node of its zone, and its zone in the role of another zone.
    fn swaps(&self, sites: &[&Node], donor: &Node) -> Vec<Vec<NodeId>> {
        let swapped = |pairs: &[(NodeId, NodeId)]| {
            let other = |id| {
                let pair = pairs.iter().find(|&&(a, b)| a == id || b == id);
                pair.map_or(id, |&(a, b)| if a == id { b } else { a })
            };
            Vec::from_iter(self.layout.iter().copied().map(other))
        };
        let in_zone = |zone| {
            let mut nodes = Vec::from_iter(sites.iter().filter(|site| site.zone == zone));
            nodes.arrange_by_key(|node| std::cmp::Reverse(node.usage.capacity_bytes));
            Vec::from_iter(nodes.into_iter().map(|node| node.member.id))
        };
        let home = in_zone(donor.zone);
        let mut layouts = Vec::from_iter(home.iter().map(|&id| swapped(&[(donor.member.id, id)])));
        for zone in sites.iter().map(|site| site.zone).unique().filter(|&zone| zone != donor.zone) {
            layouts.push(swapped(&Vec::from_iter(home.iter().copied().zip(in_zone(zone)))));
        }
        layouts
    }

    /// The safest layouts without the donor, and without the other nodes that are about as full
    /// too. Labels that can stay where they are do.
    fn without(&self, sites: &[&Node], donor: &Node, ceiling: f64) -> Vec<Vec<NodeId>> {
        // For a large code this search is too slow to be made for every placement group.
        if self.code.n().pow(2) * 8 > TRIALS {
            return Vec::new();
        }
        let slot = self.weights.iter().copied().max().unwrap_or(0);
        let has_room =
            |site: &Node| (self.fill.held(site) + slot) as f64 <= ceiling * site.capacity();
        let current = Vec::from_iter(self.layout.iter().copied().map(Some));
        let search = |holders_stay: bool| {
            let stays = |site: &Node| holders_stay && self.layout.contains(&site.member.id);
            let mut others = sites.to_vec();
            others.retain(|site| {
                site.member.id != donor.member.id && (has_room(site) || stays(site))
            });
            others.arrange_by_key(|site| self.fill.share(site).to_bits());
            Some(node_ids(&others, &arrange(self.code, &others, &current)?))
        };
        [true, false].into_iter().filter_map(search).collect()
    }
}
