//! A request's body on its way to s3s: it may not stall, and may not pile up in memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::Method;
use http::request::Parts;
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, S3Result, s3_error};
use sync_wrapper::SyncStream;
use tokio::time::timeout;

use super::rechunk::Rechunk;
use crate::checksum::{self, Algorithm, Claim, Hasher};

/// The most that s3s may have taken in without handing any of it on: one signed chunk, or XML.
const MAX_HELD_BYTES: usize = 16 << 20;

#[derive(Default)]
struct State {
    held: AtomicUsize,
    fault: Mutex<Option<S3Error>>,
}

/// Shared by the two ends of a body: where it enters s3s, and where it comes out.
#[derive(Clone, Default)]
pub struct Watch(Arc<State>);

impl Watch {
    /// Notes that s3s has handed on what it held.
    pub fn drained(&self) {
        self.0.held.store(0, Relaxed);
    }

    /// Records the answer that the request must get, and gives an error to end the body with.
    pub fn fail(&self, fault: S3Error) -> io::Error {
        self.0.fault.lock().get_or_insert(fault);
        io::ErrorKind::InvalidData.into()
    }

    pub fn take_fault(&self) -> Option<S3Error> {
        self.0.fault.lock().take()
    }
}

struct Guard {
    body: Body,
    watch: Watch,
    patience: Duration,
    rechunk: Option<Rechunk>,
    /// For an XML body, which the handlers never see as bytes.
    claims: Vec<(Hasher, String)>,
}

impl Guard {
    async fn next(&mut self) -> S3Result<Option<Vec<Bytes>>> {
        let next = timeout(self.patience, self.body.next()).await.map_err(|_| s3_error!(RequestTimeout))?;
        let Some(bytes) = next.transpose().map_err(|_| s3_error!(IncompleteBody))? else {
            let all_hold = self.claims.drain(..).all(|(hasher, claimed)| hasher.finish() == claimed);
            return if all_hold { Ok(None) } else { Err(s3_error!(BadDigest)) };
        };
        if self.watch.0.held.fetch_add(bytes.len(), Relaxed) > MAX_HELD_BYTES {
            return Err(s3_error!(MaxMessageLengthExceeded, "a signed chunk may be {MAX_HELD_BYTES} bytes at most"));
        }
        self.claims.iter_mut().for_each(|(hasher, _)| hasher.update(&bytes));
        match &mut self.rechunk {
            Some(rechunk) => rechunk.feed(bytes).map(Some).ok_or_else(|| s3_error!(IncompleteBody, "bad chunk framing")),
            None => Ok(Some(vec![bytes])),
        }
    }
}

/// The checksums to verify here: those of the requests whose body is not an object's.
fn claims(head: &Parts) -> S3Result<Vec<(Hasher, String)>> {
    let query = head.uri.query().unwrap_or_default();
    let has = |name| query.split('&').any(|pair| pair.split('=').next() == Some(name));
    let completes = head.method == Method::POST && has("uploadId");
    if !completes && !["delete", "tagging", "versioning", "acl"].into_iter().any(has) {
        return Ok(Vec::new());
    }
    let md5 = checksum::content_md5(&head.headers)?.map(|md5| (Algorithm::MD5.hasher(), md5));
    // When an upload is completed, the other checksum is the object's.
    let claim = Claim::of(&head.headers)?.filter(|_| !completes);
    Ok(md5.into_iter().chain(claim.and_then(|claim| Some((claim.algorithm.hasher(), claim.value?)))).collect())
}

pub fn guard(head: &Parts, incoming: Incoming, patience: Duration) -> S3Result<(Body, Watch)> {
    let watch = Watch::default();
    if http_body::Body::is_end_stream(&incoming) {
        return Ok((Body::empty(), watch));
    }
    let signing = head.headers.get("x-amz-content-sha256").map_or(&[][..], |value| value.as_bytes());
    let rechunk = (signing == b"STREAMING-UNSIGNED-PAYLOAD-TRAILER").then(|| Rechunk::Size(Vec::new()));
    let claims = if signing.starts_with(b"STREAMING-") { Vec::new() } else { claims(head)? };
    let guard = Guard { body: incoming.into(), watch: watch.clone(), patience, rechunk, claims };
    let pieces = stream::try_unfold(guard, |mut guard| async {
        let pieces = guard.next().await.map_err(|fault| guard.watch.fail(fault))?;
        io::Result::Ok(pieces.map(|pieces| (stream::iter(pieces).map(io::Result::Ok), guard)))
    });
    Ok((StreamingBlob::wrap(SyncStream::new(pieces.try_flatten())).into(), watch))
}
