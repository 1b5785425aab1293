//! Which placement groups should move, and where to.
//!
//! A move takes effect in one step, when every chunk is at its target, and is planned only if the
//! target is at least as safe. So tolerance never drops because of one.

use std::collections::HashMap;

use binom_code::{Code, Form, Safety};
use binom_proto::NodeId;

use super::layouts::{Fill, attainable, rearrange, slot_bytes};
use super::{Cluster, Life, Node, balance};
use crate::records::{Group, Motive, Retarget, Standing};

pub fn retarget(group: &Group, target: Vec<NodeId>, motive: Motive) -> Retarget {
    Retarget { group: group.id, epoch: group.epoch, target, motive: motive.into() }
}

/// The moves to begin and to call off. Balance waits until nothing more pressing is left.
pub fn plan(cluster: &Cluster) -> Vec<Retarget> {
    let mut fill = Fill::of(&cluster.groups, Fill::by_size);
    let mut best: HashMap<u32, Option<Safety>> = HashMap::new();
    let mut planned = Vec::new();
    for group in &cluster.groups {
        let Ok(code) = group.code() else { continue };
        if group.is_moving() {
            if !is_still_good(cluster, group) {
                planned.push(retarget(group, Vec::new(), Motive::default()));
            }
            continue;
        }
        let best =
            *best.entry(group.code).or_insert_with(|| attainable(cluster, code, Node::is_serving));
        if let Some((target, motive)) = better_layout(cluster, code, group, &fill, best) {
            fill.shift(&Fill::by_size(group), &group.nodes, &target);
            planned.push(retarget(group, target, motive));
        } else if should_forget(cluster, group) {
            // A move to where it is ends as any other does: `former` goes, and its chunks are collected.
            planned.push(retarget(group, group.nodes.clone(), Motive::Safety));
        }
    }
    let pressing = |group: &Group| group.is_moving() && group.motive() != Motive::Balance;
    let awaited = |node: &Node| node.life == Life::Awaited && !node.is_gone();
    let calm = !cluster.groups.iter().any(pressing) && !cluster.nodes.values().any(awaited);
    if planned.is_empty() && calm { balance::plan(cluster) } else { planned }
}

/// A group's nodes, and the most that one of its slots holds.
fn slots(group: &Group) -> (&[NodeId], u64) {
    (&group.nodes, slot_bytes(group).into_iter().max().unwrap_or(0))
}

/// Whether a node is on its way out of the cluster.
fn is_leaving(node: &Node) -> bool {
    node.member.standing() != Standing::Active
}

/// Whether a node is owed chunks of this group and has no room for them.
fn cannot_catch_up(cluster: &Cluster, group: &Group, id: NodeId) -> bool {
    let mut exceptions = group.classes.iter().flat_map(|class| &class.exceptions);
    cluster.is(id, Node::is_full)
        && exceptions.any(|e| {
            group.nodes.get(e.label as usize) == Some(&id) && !cluster.is(e.node, Node::is_up)
        })
}

fn better_layout(
    cluster: &Cluster,
    code: &Code,
    group: &Group,
    fill: &Fill,
    best: Option<Safety>,
) -> Option<(Vec<NodeId>, Motive)> {
    let any = |test: fn(&Node) -> bool| group.nodes.iter().any(|&id| cluster.is(id, test));
    let safety = |nodes: &[NodeId]| cluster.safety(code, Form::Full, nodes);
    let now = safety(&group.nodes);
    // Chunks that cannot be computed cannot be moved, and their nodes may yet come back.
    if !group.classes.is_empty() && cluster.urgency(group).is_none() {
        return None;
    }
    let stuck = |id: NodeId| cannot_catch_up(cluster, group, id);
    let all_up = !any(|node| !node.is_up());
    let (motive, must_gain) = if any(is_leaving) || group.nodes.iter().any(|&id| stuck(id)) {
        (Motive::Drain, false)
    } else if any(|node| node.life == Life::Overdue) {
        (Motive::Repair, true)
    } else if all_up || can_return(cluster, group) {
        (Motive::Safety, true)
    } else {
        return None;
    };
    if can_return(cluster, group) && safety(&group.former) > now {
        return Some((group.former.clone(), Motive::Safety));
    }
    if must_gain && best <= now {
        return None;
    }
    let usable = |node: &Node| node.is_serving() && !stuck(node.member.id);
    let target = rearrange(cluster, code, fill, slots(group), usable)?;
    let then = safety(&target);
    (then > now || (then == now && !must_gain)).then_some((target, motive))
}

/// Whether the nodes of the safer layout that the group once left are all back.
fn can_return(cluster: &Cluster, group: &Group) -> bool {
    !group.former.is_empty() && group.former.iter().all(|&id| cluster.is(id, Node::takes_chunks))
}

/// Whether the layout that a group remembers has ceased to be safer than its own.
fn should_forget(cluster: &Cluster, group: &Group) -> bool {
    !group.former.is_empty()
        && group.nodes.iter().all(|&id| cluster.is(id, Node::is_up))
        && former_after(cluster, group).is_empty()
}

/// Whether a move that is under way is still possible, wanted and safe.
pub fn is_still_good(cluster: &Cluster, group: &Group) -> bool {
    let Ok(code) = group.code() else { return false };
    let possible = group.target.iter().zip(&group.nodes).all(|(&to, &from)| {
        cluster.is(to, if to == from { Node::is_up } else { Node::takes_chunks })
    });
    let all = |test: fn(&Node) -> bool| group.nodes.iter().all(|&id| cluster.is(id, test));
    let wanted = match group.motive() {
        Motive::Repair => !all(Node::is_up),
        Motive::Drain => !all(Node::takes_chunks),
        Motive::Balance | Motive::Safety => true,
        Motive::Adoption => false,
    };
    let safety = |nodes| cluster.safety(code, Form::Full, nodes);
    possible && wanted && safety(&group.target) >= safety(&group.nodes)
}

/// The layout that a group should remember when its move ends: the one that it had before nodes
/// went down, if that was safer than the target and they may yet return.
pub fn former_after(cluster: &Cluster, group: &Group) -> Vec<NodeId> {
    let past = if group.former.is_empty() { &group.nodes } else { &group.former };
    let ideal = |nodes| {
        let code = group.code().ok()?;
        cluster.safety_among(code, Form::Full, nodes, |node| !is_leaving(node))
    };
    if ideal(past) > ideal(group.destination()) { past.clone() } else { Vec::new() }
}

/// Whether every group could do without a node and be as safe as it is.
pub fn can_spare(cluster: &Cluster, id: NodeId) -> bool {
    let fill = Fill::of(&cluster.groups, Fill::by_size);
    let others = |node: &Node| node.is_serving() && node.member.id != id;
    cluster.groups.iter().filter(|group| group.nodes.contains(&id)).all(|group| {
        let Ok(code) = group.code() else { return false };
        let safety = |nodes: &[NodeId]| cluster.safety(code, Form::Full, nodes);
        rearrange(cluster, code, &fill, slots(group), others)
            .is_some_and(|target| safety(&target) >= safety(&group.nodes))
    })
}
