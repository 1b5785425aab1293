//! The leader's background work: what keeps the data safe when nobody asks.
//!
//! Disks fail, nodes come and go, and clients vanish in the middle of a put. Each loop here takes a
//! snapshot of the cluster, asks a planner what to do, has nodes do it, and records the result in
//! the catalog. [`run`] waits a moment for the nodes to call in, and then runs all the loops until
//! the term ends.
//!
//! - **Repair and rebalancing** are one mechanism. The [`scheduler`] records the moves that the
//!   planners want, and starts a [`repair`] job for each placement group that is moving or has
//!   degraded stripes, those closest to losing data first. A job has the receiving nodes fetch or
//!   rebuild their chunks, a page of stripes at a time.
//! - **Finding damage.** [`scrub`] decides which chunks to look at, and [`inspect`] asks their
//!   nodes. A bad chunk is only recorded as missing. That makes its stripe degraded, and repair
//!   does the rest.
//! - **Finding copies.** If a stripe cannot be read, [`search`] asks every node for spare copies of
//!   its chunks, and [`adopt`] makes those the recorded ones.
//! - **Making garbage.** [`cleanup`] fences the sessions whose lease has run out, ends old uploads,
//!   and purges the trash. [`lifecycle`] expires what the buckets' rules say, by the time that [`clock`]
//!   keeps. Both leave room for clients ([`pace`]).
//! - [`pack`] moves small objects into shared stripes, and carries out `binom compact`.
//! - [`recode`] rewrites what a bucket holds in a code that it had before, and [`pools`] removes the
//!   placement groups of the codes that nobody uses.
//! - [`mirror`] keeps the catalog's mirror on the nodes up to date.
//! - [`usage`] counts the buckets that are older than their counters, and publishes the counters.
//! - [`heat`] plans the routes to hot data, and [`notes`] saves what the next leader should know.
//! - [`sample`] adds to the history that the console draws.
//!
//! The invariant is that any of it may be cut short at any point and run again, by this leader or
//! the next. What has been done is in the catalog, and what is left to do follows from that. A
//! result is recorded only after the nodes have synced it, and is refused if the placement group
//! has changed or one of those nodes has restarted since.
//!
//! So a failure needs no undoing. It is a [`WorkError`], the work is tried again, and
//! `binom status` shows it if it keeps failing. The decisions are left to `plan`, and the bytes to
//! the nodes.

pub mod adopt;
mod cleanup;
mod clock;
mod error;
mod heat;
pub mod inspect;
mod lifecycle;
mod mirror;
mod notes;
mod pace;
mod pack;
mod pools;
mod recode;
mod repair;
mod retired;
mod sample;
mod scheduler;
pub mod scrub;
pub mod search;
mod usage;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};

use crate::gauges;
use crate::history::SAMPLE_EVERY;
use crate::leader::Leader;
pub use error::WorkError;
use pace::Pace;

/// The name of the work that checks the chunks of nodes that have just started. While it keeps
/// failing, a line of a status's `failing` list begins with this.
pub const CHECKING_NODES: &str = "checking started nodes";

/// How long after a start the known nodes are waited for. They call ten times a second.
const WAIT_FOR_NODES: Duration = Duration::from_secs(1);

const VOTERS_EVERY: Duration = Duration::from_secs(1);

const GAUGES_EVERY: Duration = Duration::from_secs(2);

/// One round of some recurring work.
type Step = for<'a> fn(&'a Arc<Leader>) -> BoxFuture<'a, Result<(), WorkError>>;

/// Does all the work of a leader, until it is dropped at the end of the term.
pub async fn run(leader: &Arc<Leader>) -> Infallible {
    tokio::select! {
        never = leader.term.replica.monitor_peers() => never,
        never = once_settled(leader) => never,
    }
}

async fn once_settled(leader: &Arc<Leader>) -> Infallible {
    let all_present = async {
        loop {
            let cluster = leader.cluster().await;
            if cluster.is_ok_and(|c| c.nodes.values().all(|node| node.is_up() || node.is_gone())) {
                break;
            }
            sleep(Duration::from_millis(20)).await;
        }
    };
    let _ = timeout(WAIT_FOR_NODES, all_present).await;
    let _ = timeout(WAIT_FOR_NODES, clock::follow(leader)).await;
    leader.settled.send_replace(true);
    let tick = leader.config.lease / crate::leases::TICKS_PER_LEASE as u32;
    tokio::select! {
        never = scheduler::run(leader) => never,
        never = search::run(leader) => never,
        never = mirror::run(leader).boxed() => never,
        never = usage::count(leader) => never,
        never = pack::run(leader).boxed() => never,
        never = recode::run(leader).boxed() => never,
        never = pools::run(leader).boxed() => never,
        never = lifecycle::run(leader).boxed() => never,
        never = repeat(leader, "keeping the clock", clock::TICK, |leader| clock::follow(leader).boxed()) => never,
        never = repeat(leader, "ending sessions and uploads", tick, |leader| cleanup::tick(leader).boxed()) => never,
        never = repeat(leader, "publishing usage", usage::PUBLISH_EVERY, |leader| usage::publish(leader).boxed()) => never,
        never = repeat(leader, "purging", tick, |leader| cleanup::purge(leader).boxed()) => never,
        never = repeat(leader, "planning hot reads", heat::TICK, |leader| heat::tick(leader).boxed()) => never,
        never = repeat(leader, CHECKING_NODES, scrub::TICK, |leader| scrub::check_nodes(leader).boxed()) => never,
        never = repeat(leader, "checking reported chunks", scrub::TICK, |leader| scrub::check_suspects(leader).boxed()) => never,
        never = repeat(leader, "choosing scrubs", scrub::TICK, |leader| scrub::scrub(leader).boxed()) => never,
        never = repeat(leader, "publishing metrics", GAUGES_EVERY, |leader| publish(leader).boxed()) => never,
        never = repeat(leader, "sampling", SAMPLE_EVERY, |leader| sample::take(leader).boxed()) => never,
        never = repeat(leader, "changing voters", VOTERS_EVERY, |leader| settle_voters(leader).boxed()) => never,
        never = repeat(leader, "saving notes", notes::TICK, |leader| notes::save(leader).boxed()) => never,
    }
}

async fn publish(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let status = leader.status().await?;
    gauges::publish(&status);
    *leader.expected_chunks.lock() =
        status.nodes.into_iter().map(|node| (node.name, node.chunks)).collect();
    Ok(())
}

async fn settle_voters(leader: &Leader) -> Result<(), WorkError> {
    Ok(leader.term.replica.settle_voters().await?)
}

/// Runs a step again and again, with a pause between.
async fn repeat(leader: &Arc<Leader>, work: &str, pause: Duration, step: Step) -> Infallible {
    loop {
        let outcome = step(leader).await;
        leader.failing.note(work, &outcome);
        sleep(pause).await;
    }
}
