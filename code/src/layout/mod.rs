//! Layouts: which labels go to which node.
//!
//! With fewer nodes than labels some must share, and the choice decides what the stripe survives:
//! any `w` nodes can be lost exactly when every codeword is spread over more than `w` of them.
//!
//! What can be reached depends only on the cluster's *shape*, the sizes of its zones. So the hard
//! search runs once for a shape and leaves a [`template`]. A request then aims at the template's
//! safety from where its labels are now, by a short local search ([`walk`]), and falls back on the
//! template itself, turned to match as many labels as it can ([`align`]).

mod align;
mod cluster;
mod partition;
mod template;
mod walk;
mod words;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use self::cluster::Cluster;
use self::template::Template;
use self::walk::Walk;
use crate::Code;

/// Moves per label that a request may try at each stage: several times what it takes to place a
/// lost node's labels when they do fit, and still under a millisecond for small codes.
const STEPS_PER_LABEL: usize = 24;

/// Work that a request may spend on its walk, about a fifth of a second.
const REQUEST_WORK: usize = 30_000_000;

/// A node that could take labels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    /// The zone it is in. A node without one is given a zone of its own.
    pub zone: u64,
}

/// What a code remembers between layouts. It saves time and never changes an answer.
#[derive(Default)]
pub(crate) struct Memo {
    templates: Mutex<HashMap<Vec<usize>, Arc<Template>>>,
    nodes_needed: Mutex<HashMap<usize, usize>>,
    symmetries: OnceLock<Vec<Vec<usize>>>,
}

impl Code {
    /// Gives each label a site, as an index into `sites`.
    ///
    /// `current[label]` is the site that holds the label now, if any. The goals, in order:
    ///
    /// 1. The best [`Safety`](crate::Safety) of a full stripe that a bounded search finds.
    /// 2. As few placed labels moved as possible: none, if moving gains no safety.
    /// 3. The other labels spread evenly, earlier sites first.
    ///
    /// The same arguments give the same layout. The first call for a number of sites, or for zones
    /// of new sizes, takes longer: up to about a second for the largest codes.
    ///
    /// # Panics
    /// If there are no sites, or `current` does not have `n` entries or names a site out of range.
    pub fn layout(&self, sites: &[Site], current: &[Option<usize>]) -> Vec<usize> {
        assert!(!sites.is_empty(), "a layout needs a site");
        assert_eq!(current.len(), self.n(), "one entry for each label");
        assert!(current.iter().flatten().all(|&site| site < sites.len()), "no such site");
        let cluster = Cluster::new(sites.iter().map(|site| site.zone));
        let template = self.template(&cluster.shape(self.n()));
        if current.iter().all(Option::is_none) && !cluster.has_zones() {
            return template.layout.clone();
        }
        let complete: Option<Vec<usize>> = current.iter().copied().collect();
        if let Some(layout) = complete.filter(|l| cluster.safety(self, l) >= template.safety) {
            return layout;
        }

        let steps = STEPS_PER_LABEL * self.n();
        let start = cluster.fill(current);
        let mut walk = Walk::new(self, &cluster, template.safety, current, &start, REQUEST_WORK);
        let mut best = if walk.solve(0, steps / 8) {
            walk.layout().to_vec()
        } else {
            align::align(self, &template, &cluster, current)
        };
        while let Some(fewer) = moves(current, &best).checked_sub(1) {
            if !walk.solve(fewer, steps) {
                break;
            }
            best = walk.layout().to_vec();
        }
        walk.spread(best, steps / 4)
    }

    /// The layout under the `turn`-th of a fixed sequence of the code's symmetries.
    ///
    /// The same sets of sites are fatal as before, where a shuffle would add new ones. Turn 0
    /// changes nothing, and consecutive turns share the data and parity roles evenly among sites.
    ///
    /// # Panics
    /// If `layout` does not have `n` entries.
    pub fn rotate(&self, layout: &[usize], turn: usize) -> Vec<usize> {
        assert_eq!(layout.len(), self.n(), "one entry for each label");
        let images = self.spec().0.automorphism(&self.points, turn);
        images.into_iter().map(|image| layout[image]).collect()
    }

    /// The fewest nodes on which [`layout`](Code::layout) survives the loss of any `tolerance` of
    /// them, or `None` if that is more than the code's `d - 1`.
    ///
    /// This bisects, so with a large code, where the search is luckier at some counts than others,
    /// it promises only that the count is enough and that one node fewer is not.
    pub fn nodes_needed(&self, tolerance: usize) -> Option<usize> {
        if tolerance >= self.d() {
            return None;
        }
        if let Some(&nodes) = template::lock(&self.memo.nodes_needed).get(&tolerance) {
            return Some(nodes);
        }
        let mut low = (1..=self.n()).find(|&nodes| self.ceiling(nodes) >= tolerance)?;
        let mut high = self.n();
        // The answer is usually at the counting bound or just above it, so start with short hops.
        let mut hop = 0;
        while low < high {
            let nodes = (low + hop).min(low.midpoint(high));
            if self.template(&vec![1; nodes]).safety.nodes >= tolerance {
                high = nodes;
            } else {
                (low, hop) = (nodes + 1, 4 * hop + 1);
            }
        }
        template::lock(&self.memo.nodes_needed).insert(tolerance, high);
        Some(high)
    }
}

/// How many placed labels `layout` takes from their sites.
fn moves(current: &[Option<usize>], layout: &[usize]) -> usize {
    current.iter().zip(layout).filter(|&(home, &site)| home.is_some_and(|h| h != site)).count()
}
