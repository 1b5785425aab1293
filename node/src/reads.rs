//! Reading chunks from this node's own store, for clients, repair and scrub.
//!
//! Every read waits its turn in the read scheduler. A chunk that was asked for and is absent or
//! damaged becomes a *suspect*, which the next heartbeat reports so that it is repaired.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use binom_proto::checksum::{digest, seal};
use binom_proto::limits::{MAX_BATCHED_READ_BYTES, MAX_CHUNK_BYTES, MAX_PAGE};
use binom_proto::v1::{ChunkId, Condition, Finding, Multiples, ReadReply, ReadRequest, Refusal};
use bytes::Bytes;

use crate::Node;
use crate::meter::Purpose;
use crate::store::{Chunks, Frame, StoreError};

/// A [`ReadRequest`] that has been checked.
struct Read {
    id: ChunkId,
    range: Range<usize>,
    purpose: Purpose,
    unverified: bool,
}

impl Read {
    fn sealed(&self, data: Bytes) -> ReadReply {
        ReadReply { seal: seal(self.id, self.range.start as u32, digest(&data)), data }
    }

    /// Its answer, if that takes less time than a hand-over to another thread would.
    fn at_once(&self, store: &dyn Chunks) -> Option<ReadReply> {
        let is_short = self.range.len() <= MAX_BATCHED_READ_BYTES;
        let range =
            (is_short && matches!(self.purpose, Purpose::Client(..))).then(|| self.range.clone());
        Some(self.sealed(store.read_at_once(self.id, range?)?))
    }

    /// Blocks.
    fn run(&self, store: &dyn Chunks) -> Result<ReadReply, StoreError> {
        if self.unverified && self.range.start == 0 {
            let data = store.read_unverified(self.id)?;
            if data.len() == self.range.end {
                return Ok(ReadReply { data, seal: 0 });
            }
        }
        Ok(self.sealed(store.read(self.id, Some(self.range.clone()))?))
    }
}

impl Node {
    fn parse_read(&self, request: ReadRequest) -> Result<Read, Refusal> {
        let ReadRequest {
            node,
            id,
            offset,
            length,
            repair,
            wanted,
            latency_us,
            background,
            unverified,
        } = request;
        self.check_addressee(node)?;
        let id = id.ok_or_else(|| Refusal::invalid("no chunk is named"))?;
        let range = offset as usize..offset as usize + length as usize;
        if range.end > MAX_CHUNK_BYTES {
            return Err(StoreError::Range(id).into());
        }
        let purpose = if repair {
            Purpose::Repair
        } else if background {
            Purpose::Upkeep
        } else {
            Purpose::Client((id.stripe_id(), wanted), Duration::from_micros(latency_us.into()))
        };
        Ok(Read { id, range, purpose, unverified })
    }

    /// Reads ranges, all in one turn, with a result for each.
    pub async fn serve_all(
        self: &Arc<Self>,
        requests: Vec<ReadRequest>,
    ) -> Result<Vec<Result<ReadReply, StoreError>>, Refusal> {
        let reads = requests.into_iter().map(|request| self.parse_read(request));
        let reads = reads.collect::<Result<Vec<_>, _>>()?;
        let costs =
            Vec::from_iter(reads.iter().map(|read| (read.purpose, read.range.len() as u64)));
        let turn = self.scheduler.turn(&costs).await?;
        let mut results = Vec::with_capacity(reads.len());
        results.extend(reads.iter().map_while(|read| read.at_once(&*self.store)).map(Ok));
        let results = if results.len() == reads.len() {
            turn.end(results)
        } else {
            let node = self.clone();
            turn.block(move || {
                results.extend(reads[results.len()..].iter().map(|read| read.run(&*node.store)));
                results
            })
            .await
        };
        for error in results.iter().filter_map(|result| result.as_ref().err()) {
            self.note_suspect(error);
        }
        Ok(results)
    }

    /// Reads one sealed range.
    pub async fn serve(self: &Arc<Self>, request: ReadRequest) -> Result<ReadReply, Refusal> {
        Ok(self.serve_all(vec![request]).await?.swap_remove(0)?)
    }

    /// Reads a whole chunk of about this length for a repair, with its stored checksums.
    pub async fn serve_frame(self: &Arc<Self>, id: ChunkId, length: u32) -> Result<Frame, Refusal> {
        let node = self.clone();
        let read =
            self.scheduler.read(Purpose::Repair, length.into(), move || node.store.read_frame(id));
        Ok(read.await?.inspect_err(|error| self.note_suspect(error))?)
    }

    /// Reads a whole chunk to see what state it is in.
    pub async fn examine(
        self: &Arc<Self>,
        id: ChunkId,
        with_multiples: bool,
    ) -> Result<Finding, Refusal> {
        let node = self.clone();
        let present = move |data: &[u8]| Finding {
            condition: Condition::Present.into(),
            digest: digest(data),
            multiples: with_multiples.then(|| Multiples::of(data)),
        };
        let read = move || node.store.read(id, None).map(|data| present(&data));
        let condition = match self.scheduler.read(Purpose::Upkeep, 0, read).await? {
            Ok(finding) => return Ok(finding),
            Err(StoreError::Absent(_)) => Condition::Absent,
            Err(StoreError::Damaged(_)) => Condition::Damaged,
            Err(error) => return Err(error.into()),
        };
        Ok(Finding { condition: condition.into(), ..Finding::default() })
    }

    /// Says for each chunk whether it is here, without verifying it.
    pub async fn look_up(self: &Arc<Self>, ids: Vec<ChunkId>) -> Result<Vec<bool>, Refusal> {
        let node = self.clone();
        let look = move || -> Result<Vec<bool>, StoreError> {
            ids.into_iter().map(|id| node.store.contains(id)).collect()
        };
        Ok(self.scheduler.read(Purpose::Upkeep, 0, look).await??)
    }

    fn note_suspect(&self, error: &StoreError) {
        if let StoreError::Absent(id) | StoreError::Damaged(id) = error {
            tracing::debug!(%error, "cannot serve a read");
            let mut suspects = self.suspects.lock();
            if suspects.len() < MAX_PAGE {
                suspects.insert(*id);
            }
        }
    }
}
