//! The call to the last hop of a chain, made by the receiver or by the hop after it.

use std::time::Duration;

use binom_platform::transport::CallError;
use binom_proto::ids::NodeId;
use binom_proto::v1::Slice;
use tokio::time::timeout;
use tonic::{Status, Streaming};

use super::request::Chain;
use super::slices::Partial;
use super::{ChainError, SLICE_DEADLINE};
use crate::Node;

/// Added for each hop, so that the first to give up is the one right behind the slow one.
const DEADLINE_PER_HOP: Duration = Duration::from_secs(1);

pub struct Upstream {
    chain: Chain,
    slices: Streaming<Slice>,
}

/// Waits for an answer from a chain's last hop, which counts as stalled if none comes.
async fn in_time<T>(
    chain: &Chain,
    answer: impl Future<Output = Result<T, Status>>,
) -> Result<T, ChainError> {
    let deadline = SLICE_DEADLINE + DEADLINE_PER_HOP * chain.hops.len() as u32;
    match timeout(deadline, answer).await {
        Ok(answer) => Ok(answer.map_err(CallError::from)?),
        Err(_) => Err(ChainError::Stalled(chain.last_hop()?.node)),
    }
}

impl Upstream {
    pub async fn open(node: &Node, chain: Chain) -> Result<Self, ChainError> {
        let mut last = node.channels.to(&chain.last_hop()?.address)?.node();
        let slices = in_time(&chain, last.sum(chain.clone().into_wire())).await?.into_inner();
        Ok(Self { chain, slices })
    }

    /// The verified slice that begins at `offset`, which must be the next.
    pub async fn next(&mut self, offset: usize) -> Result<Partial, ChainError> {
        let slice = in_time(&self.chain, self.slices.message()).await?;
        let slice = slice.ok_or(ChainError::EndedEarly)?;
        if let Some(stalled) = NodeId::new(slice.stalled)
            && self.chain.hops.iter().any(|hop| hop.node == stalled)
        {
            return Err(ChainError::Stalled(stalled));
        }
        Ok(Partial::verify(&self.chain, offset, slice)?)
    }
}
