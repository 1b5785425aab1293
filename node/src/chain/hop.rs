//! One hop of a chain: it adds its own chunks to what the hop before it sends, slice by slice.

use std::sync::Arc;

use binom_code::MAX_CHUNKS;
use binom_proto::limits::{MAX_CHUNK_BYTES, check_count};
use binom_proto::v1::{Refusal, Slice, SumRequest};
use futures::future::{OptionFuture, try_join_all};
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use tonic::Status;

use super::addends::{Addends, Held};
use super::slices::{self, Partial};
use super::{Break, Upstream};
use crate::Node;

/// Answers `Node.Sum`.
pub fn serve(
    node: Arc<Node>,
    request: SumRequest,
) -> Result<BoxStream<'static, Result<Slice, Status>>, Refusal> {
    let own = request.hops.last().ok_or_else(|| Refusal::invalid("the chain has no hop"))?;
    node.check_addressee(own.node)?;
    check_count(request.hops.iter().map(|hop| hop.addends.len().max(1)).sum(), MAX_CHUNKS)?;
    let length = request.chunk_length;
    if !(1..=MAX_CHUNK_BYTES).contains(&(length as usize)) {
        return Err(Refusal::invalid(format!("no chunk has {length} bytes")));
    }
    let claims = own.addends.iter().map(|addend| {
        let id = request.stripe.unwrap_or_default().chunk(addend.label as usize);
        Addends::claim(&node, (request.ticket, id, length), addend.chains)
    });
    let held = claims.collect::<Result<_, _>>()?;
    let slices = Hop::begin(node, request, held).map_ok(|hop| stream::try_unfold(hop, Hop::next));
    let tell = |slice| match slice {
        Ok(slice) => Ok(slice),
        Err(Break::Stalled(stalled)) => Ok(Slice { stalled, ..Slice::default() }),
        Err(Break::Failed(status)) => Err(status),
    };
    Ok(slices.try_flatten_stream().into_stream().map(tell).boxed())
}

struct Hop {
    node: Arc<Node>,
    request: SumRequest,
    held: Vec<Arc<Held>>,
    upstream: Option<Upstream>,
    offset: usize,
}

impl Hop {
    /// Reads the disk while the hops before it read theirs.
    async fn begin(
        node: Arc<Node>,
        request: SumRequest,
        held: Vec<Arc<Held>>,
    ) -> Result<Self, Break> {
        let mut before = request.clone();
        before.hops.pop();
        let open = (!before.hops.is_empty()).then(|| Upstream::open(&node, before));
        let reads = try_join_all(held.iter().map(|held| held.frame(&node))).err_into();
        let open = async { OptionFuture::from(open).await.transpose() };
        let (_, upstream) = futures::future::try_join(reads, open).await?;
        Ok(Self { node, request, held, upstream, offset: 0 })
    }

    async fn next(mut self) -> Result<Option<(Slice, Self)>, Break> {
        let range = slices::range(&self.request, self.offset);
        if range.is_empty() {
            return Ok(None);
        }
        let mut parts = Vec::new();
        if let Some(upstream) = &mut self.upstream {
            parts.push(upstream.next(range.start).await?);
        }
        for held in &self.held {
            parts.push(Partial::of(held.frame(&self.node).await?, range.clone()));
        }
        let sum = parts.into_iter().reduce(Partial::plus);
        let sum = sum.ok_or_else(|| Refusal::invalid("the first hop has nothing to add"))?;
        let slice = sum.sealed(&self.request, range.start);
        Ok(Some((slice, Self { offset: range.end, ..self })))
    }
}
