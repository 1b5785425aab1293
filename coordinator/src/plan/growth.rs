//! Advice on what to add to a cluster that cannot give a code all its tolerance.
//!
//! A node that is down still counts here: the cure for a reboot is to wait for it. Only once it is
//! no longer waited for does the advice say what would make up for it.

use std::collections::BTreeMap;

use binom_code::Code;
use itertools::Itertools;

use super::layouts::{attainable, attainable_in};
use super::wording::{count, needs};
use super::{Cluster, Life, Node, hosts};
use crate::records::MemberState;
use crate::sorting::sorted;

/// The most nodes that are added in thought, to find where they would help.
const NODES_TRIED: usize = 4;

/// The tolerance to aim at, if that reached is less than the code's: what it can do at best,
/// unless that is very far off.
fn goal(code: &Code, reached: Option<usize>, min_tolerance: usize) -> Option<usize> {
    let next = reached.map_or(0, |nodes| nodes + 1).max(min_tolerance);
    (next < code.d()).then(|| next.max((code.d() - 1).min(4)))
}

/// There are enough nodes. But surviving the loss of a zone comes first, and that crowds chunks
/// onto the nodes of the small zones.
fn even_out(
    code: &Code,
    nodes: &[&Node],
    (reached, goal): (usize, usize),
    kind: &str,
) -> Option<String> {
    let mut zones: BTreeMap<u64, (usize, &Node)> = BTreeMap::new();
    nodes.iter().for_each(|&node| zones.entry(node.zone).or_insert((0, node)).0 += 1);
    if zones.len() == 1 || zones.len() == nodes.len() {
        return None;
    }
    let named = zones.into_values().map(|(size, node)| (size, hosts::zone_name(node)));
    let (before, names): (Vec<_>, Vec<_>) = sorted(named).into_iter().unzip();
    let mut sizes = before.clone();
    let enough = (0..NODES_TRIED).any(|_| {
        sizes.iter_mut().min().into_iter().for_each(|smallest| *smallest += 1);
        attainable_in(code, &sizes).is_some_and(|safety| safety.nodes >= goal)
    });
    let grown = names.iter().zip(sizes.iter().zip(&before)).filter(|(_, (new, old))| new > old);
    let mut places = grown.map(|(name, (new, old))| match enough {
        true => format!("{} to {name}", count((new - old) as u64, "node", "nodes")),
        false => format!("nodes to {name}"),
    });
    let (places, spec) = (places.join(" and "), code.spec());
    let what = match before.iter().all_equal() {
        true => format!("Add {places}"),
        false => format!("Even out the {kind}s by adding {places}"),
    };
    Some(format!(
        "{what}. To survive the loss of a {kind}, code {spec} has to crowd chunks onto few nodes, \
         and then survives the loss of {} instead of {goal}.",
        count(reached as u64, "node", "nodes")
    ))
}

pub fn advice(cluster: &Cluster, code: &Code, min_tolerance: usize, zoned: bool) -> Vec<String> {
    let active = |node: &Node| node.member.state() == MemberState::Active;
    let nodes = Vec::from_iter(cluster.nodes.values().filter(|node| active(node)));
    let reach = attainable(cluster, code, active);
    let reached = reach.map(|safety| safety.nodes);
    let lacking = |goal: usize, have: usize| {
        let more = code.nodes_needed(goal)?.checked_sub(have).filter(|&more| more > 0)?;
        Some(count(more as u64, "node", "nodes"))
    };
    let mut advice = Vec::new();
    if let Some(goal) = goal(code, reached, min_tolerance) {
        advice.extend(match lacking(goal, nodes.len()) {
            Some(more) => Some(format!("Add {more}: {}.", needs(code, goal))),
            None => {
                let kind = if zoned { "zone" } else { "host" };
                even_out(code, &nodes, (reached.unwrap_or(0), goal), kind)
            }
        });
    }
    let overdue = Vec::from_iter(nodes.iter().filter(|node| node.life == Life::Overdue));
    let without = attainable(cluster, code, |node| active(node) && node.life != Life::Overdue);
    let without = without.map(|safety| safety.nodes);
    if without < reached
        && let Some(goal) = goal(code, without, min_tolerance)
        && let Some(more) = lacking(goal, nodes.len() - overdue.len())
    {
        let names = sorted(overdue.iter().map(|node| &node.member.name)).iter().join(", ");
        advice.push(format!(
            "Add {more} only if {names} cannot be brought back: {}.",
            needs(code, goal)
        ));
    }
    if zoned && reach.is_some_and(|safety| safety.zones == 0) {
        advice.push(format!("Add a zone: code {} cannot survive the loss of one.", code.spec()));
    }
    advice
}
