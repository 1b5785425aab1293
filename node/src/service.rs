//! The node's gRPC service: checks on what arrives, and the way from there to the store.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::blocking;
use binom_proto::NodeId;
use binom_proto::checksum::{digest, seal};
use binom_proto::limits::{
    MAX_BATCH, MAX_BATCHED_READ_BYTES, MAX_CHUNK_BYTES, MAX_PAGE, check_count,
};
use binom_proto::v1::{
    Chunk, ChunkId, Condition, Finding, Nothing, ProbeReply, ProbeRequest, ReadReply, ReadRequest,
    ReadResult, ReadResults, Reads, Reason, RebuildReply, RebuildRequest, Refusal, Slice,
    SumRequest, WriteRequest, node_server,
};
use futures::stream::BoxStream;
use tonic::{Request, Response, Status};

use crate::gate::Purpose;
use crate::store::{Frame, StoreError};
use crate::{Node, background, chain, rebuild};

/// Chunk bytes that may wait for a sync. Further writers are told to try again.
pub const WRITE_ROOM_BYTES: usize = 64 << 20;

/// The least that a write is counted as, which bounds their number too.
const MIN_WRITE_BYTES: usize = 16 << 10;

/// Checksums over less than this are quicker than a hand-over to another thread.
const INLINE_WORK_BYTES: usize = 64 << 10;

pub struct Service(pub Arc<Node>);

impl Node {
    pub fn check_addressee(&self, node: NodeId) -> Result<(), Refusal> {
        match node == self.identity.id() {
            true => Ok(()),
            false => Err(Refusal::new(Reason::WrongNode, "another node now has this address")),
        }
    }

    /// Reads sealed ranges in one turn. A chunk that cannot be served is reported for repair.
    async fn serve_all(
        self: &Arc<Self>,
        requests: Vec<ReadRequest>,
    ) -> Result<Vec<Result<ReadReply, StoreError>>, Refusal> {
        let mut reads = Vec::new();
        for request in &requests {
            self.check_addressee(request.node)?;
            let id = request.id.ok_or_else(|| Refusal::invalid("no chunk is named"))?;
            if request.offset as usize + request.length as usize > MAX_CHUNK_BYTES {
                return Err(StoreError::Range(id).into());
            }
            let purpose = if request.repair {
                Purpose::Repair
            } else {
                let latency = Duration::from_micros(request.latency_us.into());
                Purpose::Client((id.stripe_id(), request.wanted), latency)
            };
            reads.push((purpose, request.length.into()));
        }
        let node = self.clone();
        let read = move |ReadRequest { id, offset, length, .. }| {
            let id = id.unwrap_or_default();
            let data = node.store.read(id, Some(offset as usize..(offset + length) as usize))?;
            Ok(ReadReply { seal: seal(id, offset, digest(&data)), data })
        };
        let results =
            self.gate.read_all(&reads, || requests.into_iter().map(read).collect()).await?;
        results.iter().filter_map(|result| result.as_ref().err()).for_each(|e| self.suspect(e));
        Ok(results)
    }

    fn suspect(&self, error: &StoreError) {
        if let StoreError::Absent(id) | StoreError::Damaged(id) = error {
            tracing::debug!(%error, "cannot serve a read");
            let mut suspects = self.suspects.lock();
            if suspects.len() < MAX_PAGE {
                suspects.insert(*id);
            }
        }
    }

    /// Reads a whole chunk of about this length for a repair, with its stored checksums.
    pub async fn serve_frame(self: &Arc<Self>, id: ChunkId, length: u32) -> Result<Frame, Status> {
        let node = self.clone();
        let read =
            self.gate.read(Purpose::Repair, length.into(), move || node.store.read_frame(id));
        Ok(read.await?.inspect_err(|error| self.suspect(error))?)
    }

    pub async fn serve(self: &Arc<Self>, request: ReadRequest) -> Result<ReadReply, Status> {
        Ok(self.serve_all(vec![request]).await?.swap_remove(0)?)
    }

    /// Reads a whole chunk to see what state it is in.
    pub async fn examine(self: &Arc<Self>, id: ChunkId) -> Result<Finding, Status> {
        let node = self.clone();
        let read = move || node.store.read(id, None).map(|data| digest(&data));
        let (condition, digest) = match self.gate.read(Purpose::Scrub, 0, read).await? {
            Ok(digest) => (Condition::Present, digest),
            Err(StoreError::Absent(_)) => (Condition::Absent, 0),
            Err(StoreError::Damaged(_)) => (Condition::Damaged, 0),
            Err(error) => return Err(error.into()),
        };
        Ok(Finding { condition: condition.into(), digest })
    }
}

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

#[tonic::async_trait]
impl node_server::Node for Service {
    async fn write(&self, request: Request<WriteRequest>) -> Result<Response<Nothing>, Status> {
        let WriteRequest { node: addressee, chunks } = request.into_inner();
        self.0.check_addressee(addressee)?;
        check_count(chunks.len(), MAX_PAGE)?;
        let bytes: usize = chunks.iter().map(|chunk| chunk.data.len()).sum();
        self.0.gate.meter.wrote(bytes as u64);
        let room = self.0.write_room.clone();
        let room = room.try_acquire_many_owned(bytes.max(MIN_WRITE_BYTES) as u32);
        let room = room.map_err(|_| self.0.gate.shed())?;
        let frames = || chunks.into_iter().map(frame).collect::<Result<Vec<_>, _>>();
        let frames = if bytes <= INLINE_WORK_BYTES { frames() } else { blocking(frames).await }?;
        // The room stays taken until the store is done, even if the caller has given up.
        let node = self.0.clone();
        let stored = tokio::spawn(async move {
            let ids = Vec::from_iter(frames.iter().map(|frame| frame.header.id));
            let stored = node.store.put(frames).await;
            drop(room);
            node.agenda.add_written(ids);
            stored
        });
        stored.await.unwrap_or(Err(StoreError::Stopped))?;
        Ok(Response::new(Nothing {}))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadReply>, Status> {
        Ok(Response::new(self.0.serve(request.into_inner()).await?))
    }

    async fn read_many(&self, request: Request<Reads>) -> Result<Response<ReadResults>, Status> {
        let Reads { reads } = request.into_inner();
        check_count(reads.len(), MAX_BATCH)?;
        if reads.iter().any(|read| read.length as usize > MAX_BATCHED_READ_BYTES) {
            return Err(Refusal::invalid("a long read needs a call of its own").into());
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
        let ProbeRequest { node, ids, deep } = request.into_inner();
        self.0.check_addressee(node)?;
        check_count(ids.len(), MAX_PAGE)?;
        let mut findings = Vec::with_capacity(ids.len());
        if deep {
            for id in ids {
                self.0.collecting.outlast(id).await;
                findings.push(self.0.examine(id).await?);
            }
        } else {
            let node = self.0.clone();
            let look = move || ids.into_iter().map(|id| node.store.contains(id)).collect();
            let present: Vec<bool> = self
                .0
                .gate
                .read(Purpose::Scrub, 0, look)
                .await?
                .map_err(|error: StoreError| Status::from(error))?;
            findings.extend(present.into_iter().map(|present| Finding {
                condition: if present { Condition::Present } else { Condition::Absent }.into(),
                digest: 0,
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
            results: results.map_err(|error| Status::aborted(error.to_string()))??,
        }))
    }

    type SumStream = BoxStream<'static, Result<Slice, Status>>;

    async fn sum(&self, request: Request<SumRequest>) -> Result<Response<Self::SumStream>, Status> {
        Ok(Response::new(chain::serve(self.0.clone(), request.into_inner())?))
    }

    async fn ping(&self, _: Request<Nothing>) -> Result<Response<Nothing>, Status> {
        Ok(Response::new(Nothing {}))
    }
}
