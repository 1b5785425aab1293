//! Reports for people: how a piece was read, and where a stripe's chunks are.

use std::ops::Range;

use binom_code::{Form, Labels, Plan, Spec};

use super::map::Stripe;
use super::piece::Piece;
use super::route::{self, Situation};

/// How one piece of an object was read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReadReport {
    /// The bytes of the object that the piece holds.
    pub range: Range<u64>,
    /// The chunks that arrived.
    pub fetched: Vec<Fetched>,
    /// The chunks that were computed from those, in order.
    pub rebuilt: Vec<Rebuilt>,
    /// Whether a late read was raced.
    pub hedged: bool,
}

/// A chunk, or a range of one, that a node sent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fetched {
    /// Its label, such as `{2,4}`.
    pub label: String,
    /// The node's name.
    pub node: String,
    /// How many bytes.
    pub bytes: u64,
}

/// A chunk, or a range of one, that was computed from others.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rebuilt {
    /// Its label.
    pub label: String,
    /// The node that holds it, if any does.
    pub node: Option<String>,
    /// The labels that it was computed from.
    pub from: Vec<String>,
    /// Whether those are one of its groups, and not the result of elimination.
    pub local: bool,
    /// Why it was not read from its node.
    pub cause: Cause,
}

/// Why a chunk was computed instead of read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Cause {
    /// Its node is down or does not answer.
    Down,
    /// It is missing or damaged, or its read failed.
    Failed,
    /// Its node was slower than a group.
    Late,
    /// Its load is being spread.
    Spread,
}

fn names(stripe: &Stripe, labels: Labels) -> Vec<String> {
    labels.iter().map(|label| stripe.geometry.code.name(label)).collect()
}

fn node(stripe: &Stripe, label: usize) -> Option<String> {
    stripe.holders[label].as_ref().map(|holder| holder.peer.name.clone())
}

impl ReadReport {
    pub(super) fn of(stripe: &Stripe, piece: &Piece, situation: &Situation, plan: &Plan) -> Self {
        let (code, chunk_bytes) = (stripe.geometry.code, stripe.geometry.chunk_bytes);
        let start = piece.chunks.start * chunk_bytes + piece.bytes.start - stripe.start();
        let end = stripe.length.min(start + piece.chunks.len() * piece.bytes.len());
        let fetched = |label| Fetched {
            label: code.name(label),
            node: node(stripe, label).unwrap_or_default(),
            bytes: piece.bytes.len() as u64,
        };
        let rebuilt = |step: &binom_code::Step| Rebuilt {
            label: code.name(step.target),
            node: node(stripe, step.target),
            from: names(stripe, step.sources),
            local: step.local,
            cause: match step.target {
                label if situation.suspect.contains(label) => Cause::Down,
                label if situation.failed.contains(label) => Cause::Failed,
                label if situation.in_flight.contains(label) => Cause::Late,
                _ => Cause::Spread,
            },
        };
        Self {
            range: stripe.position(start)..stripe.position(end),
            fetched: situation.in_hand.iter().map(fetched).collect(),
            rebuilt: plan.steps.iter().map(rebuilt).collect(),
            hedged: situation.raced,
        }
    }
}

/// One stripe of an object.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StripeInfo {
    /// Its identity, as events name it.
    pub id: String,
    /// The bytes of the object that it holds.
    pub range: Range<u64>,
    /// Its code.
    pub code: Spec,
    /// Whether all but one of its data chunks are zero and not stored.
    pub shortened: bool,
    /// Whether it is a pack, which holds other small objects too.
    pub packed: bool,
    /// The number of its placement group.
    pub placement_group: u32,
    /// The length of each chunk.
    pub chunk_bytes: u64,
    /// Its stored chunks, in the order of their labels.
    pub chunks: Vec<ChunkInfo>,
}

/// One stored chunk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ChunkInfo {
    /// Its label, such as `{2,4}`.
    pub label: String,
    /// Whether it holds the object's own bytes, and not parity.
    pub data: bool,
    /// The node that holds it, if any does.
    pub node: Option<String>,
    /// Whether that node is up.
    pub up: bool,
    /// The disjoint groups of labels that each XOR to it.
    pub groups: Vec<Vec<String>>,
    /// While it is hot: the share of its reads that goes to its holder, and then to each group.
    /// While its whole stripe is: only the share of the stripe's reads that ask its holder.
    pub routes: Vec<f32>,
}

fn routes(stripe: &Stripe, label: usize) -> Vec<f32> {
    let weights =
        |wanted| stripe.routes.iter().find(|routes| routes.wanted == wanted).map(route::weights_of);
    weights(Some(label as u32))
        .map(<[f32]>::to_vec)
        .unwrap_or_else(|| Vec::from_iter(weights(None).and_then(|all| all.get(label).copied())))
}

impl StripeInfo {
    pub(super) fn of(stripe: &Stripe) -> Self {
        let geometry = stripe.geometry;
        let chunk = |label| ChunkInfo {
            label: geometry.code.name(label),
            data: geometry.data().contains(&label),
            routes: routes(stripe, label),
            node: node(stripe, label),
            up: stripe.holders[label].as_ref().is_some_and(|holder| holder.up),
            groups: (geometry.code.groups(geometry.form, label).into_iter())
                .map(|group| names(stripe, group))
                .collect(),
        };
        Self {
            id: stripe.id.to_string(),
            range: stripe.content(),
            code: geometry.code.spec(),
            shortened: geometry.form != Form::Full,
            packed: stripe.packed.is_some(),
            placement_group: stripe.pg.0,
            chunk_bytes: geometry.chunk_bytes as u64,
            chunks: geometry.stored().iter().map(chunk).collect(),
        }
    }
}
