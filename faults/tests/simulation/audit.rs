//! What must be true once a cluster has been healed.

use std::collections::BTreeSet;
use std::error::Error;
use std::time::Duration;

use binom_client::{Client, ClusterStatus, ListOptions};
use futures::TryStreamExt;
use tokio::time::{Instant, sleep};

use crate::hosts::{BUCKET, Hosts, Role};
use crate::network::LONGEST_DELAY;

/// Simulated time. No deadline or pause in the product is longer than five minutes.
const PATIENCE: Duration = Duration::from_secs(400);

/// Whatever is going to be collected in a cluster that is left alone has been by then.
const SETTLED_AFTER: Duration = Duration::from_secs(200);

type Finding<T> = Result<T, Box<dyn Error>>;

#[derive(Debug, thiserror::Error)]
#[error("{text}")]
struct Mismatch {
    /// There is nothing wrong but further copies of shortened stripes.
    spares: bool,
    text: String,
}

pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Finding<T>) -> T {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(100));
    loop {
        match check().await {
            Ok(value) => return value,
            Err(last) => assert!(began.elapsed() < PATIENCE, "never saw {what}; last: {last}"),
        }
        sleep(pause).await;
        pause = pause.mul_f64(1.4);
    }
}

/// Everyone is up, every chunk is in place, and no work is left.
pub async fn whole(hosts: &Hosts, operator: &Client) -> Finding<ClusterStatus> {
    let status = operator.status().await?;
    let up = status.nodes.iter().filter(|node| node.state != "down").count();
    let voters =
        status.coordinators.iter().filter(|c| ["leader", "follower"].contains(&&c.state[..]));
    let whole = status.health == "healthy"
        && (up, voters.count()) == (hosts.of(Role::Node).len(), hosts.settings.coordinators)
        && status.repair.unwrap().groups_pending + status.scrub.unwrap().groups_pending == 0;
    if whole { Ok(status) } else { Err(format!("{status:?}").into()) }
}

/// Reads every key, and finds that the nodes hold just the chunks of those that exist.
async fn exact(hosts: &Hosts, operator: &Client) -> Finding<()> {
    let mut uploads = operator.list(BUCKET, ListOptions::default().uploads());
    while let Some(upload) = uploads.try_next().await? {
        operator.multipart(BUCKET, &upload.key, upload.object.unwrap().version).abort().await?;
    }
    let (mut needed, mut short) = (BTreeSet::new(), BTreeSet::new());
    for key in hosts.workload.keys() {
        let Some(object) = hosts.workload.get(operator, &key).await? else { continue };
        for stripe in object.stripes().try_collect::<Vec<_>>().await? {
            short.extend(stripe.shortened.then(|| stripe.id.clone()));
            needed.extend(
                stripe.chunks.into_iter().map(|chunk| (stripe.id.clone(), chunk.label, chunk.node)),
            );
        }
    }
    let mut held = BTreeSet::new();
    for host in &hosts.all {
        for (id, bytes) in &host.disk.0.lock().chunks {
            let holder = bytes.as_ref().map(|_| host.name.clone());
            held.insert((id.stripe_id().to_string(), hosts.code().name(id.label as usize), holder));
        }
    }
    let (lost, leaked) = (&needed - &held, &held - &needed);
    let spares = lost.is_empty() && leaked.iter().all(|(stripe, ..)| short.contains(stripe));
    match held == needed {
        true => Ok(()),
        false => Err(Mismatch { spares, text: format!("lost {lost:?}, leaked {leaked:?}") }.into()),
    }
}

/// Returns the number of steps that were judged.
pub async fn run(hosts: &Hosts, operator: &Client, damaged: bool) -> usize {
    sleep(LONGEST_DELAY).await;
    if damaged {
        eventually("a scrub begin", async || Ok(operator.scrub().await?)).await;
    }
    let began = Instant::now();
    let status = eventually("a whole cluster with no chunk lost or leaked", async || {
        let status = whole(hosts, operator).await?;
        // A drain that would cost safety waits for a new node, and holds on to spare chunks meanwhile.
        if let Some(stalled) = status.nodes.iter().find(|node| node.state == "draining") {
            operator.cancel_drain(&stalled.name).await?;
        }
        // Garbage that no order pointed a node to waits for its next sweep of everything. That
        // comes every few hours, and whenever it calls in anew.
        let sweep = |_: &_| std::mem::take(&mut hosts.network.state.lock().connections).cancel();
        let found = exact(hosts, operator).await.inspect_err(sweep);
        // With fewer nodes than its code needs, a shortened stripe can be safer on a stand-in than at
        // home. It then stays there, and what was built for it at home is kept, until a node is added.
        let mismatch = found.as_ref().err().and_then(|error| error.downcast_ref::<Mismatch>());
        if mismatch.is_some_and(|mismatch| mismatch.spares)
            && began.elapsed() > SETTLED_AFTER
            && status.advice.iter().any(|advice| advice.starts_with("Add"))
            && let Some(drained) = status.nodes.iter().find(|node| node.state == "drained")
        {
            operator.cancel_drain(&drained.name).await?;
        }
        found.map(|()| status)
    });
    let status = status.await;
    // Otherwise repair has covered up a deletion that should not have happened.
    assert!(damaged || status.scrub.unwrap().chunks_bad == 0, "chunks were lost on sound disks");
    hosts.workload.judge().unwrap_or_else(|complaint| panic!("{complaint}"))
}
