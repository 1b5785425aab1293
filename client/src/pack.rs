//! The work on packs that a node does with this library. It is no stable interface.
//!
//! A *pack* is one stripe that holds many small objects, end to end. The leader chooses the objects
//! and the place, and repoints the objects afterwards. Only the bytes pass through here.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_code::Code;
use binom_platform::transport::{CallError, in_time, uncopied};
use binom_proto::ids::{NodeId, required};
use binom_proto::limits::{MAX_PACKED, check_count};
use binom_proto::stripe_bytes;
use binom_proto::v1::{Chunk, PackReply, PackRequest, Shape, StripeId, WriteRequest};
use bytes::Bytes;
use futures::future::{BoxFuture, try_join_all};

use crate::peers::Directory;
use crate::read::packed;
use crate::task::compute;
use crate::write::encode;
use crate::{Client, Error, ErrorKind, Result};

const WRITE_DEADLINE: Duration = Duration::from_secs(60);

impl Client {
    /// Writes a pack. It succeeds only if every chunk is synced on the node that was named for it.
    ///
    /// It writes all the sources or nothing. A request can arrive again after its pack is in use and
    /// some of its sources are collected, and must not then put other bytes under the same ids.
    #[doc(hidden)]
    #[inline(never)]
    pub fn pack(&self, request: PackRequest) -> BoxFuture<'_, Result<PackReply>> {
        Box::pin(async move {
            let PackRequest { stripe, code, placement, sources, .. } = request;
            let (id, sources) = (required(stripe, "stripe id")?, sources.unwrap_or_default());
            let code = Code::from_id(code).map_err(Error::malformed)?;
            let nodes = placement.unwrap_or_default().nodes;
            check_count(sources.stripes.len(), MAX_PACKED)?;
            let lengths = sources.stripes.iter().map(|source| match source.packed {
                Some(window) => window.length as usize,
                None => source.shape.unwrap_or_default().length as usize,
            });
            let most = lengths.sum::<usize>();
            if most > stripe_bytes(code) {
                return Err(Error::malformed("the pack does not fit its code"));
            }
            let peers = self.0.peers.directory(sources.contacts.clone())?;

            let (mut data, mut reply) = (Vec::with_capacity(most + code.k()), PackReply::default());
            for (read, place) in packed::each(&self.0, sources).await?.into_iter().zip(0..) {
                match read {
                    Ok(pieces) => pieces.iter().for_each(|piece| data.extend_from_slice(piece)),
                    Err(error) if reply.left_out.is_empty() => {
                        (reply.left_out, reply.problem) = (vec![place], error.to_string());
                    }
                    Err(_) => reply.left_out.push(place),
                }
            }
            if reply.left_out.is_empty() && !data.is_empty() {
                reply.shape = Some(write_stripe(&peers, &nodes, code, id, data).await?);
            }
            Ok(reply)
        })
    }

    /// The verified bytes of a packed version, for a reader that knows no packs.
    #[doc(hidden)]
    #[inline(never)]
    pub fn unpack(&self, version: u64) -> BoxFuture<'_, Result<Bytes>> {
        Box::pin(async move { Ok(packed::version(&self.0, version).await?.concat().into()) })
    }
}

/// Encodes a stripe, and has every chunk synced on the node that its label names.
pub async fn write_stripe(
    peers: &Directory,
    nodes: &[u64],
    code: &'static Code,
    id: StripeId,
    mut data: Vec<u8>,
) -> Result<Shape> {
    let length = data.len();
    if nodes.len() != code.n() {
        return Err(Error::malformed("the placement does not fit its code"));
    }
    data.resize(length.next_multiple_of(code.k()), 0);
    let encoded = compute(length, move || encode::stripe(code, id, data.into(), length)).await?;
    let mut by_node: BTreeMap<NodeId, Vec<Chunk>> = BTreeMap::new();
    for (label, chunk) in encoded.chunks {
        by_node.entry(NodeId::parse(nodes[label])?).or_default().push(chunk);
    }
    let writes = by_node.into_iter().map(|(node, chunks)| async move {
        let peer = &required(peers.get(&node), "address of a node")?.peer;
        let request = WriteRequest { node: node.get(), chunks, background: true };
        let written =
            in_time(WRITE_DEADLINE, uncopied::write(&peer.transfer.channel, request)).await;
        written.map_err(|status| {
            let failure = peer.describe_failure(&CallError::from(status));
            Error::new(ErrorKind::TooFewNodes, format!("cannot write to {failure}"))
        })
    });
    try_join_all(writes).await.map(|_| encoded.shape)
}
