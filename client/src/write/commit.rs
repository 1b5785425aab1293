//! Committing an upload, even though nodes have stopped since they took its chunks.
//!
//! In a small cluster, a stripe may outlive a host with no tolerance to spare. The leader refuses
//! to commit such a stripe, so a reboot would fail every put in progress. The input is gone by
//! then, but the stripes can still be read. So they are read back, and written as a new blob to the
//! nodes that are left.
//!
//! The same is done if the blob is not sealed as the catalog demands, because its bucket's default
//! has changed meanwhile, or because it becomes part of an upload that has another key.

use std::io;

use binom_proto::segments::SEALED_BYTES;
use binom_proto::v1::change::Operation;
use binom_proto::v1::list_parts_request::Of;
use binom_proto::v1::{BlobId, Outcome, PutPart, WrittenStripe};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use sync_wrapper::SyncFuture;
use tokio_util::io::StreamReader;

use super::Upload;
use crate::read::written;
use crate::seal::BlobKey;
use crate::task::compute;
use crate::{Client, Error, ErrorKind, Result, Sealing};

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
        let (mut number, mut rewrites) = (self.session.number(), 0);
        loop {
            let leases = &self.client.0.leases;
            let refusal =
                match leases.submit_as(&self.session, number, self.completed(put.clone())).await {
                    Err(error) if rewrites < REWRITES => error,
                    outcome => return outcome,
                };
            match refusal.kind() {
                ErrorKind::TooFewNodes => {}
                // The catalog has refused it for good under that number.
                ErrorKind::OtherKey => number = self.session.number(),
                _ => return Err(refusal),
            }
            if let (ErrorKind::OtherKey, Operation::PutPart(PutPart { upload: Some(name), .. })) =
                (refusal.kind(), &put)
            {
                let started = self.client.list_parts(Of::Upload(name.clone()), 0, 0).await?;
                self.sealing = Sealing::like(started.encryption.as_ref(), None)?;
            }
            match self.rewrite().await {
                Ok(()) => rewrites += 1,
                Err(error) if error.kind() == ErrorKind::MasterKey => return Err(error),
                Err(error) => {
                    tracing::debug!(%error, "cannot write a blob again");
                    return Err(refusal);
                }
            }
        }
    }

    /// The put, with what describes the blob as it is now.
    fn completed(&self, mut put: Operation) -> Operation {
        let (stripes, sealer) = (Some(self.stripes.clone()), self.sealer.clone());
        let (encryption, seal) = sealer.map(|sealer| (sealer.encryption, sealer.seal)).unzip();
        match &mut put {
            Operation::PutObject(put) => {
                (put.stripes, put.seal, put.encryption) = (stripes, seal, encryption)
            }
            Operation::PutPart(put) => (put.stripes, put.seal) = (stripes, seal),
            _ => {}
        }
        put
    }

    /// Replaces the blob with a new one of the same bytes. After an error, the upload is of no use.
    async fn rewrite(&mut self) -> Result<()> {
        let (mut stripes, last) =
            (std::mem::take(&mut self.registered), std::mem::take(&mut self.stripes));
        if stripes.len() != last.first_index as usize {
            return Err(Error::new(ErrorKind::Other, "it is too long"));
        }
        stripes.extend(last.stripes);
        let blob = BlobId { session: self.session.id().0, number: last.blob };
        let input = read_back(
            self.client.clone(),
            blob,
            stripes,
            self.sealer.take().map(|sealer| sealer.key),
        );
        let before = (std::mem::take(&mut self.size), self.md5);

        self.client.0.placer.forget(&self.bucket);
        let code = self.begin_blob().await?;
        self.write(code, self.cutter(code).reading_back(before.0), StreamReader::new(input))
            .await?;
        match (self.size, self.md5) == before {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Other, "it reads back as other bytes")),
        }
    }
}

/// The plain bytes of a blob that is not committed.
fn read_back(
    client: Client,
    blob: BlobId,
    stripes: Vec<WrittenStripe>,
    key: Option<BlobKey>,
) -> BoxStream<'static, io::Result<Bytes>> {
    let count = stripes.len();
    let stripe_bytes =
        stripes.first().and_then(|first| first.shape).map_or(0, |shape| shape.length as usize);
    let read = move |(index, stripe): (usize, WrittenStripe)| {
        let (client, key) = (client.clone(), key.clone());
        async move {
            let pieces = written::read(&client.0, blob.stripe(index as u32), &stripe)
                .await
                .map_err(io::Error::other)?;
            let Some(key) = key else { return Ok(pieces) };
            let first = index as u64 * (stripe_bytes / SEALED_BYTES) as u64;
            let opened =
                compute(stripe_bytes, move || key.open(pieces, first, index + 1 == count)).await;
            opened.ok_or_else(|| io::Error::from(io::ErrorKind::InvalidData))
        }
    };
    let stripes = stream::iter(stripes.into_iter().enumerate()).then(read);
    stripes.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed()
}
