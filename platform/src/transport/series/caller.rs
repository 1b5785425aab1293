//! The caller's end of a series.

use std::time::Duration;

use binom_proto::limits::MAX_MESSAGE_BYTES;
use bytes::{BufMut, Bytes};
use futures::channel::mpsc::{UnboundedSender, unbounded};
use futures::{FutureExt, StreamExt};
use http_body::Frame;
use http_body_util::StreamBody;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::ServiceExt;

use super::{KEPT_FOR, METHODS, SUFFIX};
use crate::transport::frames::{self, PREFIX_BYTES, Reader};
use crate::transport::{Authorized, trace};

/// A server that has no series is asked again after this long, since it may have been upgraded.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// Copying a request up to this long costs less than a frame of its own for its id.
const COPIED_BYTES: usize = 32 << 10;

struct Series {
    opened: Instant,
    requests: UnboundedSender<Bytes>,
    answers: Reader,
}

/// One channel's series that wait for their next turn.
#[derive(Default)]
pub struct Kept(Mutex<State>);

#[derive(Default)]
struct State {
    /// By method.
    idle: [Vec<Series>; METHODS.len()],
    refused: Option<Instant>,
}

impl std::fmt::Debug for Kept {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Kept(..)")
    }
}

/// If the stream has ended, the wait for the answer says why.
fn send(requests: &UnboundedSender<Bytes>, request: &Bytes) {
    let id = trace::current().map(u64::to_be_bytes);
    let id = id.as_ref().map_or(&[][..], |id| id);
    let copied = if request.len() <= COPIED_BYTES { request.len() } else { 0 };
    let mut start = frames::begin(id.len(), id.len() + copied);
    start.put_slice(id);
    start.put_slice(&request[..copied]);
    let _ = requests.unbounded_send(start.into());
    if copied == 0 {
        let _ = requests.unbounded_send(request.clone());
    }
}

impl Kept {
    /// Makes a call with a framed request, and gives the answer without its prefix. `None` if the
    /// server has not begun it, and it is to be made as a plain call.
    pub async fn call(
        &self,
        wire: &Authorized,
        method: usize,
        request: &Bytes,
    ) -> Result<Option<Bytes>, Status> {
        let mut series = match self.take(method) {
            Some(series) => {
                send(&series.requests, request);
                series
            }
            None => match Box::pin(self.open(wire, method, request)).await? {
                Some(series) => series,
                None => return Ok(None),
            },
        };
        if !series.answers.has_more().await? {
            return match series.answers.trailers.as_ref().and_then(Status::from_header_map) {
                Some(status) if status.code() == Code::Ok => Ok(None),
                Some(status) => Err(status),
                None => Err(Status::unavailable("the call has ended without an answer")),
            };
        }
        let length = series.answers.length().await?;
        if length as usize > MAX_MESSAGE_BYTES {
            return Err(Status::out_of_range(format!("the answer is {length} bytes")));
        }
        let answer = series.answers.take(length).await?.slice(PREFIX_BYTES..);
        self.0.lock().idle[method].push(series);
        Ok(Some(answer))
    }

    /// A series that is young and shows no sign of an end.
    fn take(&self, method: usize) -> Option<Series> {
        let (idle, now) = (&mut self.0.lock().idle[method], Instant::now());
        idle.retain(|series| now - series.opened < KEPT_FOR);
        let is_quiet = |series: &mut Series| series.answers.has_more().now_or_never().is_none();
        std::iter::from_fn(|| idle.pop()).find_map(|mut one| is_quiet(&mut one).then_some(one))
    }

    async fn open(
        &self,
        wire: &Authorized,
        method: usize,
        first: &Bytes,
    ) -> Result<Option<Series>, Status> {
        if self.0.lock().refused.is_some_and(|at| at.elapsed() < ASK_AGAIN_AFTER) {
            return Ok(None);
        }
        let (opened, (requests, queue)) = (Instant::now(), unbounded());
        send(&requests, first);
        let body = StreamBody::new(queue.map(|bytes| Ok::<_, Status>(Frame::data(bytes))));
        let request = frames::request(&[METHODS[method], SUFFIX].concat(), Body::new(body))?;
        let response = wire.clone().oneshot(request).await.map_err(Status::from_error)?;
        match Status::from_header_map(response.headers()) {
            None if response.status().is_success() => Ok(Some(Series {
                opened,
                requests,
                answers: Reader::new(Body::new(response.into_body())),
            })),
            Some(status) if ![Code::Ok, Code::Unimplemented].contains(&status.code()) => {
                Err(status)
            }
            _ => {
                self.0.lock().refused = Some(opened);
                Ok(None)
            }
        }
    }
}
