//! Calls with one request and one answer, by their path.
//!
//! A generated client compiles all of gRPC's machinery anew for each method. Here only the encoding
//! and decoding depend on the messages' types. A call whose method has [`series`] goes by one.

use binom_proto::codec::decode;
use binom_proto::limits::{MAX_MESSAGE_BYTES, MAX_MESSAGE_TOKENS};
use bytes::{Buf, BufMut, Bytes};
use futures::future::BoxFuture;
use http::uri::PathAndQuery;
use prost::Message;
use tonic::client::Grpc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Request, Status};

use super::frames::{self, PREFIX_BYTES};
use super::{Channel, series};

/// A request that has been encoded, and can be sent any number of times.
#[derive(Clone)]
pub struct Call {
    path: &'static str,
    framed: Bytes,
}

impl Call {
    /// The path is `/PACKAGE.SERVICE/METHOD`.
    pub fn new(path: &'static str, request: &impl Message) -> Self {
        Self { path, framed: frames::framed(request) }
    }

    /// Decodes what [`Channel::send`] has returned.
    pub fn answer<A: Message + Default>(encoded: Bytes) -> Result<A, Status> {
        decode(encoded, MAX_MESSAGE_TOKENS)
    }
}

impl Channel {
    /// Makes a call, and decodes its answer.
    pub async fn call<A: Message + Default>(
        &self,
        path: &'static str,
        request: &impl Message,
    ) -> Result<A, Status> {
        Call::answer(self.send(&Call::new(path, request)).await?)
    }

    /// Makes a call, and returns its answer as it came.
    #[inline(never)]
    pub fn send<'a>(&'a self, call: &'a Call) -> BoxFuture<'a, Result<Bytes, Status>> {
        Box::pin(async move {
            if let Some((kept, method)) = self.2.as_ref().zip(series::method(call.path))
                && let Some(answer) = kept.call(&self.0, method, &call.framed).await?
            {
                return Ok(answer);
            }
            Box::pin(self.send_plainly(call)).await
        })
    }

    async fn send_plainly(&self, call: &Call) -> Result<Bytes, Status> {
        let mut grpc = Grpc::new(self.0.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES);
        grpc.ready().await.map_err(Status::from_error)?;
        let request = Request::new(call.framed.slice(PREFIX_BYTES..));
        Ok(grpc.unary(request, PathAndQuery::from_static(call.path), AsItIs).await?.into_inner())
    }
}

struct AsItIs;

impl Codec for AsItIs {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for AsItIs {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, output: &mut EncodeBuf<'_>) -> Result<(), Status> {
        output.put_slice(&message);
        Ok(())
    }
}

impl Decoder for AsItIs {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, input: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(input.copy_to_bytes(input.remaining())))
    }
}
