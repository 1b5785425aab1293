//! The write path: an object's bytes are written as a blob, stripe by stripe, and then committed.
//!
//! A put spans many nodes, and may take hours or break off at any point, yet it must take effect at
//! once or not at all. So its bytes are first written under an id that no key refers to. Only the
//! last step, one change in the catalog, makes them visible.
//!
//! 1. The put takes a *session* (`leases`), and numbers its blob within it. While the session is
//!    renewed, the cluster does not collect the blob's chunks.
//! 2. `input` reads a stripe's worth of bytes. They are sealed if the put is encrypted, and `encode`
//!    makes checksummed data and parity chunks of them. `pipeline` keeps a few stripes under way, so
//!    memory does not grow with the object. Meanwhile `hashing` computes the ETag.
//! 3. `placer` says which nodes take the stripe, from an offer that the coordinator made a moment ago.
//! 4. `send` writes to all of them at once. A node that fails is left out if the stripe is safe
//!    enough without it. If not, the stripe is placed anew.
//! 5. [`Upload::commit`] sends the coordinator the key, and which node acknowledged which chunk. A
//!    long put has registered most of its stripes already, so that they are repaired meanwhile. If
//!    nodes have stopped since they took their chunks, `commit` writes the blob again elsewhere.
//!
//! The invariant: a stripe is registered or committed only after enough nodes have synced its chunks
//! for it to survive as many further losses as the cluster demands.
//!
//! The writer cleans nothing up. Chunks that were left out are made by repair, and those of a put
//! that never commits are collected once its session has lapsed.

mod commit;
pub mod encode;
mod hashing;
mod input;
mod pipeline;
mod placer;
mod send;

use std::pin::pin;

use binom_code::Code;
use binom_platform::budget::Budget;
use binom_proto::limits::{check_key, check_metadata};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Part, PutObject, PutPart, Stripes, WrittenStripe};
use futures::future::BoxFuture;
use tokio::io::AsyncRead;

use crate::leases::Session;
use crate::seal::Sealer;
use crate::{Checksum, Client, Multipart, ObjectInfo, PutOptions, Result, Sealing};
pub use hashing::Hashers;
use input::Cutter;
use pipeline::Pipeline;
pub use placer::{Placer, outlast_offers};

/// Bytes that are synced on the nodes and are not yet an object. If it is dropped, they are collected.
pub struct Upload {
    client: Client,
    session: Session,
    bucket: String,
    /// Those that are still to be registered.
    stripes: Stripes,
    /// The others, as far as they are remembered for writing the blob again.
    registered: Vec<WrittenStripe>,
    budget: Budget,
    /// How it is to be encrypted, and what that has come to.
    sealing: Sealing,
    sealer: Option<Sealer>,
    size: u64,
    md5: [u8; 16],
}

impl Client {
    /// Stores everything that `input` yields, whose length need not be known, under a key.
    ///
    /// It returns once the object is synced and would survive the loss of another node. Until
    /// then readers see the key's earlier version, if it has one.
    pub async fn put(&self, bucket: &str, key: &str, input: impl AsyncRead) -> Result<ObjectInfo> {
        check_key(key)?;
        self.upload(bucket, input).await?.commit(key, PutOptions::default()).await
    }

    /// The first half of [`Self::put`], for callers that decide what to commit after the last byte.
    pub async fn upload(&self, bucket: &str, input: impl AsyncRead) -> Result<Upload> {
        self.upload_within(&Budget::new(usize::MAX), bucket, Sealing::ByDefault, input).await
    }

    /// The same with an encryption, and with buffers that count towards the gateway's budget. It is
    /// no stable interface.
    #[doc(hidden)]
    pub async fn upload_within(
        &self,
        budget: &Budget,
        bucket: &str,
        sealing: Sealing,
        input: impl AsyncRead,
    ) -> Result<Upload> {
        let (mut upload, code) = self.begin_upload(budget, bucket, sealing).await?;
        upload.write(code, upload.cutter(code), input).await?;
        Ok(upload)
    }

    /// An empty upload, and its bucket's code. Boxed, so that it is compiled only in this crate.
    #[inline(never)]
    fn begin_upload<'a>(
        &'a self,
        budget: &'a Budget,
        bucket: &'a str,
        sealing: Sealing,
    ) -> BoxFuture<'a, Result<(Upload, &'static Code)>> {
        Box::pin(async move {
            let session = self.0.leases.session().await?;
            let mut upload = Upload {
                client: self.clone(),
                session,
                bucket: bucket.to_owned(),
                stripes: Stripes::default(),
                registered: Vec::new(),
                budget: budget.clone(),
                sealing,
                sealer: None,
                size: 0,
                md5: [0; 16],
            };
            let code = upload.begin_blob().await?;
            Ok((upload, code))
        })
    }
}

impl Upload {
    /// How many bytes were written.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Their MD5.
    pub fn md5(&self) -> [u8; 16] {
        self.md5
    }

    /// Their ETag. It is no stable interface.
    #[doc(hidden)]
    pub fn etag(&self) -> String {
        match &self.sealing {
            Sealing::Customer(key) => key.etag(self.md5),
            _ => hex::encode(self.md5),
        }
    }

    /// Makes the bytes the key's new version, in one step.
    pub async fn commit(self, key: &str, options: PutOptions) -> Result<ObjectInfo> {
        let metadata = options.wire_metadata();
        metadata.as_ref().map_or(Ok(()), check_metadata)?;
        let put = PutObject {
            bucket: self.bucket.clone(),
            key: key.to_owned(),
            etag: self.etag(),
            lock: options.lock,
            metadata,
            checksum: options.checksum.map(Checksum::into_wire),
            precondition: options.precondition.into_wire(),
            ..PutObject::default()
        };
        let outcome = self.submit(Operation::PutObject(put)).await?;
        let metadata = options.metadata.unwrap_or_default();
        Ok(ObjectInfo { metadata, ..ObjectInfo::from_outcome(outcome) })
    }

    /// Makes the bytes a part of a multipart upload, in place of any with that number. If the upload
    /// is not encrypted as its bucket now is, they are first written again.
    pub async fn commit_part(
        self,
        of: &Multipart,
        number: u32,
        checksum: Option<Checksum>,
    ) -> Result<()> {
        let (etag, checksum) = (self.etag(), checksum.map(Checksum::into_wire));
        let part = Some(Part { number, etag, checksum, ..Part::default() });
        let put = PutPart { upload: Some(of.name.clone()), part, ..PutPart::default() };
        self.submit(Operation::PutPart(put)).await.map(drop)
    }

    /// Takes a new blob's number and key, and returns the code to write it in.
    async fn begin_blob(&mut self) -> Result<&'static Code> {
        let offer = self.client.0.placer.offer(&self.client.0, &self.bucket).await?;
        self.sealer = self
            .client
            .sealer(&self.sealing, offer.encryption.as_ref(), offer.keyring_revision)
            .await?;
        self.stripes = Stripes { blob: self.session.number(), ..Stripes::default() };
        Ok(offer.code)
    }

    fn cutter(&self, code: &Code) -> Cutter {
        Cutter::new(code, self.budget.clone(), self.sealer.is_some())
    }

    /// This is compiled again for each type of input, so all that it does itself is read.
    async fn write(
        &mut self,
        code: &'static Code,
        mut cutter: Cutter,
        input: impl AsyncRead,
    ) -> Result<()> {
        let (mut input, mut pipeline, mut index) = (pin!(input), Pipeline::new(self, code), 0);
        loop {
            let data = cutter.next(&mut input).await?;
            if pipeline.push(index, data).await? {
                return Ok(());
            }
            index += 1;
        }
    }
}
