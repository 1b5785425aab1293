//! Putting an object: its bytes are written as a blob, stripe by stripe, and then committed.

mod encode;
mod placer;
mod send;

use std::collections::VecDeque;
use std::pin::pin;

use binom_code::Code;
use binom_platform::budget::{Budget, Exhausted, Lease, SMALL_BYTES, Use};
use binom_proto::limits::{check_key, check_metadata};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{BlobId, Part, PutObject, PutPart, Stripes};
use bytes::{BufMut, Bytes};
use futures::FutureExt;
use md5::{Digest, Md5};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::leases::Session;
use crate::{
    Checksum, Client, Error, ErrorKind, Metadata, Multipart, ObjectInfo, Precondition, Result,
    compute, start,
};
pub use placer::Placer;

/// Stripes being written at once, while the next is read: one can sync while one is sent.
const WINDOW: usize = 2;

/// Stripes that are registered together. Until then, repair does not know of them.
const REGISTER_EVERY: usize = 32;

/// What to store with an object.
#[derive(Clone, Debug, Default)]
pub struct PutOptions {
    pub(crate) metadata: Option<Metadata>,
    pub(crate) checksum: Option<Checksum>,
    pub(crate) precondition: Precondition,
}

impl PutOptions {
    /// Headers, user metadata and tags.
    pub fn metadata(self, metadata: Metadata) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    /// A checksum that the caller has verified.
    pub fn checksum(self, checksum: Checksum) -> Self {
        Self { checksum: Some(checksum), ..self }
    }

    /// What must be true of the key when the object is committed.
    pub fn precondition(self, precondition: Precondition) -> Self {
        Self { precondition, ..self }
    }
}

/// Bytes that are synced on the nodes and are not yet an object. If it is dropped, they are collected.
pub struct Upload {
    client: Client,
    session: Session,
    bucket: String,
    /// Those that are still to be registered.
    stripes: Stripes,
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
        self.upload_within(&Budget::new(usize::MAX), bucket, input).await
    }

    /// The same, with buffers that count towards the gateway's budget. It is no stable interface.
    #[doc(hidden)]
    pub async fn upload_within(
        &self,
        budget: &Budget,
        bucket: &str,
        input: impl AsyncRead,
    ) -> Result<Upload> {
        let session = self.0.leases.session().await?;
        let code = self.0.placer.offer(&self.0, bucket).await?.code;
        let stripes = Stripes { blob: session.number(), ..Stripes::default() };
        let (client, bucket) = (self.clone(), bucket.to_owned());
        let mut upload = Upload { client, session, bucket, stripes, size: 0, md5: [0; 16] };
        upload.write(code, budget, input).await?;
        Ok(upload)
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

    /// Makes the bytes the key's new version, in one step.
    pub async fn commit(self, key: &str, options: PutOptions) -> Result<ObjectInfo> {
        let metadata = options.metadata.clone().map(Metadata::into_wire);
        metadata.as_ref().map_or(Ok(()), check_metadata)?;
        let put = PutObject {
            bucket: self.bucket,
            key: key.to_owned(),
            stripes: Some(self.stripes),
            etag: hex::encode(self.md5),
            metadata,
            checksum: options.checksum.map(Checksum::into_wire),
            precondition: options.precondition.into_wire(),
        };
        let outcome = self.client.0.leases.submit(&self.session, Operation::PutObject(put)).await?;
        let metadata = options.metadata.unwrap_or_default();
        Ok(ObjectInfo { metadata, ..ObjectInfo::from_outcome(outcome) })
    }

    /// Makes the bytes a part of a multipart upload, in place of any with that number.
    pub async fn commit_part(
        self,
        of: &Multipart,
        number: u32,
        checksum: Option<Checksum>,
    ) -> Result<()> {
        let (etag, checksum) = (hex::encode(self.md5), checksum.map(Checksum::into_wire));
        let part = Some(Part { number, etag, checksum, ..Part::default() });
        let put = PutPart { upload: Some(of.name.clone()), stripes: Some(self.stripes), part };
        self.client.0.leases.submit(&self.session, Operation::PutPart(put)).await.map(drop)
    }

    /// Reading, hashing, encoding and sending all overlap.
    async fn write(
        &mut self,
        code: &'static Code,
        budget: &Budget,
        input: impl AsyncRead,
    ) -> Result<()> {
        let mut input = pin!(input);
        let blob = BlobId { session: self.session.id(), number: self.stripes.blob };
        let stripe_bytes = encode::stripe_bytes(code);
        let mut hashing = std::future::ready(Ok(Md5::new())).boxed();
        let mut writing = VecDeque::new();
        for index in 0..u32::MAX {
            let (padded, length) = read_stripe(&mut input, code, budget, index == 0).await?;
            let data = padded.slice(..length);
            self.size += length as u64;
            let mut md5 = hashing.await?;
            let hash = compute(length, move || {
                md5.update(&data);
                Ok(md5)
            });
            // A short object is not worth a task.
            let short = index == 0 && length < stripe_bytes && length <= crate::INLINE_WORK_BYTES;
            hashing = if short { hash.boxed() } else { start(hash).boxed() };
            if writing.len() == WINDOW
                && let Some(oldest) = writing.pop_front()
            {
                self.stripes.stripes.push(oldest.await?);
            }
            if length > 0 {
                let (client, bucket, id) =
                    (self.client.clone(), self.bucket.clone(), blob.stripe(index));
                // Parity, and a copy of each chunk in its message.
                let (more, budget) = (2 * length * code.n() / code.k() - length, budget.clone());
                let write = async move {
                    let purpose = if length <= SMALL_BYTES { Use::Small } else { Use::Storing };
                    let _lease = lease(&budget, purpose, more).await?;
                    let encoded =
                        compute(length, move || encode::stripe(code, id, padded, length)).await?;
                    send::stripe(&client.0, &bucket, &encoded).await
                };
                writing.push_back(if short { write.boxed() } else { start(write).boxed() });
            }
            if length < stripe_bytes {
                break;
            }
            if self.stripes.stripes.len() >= REGISTER_EVERY {
                self.register().await?;
            }
        }
        for stripe in writing {
            self.stripes.stripes.push(stripe.await?);
        }
        self.md5 = hashing.await?.finalize().into();
        Ok(())
    }

    async fn register(&mut self) -> Result<()> {
        let first_index = self.stripes.first_index + self.stripes.stripes.len() as u32;
        let next = Stripes { blob: self.stripes.blob, first_index, stripes: Vec::new() };
        let register = Operation::Register(std::mem::replace(&mut self.stripes, next));
        self.client.0.leases.submit(&self.session, register).await.map(drop)
    }
}

async fn lease(budget: &Budget, purpose: Use, bytes: usize) -> Result<Lease> {
    let refused = |cause| Error::caused(ErrorKind::Unavailable, Exhausted, cause);
    budget.take(purpose, bytes).await.map_err(refused)
}

/// A stripe's data, which counts towards a budget until its last chunk is dropped.
#[derive(Default)]
struct Buffer {
    data: Vec<u8>,
    leases: Vec<Lease>,
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// Reads a stripe's data, which is short only at the end. Returns it padded to a multiple of k,
/// and its length.
async fn read_stripe(
    input: &mut (impl AsyncRead + Unpin),
    code: &Code,
    budget: &Budget,
    first: bool,
) -> Result<(Bytes, usize)> {
    let stripe_bytes = encode::stripe_bytes(code);
    let Buffer { mut data, mut leases } = Buffer::default();
    while data.len() < stripe_bytes {
        if data.len() == data.capacity() {
            // Most objects are small, and need not be given a whole stripe's memory.
            let capacity = if first { (16 * data.len()).max(8 << 10) } else { stripe_bytes };
            let (capacity, purpose) = match capacity {
                _ if capacity >= stripe_bytes => (stripe_bytes, Use::Receiving),
                ..=SMALL_BYTES => (capacity, Use::Small),
                _ => (capacity, Use::Starting),
            };
            leases.push(lease(budget, purpose, capacity - data.len()).await?);
            data.reserve_exact(capacity - data.len());
        }
        let room = stripe_bytes - data.len();
        let read = input.read_buf(&mut (&mut data).limit(room)).await;
        if read.map_err(|error| Error::caused(ErrorKind::Input, "cannot read the input", error))?
            == 0
        {
            break;
        }
    }
    let length = data.len();
    data.resize(length.next_multiple_of(code.k()), 0);
    Ok((Bytes::from_owner(Buffer { data, leases }), length))
}
