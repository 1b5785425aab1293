//! An object's bytes on their way out, within the gateway's memory budget.
//!
//! While memory is ample and the client keeps up, whole stripes are read ahead. Otherwise the object
//! is read in short pieces, each only when the last has been taken. So a client that stalls has its
//! read-ahead thrown away, and holds little more than what is already on its way to the socket.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use binom_client::Object;
use binom_platform::budget::{Budget, Lease, SMALL_BYTES, Use};
use binom_platform::transport::trace;
use binom_platform::world;
use binom_proto::limits::MAX_CHUNK_BYTES;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, S3Result};
use sync_wrapper::SyncStream;
use tokio::sync::mpsc::{self, Permit, Sender};
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::error::{OrS3, slow_down};

const PIECE_BYTES: u64 = SMALL_BYTES as u64;

/// The stripe that is being sent and the two after it, in the default code, with room to decode.
const AHEAD_BYTES: u64 = 24 << 20;

/// The chunks that can be on their way to the socket.
const HANDED_ON_BYTES: usize = 3 * MAX_CHUNK_BYTES;

/// A client that takes no chunk for this long loses its read-ahead.
const STALLED_AFTER: Duration = Duration::from_secs(1);

/// Bytes that keep their lease on the memory budget until the socket has taken them.
struct Leased<L> {
    bytes: Bytes,
    _lease: L,
}

impl<L> AsRef<[u8]> for Leased<L> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The body of an answer with a range that is not empty.
///
/// An object that cannot be read gets an error, while a status can still be sent. A later failure
/// cuts the connection short of the promised length.
pub async fn body(budget: &Budget, object: Object, range: Range<u64>) -> S3Result<Body> {
    let pieces = if range.end - range.start <= PIECE_BYTES {
        let only = piece(budget, Use::Small, &object, range).await?;
        StreamingBlob::wrap(stream::iter([Ok::<_, S3Error>(only)]))
    } else {
        let mut pieces = read(budget, object, range);
        let first = pieces.try_next().await?;
        let rest = pieces.inspect_err(|error| tracing::warn!(%error, "a response is cut short"));
        StreamingBlob::wrap(SyncStream::new(stream::iter(first.map(Ok)).chain(rest)))
    };
    Ok(pieces.into())
}

/// The bytes of a range that is not empty. It ends after its first error.
pub fn read(
    budget: &Budget,
    object: Object,
    range: Range<u64>,
) -> BoxStream<'static, S3Result<Bytes>> {
    let budget = budget.clone();
    if range.end - range.start <= PIECE_BYTES {
        return stream::once(async move { piece(&budget, Use::Small, &object, range).await })
            .boxed();
    }
    let (pieces, mut taken) = mpsc::channel(1);
    let pump = async move {
        if let Err(error) = (Pump { budget, object, range, pieces: &pieces }).run().await {
            let _ = pieces.send(Err(error)).await;
        }
    };
    let pump = AbortOnDropHandle::new(world::spawn(trace::scope(trace::current(), pump)));
    let next = move |context: &mut std::task::Context<'_>| {
        let _runs_as_long_as_this = &pump;
        taken.poll_recv(context)
    };
    stream::poll_fn(next).boxed()
}

async fn piece(
    budget: &Budget,
    purpose: Use,
    object: &Object,
    range: Range<u64>,
) -> S3Result<Bytes> {
    let lease =
        budget.take(purpose, (range.end - range.start) as usize).await.map_err(slow_down)?;
    let mut parts: Vec<Bytes> = object.read(range).or_s3()?.try_collect().await.or_s3()?;
    let bytes = if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() };
    Ok(Bytes::from_owner(Leased { bytes, _lease: lease }))
}

struct Pump<'a> {
    budget: Budget,
    object: Object,
    /// What is still to be sent.
    range: Range<u64>,
    pieces: &'a Sender<S3Result<Bytes>>,
}

impl Pump<'_> {
    async fn run(mut self) -> S3Result<()> {
        // After a stall, read-ahead resumes only once the client has taken `AHEAD_BYTES` promptly.
        let mut wary_until = 0;
        while !self.range.is_empty() {
            let ahead = AHEAD_BYTES.min(self.range.end - self.range.start) as usize;
            let trusted = self.range.start >= wary_until;
            let kept_up =
                match trusted.then(|| self.budget.try_take(Use::ReadAhead, ahead)).flatten() {
                    Some(lease) => self.read_ahead(lease).await?,
                    None => self.one_piece().await?,
                };
            if !kept_up {
                wary_until = self.range.start + AHEAD_BYTES;
            }
        }
        Ok(())
    }

    fn send(&mut self, place: Permit<'_, S3Result<Bytes>>, bytes: Bytes) {
        self.range.start += bytes.len() as u64;
        place.send(Ok(bytes));
    }

    /// Sends until the end, a stall, or a shortage of memory, and says whether it was the end.
    async fn read_ahead(&mut self, lease: Lease) -> S3Result<bool> {
        let (lease, pieces) = (Arc::new(Mutex::new(lease)), self.pieces);
        let mut body = self.object.read(self.range.clone()).or_s3()?;
        let mut kept_up = true;
        while kept_up && let Some(bytes) = body.try_next().await.or_s3()? {
            match timeout(STALLED_AFTER, pieces.reserve()).await {
                Ok(Ok(place)) => {
                    self.send(place, Bytes::from_owner(Leased { bytes, _lease: lease.clone() }))
                }
                _ => kept_up = false,
            }
            kept_up &= !self.budget.is_pressed();
        }
        drop(body);
        lease.lock().shrink_to(HANDED_ON_BYTES);
        Ok(kept_up)
    }

    /// Reads and sends one short piece, and says whether the client took the last one promptly.
    async fn one_piece(&mut self) -> S3Result<bool> {
        let (began, pieces) = (Instant::now(), self.pieces);
        let place = pieces.reserve().await.map_err(|_| s3s::s3_error!(IncompleteBody))?;
        let kept_up = began.elapsed() < STALLED_AFTER / 8;
        let Range { start, end } = self.range;
        let end = end.min((start + 1).next_multiple_of(PIECE_BYTES));
        let bytes = piece(&self.budget, Use::Sending, &self.object, start..end).await?;
        self.send(place, bytes);
        Ok(kept_up)
    }
}
