//! A request's body on its way to s3s: it may not stall, and may not pile up in memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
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
use crate::error::sha256_mismatch;

/// The most that s3s may have taken in without handing any of it on: one signed chunk, or XML.
const MAX_HELD_BYTES: usize = 16 << 20;

/// The most that is read to learn a body's length. It is small, since the sender is not yet known.
const MAX_MEASURED_BYTES: usize = 1 << 20;

/// A piece shorter than this is copied, since it would keep all of hyper's buffer alive.
const COPIED_BELOW_BYTES: usize = 32 << 10;

/// What a piece, and an XML element once it is parsed, are counted as beyond their bytes.
const OVERHEAD_BYTES: usize = 64;

/// A body that comes more slowly than this uses up its sender's time, as silence does.
const SLOWEST_BYTES_PER_SECOND: f64 = 256.0;

#[derive(Default)]
struct State {
    held: AtomicUsize,
    ended: AtomicBool,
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

    /// Whether all of the body has been taken off the connection.
    pub fn has_ended(&self) -> bool {
        self.0.ended.load(Relaxed)
    }

    pub fn take_fault(&self) -> Option<S3Error> {
        self.0.fault.lock().take()
    }
}

/// A running checksum, the value that it must come to, and the answer if it does not.
type Expected = (Hasher, String, fn() -> S3Error);

struct Guard {
    body: Body,
    watch: Watch,
    patience: Duration,
    /// How much of that is left.
    credit: Duration,
    /// It is aws-chunked, and so not XML.
    framed: bool,
    rechunk: Option<Rechunk>,
    /// For an XML body, which the handlers never see as bytes.
    claims: Vec<Expected>,
}

impl Guard {
    fn judge(&mut self) -> S3Result<()> {
        self.watch.0.ended.store(true, Relaxed);
        let fault = |(hasher, claimed, fault): Expected| (hasher.finish() != claimed).then(fault);
        self.claims.drain(..).rev().find_map(fault).map_or(Ok(()), Err)
    }

    fn hold(&self, bytes: &[u8]) -> S3Result<()> {
        let held = &self.watch.0.held;
        // Only XML piles up like this outside a signed chunk.
        let is_xml = !self.framed && held.load(Relaxed) > 2 * MAX_MEASURED_BYTES;
        let items = 1 + if is_xml { memchr::memchr_iter(b'<', bytes).count() } else { 0 };
        match held.fetch_add(bytes.len() + items * OVERHEAD_BYTES, Relaxed)
            <= MAX_HELD_BYTES + MAX_HELD_BYTES / 16
        {
            true => Ok(()),
            false if is_xml => {
                Err(s3_error!(MaxMessageLengthExceeded, "the XML has too many elements"))
            }
            false => Err(s3_error!(
                MaxMessageLengthExceeded,
                "a signed chunk may be {MAX_HELD_BYTES} bytes at most"
            )),
        }
    }

    async fn next(&mut self) -> S3Result<Option<Vec<Bytes>>> {
        let asked = Instant::now();
        let next =
            timeout(self.credit, self.body.next()).await.map_err(|_| s3_error!(RequestTimeout))?;
        let Some(bytes) = next.transpose().map_err(|_| s3_error!(IncompleteBody))? else {
            return self.judge().map(|()| None);
        };
        let earned = Duration::from_secs_f64(bytes.len() as f64 / SLOWEST_BYTES_PER_SECOND);
        self.credit = self.patience.min(self.credit.saturating_sub(asked.elapsed()) + earned);
        self.hold(&bytes)?;
        let bytes =
            if bytes.len() < COPIED_BELOW_BYTES { Bytes::copy_from_slice(&bytes) } else { bytes };
        self.claims.iter_mut().for_each(|(hasher, ..)| hasher.update(&bytes));
        // s3s gives its own verdict at the last byte, without waiting for the end.
        if http_body::Body::is_end_stream(&self.body) {
            self.judge()?;
        }
        match &mut self.rechunk {
            Some(rechunk) => rechunk
                .feed(bytes)
                .map(Some)
                .ok_or_else(|| s3_error!(IncompleteBody, "bad chunk framing")),
            None => Ok(Some(vec![bytes])),
        }
    }
}

/// The checksums to verify here, because neither s3s nor the handlers do.
fn claims(head: &Parts) -> S3Result<Vec<Expected>> {
    let query = head.uri.query().unwrap_or_default();
    let has = |name| form_urlencoded::parse(query.as_bytes()).any(|(key, _)| key == name);
    let completes = head.method == Method::POST && has("uploadId");
    let signed = head.headers.get("x-amz-content-sha256").and_then(|value| hex::decode(value).ok());
    let signed = signed.map(|sha| {
        (
            Algorithm::SHA256.hasher(),
            BASE64_STANDARD.encode(sha),
            sha256_mismatch as fn() -> S3Error,
        )
    });
    if !completes && !["delete", "tagging", "versioning", "acl"].into_iter().any(has) {
        let version_4 = head
            .headers
            .get("authorization")
            .is_some_and(|header| header.as_bytes().starts_with(b"AWS4"));
        return Ok(signed.into_iter().filter(|_| !version_4).collect());
    }
    let bad_digest: fn() -> S3Error = || s3_error!(BadDigest);
    // When an upload is completed, the other checksum is the object's.
    let claim = Claim::of(&head.headers)?.filter(|_| !completes);
    let claims = [
        checksum::content_md5(&head.headers)?.map(|md5| (Algorithm::MD5, md5, bad_digest)),
        claim.and_then(|claim| Some((claim.algorithm, claim.value?, bad_digest))),
    ];
    Ok(claims
        .into_iter()
        .flatten()
        .map(|(kind, value, fault)| (kind.hasher(), value, fault))
        .chain(signed)
        .collect())
}

pub fn guard(
    head: &Parts,
    incoming: Incoming,
    watch: &Watch,
    patience: Duration,
) -> S3Result<Body> {
    if http_body::Body::is_end_stream(&incoming) {
        return Ok(Body::empty());
    }
    let signing =
        head.headers.get("x-amz-content-sha256").map_or(&[][..], |value| value.as_bytes());
    let rechunk =
        (signing == b"STREAMING-UNSIGNED-PAYLOAD-TRAILER").then(|| Rechunk::Size(Vec::new()));
    let framed = signing.starts_with(b"STREAMING-");
    let claims = if framed { Vec::new() } else { claims(head)? };
    let guard = Guard {
        body: incoming.into(),
        watch: watch.clone(),
        patience,
        credit: patience,
        framed,
        rechunk,
        claims,
    };
    let pieces = stream::try_unfold(guard, |mut guard| async {
        let pieces = guard.next().await.map_err(|fault| guard.watch.fail(fault))?;
        io::Result::Ok(pieces.map(|pieces| (stream::iter(pieces).map(io::Result::Ok), guard)))
    });
    Ok(StreamingBlob::wrap(SyncStream::new(pieces.try_flatten())).into())
}

/// s3s needs the length of a body that is signed in a header and not aws-chunked. One that comes
/// with `Transfer-Encoding: chunked` instead is read to find it.
pub async fn measured(head: &mut Parts, mut body: Body, watch: &Watch) -> S3Result<Body> {
    let has = |name| head.headers.contains_key(name);
    let signing = head.headers.get("x-amz-content-sha256");
    let plain = signing.is_some_and(|signing| !signing.as_bytes().starts_with(b"STREAMING-"));
    if !(plain && has("authorization") && has("transfer-encoding")) || has("content-length") {
        return Ok(body);
    }
    let too_long = || {
        s3_error!(MissingContentLength, "a body over {MAX_MEASURED_BYTES} bytes needs its length")
    };
    let bytes = body.store_all_limited(MAX_MEASURED_BYTES).await;
    let bytes = bytes.map_err(|_| watch.take_fault().unwrap_or_else(too_long))?;
    head.headers.insert("content-length", bytes.len().into());
    Ok(bytes.into())
}
