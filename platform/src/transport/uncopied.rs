//! Both ends of `Node.Read`, without the copy of a chunk that tonic makes at each.
//!
//! On the wire it is the ordinary call, so either end works with a generated one.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes};
use futures::future::BoxFuture;
use futures::{FutureExt, stream};
use http::header::CONTENT_TYPE;
use http_body::Frame;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::server::NamedService;
use tonic::{Code, Request, Response, Status};
use tower::{BoxError, Service, ServiceExt};

use super::Channel;
use binom_proto::limits::{MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES};
use binom_proto::v1::node_server::{Node, NodeServer};
use binom_proto::v1::{ReadReply, ReadRequest};

const PATH: &str = "/binom.v1.Node/Read";

/// The number of `ReadReply.data`.
const DATA_FIELD: u32 = 1;

/// More than a request, or a reply without its data.
const SHORT_BYTES: usize = 1024;

/// gRPC's flag and length, and the start of a message of which `more` bytes follow.
fn framed(start: &[u8], more: usize) -> Bytes {
    let mut bytes = vec![0];
    bytes.put_u32((start.len() + more) as u32);
    bytes.put_slice(start);
    bytes.into()
}

/// A body's one message, and the status in its trailers.
async fn gather<T: Message + Default>(
    body: impl http_body::Body<Error: Into<BoxError>>,
    limit: usize,
) -> Result<(Option<T>, Option<Status>), Status> {
    let body = Limited::new(body, limit).collect().await.map_err(Status::from_error)?;
    let status = body.trailers().and_then(Status::from_header_map);
    let mut bytes = body.aggregate();
    let whole = bytes.try_get_u8() == Ok(0) && bytes.try_get_u32() == Ok(bytes.remaining() as u32);
    Ok((T::decode(bytes).ok().filter(|_| whole), status))
}

/// The caller's end.
pub async fn read(channel: &Channel, request: ReadRequest) -> Result<Response<ReadReply>, Status> {
    let request = http::Request::post(PATH)
        .version(http::Version::HTTP_2)
        .header(CONTENT_TYPE, GRPC_CONTENT_TYPE)
        .header("te", "trailers")
        .body(Body::new(Full::new(framed(&request.encode_to_vec(), 0))))
        .map_err(|error| Status::from_error(error.into()))?;
    let response = channel.0.clone().oneshot(request).await.map_err(Status::from_error)?;
    let early = Status::from_header_map(response.headers());
    let (reply, status) = gather(response.into_body(), MAX_CHUNK_BYTES + SHORT_BYTES).await?;
    match (reply, early.or(status)) {
        (_, Some(status)) if status.code() != Code::Ok => Err(status),
        (Some(reply), Some(_)) => Ok(Response::new(reply)),
        _ => Err(Status::internal("the answer is malformed")),
    }
}

/// A node's whole service, with the server's end in it.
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

async fn answer(node: Arc<impl Node>, body: Body) -> Result<http::Response<Body>, Status> {
    let request = gather(body, SHORT_BYTES)
        .await?
        .0
        .ok_or_else(|| Status::internal("the request is malformed"))?;
    let mut reply = node.read(Request::new(request)).await?.into_inner();
    let (data, mut start) = (std::mem::take(&mut reply.data), reply.encode_to_vec());
    encode_key(DATA_FIELD, WireType::LengthDelimited, &mut start);
    encode_varint(data.len() as u64, &mut start);
    let mut trailers = http::HeaderMap::new();
    Status::ok("").add_header(&mut trailers)?;
    let frames =
        [Frame::data(framed(&start, data.len())), Frame::data(data), Frame::trailers(trailers)];
    let mut response =
        http::Response::new(Body::new(StreamBody::new(stream::iter(frames.map(Ok::<_, Status>)))));
    response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
    Ok(response)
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
        if request.uri().path() != PATH {
            return NodeServer::from_arc(node)
                .max_decoding_message_size(MAX_MESSAGE_BYTES)
                .call(request);
        }
        answer(node, request.into_body())
            .map(|answer| Ok(answer.unwrap_or_else(Status::into_http)))
            .boxed()
    }
}
