//! The read path: one version is opened, and ranges of it are read stripe by stripe.
//!
//! A chunk's holder may be down, slow, or swamped by other readers. But each chunk is also the XOR
//! of each of a few disjoint groups of other chunks. So a reader has several *routes* to it: the
//! holder, or any group. Most of this module is about choosing among them.
//!
//! 1. Opening looks the key up, which gives a version and a map of its first stripes. The version
//!    is then leased, so its chunks outlive a delete. `map` caches the map and fetches more.
//! 2. The wanted range (`range`) is walked a stripe at a time, a little ahead of the reader. Each
//!    stripe's part is cut into pieces (`piece`).
//! 3. `fetch` reads a piece, and `route` tells it which chunks to ask for. That is the data chunks
//!    themselves, unless:
//!    - a holder is down or fails: its chunk is rebuilt from a group, or by elimination;
//!    - a holder is late: a group is raced against it, as far as a budget allows (`hedging`);
//!    - the chunk is hot: the coordinator gives weights for its routes, and the client follows
//!      them as far as that proves to make its reads faster (`trial`).
//! 4. What was not read directly is computed from what was. A stripe that cannot be read is tried once more
//!    with a new map, since its chunks may have moved. `report` tells an observer what was done.
//! 5. Of an encrypted version, whole segments are read, and then opened (`unseal`).
//!
//! The invariant: a body yields the bytes of one version, in order and without a gap, or it ends
//! with an error. A whole stripe is checked against the digest that was recorded when it was put.
//! Any other answer from a node is checked against a checksum that covers its chunk's id and offset.
//! A small object that has been packed is a range of a stripe, with a digest of its own.
//!
//! A reader repairs nothing. Nodes report the chunks that they could not serve, and the coordinator
//! has them rebuilt.

mod fetch;
mod hedging;
mod map;
pub mod packed;
mod piece;
mod range;
mod report;
mod route;
pub mod stored;
mod trial;
mod unseal;
pub mod written;

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use binom_platform::transport::trace;
use binom_proto::v1::change::Operation;
use binom_proto::v1::list_parts_request::Of;
use binom_proto::v1::{CopyObject, LookupRequest, Version};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt, stream};

use crate::leases::{Hold, Subject};
use crate::objects::StoredVersionId;
use crate::task::{SyncBoxFuture, start};
use crate::{
    Checksum, Client, CustomerKey, Error, ErrorKind, ObjectInfo, Parts, PutOptions, Result,
    VersionId,
};
use fetch::Failure;
pub use hedging::Hedging;
pub use map::{Lookups, lookups};
use map::{Refresh, Stripe, StripeMapCache};
pub use range::ByteRange;
pub use report::{Cause, ChunkInfo, Fetched, ReadReport, Rebuilt, StripeInfo};
pub use trial::Trial;

/// Stripes that are fetched ahead of the reader.
const WINDOW: usize = 2;

/// A range up to this long is read without any of that.
const SHORT_BYTES: u64 = 256 << 10;

/// Times that a stripe is tried, each with a new map: its chunks may have moved.
const ATTEMPTS: usize = 2;

type Observer = Arc<dyn Fn(&ReadReport) + Send + Sync>;

/// How to open an object.
#[derive(Clone, Default)]
pub struct OpenOptions {
    version: Option<VersionId>,
    range: ByteRange,
    direct_only: bool,
    /// The reads yield to those of clients.
    background: bool,
    observer: Option<Observer>,
    customer_key: Option<CustomerKey>,
}

impl OpenOptions {
    /// This version, instead of the current one.
    pub fn version(self, version: VersionId) -> Self {
        Self { version: Some(version), ..self }
    }

    /// The range that will be read first, which then needs no further call to the coordinator.
    pub fn expect(self, range: impl Into<ByteRange>) -> Self {
        Self { range: range.into(), ..self }
    }

    /// Reads each chunk from its holder unless that fails: no spreading and no hedging.
    /// This is the baseline for measuring what those two gain.
    pub fn direct_only(self) -> Self {
        Self { direct_only: true, ..self }
    }

    /// The key to read it with, if it is one that the writer keeps. It is no stable interface.
    #[doc(hidden)]
    pub fn customer_key(self, customer_key: Option<CustomerKey>) -> Self {
        Self { customer_key, ..self }
    }

    /// Is told how each piece was read.
    pub fn observe(self, observer: impl Fn(&ReadReport) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }
}

/// One version of an object. Its bytes stay readable while this or a [`Body`] of it exists,
/// even if the key is overwritten or deleted meanwhile.
#[derive(Clone)]
pub struct Object(Arc<Opened>);

struct Opened {
    client: Client,
    name: String,
    info: ObjectInfo,
    id: StoredVersionId,
    options: OpenOptions,
    maps: StripeMapCache,
    _hold: Hold,
}

impl Client {
    /// Opens the current version of an object.
    pub async fn open(&self, bucket: &str, key: &str) -> Result<Object> {
        self.open_with(bucket, key, OpenOptions::default()).await
    }

    /// [`Self::open`] with options.
    pub async fn open_with(&self, bucket: &str, key: &str, options: OpenOptions) -> Result<Object> {
        self.open_boxed(bucket, key, options).await
    }

    /// Boxed, so that it is compiled only in this crate.
    #[inline(never)]
    fn open_boxed<'a>(
        &'a self,
        bucket: &'a str,
        key: &'a str,
        options: OpenOptions,
    ) -> SyncBoxFuture<'a, Result<Object>> {
        Box::pin(self.look_up(bucket, key, options))
    }

    async fn look_up(&self, bucket: &str, key: &str, options: OpenOptions) -> Result<Object> {
        let span = Some(options.range.span());
        let request = LookupRequest {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            span,
            unseals: true,
            unpacks: true,
            shares_contacts: true,
            version: options.version.map(|id| id.0),
        };
        let bytes = bucket.len() + key.len();
        let (reply, peers) = self.0.coordinator.shared(self.0.lookups.ask(request, bytes)).await?;
        let version = reply.version.ok_or_else(|| Error::malformed("it has no version"))?;
        let (id, lease) = (StoredVersionId(version.id), Duration::from_millis(reply.lease_ms));
        Ok(Object(Arc::new(Opened {
            _hold: self.0.leases.hold(Subject::Version(id), lease),
            maps: StripeMapCache::new(&self.0, id, reply.map.unwrap_or_default(), &peers)?,
            id,
            info: ObjectInfo::from_wire(version),
            name: format!("{bucket}/{key}"),
            client: self.clone(),
            options,
        })))
    }

    /// What is known about an object, without its bytes.
    pub async fn stat(&self, bucket: &str, key: &str) -> Result<ObjectInfo> {
        Ok(self.open_with(bucket, key, OpenOptions::default().expect(0..0)).await?.info().clone())
    }
}

impl Object {
    /// Its size and metadata.
    pub fn info(&self) -> &ObjectInfo {
        &self.0.info
    }

    /// Fails unless it was opened with just the customer's key that it needs, if any. It is no
    /// stable interface.
    #[doc(hidden)]
    pub fn check_customer_key(&self) -> Result<()> {
        CustomerKey::check(self.0.options.customer_key.clone(), self.0.info.encryption.as_ref())
            .map(drop)
    }

    /// Reads a range, such as `..` or `100..=199`. One that runs past the end stops there, and one
    /// that begins past it is an error.
    pub fn read(&self, range: impl Into<ByteRange>) -> Result<Body> {
        let range = range.into().within(self.0.info.size)?;
        self.check_customer_key()?;
        // The body may be polled far from the request that it belongs to.
        let (opened, request, all) = (self.0.clone(), trace::current(), range.clone());
        if range.end - range.start <= SHORT_BYTES {
            let pieces = trace::scope(request, read_range(opened, None, all).boxed());
            let pieces = pieces.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten_stream();
            return Ok(Body { range, pieces: Some(pieces.boxed()) });
        }
        let pieces = (self.walk(range.clone()))
            .map_ok(move |(stripe, wanted)| {
                // A task of its own lets a stripe be read ahead, which is no use if it is the only one.
                let alone = wanted == all;
                let read =
                    trace::scope(request, read_range(opened.clone(), Some(stripe), wanted).boxed());
                if alone { read.left_future() } else { start(read.boxed()).right_future() }
            })
            .try_buffered(WINDOW)
            .map_ok(|pieces| stream::iter(pieces).map(Ok))
            .try_flatten();
        Ok(Body { range, pieces: Some(pieces.boxed()) })
    }

    /// Up to `limit` of its parts, which are numbered from one, after the part `after`.
    pub async fn parts(&self, after: u32, limit: u32) -> Result<Parts> {
        self.0.client.list_parts(Of::Version(self.0.id.0), after, limit).await
    }

    /// Makes another object that shares this one's chunks, so no bytes move. It keeps the ETag,
    /// checksum and encryption, and the metadata unless the options have some. Between buckets of
    /// different codes, or from plain bytes to a bucket that encrypts, this fails with
    /// [`ErrorKind::OtherCode`]; read the bytes and put them instead.
    pub async fn copy_to(
        &self,
        bucket: &str,
        key: &str,
        options: PutOptions,
    ) -> Result<ObjectInfo> {
        let info = self.info().clone();
        let metadata = options.metadata.unwrap_or(info.metadata);
        let source = Version {
            id: self.0.id.0,
            etag: info.etag,
            encryption: info.encryption,
            lock: options.lock,
            parts: info.parts.unwrap_or(0),
            checksum: info.checksum.map(Checksum::into_wire),
            metadata: Some(metadata.clone().into_wire(options.access)),
            ..Version::default()
        };
        let (bucket, key, precondition) =
            (bucket.into(), key.into(), options.precondition.into_wire());
        let copy =
            Operation::CopyObject(CopyObject { bucket, key, source: Some(source), precondition });
        Ok(ObjectInfo {
            metadata,
            ..ObjectInfo::from_outcome(self.0.client.0.leases.change(copy).await?)
        })
    }

    /// Its stripes, with the label, node and groups of each chunk.
    pub fn stripes(&self) -> impl Stream<Item = Result<StripeInfo>> + Send + Unpin + use<> {
        self.walk(0..self.0.info.size).map_ok(|(stripe, _)| StripeInfo::of(&stripe))
    }

    /// The stripe that holds a byte, unless the object ends before it.
    pub async fn stripe_at(&self, offset: u64) -> Result<Option<StripeInfo>> {
        let found =
            self.walk(offset..offset.saturating_add(1).min(self.0.info.size)).try_next().await?;
        Ok(found.map(|(stripe, _)| StripeInfo::of(&stripe)))
    }

    /// The stripes of a range in order, each with its part of the range.
    fn walk(&self, range: Range<u64>) -> BoxStream<'static, Result<(Arc<Stripe>, Range<u64>)>> {
        let next = |(opened, left): (Arc<Opened>, Range<u64>)| async move {
            if left.is_empty() {
                return Ok(None);
            }
            let stripe =
                opened.maps.stripe(&opened.client.0, left.clone(), Refresh::IfStale).await?;
            let end = left.end.min(stripe.content().end);
            Ok(Some(((stripe, left.start..end), (opened, end..left.end))))
        };
        stream::try_unfold((self.0.clone(), range), next).boxed()
    }
}

/// Reads a range of the object, a stripe after the other. `first` is the one that it begins in.
async fn read_range(
    opened: Arc<Opened>,
    mut first: Option<Arc<Stripe>>,
    mut left: Range<u64>,
) -> Result<Vec<Bytes>> {
    let (mut all, mut recodings) = (Vec::new(), 0);
    while !left.is_empty() {
        let stripe = match first.take() {
            Some(stripe) => stripe,
            None => opened.maps.stripe(&opened.client.0, left.clone(), Refresh::IfStale).await?,
        };
        let wanted = left.start..left.end.min(stripe.content().end);
        let read = match stripe.sealed.clone() {
            Some(sealed) => unseal::read(&opened, stripe, sealed, wanted.clone()).boxed().await?,
            None => read_stripe(&opened, stripe, wanted.clone()).await?,
        };
        match read {
            Some(pieces) => {
                all.extend(pieces);
                left.start = wanted.end;
            }
            None if recodings < ATTEMPTS => recodings += 1,
            None => {
                return Err(Error::malformed("a stripe keeps changing its place in the object"));
            }
        }
    }
    Ok(all)
}

/// Reads stored bytes. The range counts them from the stripe's offset in the object. `None` if the
/// stripe is gone, and the object is cut into others now.
async fn read_stripe(
    opened: &Opened,
    mut stripe: Arc<Stripe>,
    range: Range<u64>,
) -> Result<Option<Vec<Bytes>>> {
    let shared = &opened.client.0;
    let mut attempt = 1;
    loop {
        let failure = match fetch::range(shared, &stripe, range.clone(), &opened.options).await {
            Ok(pieces) => return Ok(Some(pieces)),
            Err(problem) if attempt == ATTEMPTS => {
                let message =
                    format!("cannot read {:?} at byte {}: {problem}", opened.name, range.start);
                return Err(Error::new(ErrorKind::Unreadable, message));
            }
            Err(failure) => failure,
        };
        attempt += 1;
        let refresh = match failure {
            Failure::OutOfReach(_) => Refresh::Always,
            Failure::Inconsistent => Refresh::AfterInspection,
        };
        let again = opened.maps.stripe(shared, stripe.content(), refresh).await?;
        if again.content() != stripe.content() {
            return Ok(None);
        }
        stripe = again;
    }
}

/// The verified bytes of a range, in order. It yields all of them, or ends with an error.
pub struct Body {
    range: Range<u64>,
    /// Gone after an error, so that nothing can follow a gap.
    pieces: Option<BoxStream<'static, Result<Bytes>>>,
}

impl Body {
    /// The part of the object that it yields.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// Gathers the rest in memory.
    pub async fn into_vec(self) -> Result<Vec<u8>> {
        let gather = |mut all: Vec<u8>, piece: Bytes| async move {
            all.extend_from_slice(&piece);
            Ok(all)
        };
        self.try_fold(Vec::new(), gather).await
    }
}

impl Stream for Body {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some(pieces) = &mut self.pieces else { return Poll::Ready(None) };
        let next = std::task::ready!(pieces.poll_next_unpin(context));
        if !matches!(next, Some(Ok(_))) {
            self.pieces = None;
        }
        Poll::Ready(next)
    }
}
