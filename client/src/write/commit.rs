//! Committing an upload, even though nodes have stopped since they took its chunks.
//!
//! In a small cluster, a stripe may outlive a host with no tolerance to spare. The leader refuses
//! to commit such a stripe, so a reboot would fail every put in progress. The input is gone by
//! then, but the stripes can still be read. So they are read back, and written as a new blob to the
//! nodes that are left.

use binom_platform::budget::{SMALL_BYTES, Use};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{BlobId, Outcome, Stripes};
use futures::future::BoxFuture;
use sync_wrapper::SyncFuture;

use super::pipeline::Pipeline;
use super::{Upload, input};
use crate::read::written;
use crate::{Error, ErrorKind, Result};

/// The nodes of one host do not all stop at the same moment.
const REWRITES: usize = 2;

impl Upload {
    /// Submits a put with this upload's stripes in it. Boxed, so that it is compiled only here.
    #[inline(never)]
    pub(super) fn submit(self, put: Operation) -> SyncFuture<BoxFuture<'static, Result<Outcome>>> {
        SyncFuture::new(Box::pin(self.submit_until_safe(put)))
    }

    async fn submit_until_safe(mut self, put: Operation) -> Result<Outcome> {
        // All tries share a number, in case an earlier one takes effect after all.
        let (number, mut rewrites) = (self.session.number(), 0);
        loop {
            let mut put = put.clone();
            match &mut put {
                Operation::PutObject(put) => put.stripes = Some(self.stripes.clone()),
                Operation::PutPart(put) => put.stripes = Some(self.stripes.clone()),
                _ => {}
            }
            let refusal = match self.client.0.leases.submit_as(&self.session, number, put).await {
                Err(error) if error.kind() == ErrorKind::TooFewNodes && rewrites < REWRITES => {
                    error
                }
                outcome => return outcome,
            };
            if let Err(error) = self.rewrite().await {
                tracing::debug!(%error, "cannot write a blob again");
                return Err(refusal);
            }
            rewrites += 1;
        }
    }

    /// Replaces the blob with a new one of the same bytes. After an error, the upload is of no use.
    async fn rewrite(&mut self) -> Result<()> {
        let (client, budget) = (self.client.clone(), self.budget.clone());
        client.0.placer.forget(&self.bucket);
        let code = client.0.placer.offer(&client.0, &self.bucket).await?.code;
        let fresh = Stripes { blob: self.session.number(), ..Stripes::default() };
        let last = std::mem::replace(&mut self.stripes, fresh);
        let mut stripes = std::mem::take(&mut self.registered);
        if stripes.len() != last.first_index as usize {
            return Err(Error::new(ErrorKind::Other, "it is too long"));
        }
        stripes.extend(last.stripes);
        let blob = BlobId { session: self.session.id().0, number: last.blob };
        let before = (std::mem::take(&mut self.size), self.md5);

        let mut pipeline = Pipeline::new(self, code, &budget);
        for index in 0u32.. {
            let stripe = stripes.get(index as usize);
            let length = stripe.and_then(|stripe| stripe.shape).map_or(0, |s| s.length as usize);
            let purpose = if length <= SMALL_BYTES { Use::Small } else { Use::Receiving };
            let lease = input::lease(&budget, purpose, 2 * length).await?;
            let pieces = match stripe {
                Some(stripe) => written::read(&client.0, blob.stripe(index), stripe).await?,
                None => Vec::new(),
            };
            let (padded, length) = input::join(&pieces, code, lease);
            drop(pieces);
            if pipeline.push(index, padded, length).await? {
                break;
            }
        }
        drop(pipeline);
        match (self.size, self.md5) == before {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Other, "it reads back as other bytes")),
        }
    }
}
