//! One hop of a chain: it adds its own chunks to what the hop before it sends, slice by slice.

use std::sync::Arc;

use binom_proto::v1::{Refusal, Slice, SumRequest};
use futures::future::{try_join, try_join_all};
use futures::{Stream, TryFutureExt, stream};

use super::ChainError;
use super::addends::{Addends, Held};
use super::request::{Chain, no_hop};
use super::slices::{self, Partial};
use super::upstream::Upstream;
use crate::Node;

/// Answers `Node.Sum`.
pub fn serve(
    node: Arc<Node>,
    request: SumRequest,
) -> Result<impl Stream<Item = Result<Slice, ChainError>>, Refusal> {
    node.check_addressee(request.hops.last().ok_or_else(no_hop)?.node)?;
    let chain = Chain::parse(request)?;
    let claims = chain.last_hop()?.addends.iter().map(|addend| {
        let id = chain.stripe.chunk(addend.label as usize);
        Addends::claim(&node, (chain.ticket, id, chain.chunk_length), addend.chains)
    });
    let held = claims.collect::<Result<_, _>>()?;
    let adder = Adder::begin(node, chain, held);
    Ok(adder.map_ok(|adder| stream::try_unfold(adder, Adder::next)).try_flatten_stream())
}

/// This node's work as a hop.
struct Adder {
    node: Arc<Node>,
    chain: Chain,
    held: Vec<Arc<Held>>,
    upstream: Option<Upstream>,
    /// The upstream's first slice, until that is used.
    first: Option<Partial>,
    offset: usize,
}

impl Adder {
    /// Reads the disk while the hops before it read theirs, so that its own time is not added to
    /// the time that it waits for them.
    async fn begin(
        node: Arc<Node>,
        chain: Chain,
        held: Vec<Arc<Held>>,
    ) -> Result<Self, ChainError> {
        let mut before = chain.clone();
        before.hops.pop();
        let open = async {
            if before.hops.is_empty() {
                return Ok((None, None));
            }
            let mut upstream = Upstream::open(&node, before).await?;
            Ok::<_, ChainError>((Some(upstream.next(0).await?), Some(upstream)))
        };
        let reads = try_join_all(held.iter().map(|held| held.frame(&node))).err_into();
        let (_, (first, upstream)) = try_join(reads, open).await?;
        Ok(Self { node, chain, held, upstream, first, offset: 0 })
    }

    async fn next(mut self) -> Result<Option<(Slice, Self)>, ChainError> {
        let range = slices::range(&self.chain, self.offset);
        if range.is_empty() {
            return Ok(None);
        }
        let mut parts = Vec::from_iter(self.first.take());
        if let Some(upstream) = self.upstream.as_mut().filter(|_| parts.is_empty()) {
            parts.push(upstream.next(range.start).await?);
        }
        for held in &self.held {
            parts.push(Partial::of(held.frame(&self.node).await?, range.clone()));
        }
        let sum = parts.into_iter().reduce(Partial::plus);
        let sum = sum.ok_or_else(|| Refusal::invalid("the hop has nothing to add"))?;
        let slice = sum.sealed(&self.chain, range.start);
        Ok(Some((slice, Self { offset: range.end, ..self })))
    }
}
