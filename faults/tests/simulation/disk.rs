//! What a simulated node's disk holds, and what a crash leaves of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use binom_proto::v1::ChunkId;
use bytes::Bytes;
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Content {
    /// `None` is a chunk that has rotted.
    pub chunks: BTreeMap<ChunkId, Option<Bytes>>,
    /// The latest deletions, which a crash undoes.
    pub deleted: Vec<(ChunkId, Option<Bytes>)>,
    pub full: bool,
    /// Chunks that give a disk error for the time being.
    pub failing: BTreeSet<ChunkId>,
    /// Writes give a disk error.
    pub read_only: bool,
    /// Chunks that were harmed in a way that nobody can know of without reading them.
    pub silently_lost: BTreeSet<ChunkId>,
}

impl Content {
    pub fn can_read(&self, id: &ChunkId) -> bool {
        self.chunks.get(id).is_some_and(Option::is_some) && !self.failing.contains(id)
    }
}

#[derive(Clone, Default)]
pub struct Disk(pub Arc<Mutex<Content>>);

impl Disk {
    /// What the next start finds. The crashed process keeps this one to itself.
    pub fn after_crash(&self) -> Self {
        let mut content = self.0.lock().clone();
        for (id, bytes) in std::mem::take(&mut content.deleted) {
            content.chunks.entry(id).or_insert(bytes);
        }
        Self(Arc::new(Mutex::new(content)))
    }
}
