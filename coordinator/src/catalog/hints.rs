//! Where a command may have left garbage.
//!
//! A hint only tells a node where to look. Whether it may delete what it finds there is decided
//! when it asks, so a hint too many costs a sweep and nothing else.

use binom_proto::ids::{NodeId, PgId, SessionId};
use binom_proto::v1::StripeId;

#[derive(Clone, Debug, PartialEq)]
pub enum GarbageHint {
    /// A stripe was purged, and these nodes kept its chunks.
    Purged { pg: PgId, stripe: StripeId, nodes: Vec<NodeId> },
    /// A node is no longer the holder of a chunk of a stripe.
    Stripe { stripe: StripeId, node: NodeId },
    /// These nodes no longer keep a label of a placement group.
    PlacementGroup { pg: PgId, nodes: Vec<NodeId> },
    /// A session was fenced. It may have written to any node.
    Session(SessionId),
    /// Collection goes on after a pause.
    Anywhere,
}
