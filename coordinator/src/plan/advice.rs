//! What an operator should know or do, in sentences.

use binom_code::Code;
use binom_proto::level;
use binom_proto::v1::ClusterStatus;
use itertools::Itertools;

use super::layouts::attainable;
use super::survey::{Context, Survey};
use super::wording::{count, needs};
use super::{Cluster, Life, Node, hosts};

/// Hosts whose loss is spelt out, the costliest first.
const HOSTS_NAMED: usize = 3;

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
    let losses =
        hosts::losses(cluster).into_iter().sorted_by_key(|(_, lost)| std::cmp::Reverse(*lost));
    let share =
        |(host, lost): (String, u64)| format!("{host}: {}%", (100 * lost).div_ceil(stripes));
    let (more, named) =
        (losses.len() > HOSTS_NAMED, losses.take(HOSTS_NAMED).map(share).join(", "));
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
    let stalled =
        |node: &Node| survey.undrained.contains(&node.member.id) && repair.groups_pending == 0;
    about(&stalled, "cannot be drained without losing safety; add a node.");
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
            Some(_) => {
                let domains = if status.tolerates_zones.is_some() { "zones" } else { "hosts" };
                advice.push(format!("Even out the {domains}: {}.", needs(code, goal)));
            }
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
