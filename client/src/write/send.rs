//! Writing one stripe: one call to each node, all at once.
//!
//! A node that fails or freezes is left out if the stripe is safe enough without it, and repair
//! makes up for it later. Otherwise the stripe is placed anew.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_proto::ids::NodeId;
use binom_proto::v1::{Chunk, WrittenStripe};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use super::encode::Encoded;
use super::placer::{Offer, SILENT_AFTER};
use crate::{Error, ErrorKind, Result, Shared};

const ATTEMPTS: usize = 4;

/// Allows for a stripe over a slow link.
const DEADLINE: Duration = Duration::from_secs(120);

/// How often the nodes that have not answered are looked at.
const POLL: Duration = Duration::from_millis(100);

/// After this, a node is given up on even if it answers pings, provided that the stripe is safe
/// without it. So is a silent node that the stripe is not safe without.
const STUCK_AFTER: Duration = Duration::from_secs(5);

/// No node is given up on before it has taken this many times as long as the last that answered.
const LAG: u32 = 3;

pub async fn stripe(shared: &Shared, bucket: &str, stripe: &Encoded) -> Result<WrittenStripe> {
    let mut problems = Vec::new();
    for _ in 0..ATTEMPTS {
        let offer =
            shared.placer.offer_in(shared, bucket, stripe.shape.code).await.map_err(|error| {
                match error.kind() {
                    ErrorKind::TooFewNodes if !problems.is_empty() => Error::new(
                        error.kind(),
                        format!("{error}; cannot write to {}", problems.join(", ")),
                    ),
                    _ => error,
                }
            })?;
        if offer.code.id() != stripe.shape.code {
            let message = format!("bucket {bucket:?} was removed during the put");
            return Err(Error::new(ErrorKind::NoSuchBucket, message));
        }
        problems.clear();
        if let Some(written) = attempt(&offer, stripe, &mut problems).await {
            return Ok(written);
        }
    }
    let message = format!("too few nodes took the data: cannot write to {}", problems.join(", "));
    Err(Error::new(ErrorKind::TooFewNodes, message))
}

/// Writes to the next placement of an offer. `None` if too few nodes took their chunks.
async fn attempt(
    offer: &Offer,
    stripe: &Encoded,
    problems: &mut Vec<String>,
) -> Option<WrittenStripe> {
    let placement = offer.next();
    let mut pending: BTreeMap<NodeId, Vec<Chunk>> = BTreeMap::new();
    for (label, chunk) in &stripe.chunks {
        if let Some(node) = placement.nodes[*label]
            && offer.peers.contains_key(&node)
        {
            pending.entry(node).or_default().push(chunk.clone());
        }
    }
    let peer = |node: &NodeId| &offer.peers[node].peer;
    let mut calls: FuturesUnordered<_> = (pending.clone().into_iter())
        .map(|(node, chunks)| async move {
            let write = |deadline| peer(&node).transfer.write(chunks.clone(), deadline);
            (node, peer(&node).call(DEADLINE, write).await)
        })
        .collect();

    // By label, the node that has acknowledged the chunk.
    let mut nodes = vec![None; placement.nodes.len()];
    let is_safe = |nodes: &[Option<NodeId>]| {
        let domains: Vec<_> = nodes.iter().map(|node| node.map(NodeId::get)).collect();
        stripe.geometry.code.tolerance(stripe.geometry.form, &domains) >= Some(offer.min_tolerance)
    };
    let (began, mut last_answer) = (Instant::now(), None);
    while !pending.is_empty() {
        if let Ok(answer) = timeout(POLL, calls.next()).await {
            let (node, result) = answer?;
            pending.remove(&node)?;
            match result {
                Ok(()) => {
                    for &(label, _) in &stripe.chunks {
                        if placement.nodes[label] == Some(node) {
                            nodes[label] = Some(node);
                        }
                    }
                    last_answer = Some(began.elapsed());
                }
                Err(error) => {
                    peer(&node).failed_a_write();
                    problems.push(peer(&node).describe_failure(&error));
                }
            }
            continue;
        }
        pending.keys().for_each(|node| peer(node).probe());
        let lagging = last_answer.is_some_and(|took| began.elapsed() > LAG * took);
        let silent = pending.keys().all(|node| peer(node).is_silent(SILENT_AFTER));
        let stuck = began.elapsed() > STUCK_AFTER;
        if lagging && ((silent && stuck) || ((silent || stuck) && is_safe(&nodes))) {
            for node in std::mem::take(&mut pending).keys() {
                peer(node).failed_a_write();
                problems.push(format!("{} (no answer)", peer(node).name));
            }
        }
    }
    if !problems.is_empty() {
        tracing::debug!(?problems, "some chunks were not written");
    }
    // What the coordinator offered is safe enough if all of it was written.
    let whole = problems.is_empty() && last_answer.is_some();
    (whole || is_safe(&nodes)).then(|| WrittenStripe {
        group: placement.pg.0,
        shape: Some(stripe.shape),
        nodes: nodes.into_iter().map(NodeId::number).collect(),
    })
}
