//! The sites of a layout, with their zones numbered from zero.

use std::cmp::Reverse;
use std::collections::HashMap;

use crate::{Code, Form, Safety};

pub(super) struct Cluster {
    /// The zone of each site.
    pub zone_of: Vec<usize>,
    /// The sites of each zone, ascending.
    pub zones: Vec<Vec<usize>>,
}

impl Cluster {
    pub fn new(zone_ids: impl Iterator<Item = u64>) -> Self {
        let mut numbers = HashMap::with_capacity(zone_ids.size_hint().0);
        let mut cluster = Self { zone_of: Vec::new(), zones: Vec::new() };
        for (site, id) in zone_ids.enumerate() {
            let zone = *numbers.entry(id).or_insert_with(|| {
                cluster.zones.push(Vec::new());
                cluster.zones.len() - 1
            });
            cluster.zone_of.push(zone);
            cluster.zones[zone].push(site);
        }
        cluster
    }

    /// The cluster with zones of these sizes, its sites numbered zone by zone.
    pub fn of_shape(shape: &[usize]) -> Self {
        Self::new((0..).zip(shape).flat_map(|(zone, &size)| std::iter::repeat_n(zone, size)))
    }

    pub fn len(&self) -> usize {
        self.zone_of.len()
    }

    /// Whether zones matter. They do not if all sites share one, or each has its own.
    pub fn has_zones(&self) -> bool {
        1 < self.zones.len() && self.zones.len() < self.len()
    }

    /// How many of a zone's sites `n` labels have any use for.
    pub fn useful(&self, zone: usize, n: usize) -> usize {
        if self.zones.len() >= n { 1 } else { self.zones[zone].len().min(n) }
    }

    /// The useful sizes of the zones, largest first.
    pub fn shape(&self, n: usize) -> Vec<usize> {
        let mut shape: Vec<_> = (0..self.zones.len().min(n)).map(|z| self.useful(z, n)).collect();
        shape.sort_unstable_by_key(|&size| Reverse(size));
        shape
    }

    pub fn safety(&self, code: &Code, layout: &[usize]) -> Safety {
        let places: Vec<_> =
            layout.iter().map(|&s| Some((s as u64, self.zone_of[s] as u64))).collect();
        code.safety(Form::Full, &places).expect("a stripe that has lost nothing is recoverable")
    }

    /// Puts each label that has no site on the first of the emptiest, whatever that does to safety.
    pub fn fill(&self, current: &[Option<usize>]) -> Vec<usize> {
        let mut load = loads(current.iter().flatten(), self.len());
        let mut emptiest = || {
            let site = (0..load.len()).min_by_key(|&site| load[site]).unwrap_or(0);
            load[site] += 1;
            site
        };
        current.iter().map(|site| site.unwrap_or_else(&mut emptiest)).collect()
    }
}

/// How many labels each site holds.
pub(super) fn loads<'a>(layout: impl IntoIterator<Item = &'a usize>, sites: usize) -> Vec<usize> {
    let mut load = vec![0; sites];
    layout.into_iter().for_each(|&site| load[site] += 1);
    load
}
