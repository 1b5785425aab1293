//! Where new stripes go: making placement groups, and choosing among them.
//!
//! Finding a safe layout is a search, and a layout for each stripe would make every plan as long as
//! the list of stripes. So each code has a pool of placement groups, which many stripes share.
//! `new_pgs` grows the pool with the cluster, on the nodes that have the smallest share of it. Two
//! aims pull against each other there: the more sets of nodes are in use, the more nodes share in a
//! repair, but the more combinations of losses destroy some stripe.
//!
//! `place` offers a writer a few of the pool. It prefers those whose nodes can all be written to,
//! and then the emptier ones, with some chance mixed in so that writers spread out. Only the safest
//! of these are offered, and none if they fall short of the tolerance that the cluster demands.

use binom_code::{Code, Form};
use binom_proto::ids::NodeId;
use binom_proto::v1::{Placement, Reason, Refusal};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::layouts::{Fill, arrange, node_ids, rearrange, shortlist};
use super::wording::needs;
use super::{Cluster, Life, Node, relief};
use crate::records::{MemberState, PlacementGroup};
use crate::sorting::Arrange;

/// Slots of one code on each node. A slot is the unit of rebalancing, so this many let nodes come
/// within a few percent of each other, and let as many nodes share in one node's repair.
pub const SLOTS_PER_NODE: usize = 64;

/// In a large cluster, this many of a node's placement groups are on the same set of nodes. With
/// more, few nodes would share in its repair. With fewer, there would be more sets of nodes whose
/// loss together loses data.
const ROUNDS_ALIKE: usize = 8;

/// On unequal disks, how often a new layout is improved, and how many of its nodes are tried each time.
const RELIEFS: usize = 4;

/// Placement groups that one answer offers a writer.
const OFFERED: usize = 16;

fn pool<'a>(cluster: &'a Cluster, code: &Code) -> Vec<&'a PlacementGroup> {
    cluster.pgs.iter().filter(|pg| pg.code == code.id()).collect()
}

/// Whether new placement groups should count on a node. One that is briefly away catches up.
fn expected(node: &Node) -> bool {
    node.member.state() == MemberState::Active && node.life != Life::Overdue && !node.is_full()
}

/// How many more placement groups a code should have in a cluster of this size.
pub fn pgs_lacking(cluster: &Cluster, code: &Code, slots_per_node: usize) -> usize {
    let nodes = cluster.nodes.values().filter(|node| expected(node)).count();
    let wanted = (slots_per_node * nodes).div_ceil(code.n()).max(slots_per_node);
    wanted.saturating_sub(pool(cluster, code).len())
}

/// The placement groups that a code lacks.
pub fn new_pgs(cluster: &Cluster, code: &Code, slots_per_node: usize) -> Vec<PlacementGroup> {
    let pool = pool(cluster, code);
    let mut fill = Fill::of(pool.iter().copied(), Fill::by_count);
    let members = || cluster.nodes.values().filter(|node| expected(node));
    let (unequal, capacity) = (relief::are_unequal(members()), members().map(Node::capacity).sum());
    let pg = |turn: usize| {
        let mut nodes: Vec<_> = members().collect();
        let round = turn * code.n() / nodes.len().max(code.n());
        nodes.shuffle(&mut SmallRng::seed_from_u64((round / ROUNDS_ALIKE) as u64));
        nodes.arrange_by(|a, b| fill.share(a).total_cmp(&fill.share(b)));
        let mut sites = shortlist(code, nodes);
        // Where every site gets as many labels, placement groups on the same nodes share one layout
        // and differ only by a symmetry of the code. They are then lost to the same sets of nodes,
        // instead of each adding its own.
        if code.n().is_multiple_of(sites.len()) {
            sites.arrange_by_key(|site| (site.zone, site.member.id));
        }
        let nodes = node_ids(&sites, &code.rotate(&arrange(code, &sites, &[])?, turn));
        let mut pg = PlacementGroup::new(code, nodes);
        let weights = &Fill::by_count(&pg);
        fill.shift(weights, &[], &pg.nodes);
        for _ in (0..RELIEFS).filter(|_| unequal) {
            let (layout, receivers) = (&pg.nodes[..], &sites[..]);
            let search =
                relief::Search { cluster, code, fill: &fill, layout, weights, receivers, capacity };
            let mut donors =
                Vec::from_iter(sites.iter().filter(|site| layout.contains(&site.member.id)));
            donors.arrange_by(|a, b| fill.share(b).total_cmp(&fill.share(a)));
            let relieve = |donor: &&&Node| search.relieve(donor, fill.share(donor));
            let Some(better) = donors.iter().take(RELIEFS).find_map(relieve) else { break };
            fill.shift(weights, &pg.nodes, &better);
            pg.nodes = better;
        }
        Some(pg)
    };
    (pool.len()..).take(pgs_lacking(cluster, code, slots_per_node)).map_while(pg).collect()
}

/// The safest places for new stripes, emptier placement groups first.
///
/// Where a placement group's node cannot be written to, a handoff node takes its chunk if that is
/// safer, and otherwise the chunk is left out. Either way the stripe is degraded, and repair puts
/// it right.
pub fn place(
    cluster: &Cluster,
    code: &Code,
    avoid: &[NodeId],
    min_tolerance: usize,
    random: &mut impl Rng,
) -> Result<Vec<Placement>, Refusal> {
    let writable = |node: &Node| node.takes_chunks() && !avoid.contains(&node.member.id);
    let bytes = |pg: &PlacementGroup| pg.classes.iter().map(|c| c.chunk_bytes).sum::<u64>() as f64;
    let pool = pool(cluster, code);
    let mean = pool.iter().map(|pg| bytes(pg)).sum::<f64>() / pool.len() as f64 + 1.0;
    let whole = |pg: &PlacementGroup| pg.destination().iter().all(|&id| cluster.is(id, writable));
    let mut order: Vec<_> = (pool.into_iter())
        .map(|pg| (!whole(pg), bytes(pg) / mean + random.random::<f64>(), pg))
        .collect();
    order.arrange_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));

    let fill = std::cell::LazyCell::new(|| Fill::of(&cluster.pgs, Fill::by_size));
    let safety = |nodes: &[Option<NodeId>]| cluster.safety(code, Form::Full, nodes);
    let mut offers = Vec::new();
    for (partial, _, pg) in order.into_iter().take(OFFERED) {
        let or_none = |&id: &NodeId| cluster.is(id, writable).then_some(id);
        let mut nodes: Vec<_> = pg.destination().iter().map(or_none).collect();
        if partial
            && let Some(other) = rearrange(cluster, code, &fill, &nodes, writable, &Node::is_full)
            && cluster.safety(code, Form::Full, &other) > safety(&nodes)
        {
            nodes = other.into_iter().map(Some).collect();
        }
        let offered = safety(&nodes);
        let nodes = nodes.into_iter().map(NodeId::number).collect();
        offers.push((offered, Placement { group: pg.id.0, nodes }));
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
