//! The coordinator's background work: thin executors of what the planners decide.
//!
//! All of it may be cut short at any point and run again. What has been done is in the catalog,
//! and what is left to do follows from it.

pub mod adopt;
mod heat;
pub mod inspect;
mod janitor;
mod notes;
mod restore;
mod scheduler;
pub mod scrub;
pub mod search;
mod throttle;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::cause;
use tokio::time::{sleep, timeout};
use tonic::Status;

use crate::gauges;
use crate::state::Coordinator;
pub use throttle::Throttle;

/// How long after a start the known nodes are waited for. They call ten times a second.
const ROLL_CALL: Duration = Duration::from_secs(1);

const GAUGES_EVERY: Duration = Duration::from_secs(2);

pub async fn run(coordinator: &Arc<Coordinator>) -> Infallible {
    tokio::select! {
        never = coordinator.term.replica.call_roll() => never,
        never = once_settled(coordinator) => never,
    }
}

async fn once_settled(coordinator: &Arc<Coordinator>) -> Infallible {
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
        never = search::run(coordinator) => never,
        never = repeat(coordinator, "purging", tick, janitor::tick) => never,
        never = repeat(coordinator, "planning hot reads", heat::TICK, heat::tick) => never,
        never = repeat(coordinator, "checking started nodes", scrub::TICK, scrub::check_nodes) => never,
        never = repeat(coordinator, "checking reported chunks", scrub::TICK, scrub::check_suspects) => never,
        never = repeat(coordinator, "choosing scrubs", scrub::TICK, scrub::scrub) => never,
        never = repeat(coordinator, "publishing metrics", GAUGES_EVERY, publish) => never,
        never = repeat(coordinator, "changing voters", ROLL_CALL, |c| c.term.replica.settle_voters()) => never,
        never = repeat(coordinator, "saving notes", notes::TICK, notes::save) => never,
    }
}

async fn publish(coordinator: &Arc<Coordinator>) -> Result<(), Status> {
    coordinator.status().await.map(|status| gauges::publish(&status))
}

/// Runs a step again and again, with a pause between.
async fn repeat<'a, F: Future<Output = Result<(), Status>>>(
    coordinator: &'a Arc<Coordinator>,
    work: &str,
    pause: Duration,
    step: impl Fn(&'a Arc<Coordinator>) -> F,
) -> Infallible {
    loop {
        let outcome = step(coordinator).await.map_err(|status| cause(&status));
        coordinator.failing.note(work, &outcome);
        sleep(pause).await;
    }
}
