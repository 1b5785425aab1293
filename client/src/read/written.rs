//! Reading back a stripe that this client has written, and that the catalog may not know yet.

use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{StripeId, WrittenStripe};
use bytes::Bytes;

use super::map::{Holder, Stripe};
use super::{OpenOptions, fetch};
use crate::{Error, ErrorKind, Result, Shared};

pub async fn read(shared: &Shared, id: StripeId, written: &WrittenStripe) -> Result<Vec<Bytes>> {
    let shape = written.shape.unwrap_or_default();
    let holder = |&node: &u64| {
        Some(Holder { peer: shared.peers.get(NodeId::new(node)?)?, up: true, far: false })
    };
    let stripe = Stripe {
        id,
        pg: PgId(written.group),
        offset: 0,
        length: shape.length as usize,
        whole_length: shape.length as usize,
        packed: None,
        digest: shape.digest,
        disputed: false,
        geometry: shape.geometry()?,
        holders: written.nodes.iter().map(holder).collect(),
        routes: Vec::new(),
        sealed: None,
    };
    let read = fetch::range(shared, &stripe, stripe.content(), &OpenOptions::default()).await;
    read.map_err(|failure| Error::new(ErrorKind::Unreadable, failure))
}
