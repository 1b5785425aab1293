//! Receiving a request's body: timing it out, removing its framing, and checking its hashes.
//!
//! A body that fails a check ends with an error, so whoever reads one to its end can trust it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use binom_platform::budget::{Lease, SMALL_BYTES, Use};
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use hyper::body::Incoming;
use parking_lot::Mutex;
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, S3Result, s3_error};
use sync_wrapper::SyncStream;

use super::chunked::Decoder;
use super::stall::StallTimeout;
use crate::auth::ChunkSigner;
use crate::checksum::{self, Algorithm, Claim, Hasher};
use crate::error::{sha256_mismatch, slow_down};
use crate::translate::text;

/// Enough for 10,000 parts with checksums, or 1,000 long keys with every character escaped.
pub const MAX_XML_BYTES: usize = 8 << 20;
const MAX_XML_TAGS: usize = 200_000;

/// XML takes this many times its length while it is rewritten and parsed.
const XML_COPIES: usize = 3;

/// A body that arrives more slowly than this times out in the end, as a silent one does.
const SLOWEST_BYTES_PER_SECOND: f64 = 256.0;

#[derive(Default)]
struct State {
    ended: AtomicBool,
    trailers: Mutex<HeaderMap>,
    fault: Mutex<Option<S3Error>>,
}

/// How a body ended: its trailers, or the S3 error that it failed with. s3s and the client library
/// pass on only a body's bytes, so this goes round them.
#[derive(Clone, Default)]
pub struct Watch(Arc<State>);

impl Watch {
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

    /// The checksum that a request claims, from its trailers if the headers only announced it.
    pub fn claimed(&self, Claim { algorithm, value }: Claim) -> S3Result<String> {
        let value = value.or_else(|| algorithm.value_in(&self.0.trailers.lock()));
        value.ok_or_else(|| s3_error!(IncompleteBody, "the checksum trailer is missing"))
    }
}

/// A body that is being received.
pub struct Payload {
    body: Body,
    watch: Watch,
    stall: StallTimeout,
    /// How long the client may still stay silent. Waiting uses it up, and bytes earn it back.
    credit: Duration,
    /// The decoder, and the input that it has not taken yet.
    framing: Option<(Decoder, Bytes)>,
    /// The running hash, and the value that was signed.
    sha256: Option<(Hasher, String)>,
    /// The length without framing, if the request gives one.
    pub length: Option<u64>,
}

impl Payload {
    /// The holder of a presigned URL could add any header, and so `may_be_framed` is not for them.
    pub fn new(
        headers: &HeaderMap,
        incoming: Incoming,
        may_be_framed: bool,
        signer: Option<ChunkSigner>,
        watch: Watch,
        stall: StallTimeout,
    ) -> S3Result<Self> {
        let unsupported =
            |how| s3_error!(NotImplemented, "{how} is not supported for this request");
        let (decoder, sha256) = match text(headers, "x-amz-content-sha256") {
            None | Some("UNSIGNED-PAYLOAD") => (None, None),
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") if may_be_framed => {
                (Some(Decoder::new(None)), None)
            }
            Some(
                how @ ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
                | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"),
            ) => (Some(Decoder::new(Some(signer.ok_or_else(|| unsupported(how))?))), None),
            Some(how) if how.starts_with("STREAMING-") => return Err(unsupported(how)),
            Some(hash) => {
                let hash = hex::decode(hash).ok().filter(|hash| hash.len() == 32);
                let malformed = || s3_error!(InvalidArgument, "x-amz-content-sha256 is no SHA-256");
                let hash = BASE64_STANDARD.encode(hash.ok_or_else(malformed)?);
                (None, Some((Algorithm::SHA256.hasher(), hash)))
            }
        };
        let announces =
            text(headers, "x-amz-content-sha256").is_some_and(|how| how.ends_with("-TRAILER"));
        if announces && !headers.contains_key("x-amz-trailer") {
            return Err(s3_error!(InvalidRequest, "missing header: x-amz-trailer"));
        }
        let number = |name: &str| text(headers, name).and_then(|length| length.parse().ok());
        let length = match decoder {
            None => number(CONTENT_LENGTH.as_str()),
            Some(_) => Some(number("x-amz-decoded-content-length").ok_or_else(|| {
                s3_error!(MissingContentLength, "missing header: x-amz-decoded-content-length")
            })?),
        };
        let (framing, credit) = (decoder.map(|decoder| (decoder, Bytes::new())), stall.longest);
        Ok(Self { body: incoming.into(), watch, stall, credit, framing, sha256, length })
    }

    /// The next bytes off the connection.
    async fn receive(&mut self) -> S3Result<Option<Bytes>> {
        let asked = Instant::now();
        let bytes = tokio::select! {
            biased;
            next = self.body.next() => next.transpose().map_err(|_| s3_error!(IncompleteBody))?,
            () = self.stall.expires(self.credit) => return Err(s3_error!(RequestTimeout)),
        };
        let length = bytes.as_ref().map_or(0, Bytes::len);
        let earned = Duration::from_secs_f64(length as f64 / SLOWEST_BYTES_PER_SECOND);
        self.credit = self.stall.longest.min(self.credit.saturating_sub(asked.elapsed()) + earned);
        Ok(bytes)
    }

    /// The next piece of the payload. The end, `None`, comes only once every check has passed.
    pub(super) async fn next(&mut self) -> S3Result<Option<Bytes>> {
        loop {
            if let Some((decoder, input)) = &mut self.framing
                && let Some(piece) = decoder.next(input)?
            {
                return Ok(Some(piece));
            }
            match (self.receive().await?, &mut self.framing) {
                (Some(bytes), Some((_, input))) => *input = bytes,
                (Some(bytes), None) => {
                    if let Some((hasher, _)) = &mut self.sha256 {
                        hasher.update(&bytes);
                    }
                    return Ok(Some(bytes));
                }
                (None, _) => return self.finish().map(|()| None),
            }
        }
    }

    fn finish(&mut self) -> S3Result<()> {
        self.watch.0.ended.store(true, Relaxed);
        if let Some((decoder, _)) = self.framing.take() {
            *self.watch.0.trailers.lock() = decoder.finish()?;
        }
        let differs = self.sha256.take().is_some_and(|(hasher, signed)| hasher.finish() != signed);
        if differs { Err(sha256_mismatch()) } else { Ok(()) }
    }

    /// An object's bytes, which are read only as they are asked for.
    pub fn into_stream(self) -> Body {
        let pieces = stream::try_unfold(self, |mut payload| async {
            let piece = payload.next().await.map_err(|fault| payload.watch.fail(fault))?;
            io::Result::Ok(piece.map(|piece| (piece, payload)))
        });
        StreamingBlob::wrap(SyncStream::new(pieces)).into()
    }

    /// Reads and verifies a body of XML or JSON, which the operations never see as bytes. Keep the
    /// leases until it has been used.
    pub async fn into_document(
        mut self,
        headers: &HeaderMap,
        completes: bool,
    ) -> S3Result<(Vec<u8>, Vec<Lease>)> {
        let too_long = || s3_error!(MaxMessageLengthExceeded, "XML may have {MAX_XML_BYTES} bytes");
        if self.length > Some(MAX_XML_BYTES as u64) {
            return Err(too_long());
        }
        let (mut xml, mut leases) = (Vec::new(), Vec::new());
        while let Some(piece) = self.next().await? {
            let length = xml.len() + piece.len();
            if length > MAX_XML_BYTES {
                return Err(too_long());
            }
            if length > xml.capacity() {
                let more = (2 * length).min(MAX_XML_BYTES) - xml.len();
                let purpose = if length <= SMALL_BYTES { Use::Small } else { Use::Receiving };
                let lease = self.stall.budget.take(purpose, XML_COPIES * more).await;
                leases.push(lease.map_err(slow_down)?);
                xml.reserve_exact(more);
            }
            xml.extend_from_slice(&piece);
        }
        if memchr::memchr_iter(b'<', &xml).count() > MAX_XML_TAGS {
            return Err(s3_error!(MaxMessageLengthExceeded, "the XML has too many elements"));
        }
        if !xml.is_empty() {
            self.check_sums(headers, &xml, completes)?;
        }
        Ok((xml, leases))
    }

    fn check_sums(&self, headers: &HeaderMap, xml: &[u8], completes: bool) -> S3Result<()> {
        let mut sums =
            Vec::from_iter(checksum::content_md5(headers)?.map(|md5| (Algorithm::MD5, md5)));
        // When an upload is completed, the other checksum is the object's.
        if let Some(claim) = Claim::of(headers)?.filter(|_| !completes) {
            sums.push((claim.algorithm, self.watch.claimed(claim)?));
        }
        let holds = |(algorithm, claimed): (Algorithm, String)| {
            let mut hasher = algorithm.hasher();
            hasher.update(xml);
            hasher.finish() == claimed
        };
        if sums.into_iter().all(holds) { Ok(()) } else { Err(s3_error!(BadDigest)) }
    }
}
