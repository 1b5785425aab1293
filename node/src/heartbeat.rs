//! The node's heartbeat call to the leader: heartbeats go up, and orders to sweep come down.
//!
//! It is one streaming call (`Membership.Attend` in the schema), open for as long as the node runs.
//! It ends the moment either process does, so a killed node is known to be down at once.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::datadir::DirError;
use binom_platform::transport::{CallError, Coordinators};
use binom_platform::world::blocking;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{Heartbeat, Hello, Mark, Orders, Reason, Refusal, Usage};
use futures::{StreamExt, stream};
use metrics::{counter, gauge};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tonic::Streaming;

use crate::store::News;
use crate::{Error, Node};

/// Often enough that a chunk that turns hot is spread within a second or so.
const BEAT_EVERY: Duration = Duration::from_millis(400);

/// A coordinator that says nothing for this long is called again.
const SILENCE: Duration = Duration::from_secs(10);

const RECONNECT_AFTER: Duration = Duration::from_millis(100);

/// A refusal costs the leader more than a heartbeat, and lasts until an operator acts.
const REFUSED_PAUSE: Duration = Duration::from_secs(1);

/// How long the answer that the node belongs to another cluster must last to be believed. Followers
/// may for a moment name a leader whose address another cluster's coordinator has taken.
const OTHER_CLUSTER_FOR: Duration = Duration::from_secs(5);

/// How stale the recorded mark may be. Recording one costs two syncs.
const RECORD_EVERY: Duration = Duration::from_secs(1);

const RECORDING: &str = "recording the catalog's revision";

/// Why the call ended, or did not begin.
#[derive(Debug, thiserror::Error)]
enum HeartbeatError {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("the coordinator sent no mark")]
    NoMark,
    #[error("the coordinator is silent")]
    Silent,
    #[error("the coordinator hung up")]
    HungUp,
}

impl HeartbeatError {
    fn call(&self) -> Option<&CallError> {
        match self {
            Self::Call(error) => Some(error),
            Self::NoMark | Self::Silent | Self::HungUp => None,
        }
    }
}

/// Sends heartbeats for as long as the node runs. Returns only if it is refused before it ever
/// joined: one that has joined keeps trying, since the mistake is then the coordinator's.
pub async fn run(node: &Arc<Node>, coordinator: &Coordinators, mut hello: Hello) -> Error {
    let (mut has_joined, mut last_complaint) = (false, String::new());
    // Since when every answer has been that it belongs to another cluster.
    let mut other_cluster_since = None;
    loop {
        let error = match join(node, coordinator, &hello).await {
            Ok((orders, mark, welcome)) => {
                node.mirror.follow(mark.era);
                // The directory must know its cluster before anything is deleted on its word.
                node.identity.set_coordinator(welcome.coordinator);
                if let Err(error) = record(node, mark).await
                    && node.identity.seen().is_none()
                {
                    return error.into();
                }
                tracing::info!("joined the cluster");
                has_joined = true;
                last_complaint.clear();
                // Unless the leader goes on where the last one stopped, orders have been missed.
                if hello.ordered_through.is_none() || welcome.through.is_none() {
                    node.sweep_queue.add_all();
                }
                node.sweep_queue.add(welcome.sweep);
                hello.ordered_through = welcome.through;
                node.sweep_queue.note_ordered(welcome.through);
                node.joined.send_replace(true);
                let ended = follow(node, coordinator, orders, &mut hello.ordered_through).await;
                node.joined.send_replace(false);
                ended
            }
            Err(error) => error,
        };
        let refusal = error.call().and_then(CallError::refusal).unwrap_or_default();
        // One coordinator of several may have been started on the wrong directory.
        if refusal.leader.is_empty() {
            other_cluster_since =
                refusal.other_cluster.then(|| other_cluster_since.unwrap_or_else(Instant::now));
        }
        let refused = match refusal.reason() {
            Reason::WrongNode if refusal.other_cluster => {
                coordinator.addresses().len() == 1
                    || other_cluster_since.is_some_and(|since| since.elapsed() > OTHER_CLUSTER_FOR)
            }
            Reason::WrongNode | Reason::Invalid => true,
            _ => error.call().is_some_and(CallError::is_unauthenticated),
        };
        if refused
            && !has_joined
            && let Some(call) = error.call()
        {
            return Refusal::new(Reason::WrongNode, call.message()).into();
        }
        // Being sent on by a follower is normal, and is not logged.
        let complaint = error.to_string();
        if last_complaint != complaint && refusal.reason() != Reason::NotLeader {
            last_complaint = complaint;
            let unanswered = !has_joined && error.call().is_some_and(|c| c.refusal().is_none());
            let mismatch = if unanswered { coordinator.mismatch().await } else { None };
            let cause = mismatch.unwrap_or_else(|| last_complaint.clone());
            tracing::warn!(cause, "not in touch with the coordinator");
        }
        sleep(if refused { REFUSED_PAUSE } else { RECONNECT_AFTER }).await;
    }
}

async fn record(node: &Arc<Node>, mark: Mark) -> Result<(), DirError> {
    let recording = node.clone();
    let recorded = blocking(move || recording.identity.record(mark)).await;
    node.failing.note(RECORDING, &recorded);
    recorded
}

/// Begins a call, and returns it with its first orders and their mark.
async fn join(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    hello: &Hello,
) -> Result<(Streaming<Orders>, Mark, Orders), HeartbeatError> {
    let hello = Hello {
        seen: node.identity.seen(),
        coordinator: node.identity.coordinator(),
        ..hello.clone()
    };
    let first = Heartbeat { hello: Some(hello), ..heartbeat(node) };
    // The connection's task has this stream, and must not keep a node that stops from closing.
    let rest = stream::unfold(Arc::downgrade(node), |node| async {
        sleep(BEAT_EVERY).await;
        Some((heartbeat(&*node.upgrade()?), node))
    });
    let beats = stream::iter([first]).chain(rest);
    let mut orders = coordinator
        .attempt(SILENCE, |to| async move { to.membership().attend(beats).await })
        .await
        .map_err(CallError::from)?;
    let welcome = next(&mut orders).await?;
    let mark = welcome.mark.ok_or(HeartbeatError::NoMark)?;
    Ok((orders, mark, welcome))
}

fn heartbeat(node: &Node) -> Heartbeat {
    let mut suspects = Vec::from_iter(std::mem::take(&mut *node.suspects.lock()));
    let News { damaged, found, failing } = node.store.news(MAX_PAGE);
    suspects.extend(damaged);
    node.sweep_queue.add(found);
    let failing = [failing, node.failing.lines()].concat();
    gauge!("binom_node_work_failing").set(failing.len() as f64);
    let usage = Usage {
        sweeping: !node.sweep_queue.is_done(),
        ..node.scheduler.meter.totals(node.mirror.count_in(node.store.usage()))
    };
    gauge!("binom_node_capacity_bytes").set(usage.capacity_bytes as f64);
    gauge!("binom_node_used_bytes").set(usage.used_bytes as f64);
    gauge!("binom_node_free_bytes").set(usage.free_bytes as f64);
    gauge!("binom_node_chunks").set(usage.chunks as f64);
    counter!("binom_node_served_bytes_total", "to" => "clients").absolute(usage.served_bytes);
    counter!("binom_node_served_bytes_total", "to" => "repair").absolute(usage.repair_served_bytes);
    counter!("binom_node_shed_requests_total").absolute(usage.shed_requests);
    let traffic = node.scheduler.meter.take_traffic();
    counter!("binom_node_written_bytes_total").increment(traffic.written_bytes);
    Heartbeat {
        hello: None,
        clock: Some(node.clock.read()),
        traffic: Some(traffic),
        usage: Some(usage),
        load: Some(node.scheduler.take_load()),
        suspects,
        failing,
    }
}

async fn next(orders: &mut Streaming<Orders>) -> Result<Orders, HeartbeatError> {
    match timeout(SILENCE, orders.message()).await {
        Ok(Ok(Some(orders))) => Ok(orders),
        Ok(Ok(None)) => Err(HeartbeatError::HungUp),
        Ok(Err(status)) => Err(CallError::from(status).into()),
        Err(_) => Err(HeartbeatError::Silent),
    }
}

/// The same, but it also fails if another coordinator takes over meanwhile.
async fn next_from_leader(
    coordinator: &Coordinators,
    orders: &mut Streaming<Orders>,
) -> Result<Orders, HeartbeatError> {
    let unless_superseded = coordinator.follow(async { Ok(next(orders).await) });
    unless_superseded.await.map_err(CallError::from)?
}

/// Follows orders until the call ends, and says why it did.
async fn follow(
    node: &Arc<Node>,
    coordinator: &Coordinators,
    mut orders: Streaming<Orders>,
    ordered_through: &mut Option<u64>,
) -> HeartbeatError {
    let latest = watch::Sender::new(node.identity.seen());
    let listen = async {
        loop {
            match next_from_leader(coordinator, &mut orders).await {
                Ok(Orders { mark, sweep, through, expected_chunks, .. }) => {
                    latest.send_replace(mark);
                    node.sweep_queue.add(sweep);
                    *ordered_through = through.or(*ordered_through);
                    node.sweep_queue.note_ordered(*ordered_through);
                    if let Some(expected) = expected_chunks {
                        node.sweep_queue.note_count(node.store.usage().chunks, expected);
                    }
                }
                Err(error) => return error,
            }
        }
    };
    let keep_recording = async {
        loop {
            sleep(RECORD_EVERY).await;
            let mark = *latest.borrow();
            if let Some(mark) = mark.filter(|&mark| Some(mark) != node.identity.seen()) {
                let _ = record(node, mark).await;
            }
        }
    };
    tokio::select! {
        error = listen => error,
        never = keep_recording => never,
    }
}
