//! How safe the data is, in figures and in plain words.

use std::collections::{BTreeSet, HashMap};

use binom_code::{Code, Safety};
use binom_proto::NodeId;
use binom_proto::v1::{ClusterStatus, CoordinatorStatus, NodeStatus, RepairStatus, ScrubStatus};

use super::layouts::attainable;
use super::placement::needs;
use super::{Cluster, Life, Node, moves, transfer};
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
}

/// A number and its noun.
pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

#[derive(Default)]
struct Survey {
    /// Node and zone tolerance are each the least of any stripe.
    tolerates: Option<Safety>,
    missing: u64,
    unreadable: u64,
    /// Chunks and bytes.
    held: HashMap<NodeId, (u64, u64)>,
    named: BTreeSet<NodeId>,
    codes: BTreeSet<u32>,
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
            let safety = cluster.class_safety(group, class);
            survey.unreadable += if safety.is_some() { 0 } else { class.stripes };
            let Safety { zones, nodes } = safety.unwrap_or(Safety { zones: 0, nodes: 0 });
            let least = survey.tolerates.get_or_insert(Safety { zones, nodes });
            *least = Safety { zones: least.zones.min(zones), nodes: least.nodes.min(nodes) };
        }
    }
    survey
}

fn node_status(cluster: &Cluster, node: &Node, survey: &Survey) -> NodeStatus {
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
    repair.groups_pending = pending.len() as u64;
    repair.groups_failing = context.groups_failing.min(repair.groups_pending);
    repair.limit = context.repair_limit;
    let mut scrub = ScrubStatus::default();
    (scrub.chunks_checked, scrub.bytes_checked) = (tally.chunks_checked, tally.bytes_checked);
    scrub.chunks_bad = tally.chunks_bad;
    let unscrubbed = cluster.groups.iter().filter(|g| g.scrubbed < cluster.head.scrub_requested);
    scrub.groups_pending = unscrubbed.count() as u64;
    (repair, scrub)
}

pub fn status(cluster: &Cluster, context: Context) -> ClusterStatus {
    let mut survey = survey(cluster);
    if survey.tolerates.is_none() {
        // With nothing stored, the figure that matters is the one that the first object will get.
        survey.tolerates = attainable(cluster, context.default_code, Node::takes_chunks);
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
    status.nodes = members.iter().map(|node| node_status(cluster, node, &survey)).collect();
    (status.repair, status.scrub) = (Some(repair), Some(scrub));
    (status.coordinators, status.collection_held) =
        (context.coordinators.clone(), cluster.head.holding);
    let (health, summary) = verdict(&status);
    (status.health, status.summary) = (health.into(), summary);
    status.advice = advice(cluster, &members, &survey, &status, context);
    status
}

fn verdict(status: &ClusterStatus) -> (&'static str, String) {
    let margin = match status.tolerates {
        0 => "Losing one more node can lose objects.".to_owned(),
        1 => "Any 1 node can be lost without losing an object.".to_owned(),
        nodes => format!("Any {nodes} nodes can be lost without losing an object."),
    };
    let checking = status.nodes.iter().filter(|node| node.checking).count() as u64;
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

fn advice(
    cluster: &Cluster,
    members: &[&Node],
    survey: &Survey,
    status: &ClusterStatus,
    context: Context,
) -> Vec<String> {
    let mut advice = Vec::new();
    let mut about = |test: &dyn Fn(&Node) -> bool, text: &str| {
        let names: Vec<_> =
            members.iter().filter(|n| test(n)).map(|n| &n.member.name[..]).collect();
        if !names.is_empty() {
            advice.push(format!("{}: {text}", names.join(", ")));
        }
    };
    about(
        &|node| node.life == Life::Awaited,
        "down, and waited for; `binom repair` stops waiting.",
    );
    about(&|node| node.life == Life::Overdue, "down; bring back, or retire with `binom forget`.");
    about(&Node::is_full, "full; add a node or delete objects.");
    let repair = status.repair.unwrap_or_default();
    let stalled = |node: &Node| {
        let draining = node.member.standing() == Standing::Draining;
        draining && survey.named.contains(&node.member.id) && repair.groups_pending == 0
    };
    about(&stalled, "cannot be drained without losing safety; add a node.");
    if status.stripes_unreadable > 0 {
        advice.push("`binom status --unreadable` lists the objects that cannot be read.".into());
    }
    if repair.groups_failing > 0 {
        let groups = count(repair.groups_failing, "placement group", "placement groups");
        advice.push(format!("Repair keeps failing in {groups}; `binom watch` shows why."));
    }
    let serving = members.iter().filter(|node| node.is_serving()).count();
    for code in survey.codes.iter().filter_map(|&id| Code::from_id(id).ok()) {
        let reach = attainable(cluster, code, Node::is_serving);
        let next = reach.map_or(0, |safety| safety.nodes + 1).max(context.min_tolerance);
        // Name what the code can do at best, unless that is very far off.
        let goal = next.max((code.d() - 1).min(4));
        match code.nodes_needed(goal).filter(|_| next < code.d()) {
            Some(nodes) if nodes > serving => {
                let more = count((nodes - serving) as u64, "node", "nodes");
                advice.push(format!("Add {more}: {}.", needs(code, goal)));
            }
            Some(_) => advice.push(format!("Even out the zones: {}.", needs(code, goal))),
            None => {}
        }
        if status.tolerates_zones.is_some() && reach.is_some_and(|safety| safety.zones == 0) {
            advice
                .push(format!("Add a zone: code {} cannot survive the loss of one.", code.spec()));
        }
    }
    for down in status.coordinators.iter().filter(|coordinator| coordinator.state == "down") {
        advice.push(format!(
            "The coordinator {} is down; start it again, on an empty directory if need be.",
            down.address
        ));
    }
    if status.collection_held {
        advice.push(
            "The catalog was restored. Nothing is collected until `binom catalog release`.".into(),
        );
    }
    if context.min_tolerance == 0 {
        advice.push(
            "This cluster is set up to accept writes that one node's loss can destroy.".into(),
        );
    }
    advice.extend(context.refusals.into_iter().map(|refusal| format!("Refused: {refusal}.")));
    advice
}
