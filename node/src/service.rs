//! The node's gRPC service: checks on what arrives, and the way from there to the store.

use std::sync::Arc;

use binom_platform::world::blocking;
use binom_proto::checksum::{digest, seal};
use binom_proto::limits::{
    MAX_BATCH, MAX_BATCHED_READ_BYTES, MAX_CHUNK_BYTES, MAX_PAGE, check_count,
};
use binom_proto::v1::{
    Chunk, Condition, Finding, Nothing, PackReply, PackRequest, ProbeReply, ProbeRequest,
    ReadReply, ReadRequest, ReadResult, ReadResults, Reads, Reason, RebuildReply, RebuildRequest,
    RecodeReply, RecodeRequest, Refusal, Slice, SumRequest, WriteRequest, node_server,
};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use crate::chain::ChainError;
use crate::store::{Frame, StoreError};
use crate::{Node, background, chain, packs, rebuild};

/// Chunk bytes that may wait for a sync. Further writers are told to try again.
pub const WRITE_ROOM_BYTES: usize = 64 << 20;

/// The least that a write is counted as, which bounds their number too.
const MIN_WRITE_BYTES: usize = 16 << 10;

/// Checksums over less than this are quicker than a hand-over to another thread.
const INLINE_WORK_BYTES: usize = 64 << 10;

pub struct Service(pub Arc<Node>);

/// Checks a chunk that has arrived, and gives it the checksums that it is stored with.
fn frame(chunk: Chunk) -> Result<Frame, Refusal> {
    let id = chunk.id.ok_or_else(|| Refusal::invalid("a chunk has no id"))?;
    if !(1..=MAX_CHUNK_BYTES).contains(&chunk.data.len()) {
        return Err(Refusal::invalid(format!("chunk {id} has {} bytes", chunk.data.len())));
    }
    if chunk.seal != seal(id, 0, digest(&chunk.data)) {
        return Err(Refusal::new(Reason::ChunkDamaged, format!("chunk {id} arrived damaged")));
    }
    Ok(Frame::new(id, chunk.code, chunk.data))
}

/// Tells the next hop why a chain ends. A stall travels as a slice, since that can name the node.
fn report_chain_error(error: ChainError) -> Result<Slice, Status> {
    match error {
        ChainError::Stalled(node) => Ok(Slice { stalled: node.get(), ..Slice::default() }),
        ChainError::Refused(refusal) => Err(refusal.into()),
        ChainError::Call(error) => Err(error.into()),
        ChainError::EndedEarly => Err(Status::unavailable(error.to_string())),
    }
}

#[tonic::async_trait]
impl node_server::Node for Service {
    async fn write(&self, request: Request<WriteRequest>) -> Result<Response<Nothing>, Status> {
        let WriteRequest { node: addressee, chunks, background } = request.into_inner();
        self.0.check_addressee(addressee)?;
        check_count(chunks.len(), MAX_PAGE)?;
        let bytes: usize = chunks.iter().map(|chunk| chunk.data.len()).sum();
        if !background {
            self.0.scheduler.meter.wrote(bytes as u64);
        }
        let asked = Instant::now();
        let room = self.0.write_room.clone();
        let room = room.try_acquire_many_owned(bytes.max(MIN_WRITE_BYTES) as u32);
        let room = room.map_err(|_| self.0.scheduler.shed())?;
        let frames = || chunks.into_iter().map(frame).collect::<Result<Vec<_>, _>>();
        let frames = if bytes <= INLINE_WORK_BYTES { frames() } else { blocking(frames).await }?;
        // The room stays taken until the store is done, even if the caller has given up. This
        // uses Tokio's own `spawn`, which returns the result without a further allocation.
        let node = self.0.clone();
        let stored = tokio::spawn(async move {
            let ids = Vec::from_iter(frames.iter().map(|frame| frame.header.id));
            let stored = node.store.put(frames).await;
            drop(room);
            node.sweep_queue.add_written(ids);
            stored
        });
        stored.await.unwrap_or(Err(StoreError::Stopped)).map_err(Refusal::from)?;
        if !background {
            self.0.scheduler.meter.stored(bytes as u64, asked.elapsed());
        }
        Ok(Response::new(Nothing {}))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadReply>, Status> {
        let request = request.into_inner();
        Ok(Response::new(match packs::is_relayed(&request) {
            true => packs::relay(&self.0, request).await?,
            false => self.0.serve(request).await?,
        }))
    }

    async fn read_many(&self, request: Request<Reads>) -> Result<Response<ReadResults>, Status> {
        let Reads { reads } = request.into_inner();
        check_count(reads.len(), MAX_BATCH)?;
        if reads.iter().any(|read| read.length as usize > MAX_BATCHED_READ_BYTES) {
            return Err(Refusal::invalid("a long read needs a call of its own").into());
        }
        if reads.iter().any(packs::is_relayed) {
            return Ok(Response::new(ReadResults {
                results: packs::serve_each(&self.0, reads).await,
            }));
        }
        let result = |read: Result<_, StoreError>| match read {
            Ok(reply) => ReadResult { refusal: None, reply: Some(reply) },
            Err(error) => ReadResult { refusal: Some(error.into()), reply: None },
        };
        Ok(Response::new(ReadResults {
            results: self.0.serve_all(reads).await?.into_iter().map(result).collect(),
        }))
    }

    async fn probe(&self, request: Request<ProbeRequest>) -> Result<Response<ProbeReply>, Status> {
        let ProbeRequest { node, ids, deep, with_multiples } = request.into_inner();
        self.0.check_addressee(node)?;
        check_count(ids.len(), MAX_PAGE)?;
        let mut findings = Vec::with_capacity(ids.len());
        if deep {
            for id in ids {
                self.0.collecting.wait_until_decided(id).await;
                findings.push(self.0.examine(id, with_multiples).await?);
            }
        } else {
            let present = self.0.look_up(ids).await?;
            findings.extend(present.into_iter().map(|present| Finding {
                condition: if present { Condition::Present } else { Condition::Absent }.into(),
                ..Finding::default()
            }));
        }
        Ok(Response::new(ProbeReply { findings }))
    }

    async fn rebuild(
        &self,
        request: Request<RebuildRequest>,
    ) -> Result<Response<RebuildReply>, Status> {
        let request = request.into_inner();
        self.0.check_addressee(request.node)?;
        check_count(request.tasks.len(), MAX_PAGE)?;
        let node = self.0.clone();
        let results = background::run(async move { rebuild::run(&node, request).await }).await;
        Ok(Response::new(RebuildReply {
            results: results
                .map_err(|error| Status::aborted(error.to_string()))?
                .map_err(Refusal::from)?,
        }))
    }

    async fn pack(&self, request: Request<PackRequest>) -> Result<Response<PackReply>, Status> {
        Ok(Response::new(packs::write(&self.0, request.into_inner()).await?))
    }

    async fn recode(
        &self,
        request: Request<RecodeRequest>,
    ) -> Result<Response<RecodeReply>, Status> {
        Ok(Response::new(packs::recode(&self.0, request.into_inner()).await?))
    }

    type SumStream = BoxStream<'static, Result<Slice, Status>>;

    async fn sum(&self, request: Request<SumRequest>) -> Result<Response<Self::SumStream>, Status> {
        let slices = chain::serve(self.0.clone(), request.into_inner())?;
        Ok(Response::new(slices.map(|slice| slice.or_else(report_chain_error)).boxed()))
    }

    async fn ping(&self, _: Request<Nothing>) -> Result<Response<Nothing>, Status> {
        Ok(Response::new(Nothing {}))
    }
}
