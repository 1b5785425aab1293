//! Raising the cluster's level.

use binom_proto::level::NEWEST;
use binom_proto::v1::{ClusterStatus, Reason, Refusal};
use tonic::Status;

use crate::leader::Leader;
use crate::records::command::Action;

/// Why the level cannot be raised yet. What is down may come back with any binary.
fn objection(status: &ClusterStatus) -> Option<String> {
    let nodes = status.nodes.iter().map(|n| (&n.name, &n.state, &n.version, n.level));
    let coordinators =
        status.coordinators.iter().map(|c| (&c.address, &c.state, &c.version, c.level));
    let objections = nodes.chain(coordinators).filter_map(|(name, state, version, level)| {
        if state == "down" || level == 0 {
            Some(format!("{name} is down (start it, or forget it)"))
        } else {
            (level < NEWEST).then(|| format!("{name} still runs {version}"))
        }
    });
    let objections = Vec::from_iter(objections);
    (!objections.is_empty()).then(|| format!("the upgrade is not over: {}", objections.join(", ")))
}

pub async fn finish(leader: &Leader) -> Result<(), Status> {
    leader.settled().await;
    let _no_node_joins = leader.deciding.lock().await;
    let _no_coordinator_joins = leader.term.replica.hold_voters().await;
    leader.term.replica.ask_identities().await;
    let status = leader.status().await?;
    if status.level >= NEWEST {
        return Ok(());
    }
    if let Some(message) = objection(&status) {
        return Err(Refusal::new(Reason::Unsafe, message).into());
    }
    leader.propose(Action::RaiseLevel(NEWEST)).await?;
    leader.roster.lock().change_count += 1;
    leader.report("upgrade", format!("the cluster is at level {NEWEST}"));
    Ok(())
}
