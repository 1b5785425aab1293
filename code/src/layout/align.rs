//! Fitting a template onto real sites so that many labels stay where they are.
//!
//! A template is as safe under any symmetry of the code, and under any renaming of its nodes that
//! keeps zones together. Where the best layouts are too rare for a walk to find, as on the fewest
//! nodes that a code allows, these are the only choices to be had.

use std::cmp::Reverse;

use super::cluster::Cluster;
use super::moves;
use super::template::Template;
use crate::Code;

/// Symmetries tried. The sum layout of (5,2) has 120 different images, and this sees most of them.
const SYMMETRIES: usize = 192;

/// The stride between the turns tried: a prime above any round's length, so that no two of them
/// are mere shifts of each other.
const STRIDE: usize = 257;

/// A layout on `cluster` as safe as the template, and as close to `current` as could be found.
pub(super) fn align(
    code: &Code,
    template: &Template,
    cluster: &Cluster,
    current: &[Option<usize>],
) -> Vec<usize> {
    let plain = rename(&template.layout, &template.cluster, cluster, current);
    let placed: Vec<_> = (0..).zip(current).filter_map(|(l, site)| Some((l, (*site)?))).collect();
    if placed.is_empty() {
        return plain;
    }
    let symmetries = code.memo.symmetries.get_or_init(|| {
        let turns = (1..=SYMMETRIES).map(|i| i * STRIDE);
        turns.map(|turn| code.spec().0.automorphism(&code.points, turn)).collect()
    });
    // Ranks the symmetries by the pairs of labels that are together now and would stay so, which
    // needs no renaming, and renames only the most promising.
    let pairs = (0..placed.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    let together: Vec<(usize, usize)> = pairs
        .filter(|&(a, b)| placed[a].1 == placed[b].1)
        .map(|(a, b)| (placed[a].0, placed[b].0))
        .collect();
    let mut ranked: Vec<_> = symmetries.iter().collect();
    ranked.sort_by_cached_key(|image| {
        let node = |label: usize| template.layout[image[label]];
        Reverse(together.iter().filter(|&&(a, b)| node(a) == node(b)).count())
    });
    let turned = ranked.into_iter().take(SYMMETRIES / 8).map(|image| {
        let layout: Vec<_> = image.iter().map(|&label| template.layout[label]).collect();
        rename(&layout, &template.cluster, cluster, current)
    });
    turned
        .min_by_key(|layout| moves(current, layout))
        .filter(|layout| moves(current, layout) < moves(current, &plain))
        // It is as safe as the template, but for a large code the bounded search may fail to prove
        // it.
        .filter(|layout| cluster.safety(code, layout) >= template.safety)
        .unwrap_or(plain)
}

/// Carries a layout from the nodes of `model` to the sites of `cluster`, which has that shape.
/// Nodes and sites with the most labels in common pair off first; the rest take early sites.
fn rename(
    layout: &[usize],
    model: &Cluster,
    cluster: &Cluster,
    current: &[Option<usize>],
) -> Vec<usize> {
    let mut shared: Vec<_> =
        layout.iter().zip(current).filter_map(|(&node, &site)| Some((node, site?))).collect();
    shared.sort_unstable();
    let mut runs: Vec<_> = shared.chunk_by(|a, b| a == b).collect();
    runs.sort_by_key(|run| Reverse(run.len()));

    let mut site_of = vec![None; model.len()];
    let mut zone_of = vec![None; model.zones.len()];
    let (mut site_taken, mut zone_taken) = (vec![false; cluster.len()], vec![false; cluster.len()]);
    let mut pair = |node: usize, site: usize| {
        let (from, to) = (model.zone_of[node], cluster.zone_of[site]);
        let zones_agree = match zone_of[from] {
            Some(zone) => zone == to,
            None => !zone_taken[to] && cluster.useful(to, layout.len()) == model.zones[from].len(),
        };
        if site_of[node].is_none() && !site_taken[site] && zones_agree {
            (site_of[node], zone_of[from]) = (Some(site), Some(to));
            (site_taken[site], zone_taken[to]) = (true, true);
        }
        site_of[node]
    };
    for run in runs {
        pair(run[0].0, run[0].1);
    }
    let site_for = |&node: &usize| (0..cluster.len()).find_map(|site| pair(node, site));
    layout.iter().map(site_for).collect::<Option<_>>().expect("the cluster has the model's shape")
}
