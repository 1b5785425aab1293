//! Repair along a chain.
//!
//! A chunk is the XOR of r others. If the receiver fetches them all, its link carries r bytes for
//! each that it rebuilds. But XOR is associative, so the sources can add them up on the way:
//!
//! ```text
//! first hop --a--> second hop --a^b--> third hop --a^b^c--> receiver
//! ```
//!
//! Every link then carries each byte once. The receiver calls the last hop, which calls the one
//! before it, and so on, and the sum streams back in slices. With it go the checksums that the
//! sources have on their disks, added up in the same way, and whoever takes a slice checks it
//! against them. A hop stores nothing, so a broken chain leaves nothing behind.

mod addends;
mod hop;
mod slices;

use std::time::Duration;

use binom_proto::NodeId;
use binom_proto::v1::{Slice, SumRequest};
use bytes::{Bytes, BytesMut};
use tokio::time::timeout;
use tonic::{Status, Streaming};

use crate::Node;
pub use addends::Addends;
pub use hop::serve;
use slices::Partial;

/// How long a slice is waited for. A source may serve its clients first.
const PATIENCE: Duration = Duration::from_secs(10);

/// Added for each hop, so that the first to give up is the one right behind the slow one.
const PATIENCE_PER_HOP: Duration = Duration::from_secs(1);

/// Why a chain gave no sum.
#[derive(Debug)]
pub enum Break {
    /// This node kept the next one waiting, and would do the same to a plain read.
    Stalled(NodeId),
    Failed(Status),
}

impl<E: Into<Status>> From<E> for Break {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// The call to the last hop of a chain.
struct Upstream {
    request: SumRequest,
    slices: Streaming<Slice>,
}

async fn patiently<T>(
    request: &SumRequest,
    answer: impl Future<Output = Result<T, Status>>,
) -> Result<T, Break> {
    let patience = PATIENCE + PATIENCE_PER_HOP * request.hops.len() as u32;
    let last = request.hops.last().map_or(0, |hop| hop.node);
    Ok(timeout(patience, answer).await.map_err(|_| Break::Stalled(last))??)
}

impl Upstream {
    async fn open(node: &Node, request: SumRequest) -> Result<Self, Break> {
        let mut last = node.channels.to(request.hops.last().map_or("", |hop| &hop.address))?.node();
        let slices = patiently(&request, last.sum(request.clone())).await?.into_inner();
        Ok(Self { request, slices })
    }

    /// The verified slice that begins at `offset`, which must be the next.
    async fn next(&mut self, offset: usize) -> Result<Partial, Break> {
        match patiently(&self.request, self.slices.message()).await? {
            Some(Slice { stalled, .. })
                if self.request.hops.iter().any(|hop| hop.node == stalled) =>
            {
                Err(Break::Stalled(stalled))
            }
            Some(slice) => Ok(Partial::verify(&self.request, offset, slice)?),
            None => Err(Status::unavailable("the chain ended early").into()),
        }
    }
}

/// The receiver's end: the verified XOR of all the chunks that the hops name.
pub async fn sum(node: &Node, request: SumRequest) -> Result<Bytes, Break> {
    let length = request.chunk_length as usize;
    let mut upstream = Upstream::open(node, request).await?;
    let mut sum = BytesMut::with_capacity(length);
    while sum.len() < length {
        sum.extend_from_slice(&upstream.next(sum.len()).await?.data);
    }
    Ok(sum.freeze())
}
