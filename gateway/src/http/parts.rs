//! Reading a body of `multipart/form-data`: its fields, and then its file as a stream.

use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::pin::pin;

use binom_policy::form::Fields;
use bytes::Bytes;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use futures::{FutureExt, stream};
use multer::{Field, Multipart};
use s3s::dto::StreamingBlob;
use s3s::{Body, S3Error, S3Result, s3_error};
use sync_wrapper::SyncStream;

use super::body::{Payload, Watch};

/// The most that may come before the file, and after it.
const MAX_FIELD_BYTES: usize = 64 << 10;

/// The room for boundaries and headers among those.
const MAX_FRAMING_BYTES: usize = 32 << 10;

fn malformed(cause: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedPOSTRequest, "{cause}")
}

fn too_long() -> S3Error {
    s3_error!(MaxPostPreDataLengthExceededError, "a form's fields may have {MAX_FIELD_BYTES} bytes")
}

/// multer reads all that its source has ready, without a limit. So its source is a channel, which
/// gets a piece only when multer cannot go on without one.
struct Feeder {
    payload: Payload,
    source: UnboundedSender<Result<Bytes, Infallible>>,
    /// How many more bytes it may be given.
    allowance: usize,
}

impl Feeder {
    async fn run<T>(&mut self, step: impl Future<Output = multer::Result<T>>) -> S3Result<T> {
        let mut step = pin!(step);
        loop {
            if let Some(done) = step.as_mut().now_or_never() {
                return done.map_err(malformed);
            } else if self.source.is_closed() {
                return Err(malformed("the form is cut off"));
            } else if self.allowance == 0 {
                return Err(too_long());
            }
            match self.payload.next().await? {
                Some(piece) => {
                    self.allowance = self.allowance.saturating_sub(piece.len());
                    self.source.unbounded_send(Ok(piece)).map_err(malformed)?;
                }
                None => self.source.close_channel(),
            }
        }
    }
}

/// A form's file, of which nothing has been taken yet.
pub struct File {
    feeder: Feeder,
    field: Field<'static>,
}

/// Reads up to the file. The fields' names are in lower case.
pub async fn read(payload: Payload, content_type: &str) -> S3Result<(Fields, File)> {
    let (source, pieces) = unbounded();
    let mut form = Multipart::new(pieces, multer::parse_boundary(content_type).map_err(malformed)?);
    let mut feeder = Feeder { payload, source, allowance: MAX_FIELD_BYTES + MAX_FRAMING_BYTES };
    let (mut fields, mut length) = (Fields::new(), 0);
    while let Some(field) = feeder.run(form.next_field()).await? {
        let name = field.name().ok_or_else(|| malformed("a field has no name"))?.to_lowercase();
        if name == "file" {
            feeder.allowance = usize::MAX;
            return Ok((fields, File { feeder, field }));
        }
        let value = feeder.run(field.bytes()).await?;
        length += name.len() + value.len();
        if length > MAX_FIELD_BYTES {
            return Err(too_long());
        }
        let value =
            String::from_utf8(value.into()).map_err(|_| malformed("a field is not UTF-8"))?;
        if fields.insert(name.clone(), value).is_some() {
            return Err(s3_error!(InvalidArgument, "the field {name} is given twice"));
        }
    }
    Err(s3_error!(InvalidArgument, "the form has no field named file"))
}

impl File {
    /// Its name, without the folders that some browsers send.
    pub fn name(&self) -> &str {
        let path = self.field.file_name().unwrap_or_default();
        path.rsplit(['/', '\\']).next().unwrap_or(path)
    }

    /// The next piece, after `before` bytes. The end comes only once the whole form has.
    async fn next(
        &mut self,
        before: u64,
        lengths: &RangeInclusive<u64>,
    ) -> S3Result<Option<Bytes>> {
        let (piece, most) = (self.feeder.run(self.field.chunk()).await?, *lengths.end());
        match &piece {
            Some(piece) if before + piece.len() as u64 > most => {
                return Err(s3_error!(EntityTooLarge, "the file may have {most} bytes"));
            }
            Some(_) => return Ok(piece),
            None if before < *lengths.start() => {
                return Err(s3_error!(EntityTooSmall, "the file needs {} bytes", lengths.start()));
            }
            None => {}
        }
        let mut left = MAX_FIELD_BYTES + MAX_FRAMING_BYTES;
        while let Some(rest) = self.feeder.payload.next().await? {
            left = left.checked_sub(rest.len()).ok_or_else(too_long)?;
        }
        Ok(None)
    }

    /// Its bytes, which end with an error unless their number is one of `lengths`.
    pub fn into_stream(self, lengths: RangeInclusive<u64>, watch: Watch) -> Body {
        let start = (self, 0, lengths, watch);
        let pieces = stream::try_unfold(start, |(mut file, before, lengths, watch)| async move {
            let piece = file.next(before, &lengths).await.map_err(|fault| watch.fail(fault))?;
            let taken = before + piece.as_ref().map_or(0, Bytes::len) as u64;
            std::io::Result::Ok(piece.map(|piece| (piece, (file, taken, lengths, watch))))
        });
        StreamingBlob::wrap(SyncStream::new(pieces)).into()
    }
}
