//! The stripes of a blob that are under way. Hashing, sealing, encoding and sending all overlap,
//! with each other and with reading the next stripe.

use std::collections::VecDeque;

use binom_code::Code;
use binom_md5::Md5;
use binom_platform::budget::{SMALL_BYTES, Use};
use binom_proto::segments::SEALED_BYTES;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{BlobId, StripeId, Stripes, WrittenStripe};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::input::{Data, lease};
use super::{Upload, encode, send};
use crate::Result;
use crate::task::{INLINE_WORK_BYTES, compute, start};

/// Stripes being written at once, while the next is read: one can sync while one is sent.
const WINDOW: usize = 2;

/// Stripes that are registered together. Until then, repair does not know of them.
const REGISTER_EVERY: usize = 32;

/// Registered stripes that a put remembers. By default that covers S3's largest put or part.
const MAX_REMEMBERED: usize = 1024;

pub struct Pipeline<'a> {
    upload: &'a mut Upload,
    code: &'static Code,
    /// Oldest first.
    writing: VecDeque<BoxFuture<'static, Result<WrittenStripe>>>,
    /// The MD5 of all the stripes so far. `None` before the first.
    hashing: Option<BoxFuture<'static, Result<Md5>>>,
}

impl<'a> Pipeline<'a> {
    pub fn new(upload: &'a mut Upload, code: &'static Code) -> Self {
        Self { upload, code, writing: VecDeque::new(), hashing: None }
    }

    /// Takes the stripe with this index, and says whether it was the last. If so, every stripe is
    /// written by the time that this returns. Boxed, so that it is compiled only in this crate.
    #[inline(never)]
    pub fn push(&mut self, index: u32, data: Data) -> BoxFuture<'_, Result<bool>> {
        Box::pin(async move {
            let (length, last) = (data.length, data.ends || index + 1 == u32::MAX);
            // A short object is not worth a task.
            let short = index == 0 && last && length <= INLINE_WORK_BYTES;
            self.upload.size += length as u64;
            self.hash(data.padded.slice(..length)).await?;
            if self.writing.len() == WINDOW
                && let Some(oldest) = self.writing.pop_front()
            {
                self.upload.stripes.stripes.push(oldest.await?);
            }
            if length > 0 {
                let (session, number) = (self.upload.session.id().0, self.upload.stripes.blob);
                let id = BlobId { session, number }.stripe(index);
                let write = self.write(id, data);
                self.writing.push_back(if short { write } else { start(write).boxed() });
            } else {
                // Its memory goes back to the budget now, and not after the waits below.
                drop(data);
            }
            if !last && self.upload.stripes.stripes.len() >= REGISTER_EVERY {
                self.register().await?;
            }
            if last {
                self.finish().await?;
            }
            Ok(last)
        })
    }

    /// Waits for the hash of all that came before.
    async fn hashed(&mut self) -> Result<Md5> {
        match self.hashing.take() {
            Some(hashing) => hashing.await,
            None => Ok(Md5::default()),
        }
    }

    /// Begins to add a stripe's data to the hash.
    async fn hash(&mut self, data: Bytes) -> Result<()> {
        let md5 = self.hashed().await?;
        self.hashing = Some(self.upload.client.0.hashers.update(md5, data).boxed());
        Ok(())
    }

    /// The work of sealing and encoding a stripe, and sending it.
    fn write(
        &self,
        id: StripeId,
        Data { padded, length, ends }: Data,
    ) -> BoxFuture<'static, Result<WrittenStripe>> {
        let (client, bucket) = (self.upload.client.clone(), self.upload.bucket.clone());
        let (code, budget) = (self.code, self.upload.budget.clone());
        let key = self.upload.sealer.as_ref().map(|sealer| sealer.key.clone());
        // Parity, the copy of a chunk that a batch or TLS makes, and the sealed bytes beside the plain ones.
        let more = 2 * length * code.n() / code.k() - if key.is_some() { 0 } else { length };
        let encode = move || {
            let Some(key) = key else { return encode::stripe(code, id, padded, length) };
            let first =
                u64::from(id.index) * (binom_proto::stripe_bytes(code) / SEALED_BYTES) as u64;
            let mut sealed = key.seal(&padded[..length], first, ends, code.k());
            let length = sealed.len();
            sealed.resize(length.next_multiple_of(code.k()), 0);
            encode::stripe(code, id, sealed.into(), length)
        };
        Box::pin(async move {
            let purpose = if length <= SMALL_BYTES { Use::Small } else { Use::Storing };
            let _lease = lease(&budget, purpose, more).await?;
            let encoded = compute(length, encode).await?;
            send::stripe(&client.0, &bucket, &encoded).await
        })
    }

    /// Tells the coordinator of the stripes that are written, so that they are repaired from now on.
    async fn register(&mut self) -> Result<()> {
        let Upload { client, session, stripes, registered, .. } = &mut *self.upload;
        if registered.len() < MAX_REMEMBERED {
            registered.extend_from_slice(&stripes.stripes);
        }
        let first_index = stripes.first_index + stripes.stripes.len() as u32;
        let next = Stripes { blob: stripes.blob, first_index, stripes: Vec::new() };
        let register = Operation::Register(std::mem::replace(stripes, next));
        client.0.leases.submit(session, register).await.map(drop)
    }

    async fn finish(&mut self) -> Result<()> {
        while let Some(stripe) = self.writing.pop_front() {
            self.upload.stripes.stripes.push(stripe.await?);
        }
        self.upload.md5 = self.hashed().await?.finish();
        Ok(())
    }
}
