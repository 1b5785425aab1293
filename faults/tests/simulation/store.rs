//! A node's store on a simulated disk. It promises no more than the real store does.

use std::ops::{Range, RangeInclusive};

use binom_node::StoreError;
use binom_node::store::{Chunks, Frame, News};
use binom_platform::world::blocking;
use binom_proto::v1::{ChunkId, Usage};
use bytes::Bytes;

use crate::disk::Disk;

const CAPACITY_BYTES: u64 = 1 << 40;

#[tonic::async_trait]
impl Chunks for Disk {
    async fn put(&self, frames: Vec<Frame>) -> Result<(), StoreError> {
        let content = self.0.clone();
        blocking(move || {
            let mut content = content.lock();
            if content.full && !frames.is_empty() {
                return Err(StoreError::Full);
            }
            if content.read_only && !frames.is_empty() {
                return Err(std::io::Error::other("an I/O error").into());
            }
            for frame in frames {
                content.failing.remove(&frame.header.id);
                content.silently_lost.remove(&frame.header.id);
                content.chunks.insert(frame.header.id, Some(frame.payload));
            }
            Ok(())
        })
        .await
    }

    async fn delete(&self, ids: Vec<ChunkId>) -> Result<(), StoreError> {
        let disk = self.clone();
        blocking(move || {
            crate::oracle::deletes(&disk, &ids);
            let mut content = disk.0.lock();
            content.deleted = ids.iter().filter_map(|id| content.chunks.remove_entry(id)).collect();
        })
        .await;
        Ok(())
    }

    async fn failed(&self) -> StoreError {
        std::future::pending().await
    }

    fn read(&self, id: ChunkId, range: Option<Range<usize>>) -> Result<Bytes, StoreError> {
        let stored = self.0.lock().chunks.get(&id).cloned();
        let bytes = stored.ok_or(StoreError::Absent(id))?.ok_or(StoreError::Damaged(id))?;
        if self.0.lock().failing.contains(&id) {
            return Err(StoreError::Damaged(id));
        }
        let range = range.unwrap_or(0..bytes.len());
        bytes.get(range).map(|part| bytes.slice_ref(part)).ok_or(StoreError::Range(id))
    }

    fn read_unverified(&self, id: ChunkId) -> Result<Bytes, StoreError> {
        self.read(id, None)
    }

    fn read_frame(&self, id: ChunkId) -> Result<Frame, StoreError> {
        self.read(id, None).map(|bytes| Frame::new(id, 0, bytes))
    }

    fn contains(&self, id: ChunkId) -> Result<bool, StoreError> {
        Ok(self.0.lock().chunks.contains_key(&id))
    }

    fn list(
        &self,
        range: RangeInclusive<ChunkId>,
        limit: usize,
    ) -> Result<Vec<ChunkId>, StoreError> {
        Ok(self.0.lock().chunks.range(range).take(limit).map(|(&id, _)| id).collect())
    }

    fn news(&self, _: usize) -> News {
        News::default()
    }

    fn usage(&self) -> Usage {
        let content = self.0.lock();
        let free_bytes = if content.full { 0 } else { CAPACITY_BYTES };
        Usage {
            capacity_bytes: CAPACITY_BYTES,
            free_bytes,
            chunks: content.chunks.len() as u64,
            ..Usage::default()
        }
    }
}
