//! Rebuilding chunks on this node: its part in repair and in moves.
//!
//! The coordinator decides everything, and sends a *task* for each stripe (`task`): the sources to
//! read, the steps that sum them, and the labels to keep. A plain copy is a task without steps.
//!
//! 1. If intact copies of those labels are here already, there is nothing to do.
//! 2. Otherwise the inputs are summed along the task's chains, or fetched one by one.
//! 3. The steps are run, and the results are stored and synced.
//!
//! A task is reported as done only once its chunks are synced. A failed one names the sources at
//! fault, so that the coordinator can plan again without them. Nothing is retried here, except
//! that a broken chain is replaced by plain reads.

mod task;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::CallError;
use binom_platform::world::{blocking, spawn};
use binom_proto::ids::NodeId;
use binom_proto::v1::{
    self, ChunkRange, Condition, Contact, ReadRequest, Reason, RebuildRequest, Refusal, TaskResult,
};
use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{AcquireError, SemaphorePermit, oneshot};

use crate::Node;
use crate::chain::{self, Chain, ChainError, Hop};
use crate::store::StoreError;
use task::{ChainedStep, Inputs, Source, Task};

/// The chunks that rebuilds have in memory at once, over all calls. It holds the largest stripe.
pub const ROOM_BYTES: usize = 16 << 20;

/// The least that a task is counted as, which bounds their number too.
const LEAST_BYTES: usize = 1 << 20;

/// Tasks in progress for one call. Those that have given up their room wait for a sync together.
const TASKS: usize = 16;

/// A source may keep a repair waiting while it serves clients.
const READ_DEADLINE: Duration = Duration::from_secs(30);

/// Why a task failed. Its text goes into the task's result.
#[derive(Debug, thiserror::Error)]
enum TaskError {
    /// The task is invalid, or this node could not read one of its own chunks.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// A read from another node failed.
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("{name} holds up its chain")]
    Stalled { name: String },
    #[error(transparent)]
    Room(#[from] AcquireError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl TaskError {
    /// Whether a source has said that it has no intact copy.
    fn is_bad_source(&self) -> bool {
        let reason = match self {
            Self::Refused(refusal) => refusal.reason(),
            Self::Call(error) => error.reason(),
            Self::Stalled { .. } | Self::Room(_) | Self::Store(_) => return false,
        };
        matches!(reason, Reason::ChunkAbsent | Reason::ChunkDamaged)
    }
}

/// One call of the coordinator's.
struct Call<'a> {
    node: &'a Arc<Node>,
    contacts: Vec<Contact>,
    /// The nodes that have held up one of its chains. Its other chains do not wait for them again.
    stalled: Mutex<BTreeSet<NodeId>>,
}

pub async fn run(node: &Arc<Node>, request: RebuildRequest) -> Result<Vec<TaskResult>, StoreError> {
    let call = &Call { node, contacts: request.contacts, stalled: Mutex::default() };
    let results = stream::iter(request.tasks)
        .map(|task| async move {
            let mut result = TaskResult::default();
            match call.rebuild(task, &mut result).await {
                Ok(()) => result.done = true,
                Err(error) => result.error = error.to_string(),
            }
            result
        })
        .buffered(TASKS)
        .collect()
        .await;
    // A chunk that was found here may belong to a batch that is still being synced.
    node.store.put(Vec::new()).await?;
    Ok(results)
}

impl Call<'_> {
    async fn rebuild(&self, task: v1::Task, result: &mut TaskResult) -> Result<(), TaskError> {
        let task = Task::parse(task)?;
        let (node, stripe) = (self.node, task.stripe);
        for &label in &task.keep {
            node.collecting.wait_until_decided(stripe.chunk(label as usize)).await;
        }
        if !task.replace && all_here(node, &task).await? {
            result.found = true;
            return Ok(());
        }

        node.rebuild_pacer.make_way(node.scheduler.meter.has_clients()).await;
        let (inputs, room) = self.gather(&task, result).await?;
        let frames = blocking(move || task.compute(inputs)).await;
        let frames =
            frames.ok_or_else(|| Refusal::invalid("the task's steps do not fit together"))?;
        drop(room);
        // The move may be called off before these are stored, and the order to sweep would then
        // miss them. So the node queues their stripe itself, even if the caller has gone by then.
        let (node, (done, stored)) = (node.clone(), oneshot::channel());
        spawn(async move {
            let stored = node.store.put(frames).await;
            if stored.is_ok() {
                node.sweep_queue.add(vec![ChunkRange::stripe(stripe)]);
            }
            let _ = done.send(stored);
        });
        Ok(stored.await.unwrap_or(Err(StoreError::Stopped))?)
    }

    /// Waits until this many of a task's chunks fit in memory.
    async fn room(&self, task: &Task, chunks: usize) -> Result<SemaphorePermit<'_>, AcquireError> {
        let bytes = (chunks * task.chunk_length as usize).clamp(LEAST_BYTES, ROOM_BYTES);
        self.node.rebuild_room.acquire_many(bytes as u32).await
    }

    /// Gets a task's inputs along its chains, or if one of those fails, each from its node. A
    /// broken chain does not show which source is bad; only a direct read of it does.
    async fn gather(
        &self,
        task: &Task,
        result: &mut TaskResult,
    ) -> Result<(Inputs, SemaphorePermit<'_>), TaskError> {
        if !task.chained_steps.is_empty() {
            let plain = &task.unchained;
            let room = self.room(task, plain.len() + 2 * task.steps.len()).await?;
            let (sums, chunks) = tokio::join!(self.sum(task), self.fetch_all(task, plain, result));
            let chunks = chunks?;
            match sums {
                Ok(sums) => {
                    result.chained = true;
                    result.bytes_read = task.sources.len() as u64 * u64::from(task.chunk_length);
                    return Ok((Inputs { chunks, sums }, room));
                }
                Err(ChainError::Stalled(node)) => {
                    self.stalled.lock().insert(node);
                    result.failed_nodes.push(node.get());
                    let name = self.contact(node).map_or("a node", |contact| &contact.name);
                    return Err(TaskError::Stalled { name: name.to_owned() });
                }
                Err(error) => tracing::debug!(cause = error.to_string(), "a chain failed"),
            }
        }
        let room = self.room(task, task.sources.len() + task.steps.len()).await?;
        let chunks = self.fetch_all(task, &task.sources, result).await?;
        Ok((Inputs { chunks, ..Inputs::default() }, room))
    }

    fn contact(&self, node: NodeId) -> Result<&Contact, Refusal> {
        let contact = self.contacts.iter().find(|contact| contact.id == node.get());
        contact.ok_or_else(|| Refusal::invalid("a source has no address"))
    }

    /// Runs all of a task's chains.
    async fn sum(&self, task: &Task) -> Result<BTreeMap<u32, Bytes>, ChainError> {
        let ticket = rand::random();
        let sums = task.chained_steps.iter().map(|step| async move {
            let (stripe, chunk_length) = (task.stripe, task.chunk_length);
            let chain = Chain { stripe, chunk_length, hops: self.hops(step)?, ticket };
            Ok((step.target, chain::sum(self.node, chain).await?))
        });
        try_join_all(sums).await.map(BTreeMap::from_iter)
    }

    fn hops(&self, step: &ChainedStep) -> Result<Vec<Hop>, ChainError> {
        let mut hops = Vec::new();
        for &(node, ref addends) in &step.hops {
            if self.stalled.lock().contains(&node) {
                return Err(ChainError::Stalled(node));
            }
            let address = self.contact(node)?.address.clone();
            hops.push(Hop { node, address, addends: addends.clone() });
        }
        Ok(hops)
    }

    async fn fetch_all(
        &self,
        task: &Task,
        sources: &[Source],
        result: &mut TaskResult,
    ) -> Result<BTreeMap<usize, Bytes>, TaskError> {
        let reads = join_all(sources.iter().map(|source| self.fetch(task, source))).await;
        let (mut in_hand, mut failure) = (BTreeMap::new(), None);
        for (source, read) in sources.iter().zip(reads) {
            match read {
                Ok(data) => {
                    result.bytes_read += data.len() as u64;
                    in_hand.insert(source.label as usize, data);
                }
                Err(error) => {
                    if error.is_bad_source() {
                        result.bad_sources.push(source.label);
                    } else {
                        result.failed_nodes.push(source.node.get());
                    }
                    failure = Some(error);
                }
            }
        }
        failure.map_or(Ok(in_hand), Err)
    }

    async fn fetch(&self, task: &Task, source: &Source) -> Result<Bytes, TaskError> {
        let request = ReadRequest {
            node: source.node.get(),
            id: Some(task.stripe.chunk(source.label as usize)),
            length: task.chunk_length,
            repair: true,
            ..ReadRequest::default()
        };
        if source.node == self.node.identity.id() {
            return Ok(self.node.serve(request).await?.data);
        }
        let channel = self.node.channels.to(&self.contact(source.node)?.address)?;
        let read = channel.read_chunk(request, READ_DEADLINE).await;
        let (data, _digest) = read.map_err(CallError::from)?;
        Ok(data)
    }
}

async fn all_here(node: &Arc<Node>, task: &Task) -> Result<bool, Refusal> {
    for &label in &task.keep {
        let id = task.stripe.chunk(label as usize);
        if node.examine(id, false).await?.condition() != Condition::Present {
            return Ok(false);
        }
    }
    Ok(true)
}
