//! Maintenance: which nodes an operator means, and whether they can be stopped.
//!
//! A node under maintenance is waited for however long it is down, and no move is begun for its
//! sake or onto it, unless another node's loss has put data at risk.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use binom_code::Code;
use binom_proto::ids::NodeId;
use binom_proto::v1::{ClusterStatus, CoordinatorStatus, Reason, Refusal};
use itertools::Itertools;

use super::layouts::attainable;
use super::wording::{count, needs};
use super::{Cluster, Life, Node, hosts};
use crate::sorting::{Arrange, sorted};

/// Zones that a refusal of an unknown name suggests.
const ZONES_NAMED: usize = 8;

impl Cluster {
    /// Notes that a node is under maintenance for some time yet.
    pub fn hold(&mut self, id: NodeId, left: Duration) {
        if let Some(node) = self.nodes.get_mut(&id).filter(|node| !node.is_gone()) {
            node.maintenance = Some(left);
            if node.life == Life::Overdue {
                node.life = Life::Awaited;
            }
        }
    }
}

/// The nodes that have this name, or are in the zone or on the host that has it.
pub fn select<'a>(cluster: &'a Cluster, name: &str) -> Result<Vec<&'a Node>, Refusal> {
    let members = || cluster.nodes.values().filter(|node| !node.is_gone());
    let host = hosts::bare_name(name);
    let meant = |node: &&Node| {
        [&node.member.name, &node.member.zone].iter().any(|own| *own == name)
            || hosts::name(&node.member.address) == host
    };
    let mut nodes = Vec::from_iter(members().filter(meant).filter(|_| !name.is_empty()));
    nodes.arrange_by_key(|node| (node.member.name.len(), &node.member.name));
    if nodes.is_empty() {
        let zones = sorted(members().map(hosts::zone_name))
            .into_iter()
            .dedup()
            .take(ZONES_NAMED)
            .join(", ");
        let message = format!("no such node or zone: {name:?}; the zones include {zones}");
        return Err(Refusal::new(Reason::NoSuchNode, message));
    }
    Ok(nodes)
}

/// What stopping some nodes would mean.
#[derive(Debug, PartialEq)]
pub struct Verdict {
    /// Why it is not safe.
    pub objections: Vec<String>,
    /// Whether some gets, and puts, would fail. Without an objection, they would anyway.
    pub gets_fail: bool,
    pub puts_fail: bool,
    /// How many more nodes could be lost meanwhile.
    pub tolerates: usize,
}

/// Judges a stop of these nodes, together with all that are under maintenance already: those may
/// stop at any moment. What is wrong even without the stop is not held against it.
pub fn judge(
    cluster: &Cluster,
    stopping: &BTreeSet<NodeId>,
    default_code: &Code,
    min_tolerance: usize,
) -> Verdict {
    let stays = |node: &Node| !stopping.contains(&node.member.id) && !node.is_held();
    let is_left = |node: &Node| stays(node) && node.is_up() && !node.needs_check();
    let (mut unreadable, mut tolerates) = (0, None);
    let (mut gets_fail, mut puts_fail) = (false, false);
    for pg in &cluster.pgs {
        let Ok(code) = pg.code() else { continue };
        for class in &pg.classes {
            let holders = pg.holders(code, class.form(), &class.exceptions);
            let then = cluster.safety_among(code, class.form(), &holders, is_left);
            let loses = |node: &Node| node.is_up() && stopping.contains(&node.member.id);
            let concerned = holders.iter().any(|&id| cluster.is(id, loses));
            if then.is_none() && concerned && cluster.class_safety(pg, class).is_some() {
                unreadable += class.stripes;
            }
            gets_fail |= then.is_none();
            let nodes = then.map_or(0, |safety| safety.nodes);
            tolerates = Some(tolerates.map_or(nodes, |least: usize| least.min(nodes)));
        }
    }
    let mut objections = Vec::new();
    if unreadable > 0 {
        objections.push(format!("{} could not be read", count(unreadable, "stripe", "stripes")));
    }
    let writable = |node: &Node| node.takes_chunks() && stays(node);
    let mut codes = BTreeSet::from_iter(cluster.pgs.iter().map(|pg| pg.code));
    codes.extend(codes.is_empty().then(|| default_code.id()));
    let takes_away = stopping.iter().any(|&id| cluster.is(id, Node::takes_chunks));
    for code in codes.into_iter().filter_map(|id| Code::from_id(id).ok()) {
        let then = attainable(cluster, code, writable).map(|safety| safety.nodes);
        let now = attainable(cluster, code, Node::takes_chunks).map(|safety| safety.nodes);
        if takes_away && now >= Some(min_tolerance) && then < Some(min_tolerance) {
            let left = cluster.nodes.values().filter(|node| writable(node)).count();
            let needs = needs(code, min_tolerance);
            objections.push(format!("puts would fail ({needs}, and {left} would be left)"));
        }
        puts_fail |= then < Some(min_tolerance);
        tolerates = tolerates.or(then);
    }
    Verdict { objections, gets_fail, puts_fail, tolerates: tolerates.unwrap_or(0) }
}

/// The coordinators on the hosts that would have no node running, if the others are no majority.
pub fn needed_coordinators<'a>(
    cluster: &Cluster,
    stopping: &BTreeSet<NodeId>,
    coordinators: &'a [CoordinatorStatus],
) -> Vec<&'a str> {
    let stops = |node: &Node| stopping.contains(&node.member.id) || node.is_held();
    let goes_too = |coordinator: &&CoordinatorStatus| {
        let host = hosts::name(&coordinator.address);
        let members = cluster.nodes.values().filter(|node| !node.is_gone());
        let mut there = members.filter(|node| hosts::name(&node.member.address) == host).peekable();
        there.peek().is_some() && there.all(stops)
    };
    let voters = || coordinators.iter().filter(|coordinator| coordinator.state != "joining");
    let (going, staying): (Vec<_>, Vec<_>) =
        voters().filter(|coordinator| coordinator.state != "down").partition(goes_too);
    let needed = 2 * staying.len() <= voters().count();
    going.into_iter().filter(|_| needed).map(|coordinator| &coordinator.address[..]).collect()
}

/// The coordinators that may or may not be on a host that would have no node running, if the others
/// are no majority without one of them. No node's address names their hosts as theirs do.
pub fn unplaced_coordinators<'a>(
    cluster: &Cluster,
    stopping: &BTreeSet<NodeId>,
    coordinators: &'a [CoordinatorStatus],
) -> Vec<&'a str> {
    // By host, whether all its nodes would be stopped.
    let mut stops = BTreeMap::new();
    for node in cluster.nodes.values().filter(|node| !node.is_gone()) {
        *stops.entry(hosts::name(&node.member.address)).or_insert(true) &=
            stopping.contains(&node.member.id) || node.is_held();
    }
    let goes = |coordinator: &CoordinatorStatus| stops.get(&hosts::name(&coordinator.address));
    let voters = || coordinators.iter().filter(|coordinator| coordinator.state != "joining");
    let staying = || voters().filter(|c| c.state != "down" && goes(c) != Some(&true));
    let unplaced = Vec::from_iter(staying().filter(|c| goes(c).is_none()).map(|c| &c.address[..]));
    let has_coordinator = |host: &String| voters().any(|c| hosts::name(&c.address) == *host);
    let hiding_places = stops.iter().filter(|(host, stops)| **stops && !has_coordinator(host));
    let at_stake = hiding_places.count().min(unplaced.len());
    if 2 * (staying().count() - at_stake) <= voters().count() && at_stake > 0 {
        unplaced
    } else {
        Vec::new()
    }
}

/// How many coordinators are down on hosts whose nodes are all under maintenance.
pub fn coordinators_away(status: &ClusterStatus) -> usize {
    let is_away = |coordinator: &&CoordinatorStatus| {
        let host = hosts::name(&coordinator.address);
        let mut there = status.nodes.iter().filter(|n| hosts::name(&n.address) == host).peekable();
        there.peek().is_some() && there.all(|node| node.maintenance_seconds > 0)
    };
    status.coordinators.iter().filter(|c| c.state == "down").filter(is_away).count()
}

/// Why the `needed` coordinators make a stop unsafe. A lone one does not: its host could never be
/// stopped otherwise, and its operator has chosen that.
pub fn lost_majority(needed: &[&str], coordinators: &[CoordinatorStatus]) -> Option<String> {
    let voters = coordinators.iter().filter(|coordinator| coordinator.state != "joining").count();
    (voters > 1 && !needed.is_empty())
        .then(|| format!("the coordinators would have no majority without {}", needed.join(", ")))
}
