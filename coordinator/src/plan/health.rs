//! How safe the data is, in figures and in plain words.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use binom_code::{Code, Form, Safety};
use binom_proto::v1::{
    Build, ClusterStatus, CoordinatorStatus, NodeStatus, RepairStatus, ScrubStatus,
};
use binom_proto::{GroupId, NodeId};

use super::advice::advice;
use super::layouts::{attainable, fresh_layout};
use super::{Cluster, Node, hosts, moves, transfer};
use crate::records::Standing;

/// What a status report needs besides the cluster.
pub struct Context {
    pub default_code: &'static Code,
    pub min_tolerance: usize,
    pub repair_limit: u64,
    pub groups_failing: u64,
    /// Why nodes have been turned away.
    pub refusals: Vec<String>,
    pub coordinators: Vec<CoordinatorStatus>,
    pub builds: BTreeMap<NodeId, Build>,
    /// The nodes and coordinators whose directory has lately been replaced.
    pub replaced: Vec<String>,
    pub scrubs_failing: BTreeSet<GroupId>,
    /// The other work that keeps failing, each with its cause.
    pub failing: Vec<String>,
}

/// A number and its noun.
pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

#[derive(Default)]
pub struct Survey {
    /// Node and zone tolerance are each the least of any stripe.
    tolerates: Option<Safety>,
    tolerates_hosts: Option<usize>,
    missing: u64,
    unreadable: u64,
    /// Chunks and bytes.
    held: HashMap<NodeId, (u64, u64)>,
    pub named: BTreeSet<NodeId>,
    pub codes: BTreeSet<u32>,
}

/// A node that has started may have done so on an older copy of its disk, so nothing is promised on
/// the strength of its chunks until they have been confirmed.
fn is_confirmed(node: &Node) -> bool {
    node.is_up() && !node.needs_check()
}

fn survey(cluster: &Cluster) -> Survey {
    let mut survey = Survey::default();
    for group in &cluster.groups {
        let Ok(code) = group.code() else { continue };
        survey.named.extend(group.all_nodes());
        for class in &group.classes {
            survey.codes.insert(group.code);
            for label in code.stored(class.form()) {
                let holder = group.holder(label, &class.exceptions);
                let held = survey.held.entry(holder).or_default();
                *held = (held.0 + class.stripes, held.1 + class.chunk_bytes);
                survey.missing += if cluster.is(holder, Node::is_up) { 0 } else { class.stripes };
            }
            survey.unreadable += cluster.class_safety(group, class).map_or(class.stripes, |_| 0);
            let (form, holders) =
                (class.form(), group.holders(code, class.form(), &class.exceptions));
            let by_host =
                cluster.safety_by(code, form, &holders, |n| is_confirmed(n).then_some(n.host));
            let hosts = by_host.map_or(0, |safety| safety.zones);
            survey.tolerates_hosts =
                Some(survey.tolerates_hosts.map_or(hosts, |least| least.min(hosts)));
            let safety = cluster.safety_among(code, form, &holders, is_confirmed);
            let Safety { zones, nodes } = safety.unwrap_or(Safety { zones: 0, nodes: 0 });
            let least = survey.tolerates.get_or_insert(Safety { zones, nodes });
            *least = Safety { zones: least.zones.min(zones), nodes: least.nodes.min(nodes) };
        }
    }
    survey
}

fn node_status(cluster: &Cluster, node: &Node, survey: &Survey, context: &Context) -> NodeStatus {
    let (member, usage) = (&node.member, &node.usage);
    let mut status = NodeStatus::default();
    status.name.clone_from(&member.name);
    status.address.clone_from(&member.address);
    status.zone.clone_from(&member.zone);
    status.state = match member.standing() {
        _ if !node.is_up() => "down",
        Standing::Draining if survey.named.contains(&member.id) => "draining",
        Standing::Draining => "drained",
        _ => "up",
    }
    .into();
    (status.checking, status.full) = (cluster.is_checking(node), node.is_full());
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
    let planned = moves::plan(cluster).into_iter().map(|retarget| retarget.group);
    let pending: BTreeSet<_> = planned.chain(transfer::due(cluster)).collect();
    let mut repair = RepairStatus::default();
    (repair.local, repair.global) = (tally.local, tally.global);
    repair.chunks_rebuilt = tally.local.saturating_add(tally.global);
    (repair.bytes_rebuilt, repair.bytes_read) = (tally.bytes_rebuilt, tally.bytes_read);
    (repair.chunks_moved, repair.bytes_moved) = (tally.chunks_moved, tally.bytes_moved);
    (repair.network_bytes, repair.chunks_chained) = (tally.network_bytes, tally.chunks_chained);
    repair.groups_pending = pending.len() as u64;
    repair.groups_failing = context.groups_failing.min(repair.groups_pending);
    repair.limit = context.repair_limit;
    let mut scrub = ScrubStatus::default();
    (scrub.chunks_checked, scrub.bytes_checked) = (tally.chunks_checked, tally.bytes_checked);
    scrub.chunks_bad = tally.chunks_bad;
    let unscrubbed = cluster.groups.iter().filter(|g| g.scrubbed < cluster.head.scrub_requested);
    scrub.groups_pending = unscrubbed.clone().count() as u64;
    scrub.groups_failing =
        unscrubbed.filter(|g| context.scrubs_failing.contains(&g.id)).count() as u64;
    (repair, scrub)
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
    members.sort_by_key(|node| (node.member.name.len(), &node.member.name));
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
        (context.coordinators.clone(), cluster.head.holding);
    status.tolerates_hosts =
        hosts::shared(&members).map(|_| survey.tolerates_hosts.unwrap_or(0) as u32);
    (status.level, status.failing) = (cluster.head.level(), context.failing.clone());
    let (health, summary) = verdict(&status);
    (status.health, status.summary) = (health.into(), summary);
    status.advice = advice(cluster, &members, &survey, &status, context);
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
