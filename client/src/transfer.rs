//! The calls that move chunks to and from one node. Short ones that are made together share a call.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::{Channel, in_time, uncopied};
use binom_proto::chunks;
use binom_proto::ids::NodeId;
use binom_proto::limits::{MAX_BATCH, MAX_BATCHED_READ_BYTES, MAX_PAGE};
use binom_proto::v1::{
    Chunk, Nothing, ReadReply, ReadRequest, ReadResult, ReadResults, Reads, WriteRequest,
};
use bytes::Bytes;
use futures::FutureExt;
use tonic::Status;

use crate::batch::{self, Batcher};

/// Shared calls at once. Reads must keep a disk's queue busy, while writes would share a sync anyway.
const READ_CALLS: usize = 4;
const WRITE_CALLS: usize = 1;

/// A write up to this long may share a call.
const SHORT_WRITE_BYTES: usize = 128 << 10;

pub struct Transfer {
    node: NodeId,
    pub channel: Channel,
    reads: Arc<Batcher<ReadRequest, Result<ReadReply, Status>>>,
    writes: Arc<Batcher<Vec<Chunk>, Result<(), Status>>>,
}

async fn read_all(channel: Channel, reads: Vec<ReadRequest>) -> Vec<Result<ReadReply, Status>> {
    let count = reads.len();
    let call = channel.call::<ReadResults>(uncopied::READ_MANY, &Reads { reads }).await;
    let result = |ReadResult { refusal, reply }| (refusal, reply.unwrap_or_default());
    batch::each(call.map(|reply| reply.results.into_iter().map(result)), count, Status::clone)
}

fn write_request(node: NodeId, chunks: Vec<Chunk>) -> WriteRequest {
    WriteRequest { node: node.get(), chunks, background: false }
}

async fn write_all(
    channel: Channel,
    node: NodeId,
    writes: Vec<Vec<Chunk>>,
) -> Vec<Result<(), Status>> {
    let (count, chunks) = (writes.len(), writes.into_iter().flatten().collect());
    let call = channel.call::<Nothing>(uncopied::WRITE, &write_request(node, chunks)).await;
    vec![call.map(drop); count]
}

/// Waits for the answer to a request that may share its call.
fn shared<T>(
    deadline: Duration,
    asked: impl Future<Output = Option<Result<T, Status>>>,
) -> impl Future<Output = Result<T, Status>> {
    let too_short = || Err(Status::internal("the answer is too short"));
    in_time(deadline, asked.map(move |answer| answer.unwrap_or_else(too_short)))
}

impl Transfer {
    pub fn new(node: NodeId, channel: Channel) -> Self {
        let (reading, writing) = (channel.clone(), channel.clone());
        let reads = Batcher::new(READ_CALLS, move |reads| read_all(reading.clone(), reads).boxed());
        let writes = Batcher::new(WRITE_CALLS, move |writes| {
            write_all(writing.clone(), node, writes).boxed()
        });
        Self { node, channel, reads, writes }
    }

    /// A verified range and its digest.
    pub async fn read(
        &self,
        request: ReadRequest,
        deadline: Duration,
    ) -> Result<(Bytes, u64), Status> {
        match request.length as usize {
            bytes @ ..=MAX_BATCHED_READ_BYTES => {
                chunks::verify(&request, shared(deadline, self.reads.ask(request, bytes)).await?)
            }
            _ => self.channel.read_chunk(request, deadline).await,
        }
    }

    pub async fn write(&self, chunks: Vec<Chunk>, deadline: Duration) -> Result<(), Status> {
        let bytes = chunks.iter().map(|chunk| chunk.data.len()).sum();
        if bytes <= SHORT_WRITE_BYTES && chunks.len() <= MAX_PAGE / MAX_BATCH {
            return shared(deadline, self.writes.ask(chunks, bytes)).await;
        }
        in_time(deadline, uncopied::write(&self.channel, write_request(self.node, chunks))).await
    }
}
