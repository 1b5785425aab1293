//! The coordinator's background work: thin executors of what the planners decide.
//!
//! All of it may be cut short at any point and run again. What has been done is in the catalog,
//! and what is left to do follows from it.

mod heat;
mod inspect;
mod janitor;
mod restore;
mod scheduler;
pub mod scrub;
mod throttle;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_proto::transport::cause;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::gauges;
use crate::state::Coordinator;
pub use throttle::Throttle;

/// How long after a start the known nodes are waited for. They call ten times a second.
const ROLL_CALL: Duration = Duration::from_secs(1);

const GAUGES_EVERY: Duration = Duration::from_secs(2);

pub async fn run(coordinator: &Arc<Coordinator>) -> Infallible {
    let all_present = async {
        loop {
            let cluster = coordinator.cluster().await;
            if cluster.is_ok_and(|c| c.nodes.values().all(|node| node.is_up() || node.is_gone())) {
                break;
            }
            sleep(Duration::from_millis(20)).await;
        }
    };
    let _ = timeout(ROLL_CALL, all_present).await;
    coordinator.settled.send_replace(true);
    let tick = coordinator.config.lease / crate::leases::TICKS_PER_LEASE as u32;
    tokio::select! {
        never = scheduler::run(coordinator) => never,
        never = repeat("janitor", tick, || janitor::tick(coordinator)) => never,
        never = repeat("hot reads", heat::TICK, || heat::tick(coordinator)) => never,
        never = repeat("checks", scrub::TICK, || scrub::check_nodes(coordinator)) => never,
        never = repeat("reports", scrub::TICK, || scrub::check_suspects(coordinator)) => never,
        never = repeat("metrics", GAUGES_EVERY, || async { coordinator.status().await.map(|status| gauges::publish(&status)) }) => never,
        never = repeat("voters", ROLL_CALL, || coordinator.term.replica.settle_voters()) => never,
        never = repeat("scrub", scrub::TICK, || scrub::scrub(coordinator)) => never,
    }
}

/// Runs a step again and again, with a pause between.
async fn repeat<F: Future<Output = Result<(), Status>>>(
    task: &str,
    pause: Duration,
    step: impl Fn() -> F,
) -> Infallible {
    let mut last_failure = None;
    loop {
        let failure = step().await.err().map(|status| cause(&status));
        if let Some(cause) = failure.as_ref().filter(|_| failure != last_failure) {
            tracing::warn!(task, cause, "background work failed, and will be tried again");
        }
        last_failure = failure;
        sleep(pause).await;
    }
}
