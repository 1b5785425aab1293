//! The node's standing call to the coordinator: heartbeats go up, orders come down.
//!
//! The call ends the moment either process does, so a killed node is known to be down at once.

use std::sync::Arc;
use std::time::Duration;

use binom_proto::transport::{Coordinators, cause};
use binom_proto::v1::{Heartbeat, Hello, Mark, Orders, Reason, Refusal, Usage};
use binom_proto::world::blocking;
use futures::{StreamExt, stream};
use metrics::{counter, gauge};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status, Streaming};

use crate::{Error, Node};

/// Often enough that a chunk that turns hot is spread within a second or so.
const BEAT: Duration = Duration::from_millis(400);

/// A coordinator that says nothing for this long is called again.
const SILENCE: Duration = Duration::from_secs(10);

const RECONNECT_AFTER: Duration = Duration::from_millis(100);

/// How stale the recorded mark may be. Recording one costs two syncs.
const RECORD_EVERY: Duration = Duration::from_secs(1);

/// Attends for as long as the node runs. Returns only if it is refused before it ever joined:
/// one that has joined keeps trying, since the mistake is then the coordinator's.
pub async fn run(node: &Arc<Node>, coordinator: &Coordinators, hello: Hello) -> Error {
    let mut joined = false;
    let mut last_complaint = String::new();
    loop {
        let status = match join(node, coordinator, &hello).await {
            Ok((orders, mark)) => {
                // The directory must know its cluster before anything is deleted on its word.
                let recording = node.clone();
                if let Err(error) = blocking(move || recording.identity.record(mark)).await {
                    if !joined && node.identity.seen().is_none() {
                        return error.into();
                    }
                    tracing::warn!(%error, "cannot record the catalog's revision");
                }
                tracing::info!("joined the cluster");
                joined = true;
                last_complaint.clear();
                // Orders may have been missed.
                node.agenda.add_all();
                follow(node, coordinator, orders).await
            }
            Err(status) => status,
        };
        let refused = status.code() == Code::Unauthenticated
            || matches!(Reason::of(&status), Reason::WrongNode | Reason::Invalid);
        if refused && !joined {
            return Refusal::new(Reason::WrongNode, status.message()).into();
        }
        // Finding the leader among followers is no news.
        if last_complaint != cause(&status) && Reason::of(&status) != Reason::NotLeader {
            last_complaint = cause(&status);
            tracing::warn!(cause = last_complaint, "not in touch with the coordinator");
        }
        sleep(RECONNECT_AFTER).await;
    }
}

async fn join(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    hello: &Hello,
) -> Result<(Streaming<Orders>, Mark), Status> {
    node.agenda.add_all();
    let hello = Hello { seen: node.identity.seen(), ..hello.clone() };
    let first = Heartbeat { hello: Some(hello), ..heartbeat(node) };
    let rest = stream::unfold(node.clone(), |node| async {
        sleep(BEAT).await;
        Some((heartbeat(&node), node))
    });
    let beats = stream::iter([first]).chain(rest).boxed();
    let mut orders = coordinator
        .attempt(SILENCE, |to| async move { to.membership().attend(beats).await })
        .await?;
    let mark = next(&mut orders).await?.mark;
    Ok((orders, mark.ok_or_else(|| Status::internal("the coordinator sent no mark"))?))
}

fn heartbeat(node: &Node) -> Heartbeat {
    let usage = Usage { sweeping: !node.agenda.is_done(), ..node.gate.totals(node.store.usage()) };
    gauge!("binom_node_capacity_bytes").set(usage.capacity_bytes as f64);
    gauge!("binom_node_used_bytes").set(usage.used_bytes as f64);
    gauge!("binom_node_free_bytes").set(usage.free_bytes as f64);
    gauge!("binom_node_chunks").set(usage.chunks as f64);
    counter!("binom_node_served_bytes_total", "to" => "clients").absolute(usage.served_bytes);
    counter!("binom_node_served_bytes_total", "to" => "repair").absolute(usage.repair_served_bytes);
    counter!("binom_node_shed_requests_total").absolute(usage.shed_requests);
    Heartbeat {
        hello: None,
        usage: Some(usage),
        load: Some(node.gate.take_load()),
        suspects: std::mem::take(&mut *node.suspects.lock()).into_iter().collect(),
    }
}

async fn next(orders: &mut Streaming<Orders>) -> Result<Orders, Status> {
    let next = timeout(SILENCE, orders.message()).await;
    next.map_err(|_| Status::deadline_exceeded("the coordinator is silent"))??
        .ok_or_else(|| Status::unavailable("the coordinator hung up"))
}

/// Follows orders until the call ends, and says why it did.
async fn follow(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    mut orders: Streaming<Orders>,
) -> Status {
    let latest = watch::Sender::new(node.identity.seen());
    let listen = async {
        loop {
            match coordinator.follow(next(&mut orders)).await {
                Ok(Orders { mark, sweep }) => {
                    latest.send_replace(mark);
                    node.agenda.add(sweep);
                }
                Err(status) => return status,
            }
        }
    };
    let record = async {
        loop {
            sleep(RECORD_EVERY).await;
            let mark = *latest.borrow();
            if let Some(mark) = mark.filter(|&mark| Some(mark) != node.identity.seen()) {
                let node = node.clone();
                if let Err(error) = blocking(move || node.identity.record(mark)).await {
                    tracing::debug!(%error, "cannot record the catalog's revision");
                }
            }
        }
    };
    tokio::select! {
        status = listen => status,
        status = record => status,
    }
}
