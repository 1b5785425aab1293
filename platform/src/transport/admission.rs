//! A cap on the memory that a server's requests take together.
//!
//! tonic reads a message whole before a service sees it, so room is taken here, as soon as the
//! message's length arrives, and kept until the call is answered. Small messages have room of
//! their own, so that a flood of chunks does not shut out heartbeats and pings.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use futures::{TryStreamExt, future};
use http_body_util::{BodyStream, StreamBody};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::Status;
use tonic::body::Body;
use tower::Service;

use binom_proto::limits::{LARGE_REQUESTS_BYTES, MAX_MESSAGE_BYTES, SMALL_REQUESTS_BYTES};
use binom_proto::v1::{Reason, Refusal};

const SMALL_UP_TO_BYTES: u32 = 64 << 10;

/// The least that a message is counted as, which bounds the number of calls too.
const LEAST_BYTES: u32 = 4 << 10;

/// The memory that is left for messages, in bytes.
#[derive(Clone)]
pub struct Room {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
}

impl Default for Room {
    fn default() -> Self {
        let [small, large] =
            [SMALL_REQUESTS_BYTES, LARGE_REQUESTS_BYTES].map(Semaphore::new).map(Arc::new);
        Self { small, large }
    }
}

impl Room {
    pub fn take(&self, bytes: u32) -> Result<OwnedSemaphorePermit, Refusal> {
        if bytes as usize > MAX_MESSAGE_BYTES {
            return Err(Refusal::invalid(format!(
                "the message is {bytes} bytes; the limit is {MAX_MESSAGE_BYTES}"
            )));
        }
        let pool = if bytes <= SMALL_UP_TO_BYTES { &self.small } else { &self.large };
        let taken = pool.clone().try_acquire_many_owned(bytes.max(LEAST_BYTES));
        taken.map_err(|_| Refusal::new(Reason::Busy, "too many requests are in progress"))
    }
}

/// Follows gRPC's framing: a flag, a length, and that many bytes.
#[derive(Default)]
struct Framing {
    prefix: Vec<u8>,
    left: usize,
}

impl Framing {
    /// The length of the last message that begins in these bytes. Earlier ones have arrived whole,
    /// so it is too late to refuse them.
    fn pass(&mut self, mut bytes: &[u8]) -> Option<u32> {
        let mut begun = None;
        loop {
            let skipped = self.left.min(bytes.len());
            self.left -= skipped;
            let Some((&byte, rest)) = bytes[skipped..].split_first() else { return begun };
            bytes = rest;
            self.prefix.push(byte);
            if let [_, a, b, c, d] = self.prefix[..] {
                let length = u32::from_be_bytes([a, b, c, d]);
                (begun, self.left) = (Some(length), length as usize);
                self.prefix.clear();
            }
        }
    }
}

/// Lets a request through only as long as there is room for its message.
#[derive(Clone)]
pub struct Admitting<S> {
    pub inner: S,
    pub room: Room,
}

impl<S: Service<http::Request<Body>, Future: Send + 'static>> Service<http::Request<Body>>
    for Admitting<S>
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let (room, mut framing) = (self.room.clone(), Framing::default());
        let held = Arc::new(Mutex::new(None));
        let held_by_body = held.clone();
        let admit = move |bytes: &[u8]| {
            if let Some(length) = framing.pass(bytes) {
                let mut held = held_by_body.lock();
                // A stream's last message gives its room back before the next one takes any.
                *held = None;
                *held = Some(room.take(length)?);
            }
            Ok::<_, Status>(())
        };
        let answer = self.inner.call(request.map(|body| checked(body, admit)));
        Box::pin(async move {
            let answer = answer.await;
            // The service may drop the body long before it is done with the message.
            drop(held);
            answer
        })
    }
}

fn checked(
    body: Body,
    mut check: impl FnMut(&[u8]) -> Result<(), Status> + Send + 'static,
) -> Body {
    Body::new(StreamBody::new(BodyStream::new(body).and_then(move |frame| {
        future::ready(frame.data_ref().map_or(Ok(()), |bytes| check(bytes)).map(|()| frame))
    })))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn lengths_are_found_wherever_the_bytes_are_cut(
            lengths in prop::collection::vec(0u32..300, 1..6),
            step in 1usize..=5,
        ) {
            let message = |&length: &u32| [&[0][..], &length.to_be_bytes(), &vec![7; length as usize]].concat();
            let bytes: Vec<u8> = lengths.iter().flat_map(message).collect();
            let mut framing = Framing::default();
            let found: Vec<_> = bytes.chunks(step).filter_map(|piece| framing.pass(piece)).collect();
            prop_assert_eq!(Framing::default().pass(&bytes), lengths.last().copied());
            prop_assert_eq!(found, lengths);
        }
    }

    #[test]
    fn large_messages_run_out_of_room_before_small_ones() {
        let room = Room::default();
        let held: Vec<_> = std::iter::from_fn(|| room.take(1 << 20).ok()).collect();
        assert_eq!(held.len() << 20, LARGE_REQUESTS_BYTES);
        assert_eq!(room.take(1 << 20).unwrap_err().reason(), Reason::Busy);
        assert!(room.take(100).is_ok());
        drop(held);
        assert!(room.take(1 << 20).is_ok());
    }
}
