//! Which placement groups should move, and where to.
//!
//! A move is planned only if the target is at least as safe, and ends in one switch. Each stripe
//! moves whole or keeps its old holders, since a mix of two safe layouts may be unsafe. So a move
//! never lowers tolerance.
//!
//! A move leaves part of each disk free for writes. A repair that does not fit beside that reserve
//! waits, and `status` says so.

use binom_code::{Code, Form, Safety};
use binom_proto::ids::NodeId;
use rustc_hash::FxHashMap;

use super::layouts::{Fill, attainable, rearrange, slot_bytes};
use super::space::{LAST_RESERVE, RESERVE};
use super::{Cluster, Life, Node, balance};
use crate::records::{MemberState, Motive, PlacementGroup, Retarget};

/// The moves to begin and to call off. Balance waits until nothing more pressing is left.
pub fn plan(cluster: &Cluster) -> Vec<Retarget> {
    // Most of the time no placement group needs it.
    let mut fill: Option<Fill> = None;
    let mut best: FxHashMap<u32, Option<Safety>> = FxHashMap::default();
    let mut planned = Vec::new();
    for pg in &cluster.pgs {
        let Ok(code) = pg.code() else { continue };
        if pg.is_moving() {
            if !is_still_good(cluster, pg) {
                planned.push(Retarget::new(pg, &[], Motive::default()));
            }
            continue;
        }
        let best =
            *best.entry(pg.code).or_insert_with(|| attainable(cluster, code, Node::is_serving));
        if is_settled(cluster, code, pg, best) {
            continue;
        }
        let fill = fill.get_or_insert_with(|| Fill::of(&cluster.pgs, Fill::by_size));
        if let Some((target, motive)) = better_layout(cluster, code, pg, fill, best) {
            fill.shift(&Fill::by_size(pg), &pg.nodes, &target);
            planned.push(Retarget::new(pg, &target, motive));
        } else if should_forget(cluster, pg) {
            // Finishing a move is what clears `former` and frees its chunks, so move on the spot.
            planned.push(Retarget::new(pg, &pg.nodes, Motive::Safety));
        }
    }
    let pressing = |pg: &PlacementGroup| pg.is_moving() && pg.motive() != Motive::Balance;
    let awaited = |node: &Node| (node.life == Life::Awaited && !node.is_gone()) || node.is_held();
    let calm = !cluster.pgs.iter().any(pressing) && !cluster.nodes.values().any(awaited);
    if planned.is_empty() && calm { balance::plan(cluster) } else { planned }
}

/// Whether a placement group is as safe as any can be, on nodes that are all in service.
fn is_settled(cluster: &Cluster, code: &Code, pg: &PlacementGroup, best: Option<Safety>) -> bool {
    let (mut whole, holders) = (true, pg.nodes.iter().copied().map(Some));
    let now = cluster.safety_by(code, Form::Full, holders, |node| {
        whole &= node.takes_chunks();
        Some(node.zone)
    });
    whole && pg.former.is_empty() && now >= best
}

/// A placement group's layout, made as safe as it can be on the nodes that are `usable`.
fn rearranged(
    cluster: &Cluster,
    code: &Code,
    pg: &PlacementGroup,
    fill: &Fill,
    usable: impl Fn(&Node) -> bool,
) -> Option<Vec<NodeId>> {
    let current = Vec::from_iter(pg.nodes.iter().copied().map(Some));
    let (slots, left) = (slot_bytes(pg), cluster.urgency(pg));
    let at_risk = left.is_some_and(|safety| safety.nodes == 0);
    let predecessors = Vec::from_iter(
        pg.nodes.iter().filter_map(|&id| cluster.node(id)).filter(|node| node.is_gone()),
    );
    let fits = |node: &Node, bytes: u64| {
        let reserve = match at_risk {
            // A new disk gets back what the old one had, however full that was.
            _ if predecessors.iter().any(|old| old.member.name == node.member.name) => 0.0,
            true => LAST_RESERVE,
            false => RESERVE,
        };
        bytes == 0 || fill.used(node).saturating_add(bytes) <= node.room_beside(reserve)
    };
    let largest_slot = slots.iter().copied().max().unwrap_or(0);
    let full =
        |node: &Node| node.is_full() || !fits(node, largest_slot) || (node.is_held() && !at_risk);
    let target = rearrange(cluster, code, fill, &current, usable, &full)?;
    // The search allowed for one slot on each node, and may have given it several.
    let gained = |id: NodeId| {
        let labels =
            (0..target.len()).filter(|&label| target[label] == id && pg.nodes[label] != id);
        labels.map(|label| slots[label]).sum()
    };
    target.iter().all(|&id| cluster.is(id, |node| fits(node, gained(id)))).then(|| target.clone())
}

/// Whether a node is on its way out of the cluster.
fn is_leaving(node: &Node) -> bool {
    node.member.state() != MemberState::Active
}

/// Whether a node lacks chunks of this placement group and has no room to be given them.
fn cannot_catch_up(cluster: &Cluster, pg: &PlacementGroup, id: NodeId) -> bool {
    let mut exceptions = pg.classes.iter().flat_map(|class| &class.exceptions);
    cluster.is(id, Node::is_full)
        && exceptions.any(|e| {
            pg.nodes.get(e.label as usize) == Some(&id) && !cluster.is(e.node, Node::is_up)
        })
}

fn better_layout(
    cluster: &Cluster,
    code: &Code,
    pg: &PlacementGroup,
    fill: &Fill,
    best: Option<Safety>,
) -> Option<(Vec<NodeId>, Motive)> {
    let any = |test: fn(&Node) -> bool| pg.nodes.iter().any(|&id| cluster.is(id, test));
    let safety = |nodes: &[NodeId]| cluster.safety(code, Form::Full, nodes);
    let now = safety(&pg.nodes);
    // Chunks that cannot be computed cannot be moved, and their nodes may yet come back.
    if !pg.classes.is_empty() && cluster.urgency(pg).is_none() {
        return None;
    }
    let stuck = |id: NodeId| cannot_catch_up(cluster, pg, id);
    let all_up = !any(|node| !node.is_up());
    let (motive, must_gain) = if any(|node| is_leaving(node) && !node.is_held())
        || pg.nodes.iter().any(|&id| stuck(id))
    {
        (Motive::Drain, false)
    } else if any(|node| node.life == Life::Overdue) {
        (Motive::Repair, true)
    } else if (all_up && !any(Node::is_held)) || can_return(cluster, pg) {
        (Motive::Safety, true)
    } else {
        return None;
    };
    if can_return(cluster, pg) && safety(&pg.former) > now {
        return Some((pg.former.clone(), Motive::Safety));
    }
    if must_gain && best <= now {
        return None;
    }
    let usable = |node: &Node| node.is_serving() && !stuck(node.member.id);
    let target = rearranged(cluster, code, pg, fill, usable)?;
    let then = safety(&target);
    (then > now || (then == now && !must_gain)).then_some((target, motive))
}

/// Whether the nodes of the safer layout that the placement group once left are all back.
fn can_return(cluster: &Cluster, pg: &PlacementGroup) -> bool {
    !pg.former.is_empty() && pg.former.iter().all(|&id| cluster.is(id, Node::takes_chunks))
}

/// Whether the layout that a placement group remembers has ceased to be safer than its own.
fn should_forget(cluster: &Cluster, pg: &PlacementGroup) -> bool {
    !pg.former.is_empty()
        && pg.nodes.iter().all(|&id| cluster.is(id, Node::is_up))
        && former_after(cluster, pg).is_empty()
}

/// Whether a move that is under way is still possible, wanted and safe.
pub fn is_still_good(cluster: &Cluster, pg: &PlacementGroup) -> bool {
    let Ok(code) = pg.code() else { return false };
    let possible = pg.target.iter().zip(&pg.nodes).all(|(&to, &from)| {
        cluster.is(to, if to == from { Node::is_up } else { Node::takes_chunks })
    });
    let all = |test: fn(&Node) -> bool| pg.nodes.iter().all(|&id| cluster.is(id, test));
    let wanted = match pg.motive() {
        Motive::Repair => !all(|node| node.is_up() || node.is_held()),
        Motive::Drain => !all(Node::takes_chunks),
        Motive::Balance => {
            !pg.nodes.iter().chain(&pg.target).any(|&id| cluster.is(id, Node::is_held))
        }
        Motive::Safety => true,
        Motive::Adoption => false,
    };
    let safety = |nodes: &[NodeId]| cluster.safety(code, Form::Full, nodes);
    possible && wanted && safety(&pg.target) >= safety(&pg.nodes)
}

/// The layout that a placement group should remember when its move ends: the one that it had before
/// nodes went down, if that was safer than the target and they may yet return.
pub fn former_after(cluster: &Cluster, pg: &PlacementGroup) -> Vec<NodeId> {
    let past = if pg.former.is_empty() { &pg.nodes } else { &pg.former };
    let ideal = |nodes: &[NodeId]| {
        let code = pg.code().ok()?;
        cluster.safety_among(code, Form::Full, nodes, |node| !is_leaving(node))
    };
    if ideal(past) > ideal(pg.destination()) { past.clone() } else { Vec::new() }
}

/// Whether every placement group could do without a node and be as safe as it is, in the room
/// that the others have.
pub fn can_spare(cluster: &Cluster, id: NodeId) -> bool {
    let mut fill = Fill::of(&cluster.pgs, Fill::by_size);
    let others = |node: &Node| node.is_serving() && node.member.id != id;
    cluster.pgs.iter().filter(|pg| pg.nodes.contains(&id)).all(|pg| {
        let Ok(code) = pg.code() else { return false };
        let safety = |nodes: &[NodeId]| cluster.safety(code, Form::Full, nodes);
        let Some(target) = rearranged(cluster, code, pg, &fill, others) else { return false };
        fill.shift(&Fill::by_size(pg), pg.destination(), &target);
        safety(&target) >= safety(&pg.nodes)
    })
}
