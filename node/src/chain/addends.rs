//! The chunks that a hop holds in memory while it adds them to chains.
//!
//! A receiver that rebuilds two chunks of a stripe has two chains, and one chunk may be in both.
//! It is then read once, and kept until the last of them has come for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use binom_platform::world::spawn;
use binom_proto::v1::{ChunkId, Refusal};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

use super::SLICE_DEADLINE;
use crate::Node;
use crate::store::Frame;

/// Beyond this a hop refuses. If it waited, chains that run opposite ways could wait for each other.
const ROOM_BYTES: usize = 64 << 20;

/// The least that a chunk is counted as, which bounds their number too.
const LEAST_BYTES: u32 = 64 << 10;

/// A chunk that is read when it is first needed.
pub struct Held {
    id: ChunkId,
    length: u32,
    frame: OnceCell<Frame>,
    _room: OwnedSemaphorePermit,
}

impl Held {
    pub async fn frame(&self, node: &Arc<Node>) -> Result<&Frame, Refusal> {
        let read = || node.serve_frame(self.id, self.length);
        let frame = self.frame.get_or_try_init(read).await?;
        match frame.header.length == self.length {
            true => Ok(frame),
            false => Err(Refusal::invalid(format!("chunk {} has another length", self.id))),
        }
    }
}

/// A task's ticket, and a chunk's id and length.
type Key = (u64, ChunkId, u32);

pub struct Addends {
    room: Arc<Semaphore>,
    /// Each with the number of chains that are still to come for it.
    shared: Mutex<BTreeMap<Key, (Arc<Held>, u32)>>,
}

impl Default for Addends {
    fn default() -> Self {
        Self { room: Semaphore::new(ROOM_BYTES).into(), shared: Mutex::default() }
    }
}

impl Addends {
    /// Claims a chunk for one of the `chains` that a task has it in.
    pub fn claim(node: &Arc<Node>, key: Key, chains: u32) -> Result<Arc<Held>, Refusal> {
        let (_, id, length) = key;
        let mut shared = node.addends.shared.lock();
        if let Some((held, awaited)) = shared.remove(&key) {
            if awaited > 1 {
                shared.insert(key, (held.clone(), awaited - 1));
            }
            return Ok(held);
        }
        let room = node.addends.room.clone().try_acquire_many_owned(length.max(LEAST_BYTES));
        let _room = room.map_err(|_| node.scheduler.shed())?;
        let held = Arc::new(Held { id, length, frame: OnceCell::new(), _room });
        if chains > 1 {
            shared.insert(key, (held.clone(), chains - 1));
            // The other chains may never come.
            let node = node.clone();
            spawn(async move {
                tokio::time::sleep(SLICE_DEADLINE).await;
                node.addends.shared.lock().remove(&key);
            });
        }
        Ok(held)
    }
}
