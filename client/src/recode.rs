//! Writing part of a blob in another code, which a node does with this library. It is no stable
//! interface.
//!
//! The bytes are copied as they are stored, so sealed ones need no key. Every stripe of the source is
//! read whole, since only that is checked against the digest that it was put with.

use binom_code::Code;
use binom_proto::ids::required;
use binom_proto::limits::{MAX_PAGE, check_count};
use binom_proto::stripe_bytes;
use binom_proto::v1::{RecodeReply, RecodeRequest};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::BoxFuture;

use crate::pack::write_stripe;
use crate::read::stored;
use crate::{Client, Error, Result};

impl Client {
    /// It succeeds only if every chunk is synced on the node that was named for it.
    #[doc(hidden)]
    #[inline(never)]
    pub fn recode(&self, request: RecodeRequest) -> BoxFuture<'_, Result<RecodeReply>> {
        Box::pin(async move {
            let RecodeRequest { first, code, placements, sources, length, .. } = request;
            let (first, sources) = (required(first, "stripe id")?, sources.unwrap_or_default());
            let code = Code::from_id(code).map_err(Error::malformed)?;
            check_count(placements.len(), MAX_PAGE)?;
            let peers = self.0.peers.directory(sources.contacts.clone())?;
            let each = stripe_bytes(code) as u64;
            let mut at = u64::from(first.index) * each;
            let mut pieces = stored::from(&self.0, sources, at)?;
            let (mut rest, mut reply) = (Bytes::new(), RecodeReply::default());
            for (placement, index) in placements.iter().zip(first.index..=u32::MAX) {
                let wanted = each.min(length.saturating_sub(at)) as usize;
                let mut data = Vec::with_capacity(wanted + code.k());
                while data.len() < wanted {
                    if rest.is_empty() {
                        let short = || Error::malformed("the sources end too soon");
                        rest = pieces.try_next().await?.ok_or_else(short)?;
                    }
                    data.extend_from_slice(&rest.split_to(rest.len().min(wanted - data.len())));
                }
                let id = first.blob_id().stripe(index);
                reply.shapes.push(write_stripe(&peers, &placement.nodes, code, id, data).await?);
                at += wanted as u64;
            }
            Ok(reply)
        })
    }
}
