//! Where new stripes go: making placement groups, and choosing among them.

use binom_code::{Code, Form};
use binom_proto::v1::{Placement, Reason, Refusal};
use binom_proto::{NO_NODE, NodeId};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::layouts::{Fill, arrange, node_ids, rearrange, shortlist};
use super::{Cluster, Life, Node};
use crate::records::{Group, Standing};

/// Slots of one code on each node. A slot is the unit of rebalancing, so this many let nodes come
/// within a few percent of each other, and let as many nodes share in one node's repair.
pub const SLOTS_PER_NODE: usize = 64;

/// In a large cluster, a node has this many of its slots with the same other nodes. More would
/// leave few nodes to share its repair; fewer would make more sets of nodes fatal.
const ROUNDS_ALIKE: usize = 8;

/// Groups that one answer offers a writer.
const OFFERED: usize = 16;

fn pool<'a>(cluster: &'a Cluster, code: &Code) -> Vec<&'a Group> {
    cluster.groups.iter().filter(|group| group.code == code.id()).collect()
}

/// Whether new groups should count on a node. One that is briefly away catches up.
fn expected(node: &Node) -> bool {
    node.member.standing() == Standing::Active && node.life != Life::Overdue && !node.is_full()
}

/// How many more groups a code should have in a cluster of this size.
pub fn groups_lacking(cluster: &Cluster, code: &Code, slots_per_node: usize) -> usize {
    let nodes = cluster.nodes.values().filter(|node| expected(node)).count();
    let wanted = (slots_per_node * nodes).div_ceil(code.n()).max(slots_per_node);
    wanted.saturating_sub(pool(cluster, code).len())
}

/// The groups that a code lacks.
pub fn new_groups(cluster: &Cluster, code: &Code, slots_per_node: usize) -> Vec<Group> {
    let pool = pool(cluster, code);
    let mut fill = Fill::of(pool.iter().copied(), Fill::by_count);
    let group = |turn: usize| {
        let mut nodes: Vec<_> = cluster.nodes.values().filter(|node| expected(node)).collect();
        let round = turn * code.n() / nodes.len().max(code.n());
        nodes.shuffle(&mut SmallRng::seed_from_u64((round / ROUNDS_ALIKE) as u64));
        nodes.sort_by(|a, b| fill.share(a).total_cmp(&fill.share(b)));
        let mut sites = shortlist(code, &nodes);
        // Where every site gets as many labels, groups on the same nodes share one layout and
        // differ only by a symmetry of the code. They are then lost to the same sets of nodes,
        // instead of each adding its own.
        if code.n().is_multiple_of(sites.len()) {
            sites.sort_by_key(|site| (site.zone, site.member.id));
        }
        let nodes = node_ids(&sites, &code.rotate(&arrange(code, &sites, &[])?, turn));
        let group = Group { code: code.id(), nodes, ..Group::default() };
        fill.shift(&Fill::by_count(&group), &[], &group.nodes);
        Some(group)
    };
    (pool.len()..).take(groups_lacking(cluster, code, slots_per_node)).map_while(group).collect()
}

/// The safest places for new stripes, emptier groups first.
///
/// Where a group's node cannot be written to, another stands in if that is safer, and otherwise
/// the chunk is left out. Either way the stripe is put right later, as a stray.
pub fn place(
    cluster: &Cluster,
    code: &Code,
    avoid: &[NodeId],
    min_tolerance: usize,
    random: &mut impl Rng,
) -> Result<Vec<Placement>, Refusal> {
    let writable = |node: &Node| node.takes_chunks() && !avoid.contains(&node.member.id);
    let bytes = |group: &Group| group.classes.iter().map(|c| c.chunk_bytes).sum::<u64>() as f64;
    let pool = pool(cluster, code);
    let mean = pool.iter().map(|group| bytes(group)).sum::<f64>() / pool.len() as f64 + 1.0;
    let whole = |group: &Group| group.destination().iter().all(|&id| cluster.is(id, writable));
    let mut order: Vec<_> = (pool.into_iter())
        .map(|group| (!whole(group), bytes(group) / mean + random.random::<f64>(), group))
        .collect();
    order.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));

    let fill = std::cell::LazyCell::new(|| Fill::of(&cluster.groups, Fill::by_size));
    let safety = |nodes: &[NodeId]| cluster.safety(code, Form::Full, nodes);
    let mut offers = Vec::new();
    for (partial, _, group) in order.into_iter().take(OFFERED) {
        let or_none = |&id: &NodeId| if cluster.is(id, writable) { id } else { NO_NODE };
        let mut nodes: Vec<_> = group.destination().iter().map(or_none).collect();
        if partial
            && let Some(other) = rearrange(cluster, code, &fill, (&nodes, 0), writable)
            && safety(&other) > safety(&nodes)
        {
            nodes = other;
        }
        offers.push((safety(&nodes), Placement { group: group.id, nodes }));
    }
    let best = offers.iter().filter_map(|(safety, _)| *safety).max();
    if best.is_none_or(|best| best.nodes < min_tolerance) {
        return Err(too_few_nodes(cluster, code, min_tolerance, writable));
    }
    Ok(offers.into_iter().filter(|(safety, _)| *safety == best).map(|(_, offer)| offer).collect())
}

/// Says how many nodes a code needs, and how many there are.
pub fn too_few_nodes(
    cluster: &Cluster,
    code: &Code,
    min_tolerance: usize,
    usable: impl Fn(&Node) -> bool,
) -> Refusal {
    let members = || cluster.nodes.values().filter(|node| !node.is_gone());
    let have = members().filter(|node| usable(node)).count();
    let mut message = format!(
        "too few nodes: {}, and {have} of {} can take data now",
        needs(code, min_tolerance),
        members().count()
    );
    let full = members().filter(|node| node.is_full()).count();
    if full > 0 {
        message += &format!(" ({full} full)");
    }
    Refusal::new(Reason::TooFewNodes, message)
}

/// What a code needs for a tolerance, as a clause.
pub fn needs(code: &Code, tolerance: usize) -> String {
    let (spec, losses) = (code.spec(), super::health::count(tolerance as u64, "loss", "losses"));
    match code.nodes_needed(tolerance) {
        Some(1) => format!("code {spec} needs 1 node"),
        Some(nodes) => format!("code {spec} needs {nodes} nodes to survive {losses}"),
        None => format!("code {spec} cannot survive {losses} on any number of nodes"),
    }
}
