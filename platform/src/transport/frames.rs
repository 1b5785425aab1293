//! gRPC's framing: a flag, a length, and a message of that many bytes.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::stream;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use prost::Message;
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};

pub const PREFIX_BYTES: usize = 5;

/// A buffer with the prefix of a message of `length` bytes, and room for `capacity` of them.
pub fn begin(length: usize, capacity: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + capacity);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    bytes
}

/// A message with its prefix.
pub fn framed(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut bytes = begin(length, length);
    message.encode_raw(&mut bytes);
    bytes.into()
}

pub fn request(path: &str, body: Body) -> Result<http::Request<Body>, Status> {
    http::Request::post(path)
        .version(http::Version::HTTP_2)
        .header(CONTENT_TYPE, GRPC_CONTENT_TYPE)
        .header("te", "trailers")
        .body(body)
        .map_err(|error| Status::from_error(error.into()))
}

pub fn response(body: Body) -> http::Response<Body> {
    let mut response = http::Response::new(body);
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    response
}

pub fn body(frames: Vec<Frame<Bytes>>) -> Body {
    Body::new(StreamBody::new(stream::iter(frames.into_iter().map(Ok::<_, Status>))))
}

pub fn trailers(status: &Status) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    // Without its status, the caller finds the answer malformed.
    let _ = status.add_header(&mut trailers);
    trailers
}

/// Whether these headers or trailers say that a call has failed.
pub fn is_failure(headers: &HeaderMap) -> bool {
    headers
        .get(Status::GRPC_STATUS)
        .is_some_and(|code| Code::from_bytes(code.as_bytes()) != Code::Ok)
}

pub fn malformed() -> Status {
    Status::internal("the message is malformed")
}

/// Takes messages from a body, wherever its bytes are cut.
pub struct Reader {
    body: Body,
    unread: Bytes,
    /// Once the body has ended, if it had any.
    pub trailers: Option<HeaderMap>,
}

impl Reader {
    pub fn new(body: Body) -> Self {
        Self { body, unread: Bytes::new(), trailers: None }
    }

    /// Waits for some bytes, and says whether any came before the end. It may be cancelled.
    pub async fn has_more(&mut self) -> Result<bool, Status> {
        while self.unread.is_empty() {
            match self.body.frame().await.transpose()?.map(Frame::into_data) {
                Some(Ok(bytes)) => self.unread = bytes,
                Some(Err(frame)) => self.trailers = frame.into_trailers().ok(),
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// The length of the next message, which stays unread with its prefix.
    pub async fn length(&mut self) -> Result<u32, Status> {
        while self.unread.len() < PREFIX_BYTES {
            let start = std::mem::take(&mut self.unread);
            if !self.has_more().await? {
                return Err(malformed());
            } else if !start.is_empty() {
                self.unread = [start, self.unread.clone()].concat().into();
            }
        }
        let mut prefix = &self.unread[..];
        if prefix.get_u8() == 0 { Ok(prefix.get_u32()) } else { Err(malformed()) }
    }

    /// The next message with its prefix, given its length. It is copied only if it came in pieces.
    pub async fn take(&mut self, length: u32) -> Result<Bytes, Status> {
        let whole = PREFIX_BYTES + length as usize;
        if self.unread.len() >= whole {
            return Ok(self.unread.split_to(whole));
        }
        let mut bytes = BytesMut::with_capacity(whole);
        while bytes.len() < whole {
            if !self.has_more().await? {
                return Err(malformed());
            }
            bytes.put((&mut self.unread).take(whole - bytes.len()));
        }
        Ok(bytes.freeze())
    }

    /// The body's only message, if it has at most `limit` bytes. Long pieces of it are not copied.
    pub async fn only(&mut self, limit: usize) -> Result<Pieces, Status> {
        let length = self.length().await? as usize;
        if length > limit {
            return Err(Status::out_of_range(format!("a message may have {limit} bytes")));
        }
        self.unread.advance(PREFIX_BYTES);
        let (mut pieces, mut short, mut left) = (VecDeque::new(), BytesMut::new(), length);
        while self.has_more().await? {
            let piece = std::mem::take(&mut self.unread);
            left = left.checked_sub(piece.len()).ok_or_else(malformed)?;
            if piece.len() < SHORT_PIECE_BYTES && left > 0 {
                short.put(piece);
            } else {
                pieces.extend([std::mem::take(&mut short).freeze(), piece]);
            }
        }
        pieces.retain(|piece| !piece.is_empty());
        if left == 0 { Ok(Pieces { pieces, length }) } else { Err(malformed()) }
    }
}

/// Shorter pieces are joined, so that keeping them takes little more memory than they have bytes.
const SHORT_PIECE_BYTES: usize = 4 << 10;

/// A message as it came. A field of bytes that lies in one piece is not copied when it is decoded.
pub struct Pieces {
    pieces: VecDeque<Bytes>,
    length: usize,
}

impl Buf for Pieces {
    fn remaining(&self) -> usize {
        self.length
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| piece)
    }

    fn advance(&mut self, mut length: usize) {
        self.length -= length;
        while let Some(piece) = self.pieces.pop_front_if(|piece| piece.len() <= length) {
            length -= piece.len();
        }
        self.pieces.iter_mut().take(1).for_each(|piece| piece.advance(length));
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        if let Some(piece) = self.pieces.front().filter(|piece| piece.len() >= length) {
            let bytes = piece.slice(..length);
            self.advance(length);
            return bytes;
        }
        let mut bytes = BytesMut::with_capacity(length);
        bytes.put(self.take(length));
        bytes.freeze()
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use futures::{FutureExt, StreamExt};
    use proptest::prelude::*;

    use super::*;

    fn cut(bytes: &[u8], steps: &[usize]) -> Vec<Frame<Bytes>> {
        let mut bytes = Bytes::copy_from_slice(bytes);
        let mut next = |step: usize| bytes.split_to(step.min(bytes.len()));
        let pieces = steps.iter().cycle().map(|&step| next(step));
        pieces.take_while(|piece| !piece.is_empty()).map(Frame::data).collect()
    }

    #[test]
    fn a_second_message_is_refused_before_the_body_ends() {
        let zeros = stream::iter([Ok::<_, Status>(Frame::data(Bytes::from(vec![0; 10])))]);
        let mut reader = Reader::new(Body::new(StreamBody::new(zeros.chain(stream::pending()))));
        assert!(matches!(reader.only(100).now_or_never(), Some(Err(_))));
    }

    proptest! {
        #[test]
        fn an_only_message_is_kept_in_few_pieces(
            length in 0usize..30_000,
            steps in prop::collection::vec(prop_oneof![1usize..9, 4000usize..9000], 1..4),
        ) {
            let message = Vec::from_iter((0..length).map(|at| (at % 251) as u8));
            let sent = framed(&message);
            let only = |bytes, limit| block_on(Reader::new(body(cut(bytes, &steps))).only(limit));
            let pieces = only(&sent, sent.len()).unwrap();
            prop_assert!(pieces.pieces.len() <= 2 + 2 * sent.len() / SHORT_PIECE_BYTES);
            prop_assert_eq!(Vec::<u8>::decode(pieces).unwrap(), message);
            prop_assert!(only(&sent[..sent.len() - 1], sent.len()).is_err());
            prop_assert!(length == 0 || only(&sent, length).is_err());
        }

        #[test]
        fn messages_are_whole_wherever_the_bytes_are_cut_and_one_cut_short_is_refused(
            messages in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..40), 1..5),
            step in 1usize..60,
            is_short: bool,
        ) {
            let sent = Vec::from_iter(messages.iter().map(framed));
            let mut bytes = sent.concat();
            bytes.truncate(bytes.len() - usize::from(is_short));
            let mut reader = Reader::new(body(cut(&bytes, &[step])));
            let mut next = || block_on(async {
                let length = reader.length().await?;
                reader.take(length).await
            });
            let taken = Vec::from_iter(std::iter::from_fn(|| next().ok()));
            prop_assert_eq!(&taken[..], &sent[..sent.len() - usize::from(is_short)]);
        }
    }
}
