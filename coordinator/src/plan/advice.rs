//! What an operator should know or do, in sentences.

use binom_code::{Code, Safety};
use binom_proto::level;
use binom_proto::v1::ClusterStatus;
use itertools::Itertools;

use super::layouts::attainable;
use super::space::{self, Shortfall};
use super::survey::{Context, Survey};
use super::wording::{count, size, span};
use super::{Cluster, Life, Node, growth, hosts};
use crate::sorting::Arrange;

/// Hosts whose loss is spelt out, the costliest first.
const HOSTS_NAMED: usize = 3;

/// Unequal disks are mentioned when less than this share of their room can be used.
const USABLE_ENOUGH: f64 = 0.8;

/// What full disks cost new objects now, or will cost them once the nearly full ones are full too.
fn about_full_disks(cluster: &Cluster, code: &Code, min_tolerance: usize) -> Option<String> {
    let best =
        attainable(cluster, code, Node::is_serving).filter(|best| best.nodes >= min_tolerance)?;
    let cost = |left: Option<Safety>| match left.filter(|left| left.nodes >= min_tolerance) {
        None => Some(format!("puts with code {} fail", code.spec())),
        Some(left) if left.nodes < best.nodes => Some(format!(
            "new objects with code {} survive the loss of {} instead of {}",
            code.spec(),
            count(left.nodes as u64, "node", "nodes"),
            best.nodes
        )),
        Some(left) => (left.zones == 0 && best.zones > 0).then(|| {
            format!(
                "new objects with code {} do not survive the loss of a zone or host",
                code.spec()
            )
        }),
    };
    let has_room = |node: &Node| node.takes_chunks() && !node.is_nearly_full();
    match cost(attainable(cluster, code, Node::takes_chunks)) {
        Some(cost) => Some(format!("Because nodes are full, {cost}.")),
        None => cost(attainable(cluster, code, has_room))
            .map(|cost| format!("Once the nearly full nodes are full, {cost}.")),
    }
}

fn about_unequal_disks(cluster: &Cluster, code: &Code) -> Option<String> {
    let share = space::usable_share(cluster, code).filter(|&share| share < USABLE_ENOUGH)?;
    Some(format!(
        "The disks or zones are too unequal to fill evenly: code {} can use {:.0}% of their room \
         without giving up safety. More room helps most beside the smallest.",
        code.spec(),
        100.0 * share
    ))
}

fn about_room(Shortfall { bytes, supposed }: Shortfall, members: &[&Node]) -> String {
    let lacking = size(bytes);
    let Some(node) = supposed else {
        return format!(
            "There is no room to repair all that the nodes that are down hold: the others lack \
             {lacking}, and repair leaves room for writes. Bring them back, or make room."
        );
    };
    let alone = members.iter().filter(|other| other.zone == node.zone).count() == 1;
    let lost = if alone { node.member.name.clone() } else { hosts::zone_name(node) };
    format!(
        "There is no room to repair the loss of {lost}: the other nodes would lack {lacking}. \
         Make room, with another node or by deleting objects."
    )
}

/// What the loss of a host would cost, if it would cost more than the loss of a node.
fn about_hosts(cluster: &Cluster, members: &[&Node], status: &ClusterStatus) -> Option<String> {
    let hosts = hosts::shared(members).filter(|_| status.tolerates_hosts == Some(0))?;
    if hosts == 1 {
        let host = hosts::name(&members[0].member.address);
        return Some(format!(
            "Every node is on the host {host}: its loss would take every object."
        ));
    }
    let stripes: u64 =
        cluster.pgs.iter().flat_map(|pg| &pg.classes).map(|class| class.stripes).sum();
    let mut losses = Vec::from_iter(hosts::losses(cluster));
    losses.arrange_by_key(|(_, lost)| std::cmp::Reverse(*lost));
    let share =
        |(host, lost): (String, u64)| format!("{host}: {}%", (100 * lost).div_ceil(stripes));
    let (more, named) =
        (losses.len() > HOSTS_NAMED, losses.into_iter().take(HOSTS_NAMED).map(share).join(", "));
    Some(match (&named[..], more) {
        ("", _) if stripes > 0 => return None,
        ("", _) => "New objects would not survive the loss of a host.".to_owned(),
        (named, more) => format!(
            "Losing one host would make a share of the stripes unreadable ({named}{}).",
            if more { ", and others" } else { "" }
        ),
    })
}

fn about_versions(status: &ClusterStatus) -> Option<String> {
    let nodes = status.nodes.iter().map(|node| (&node.name, node.level));
    let all = nodes.chain(status.coordinators.iter().map(|c| (&c.address, c.level)));
    let older = all
        .filter(|(_, level)| (1..level::NEWEST).contains(level))
        .map(|(name, _)| name)
        .join(", ");
    match (older.is_empty(), status.level < level::NEWEST) {
        (true, false) => None,
        (true, true) => Some(format!(
            "The cluster is at level {}, and can go back to the older binom until `binom upgrade finish`.",
            status.level
        )),
        (false, _) => Some(format!("{older}: on an older binom; upgrade.")),
    }
}

pub fn advice(
    cluster: &Cluster,
    members: &[&Node],
    survey: &Survey,
    status: &ClusterStatus,
    shortfall: Option<Shortfall>,
    context: Context,
) -> Vec<String> {
    let mut advice = Vec::new();
    let mut about = |test: &dyn Fn(&Node) -> bool, text: &str| {
        let names: Vec<_> =
            members.iter().filter(|n| test(n)).map(|n| &n.member.name[..]).collect();
        let text = text.replace("{it}", if names.len() == 1 { "it" } else { "them" });
        if !names.is_empty() {
            advice.push(format!("{}: {text}", names.join(", ")));
        }
    };
    let left = |node: &Node| node.maintenance.map(span);
    for time in members.iter().filter_map(|node| left(node)).unique() {
        let held = |node: &Node| left(node).as_ref() == Some(&time);
        about(
            &|node| held(node) && !node.is_up(),
            &format!(
                "down for maintenance; bring {{it}} back within {time}, when repair stops waiting."
            ),
        );
        about(
            &|node| held(node) && node.is_up(),
            &format!(
                "under maintenance for {time} more; `binom maintenance end` ends that sooner."
            ),
        );
    }
    about(
        &|node| node.life == Life::Awaited && !node.is_held(),
        "down, and waited for; bring {it} back. `binom repair` stops waiting.",
    );
    about(
        &|node| node.life == Life::Overdue,
        "down; bring {it} back, on an empty disk if need be, or retire {it} with `binom forget`.",
    );
    about(&Node::is_full, "full; add a node or delete objects.");
    about(&Node::is_nearly_full, "nearly full; add a node or delete objects soon.");
    let repair = status.repair.unwrap_or_default();
    let stalled = |node: &Node| {
        survey.undrained.contains(&node.member.id)
            && repair.groups_pending == 0
            && !members.iter().any(|node| node.is_held())
    };
    about(&stalled, "cannot be drained without losing safety or the room for writes; add a node.");
    if status.stripes_unreadable > 0 {
        advice.push("`binom status --unreadable` lists the objects that cannot be read.".into());
    }
    if repair.groups_failing > 0 {
        let pgs = count(repair.groups_failing, "placement group", "placement groups");
        advice.push(format!("Repair keeps failing in {pgs}; `binom watch` shows why."));
    }
    advice.extend(
        status.failing.iter().map(|work| format!("Background work keeps failing: {work}.")),
    );
    for name in &context.replaced {
        advice.push(format!(
            "{name} was replaced within the last day: another directory has taken over. If the \
             old disk was only not mounted, start it on that again."
        ));
    }
    let all_up = members.iter().all(|node| node.is_up());
    for code in survey.codes.iter().filter_map(|&id| Code::from_id(id).ok()) {
        let zoned = status.tolerates_zones.is_some();
        advice.extend(growth::advice(cluster, code, context.min_tolerance, zoned));
        advice.extend(about_full_disks(cluster, code, context.min_tolerance));
        advice.extend(all_up.then(|| about_unequal_disks(cluster, code)).flatten());
    }
    // A planned stop is meant to need no repair.
    let planned = !all_up && members.iter().all(|node| node.is_up() || node.is_held());
    advice.extend(shortfall.filter(|_| !planned).map(|shortfall| about_room(shortfall, members)));
    for down in status.coordinators.iter().filter(|coordinator| coordinator.state == "down") {
        advice.push(format!(
            "The coordinator {} is down; start it again, on an empty directory if need be.",
            down.address
        ));
    }
    for slow in status.coordinators.iter().filter(|coordinator| coordinator.state == "behind") {
        let entries = count(slow.entries_behind, "entry", "entries");
        advice.push(format!("The coordinator {} is {entries} behind the leader.", slow.address));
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
    advice.extend(about_hosts(cluster, members, status).into_iter().chain(about_versions(status)));
    advice
}
