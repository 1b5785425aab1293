//! Beginning and ending maintenance. It is kept in the nodes' notes, and so outlives a leader.

use std::collections::BTreeSet;
use std::time::Duration;

use binom_platform::world::{blocking, now_us};
use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::{
    EndMaintenanceRequest, Maintenance, Reason, Refusal, StartMaintenanceRequest,
};
use itertools::Itertools;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::leader::Leader;
use crate::plan::maintenance::{self, Verdict};
use crate::plan::wording::{count, span};
use crate::plan::{Cluster, Node};
use crate::sorting::sorted;

/// Repair is held off for no longer than this at a time, so that a slip of the finger cannot
/// switch it off for good.
const LONGEST: Duration = Duration::from_secs(7 * 86_400);

const SAVE_DEADLINE: Duration = Duration::from_secs(5);
const SAVE_POLL: Duration = Duration::from_millis(20);

fn names(nodes: &[&Node]) -> Vec<String> {
    nodes.iter().map(|node| node.member.name.clone()).collect()
}

fn ids(nodes: &[&Node]) -> BTreeSet<NodeId> {
    nodes.iter().map(|node| node.member.id).collect()
}

/// Notes the period, and waits until the catalog has it. One task saves all notes, so that an
/// older note cannot overtake a newer one.
async fn record(leader: &Leader, ids: &BTreeSet<NodeId>, period: (u64, u64)) -> Result<(), Status> {
    {
        let mut roster = leader.roster.lock();
        for &id in ids {
            roster.note(id.into(), |notes| {
                (notes.maintenance_from_us, notes.maintenance_until_us) = period;
            });
        }
        roster.change_count += 1;
    }
    leader.changed.notify_one();
    let saved = async {
        while ids.iter().any(|&id| leader.roster.lock().is_unsaved(id.into())) {
            sleep(SAVE_POLL).await;
        }
    };
    let saved = timeout(SAVE_DEADLINE, leader.over.run_until_cancelled(saved)).await;
    saved.ok().flatten().ok_or_else(|| Status::unavailable("the catalog has not recorded it yet"))
}

/// The other nodes that the verdict could not count on, as a clause.
fn others(cluster: &Cluster, stopping: &BTreeSet<NodeId>) -> String {
    let members = cluster.nodes.values().filter(|node| !node.is_gone());
    let state = |node: &Node| match node {
        _ if node.is_held() => Some("under maintenance"),
        _ if !node.is_up() => Some("down"),
        _ => node.needs_check().then_some("being checked"),
    };
    let others = (members.filter(|node| !stopping.contains(&node.member.id)))
        .filter_map(|node| Some(format!("{} is {}", node.member.name, state(node)?)));
    let others = sorted(others).join(", ");
    if others.is_empty() { others } else { format!(" while {others}") }
}

pub async fn start(
    leader: &Leader,
    request: StartMaintenanceRequest,
) -> Result<Maintenance, Status> {
    let StartMaintenanceRequest { name, seconds, force } = request;
    let length = Duration::from_secs(seconds);
    if length.is_zero() || length > LONGEST {
        return Err(Refusal::invalid("maintenance must last from 1 second to 7 days").into());
    }
    leader.settled().await;
    let _deciding = leader.deciding.lock().await;
    let cluster = leader.cluster().await?;
    level::require(cluster.head.level(), level::SECOND, "maintenance")?;
    let nodes = maintenance::select(&cluster, &name)?;
    let (names, stopping) = (names(&nodes), ids(&nodes));
    let (code, min_tolerance) = (leader.config.code, leader.config.min_tolerance);
    let (planning, judged) = (cluster.clone(), stopping.clone());
    let Verdict { mut objections, gets_fail, puts_fail, tolerates } =
        blocking(move || maintenance::judge(&planning, &judged, code, min_tolerance)).await;
    let coordinators = Vec::from_iter(leader.term.replica.coordinators().into_iter().map(|c| c.1));
    let needed = maintenance::needed_coordinators(&cluster, &stopping, &coordinators);
    let lost_majority = maintenance::lost_majority(&needed, &coordinators);
    let warns = !needed.is_empty() && lost_majority.is_none();
    objections.extend(lost_majority);
    let (listed, others) = (names.join(", "), others(&cluster, &stopping));
    let (safe, objections) = (objections.is_empty(), objections.join(", and "));
    if !safe && !force {
        let message = format!(
            "it is not safe to stop {listed}{others}: {objections}; --force goes ahead all the same"
        );
        return Err(Refusal::new(Reason::Unsafe, message).into());
    }
    let failing = [(gets_fail, "some gets"), (puts_fail, "puts")];
    let failing = failing.iter().filter(|(fail, _)| *fail).map(|(_, what)| what).join(" and ");
    let mut summary = match (safe, tolerates) {
        (false, _) => format!("It is not safe to stop {listed}{others}: {objections}."),
        (true, _) if !failing.is_empty() => {
            format!("Stopping {listed} makes nothing worse, but {failing} fail either way{others}.")
        }
        (true, 0) => format!(
            "It is safe to stop {listed}: gets and puts will go on, but no further node can be lost meanwhile."
        ),
        (true, nodes) => format!(
            "It is safe to stop {listed}: gets and puts will go on, and {} can be lost meanwhile.",
            count(nodes as u64, "more node", "more nodes")
        ),
    };
    if warns {
        let needed = needed.join(", ");
        summary += &format!(
            " But do not stop the whole host: without the coordinator {needed}, nothing is read or written."
        );
    }
    let unplaced = maintenance::unplaced_coordinators(&cluster, &stopping, &coordinators);
    if needed.is_empty() && !unplaced.is_empty() {
        summary += &format!(
            " But do not stop the whole host if the coordinator {} runs there: the coordinators would \
             have no majority. No node's address names its host, so that could not be checked.",
            unplaced.join(" or ")
        );
    }
    let now = now_us();
    record(leader, &stopping, (now, now.saturating_add(seconds * 1_000_000))).await?;
    leader.report("maintenance", format!("{listed}: under maintenance for {}", span(length)));
    let mut reply = Maintenance::default();
    (reply.nodes, reply.seconds, reply.summary) = (names, seconds, summary);
    (reply.safe, reply.tolerates) = (safe, tolerates as u32);
    Ok(reply)
}

pub async fn end(leader: &Leader, request: EndMaintenanceRequest) -> Result<Maintenance, Status> {
    leader.settled().await;
    let _deciding = leader.deciding.lock().await;
    let cluster = leader.cluster().await?;
    level::require(cluster.head.level(), level::SECOND, "maintenance")?;
    let mut nodes = maintenance::select(&cluster, &request.name)?;
    record(leader, &ids(&nodes), (0, 0)).await?;
    nodes.retain(|node| node.is_held());
    let mut reply = Maintenance::default();
    reply.nodes = names(&nodes);
    if nodes.is_empty() {
        reply.summary = format!("{} is not under maintenance.", request.name);
        return Ok(reply);
    }
    let listed = reply.nodes.join(", ");
    leader.report("maintenance", format!("{listed}: maintenance is over"));
    reply.summary = format!("Maintenance of {listed} is over.");
    nodes.retain(|node| !node.is_up());
    if !nodes.is_empty() {
        let down = names(&nodes).join(", ");
        reply.summary += &format!(" Still down, and no longer kept from repair: {down}.");
    }
    Ok(reply)
}
