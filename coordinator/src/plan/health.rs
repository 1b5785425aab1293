//! How safe the data is, in figures and in plain words.

use std::collections::BTreeSet;

use binom_code::{Code, Form, Safety};
use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{Build, ClusterStatus, NodeStatus, RepairStatus, ScrubStatus};

use super::advice::advice;
use super::layouts::{attainable, fresh_layout};
use super::survey::{Context, Survey, survey};
use super::wording::count;
use super::{Cluster, Node, hosts, moves, shifts, space};
use crate::records::{MemberState, PlacementGroup};
use crate::sorting::Arrange;

fn node_status(cluster: &Cluster, node: &Node, survey: &Survey, context: &Context) -> NodeStatus {
    let (member, usage) = (&node.member, &node.usage);
    let mut status = NodeStatus::default();
    status.name.clone_from(&member.name);
    status.address.clone_from(&member.address);
    status.zone.clone_from(&member.zone);
    status.state = match member.state() {
        _ if !node.is_up() => "down",
        MemberState::Draining if survey.undrained.contains(&member.id) => "draining",
        MemberState::Draining => "drained",
        _ => "up",
    }
    .into();
    (status.checking, status.full) = (cluster.is_checking(node), node.is_full());
    status.nearly_full = node.is_nearly_full();
    status.maintenance_seconds = node.maintenance.map_or(0, |left| left.as_secs().max(1));
    (status.chunks, status.chunk_bytes) = survey.held.get(&member.id).copied().unwrap_or_default();
    status.chunks_stored = usage.chunks;
    (status.used_bytes, status.capacity_bytes) = (usage.used_bytes, usage.capacity_bytes);
    status.served_bytes = usage.served_bytes;
    status.repair_served_bytes = usage.repair_served_bytes;
    status.shed_requests = usage.shed_requests;
    Build { version: status.version, level: status.level } =
        context.builds.get(&member.id).cloned().unwrap_or_default();
    status
}

fn work(cluster: &Cluster, context: &Context) -> (RepairStatus, ScrubStatus) {
    let tally = cluster.head.tally.unwrap_or_default();
    let planned = moves::plan(cluster).into_iter().map(|retarget| PgId(retarget.pg));
    let pending: BTreeSet<_> = planned.chain(shifts::due(cluster)).collect();
    let mut repair = RepairStatus::default();
    (repair.local, repair.global) = (tally.local, tally.global);
    repair.chunks_rebuilt = tally.local.saturating_add(tally.global);
    (repair.bytes_rebuilt, repair.bytes_read) = (tally.bytes_rebuilt, tally.bytes_read);
    (repair.chunks_moved, repair.bytes_moved) = (tally.chunks_moved, tally.bytes_moved);
    (repair.network_bytes, repair.chunks_chained) = (tally.network_bytes, tally.chunks_chained);
    repair.groups_pending = pending.len() as u64;
    repair.groups_failing = context.pgs_failing.min(repair.groups_pending);
    repair.limit = context.repair_limit;
    let mut scrub = ScrubStatus::default();
    (scrub.chunks_checked, scrub.bytes_checked) = (tally.chunks_checked, tally.bytes_checked);
    scrub.chunks_bad = tally.chunks_bad;
    let unscrubbed = cluster.pgs.iter().filter(|pg| pg.scrubbed < cluster.head.scrub_requested);
    scrub.groups_pending = unscrubbed.clone().count() as u64;
    scrub.groups_failing =
        unscrubbed.filter(|pg| context.scrubs_failing.contains(&pg.id)).count() as u64;
    (repair, scrub)
}

/// Whether so few nodes are up that no stripe of the default code could be decoded from them.
pub fn too_few_up(cluster: &Cluster, code: &Code, is_up: impl Fn(NodeId) -> bool) -> bool {
    let members = || cluster.nodes.values().filter(|node| !node.is_gone());
    let labels_each = code.n().div_ceil(members().count().max(1));
    let up = members().filter(|node| is_up(node.member.id)).count();
    // Repair may have gathered the data on the few that are left.
    let any_stored = cluster.pgs.iter().any(|pg| !pg.classes.is_empty());
    let mut pgs = cluster.pgs.iter().filter(|pg| !pg.classes.is_empty() || !any_stored);
    let is_within_reach = |pg: &PlacementGroup| {
        pg.code().is_ok_and(|code| pg.nodes.iter().filter(|&&id| is_up(id)).count() >= code.k())
    };
    up * labels_each < code.k() && !pgs.any(is_within_reach)
}

pub fn status(cluster: &Cluster, context: Context) -> ClusterStatus {
    let mut survey = survey(cluster);
    if survey.tolerates.is_none() {
        // With nothing stored, the figure that matters is the one that the first object will get.
        survey.tolerates = attainable(cluster, context.default_code, Node::takes_chunks);
        let layout = fresh_layout(cluster, context.default_code, Node::takes_chunks);
        survey.tolerates_hosts = layout
            .and_then(|nodes| cluster.host_tolerance(context.default_code, Form::Full, &nodes));
        survey.codes.insert(context.default_code.id());
    }
    let tolerates = survey.tolerates.unwrap_or(Safety { zones: 0, nodes: 0 });
    let mut members: Vec<&Node> = cluster.nodes.values().filter(|node| !node.is_gone()).collect();
    members.arrange_by_key(|&node| (node.member.name.len(), &node.member.name));
    let (repair, scrub) = work(cluster, &context);

    let mut status = ClusterStatus::default();
    status.tolerates = tolerates.nodes as u32;
    let zoned = members.iter().any(|node| !node.member.zone.is_empty());
    status.tolerates_zones = zoned.then_some(tolerates.zones as u32);
    (status.chunks_missing, status.stripes_unreadable) =
        (survey.missing, survey.unreadable + cluster.head.disputed);
    (status.objects, status.object_bytes) = (cluster.head.objects, cluster.head.object_bytes);
    status.default_code = context.default_code.spec().to_string();
    status.nodes =
        members.iter().map(|node| node_status(cluster, node, &survey, &context)).collect();
    (status.repair, status.scrub) = (Some(repair), Some(scrub));
    (status.coordinators, status.collection_held) =
        (context.coordinators.clone(), cluster.head.collection_paused);
    status.tolerates_hosts =
        hosts::shared(&members).map(|_| survey.tolerates_hosts.unwrap_or(0) as u32);
    (status.level, status.failing) = (cluster.head.level(), context.failing.clone());
    status.free_bytes = space::free_bytes(cluster, context.default_code, context.min_tolerance);
    let shortfall = space::shortfall(cluster, context.default_code, &survey);
    status.repair_room_lacking_bytes = shortfall.as_ref().map_or(0, |shortfall| shortfall.bytes);
    let (health, summary) = verdict(&status);
    (status.health, status.summary) = (health.into(), summary);
    status.advice = advice(cluster, &members, &survey, &status, shortfall, context);
    status
}

fn verdict(status: &ClusterStatus) -> (&'static str, String) {
    let checking = status.nodes.iter().filter(|node| node.checking).count() as u64;
    let margin = match status.tolerates {
        0 if checking > 0 => {
            "What can be lost is not known until the started nodes are checked.".to_owned()
        }
        0 => "Losing one more node can lose objects.".to_owned(),
        1 => "Any 1 node can be lost without losing an object.".to_owned(),
        nodes => format!("Any {nodes} nodes can be lost without losing an object."),
    };
    if status.stripes_unreadable > 0 {
        let stripes = count(status.stripes_unreadable, "stripe", "stripes");
        (
            "unreadable",
            format!(
                "Some objects cannot be read: too little of {stripes} is intact and within reach."
            ),
        )
    } else if status.chunks_missing > 0 {
        let missing = count(status.chunks_missing, "chunk is", "chunks are");
        ("degraded", format!("Every object can be read, but {missing} missing. {margin}"))
    } else if !status.nodes.iter().any(|node| node.state != "down") {
        ("degraded", "No node is up.".to_owned())
    } else if checking > 0 {
        let nodes = count(checking, "node", "nodes");
        ("checking", format!("Confirming the chunks of {nodes} after a start. {margin}"))
    } else {
        ("healthy", format!("Every chunk is in place. {margin}"))
    }
}
