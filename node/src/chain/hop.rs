//! One hop of a chain: it adds its own chunks to what the hop before it sends, slice by slice.

use std::collections::BTreeSet;
use std::sync::Arc;

use binom_code::MAX_CHUNKS;
use binom_proto::limits::{MAX_CHUNK_BYTES, check_count};
use binom_proto::v1::{Refusal, Slice, SumRequest};
use futures::future::{try_join, try_join_all};
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use tonic::Status;

use super::addends::{Addends, Held};
use super::slices::{self, Partial};
use super::{Break, Upstream};
use crate::Node;

/// A host name and a port.
const MAX_ADDRESS_BYTES: usize = 300;

/// A request is kept while its answer streams, and each hop makes another, so it must be small.
fn check(SumRequest { hops, chunk_length, .. }: &SumRequest) -> Result<(), Refusal> {
    check_count(hops.iter().map(|hop| hop.addends.len()).sum(), MAX_CHUNKS)?;
    let sound = (1..=MAX_CHUNK_BYTES).contains(&(*chunk_length as usize))
        && hops.iter().all(|hop| !hop.addends.is_empty() && hop.address.len() <= MAX_ADDRESS_BYTES)
        && BTreeSet::from_iter(hops.iter().map(|hop| hop.node)).len() == hops.len();
    if sound { Ok(()) } else { Err(Refusal::invalid("the chain is malformed")) }
}

/// Answers `Node.Sum`.
pub fn serve(
    node: Arc<Node>,
    request: SumRequest,
) -> Result<BoxStream<'static, Result<Slice, Status>>, Refusal> {
    let own = request.hops.last().ok_or_else(|| Refusal::invalid("the chain has no hop"))?;
    node.check_addressee(own.node)?;
    check(&request)?;
    let claims = own.addends.iter().map(|addend| {
        let id = request.stripe.unwrap_or_default().chunk(addend.label as usize);
        Addends::claim(&node, (request.ticket, id, request.chunk_length), addend.chains)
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
    /// Its first slice, until that is used.
    first: Option<Partial>,
    offset: usize,
}

impl Hop {
    /// Reads the disk while the hops before it read theirs, so that its own time is not added to
    /// the time that it waits for them.
    async fn begin(
        node: Arc<Node>,
        request: SumRequest,
        held: Vec<Arc<Held>>,
    ) -> Result<Self, Break> {
        let mut before = request.clone();
        before.hops.pop();
        let open = async {
            if before.hops.is_empty() {
                return Ok((None, None));
            }
            let mut upstream = Upstream::open(&node, before).await?;
            Ok::<_, Break>((Some(upstream.next(0).await?), Some(upstream)))
        };
        let reads = try_join_all(held.iter().map(|held| held.frame(&node))).err_into();
        let (_, (first, upstream)) = try_join(reads, open).await?;
        Ok(Self { node, request, held, upstream, first, offset: 0 })
    }

    async fn next(mut self) -> Result<Option<(Slice, Self)>, Break> {
        let range = slices::range(&self.request, self.offset);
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
        let slice = sum.sealed(&self.request, range.start);
        Ok(Some((slice, Self { offset: range.end, ..self })))
    }
}
