//! The calls that carry chunks, without the copies that tonic makes at each end.
//!
//! On the wire they are the ordinary calls, so either end works with a generated one.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes};
use futures::FutureExt;
use futures::future::BoxFuture;
use http_body::Frame;
use prost::Message;
use prost::encoding::{self, DecodeContext, WireType, encode_key, encode_varint};
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::{Code, Request, Status};
use tower::{Service, ServiceExt};

use super::Channel;
use super::frames::{self, Pieces, Reader, framed, malformed};
use binom_proto::codec::{decode, too_many_tokens};
use binom_proto::limits::{MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES, MAX_MESSAGE_TOKENS};
use binom_proto::v1::node_server::{Node, NodeServer};
use binom_proto::v1::{ReadReply, ReadRequest, WriteRequest};

const READ: &str = "/binom.v1.Node/Read";

/// The path of `Node.ReadMany`.
pub const READ_MANY: &str = "/binom.v1.Node/ReadMany";

/// The path of `Node.Write`.
pub const WRITE: &str = "/binom.v1.Node/Write";

/// The numbers of `ReadReply.data`, `WriteRequest.chunks` and `Chunk.data`.
const REPLY_DATA: u32 = 1;
const CHUNKS: u32 = 2;
const CHUNK_DATA: u32 = 3;

/// More than a read's request, or a reply without its data.
const SHORT_BYTES: usize = 1024;

/// Appends the start of a field, of which `length` bytes follow.
fn announce(field: u32, length: usize, to: &mut Vec<u8>) {
    encode_key(field, WireType::LengthDelimited, to);
    encode_varint(length as u64, to);
}

/// The frames of the message that is made of these pieces, of which the first is short.
fn in_pieces(mut pieces: Vec<Bytes>) -> Vec<Frame<Bytes>> {
    let prefix = frames::begin(pieces.iter().map(Bytes::len).sum(), 0);
    if let Some(first) = pieces.first_mut() {
        *first = [&prefix[..], first].concat().into();
    }
    pieces.into_iter().map(Frame::data).collect()
}

fn reply_in_pieces(mut reply: ReadReply) -> Vec<Frame<Bytes>> {
    let (data, mut start) = (std::mem::take(&mut reply.data), reply.encode_to_vec());
    announce(REPLY_DATA, data.len(), &mut start);
    in_pieces(vec![start.into(), data])
}

fn write_in_pieces(mut request: WriteRequest) -> Vec<Frame<Bytes>> {
    let (chunks, mut pieces) = (std::mem::take(&mut request.chunks), Vec::new());
    let mut start = request.encode_to_vec();
    for mut chunk in chunks {
        let (data, mut rest) = (std::mem::take(&mut chunk.data), chunk.encode_to_vec());
        announce(CHUNK_DATA, data.len(), &mut rest);
        announce(CHUNKS, rest.len() + data.len(), &mut start);
        start.extend(rest);
        pieces.extend([std::mem::take(&mut start).into(), data]);
    }
    pieces.extend(pieces.is_empty().then(|| start.into()));
    in_pieces(pieces)
}

/// Makes a call, and returns its answer.
async fn call(channel: &Channel, path: &str, request: Vec<Frame<Bytes>>) -> Result<Pieces, Status> {
    let request = frames::request(path, frames::body(request))?;
    let response = channel.0.clone().oneshot(request).await.map_err(Status::from_error)?;
    let early = Status::from_header_map(response.headers());
    let mut body = Reader::new(Body::new(response.into_body()));
    let answer = body.only(MAX_CHUNK_BYTES + SHORT_BYTES).await;
    match early.or_else(|| Status::from_header_map(body.trailers.as_ref()?)) {
        Some(status) if status.code() == Code::Ok => answer,
        Some(status) => Err(status),
        None => answer.and(Err(malformed())),
    }
}

/// The caller's end of `Node.Read`.
pub async fn read(channel: &Channel, request: ReadRequest) -> Result<ReadReply, Status> {
    let answer = call(channel, READ, vec![Frame::data(framed(&request))]).await?;
    ReadReply::decode(answer).map_err(|_| malformed())
}

/// The caller's end of `Node.Write`, for long chunks.
#[inline(never)]
pub fn write(channel: &Channel, request: WriteRequest) -> BoxFuture<'_, Result<(), Status>> {
    Box::pin(async { call(channel, WRITE, write_in_pieces(request)).await.map(drop) })
}

/// Its only list is counted as it grows, at a tag and a length for each item. That bounds its memory
/// as [`decode`] does.
fn decode_write(mut bytes: impl Buf) -> Result<WriteRequest, Status> {
    let mut request = WriteRequest::default();
    while bytes.has_remaining() {
        let (field, kind) = encoding::decode_key(&mut bytes).map_err(|_| malformed())?;
        let merged = request.merge_field(field, kind, &mut bytes, DecodeContext::default());
        merged.map_err(|_| malformed())?;
        if 2 * request.chunks.len() > MAX_MESSAGE_TOKENS {
            return Err(too_many_tokens(MAX_MESSAGE_TOKENS));
        }
    }
    Ok(request)
}

/// A node's whole service, with the server's ends in it.
pub struct Server<N>(Arc<N>);

impl<N> Server<N> {
    /// Serves a node.
    pub fn new(node: N) -> Self {
        Self(Arc::new(node))
    }
}

impl<N> Clone for Server<N> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<N> NamedService for Server<N> {
    const NAME: &str = NodeServer::<N>::NAME;
}

async fn decoded<T: Message + Default>(body: Body, limit: usize) -> Result<Request<T>, Status> {
    let mut bytes = Reader::new(body).only(limit).await?;
    decode(bytes.copy_to_bytes(bytes.remaining()), MAX_MESSAGE_TOKENS).map(Request::new)
}

async fn serve_read(node: Arc<impl Node>, body: Body) -> Result<Vec<Frame<Bytes>>, Status> {
    Ok(reply_in_pieces(node.read(decoded(body, SHORT_BYTES).await?).await?.into_inner()))
}

async fn serve_reads(node: Arc<impl Node>, body: Body) -> Result<Vec<Frame<Bytes>>, Status> {
    let results = node.read_many(decoded(body, MAX_MESSAGE_BYTES).await?).await?;
    Ok(vec![Frame::data(framed(results.get_ref()))])
}

async fn serve_write(node: Arc<impl Node>, body: Body) -> Result<Vec<Frame<Bytes>>, Status> {
    let request = decode_write(Reader::new(body).only(MAX_MESSAGE_BYTES).await?)?;
    Ok(vec![Frame::data(framed(node.write(Request::new(request)).await?.get_ref()))])
}

fn respond(answer: Result<Vec<Frame<Bytes>>, Status>) -> Result<http::Response<Body>, Infallible> {
    Ok(answer.map_or_else(Status::into_http, |mut answer| {
        answer.push(Frame::trailers(frames::trailers(&Status::ok(""))));
        frames::response(frames::body(answer))
    }))
}

impl<N: Node> Service<http::Request<Body>> for Server<N> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let node = self.0.clone();
        match request.uri().path() {
            READ => serve_read(node, request.into_body()).map(respond).boxed(),
            READ_MANY => serve_reads(node, request.into_body()).map(respond).boxed(),
            WRITE => serve_write(node, request.into_body()).map(respond).boxed(),
            _ => NodeServer::from_arc(node)
                .max_decoding_message_size(MAX_MESSAGE_BYTES)
                .call(request),
        }
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::{Chunk, ChunkId};

    use super::*;

    fn received(sent: Vec<Frame<Bytes>>) -> impl Buf {
        Reader::new(frames::body(sent)).only(MAX_MESSAGE_BYTES).now_or_never().unwrap().unwrap()
    }

    #[test]
    fn a_write_is_the_ordinary_message_and_its_chunks_are_not_copied() {
        let id = Some(ChunkId { session: 1, blob: 2, stripe: 3, label: 4 });
        let chunk = |length| Chunk { id, code: 5, seal: 6, data: vec![7; length].into() };
        for chunks in [vec![], vec![chunk(0)], vec![chunk(1), chunk(300_000), chunk(127)]] {
            let request = WriteRequest { node: 8, chunks, background: true };
            let sent = || received(write_in_pieces(request.clone()));
            assert_eq!(WriteRequest::decode(sent()).unwrap(), request);
            let decoded = decode_write(sent()).unwrap();
            assert_eq!(decoded, request);
            let same = |(one, other): (&Chunk, &Chunk)| one.data.as_ptr() == other.data.as_ptr();
            assert!(decoded.chunks.iter().zip(&request.chunks).skip(1).all(same));
        }
    }

    #[test]
    fn a_write_of_too_many_chunks_is_refused() {
        let of =
            |count| WriteRequest { chunks: vec![Chunk::default(); count], ..Default::default() };
        let decoded = |count| decode_write(&of(count).encode_to_vec()[..]);
        assert!(decoded(MAX_MESSAGE_TOKENS / 2).is_ok());
        assert_eq!(decoded(MAX_MESSAGE_TOKENS / 2 + 1).unwrap_err().code(), Code::OutOfRange);
    }
}
