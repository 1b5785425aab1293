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
//!
//! `request` describes a chain. Each `hop` calls the one before it (`upstream`), reads its own
//! chunks (`addends`), and adds and checks slices (`slices`). Which nodes form a chain is decided
//! by the coordinator, and what to do when one fails by `rebuild`.

mod addends;
mod hop;
mod request;
mod slices;
mod upstream;

use std::time::Duration;

use binom_platform::transport::CallError;
use binom_proto::ids::NodeId;
use binom_proto::v1::Refusal;
use bytes::{Bytes, BytesMut};

use crate::Node;
pub use addends::Addends;
pub use hop::serve;
pub use request::{Chain, Hop};
use upstream::Upstream;

/// How long a slice is waited for. A source may serve its clients first.
const SLICE_DEADLINE: Duration = Duration::from_secs(10);

/// Why a chain gave no sum.
#[derive(Debug, thiserror::Error)]
pub enum ChainError {
    /// This node kept the next one waiting, and would do the same to a plain read.
    #[error("node {0:x} holds up its chain")]
    Stalled(NodeId),
    /// This node could not do its own part, or was sent a damaged slice.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The call to the hop before this one failed.
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("the chain ended early")]
    EndedEarly,
}

/// The receiver's end: the verified XOR of all the chunks that the hops name.
pub async fn sum(node: &Node, chain: Chain) -> Result<Bytes, ChainError> {
    let length = chain.chunk_length as usize;
    let mut upstream = Upstream::open(node, chain).await?;
    let mut sum = BytesMut::with_capacity(length);
    while sum.len() < length {
        sum.extend_from_slice(&upstream.next(sum.len()).await?.data);
    }
    Ok(sum.freeze())
}
