//! Rebuilding chunks here, from the sources and steps that the coordinator chose.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::cause;
use binom_platform::world::blocking;
use binom_proto::limits::{MAX_CHUNK_BYTES, MAX_STRIPE_BYTES};
use binom_proto::v1::{
    Addend, ChunkRange, Condition, Contact, Hop, ReadRequest, Reason, RebuildRequest, Refusal,
    Source, Step, SumRequest, Task, TaskResult,
};
use binom_proto::{NodeId, chunks};
use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{AcquireError, SemaphorePermit};
use tonic::Status;

use crate::Node;
use crate::chain::{self, Break};
use crate::store::{Frame, StoreError};

/// The chunks that rebuilds have in memory at once, over all calls. It holds the largest stripe.
pub const ROOM_BYTES: usize = 16 << 20;

/// The least that a task is counted as, which bounds their number too.
const LEAST_BYTES: usize = 1 << 20;

/// Tasks in progress for one call. Those that have given up their room wait for a sync together.
const TASKS: usize = 16;

/// A source may keep a repair waiting while it serves clients.
const READ_DEADLINE: Duration = Duration::from_secs(30);

/// One call of the coordinator's.
struct Call<'a> {
    node: &'a Arc<Node>,
    contacts: Vec<Contact>,
    /// The nodes that have held up one of its chains. Its other chains do not wait for them again.
    stalled: Mutex<BTreeSet<NodeId>>,
}

/// What a task's steps begin with.
#[derive(Default)]
struct Inputs {
    /// By label.
    chunks: BTreeMap<usize, Bytes>,
    /// By a step's target, the XOR of the inputs in its chain.
    sums: BTreeMap<u32, Bytes>,
}

pub async fn run(node: &Arc<Node>, request: RebuildRequest) -> Result<Vec<TaskResult>, Status> {
    let call = &Call { node, contacts: request.contacts, stalled: Mutex::default() };
    let results = stream::iter(request.tasks)
        .map(|task| async move {
            let mut result = TaskResult::default();
            match call.rebuild(task, &mut result).await {
                Ok(()) => result.done = true,
                Err(status) => result.error = cause(&status),
            }
            result
        })
        .buffered(TASKS)
        .collect()
        .await;
    // A chunk that was found here may belong to a group that is still being synced.
    node.store.put(Vec::new()).await?;
    Ok(results)
}

impl Call<'_> {
    async fn rebuild(&self, task: Task, result: &mut TaskResult) -> Result<(), Status> {
        let (node, stripe) = (self.node, task.stripe.unwrap_or_default());
        let (length, buffers) = (task.chunk_length as usize, task.sources.len() + task.steps.len());
        if length > MAX_CHUNK_BYTES
            || buffers.max(task.keep.len()) > binom_code::MAX_CHUNKS
            || buffers * length > MAX_STRIPE_BYTES
        {
            return Err(Refusal::invalid("the task is larger than any stripe").into());
        }
        if !task.has_sound_chains() {
            return Err(Refusal::invalid("a chain does not fit its step").into());
        }
        for &label in &task.keep {
            node.collecting.outlast(stripe.chunk(label as usize)).await;
        }
        if !task.replace && all_here(node, &task).await? {
            result.found = true;
            return Ok(());
        }

        let (inputs, room) = self.gather(&task, result).await?;
        let frames = blocking(move || compute(&task, inputs)).await;
        let frames =
            frames.ok_or_else(|| Refusal::invalid("the task's steps do not fit together"))?;
        drop(room);
        // The move may be called off before these land, and the order to sweep would then miss them.
        let node = node.clone();
        let stored = tokio::spawn(async move {
            let sweep = |(): &()| node.agenda.add(vec![ChunkRange::stripe(stripe)]);
            node.store.put(frames).await.inspect(sweep)
        });
        Ok(stored.await.unwrap_or(Err(StoreError::Stopped))?)
    }

    /// Waits until this many of a task's chunks fit in memory.
    async fn room(&self, task: &Task, chunks: usize) -> Result<SemaphorePermit<'_>, Status> {
        let bytes = (chunks * task.chunk_length as usize).clamp(LEAST_BYTES, ROOM_BYTES);
        let closed = |error: AcquireError| Status::aborted(error.to_string());
        self.node.rebuild_room.acquire_many(bytes as u32).await.map_err(closed)
    }

    /// Gets a task's inputs along its chains, or if one of those fails, each from its node. So a
    /// source is called bad only by one who has asked it.
    async fn gather(
        &self,
        task: &Task,
        result: &mut TaskResult,
    ) -> Result<(Inputs, SemaphorePermit<'_>), Status> {
        if task.chains().next().is_some() {
            let plain = Vec::from_iter(task.unchained());
            let room = self.room(task, plain.len() + 2 * task.steps.len()).await?;
            let (sums, chunks) = tokio::join!(self.sum(task), self.fetch_all(task, &plain, result));
            match (sums, chunks?) {
                (Ok(sums), chunks) => {
                    result.chained = true;
                    result.bytes_read = task.sources.len() as u64 * u64::from(task.chunk_length);
                    return Ok((Inputs { chunks, sums }, room));
                }
                (Err(Break::Stalled(node)), _) => {
                    self.stalled.lock().insert(node);
                    result.failed_nodes.push(node);
                    let name = self.contact(node).map_or("a node", |contact| &contact.name);
                    return Err(Status::deadline_exceeded(format!("{name} holds up its chain")));
                }
                (Err(Break::Failed(status)), _) => {
                    tracing::debug!(cause = cause(&status), "a chain failed");
                }
            }
        }
        let room = self.room(task, task.sources.len() + task.steps.len()).await?;
        let chunks = self.fetch_all(task, &task.sources, result).await?;
        Ok((Inputs { chunks, ..Inputs::default() }, room))
    }

    fn contact(&self, node: NodeId) -> Result<&Contact, Refusal> {
        let contact = self.contacts.iter().find(|contact| contact.id == node);
        contact.ok_or_else(|| Refusal::invalid("a source has no address"))
    }

    /// Runs all of a task's chains.
    async fn sum(&self, task: &Task) -> Result<BTreeMap<u32, Bytes>, Break> {
        let ticket = rand::random();
        let sums = task.chains().map(|step| async move {
            let (stripe, chunk_length) = (task.stripe, task.chunk_length);
            let request = SumRequest { stripe, chunk_length, hops: self.hops(task, step)?, ticket };
            Ok((step.target, chain::sum(self.node, request).await?))
        });
        try_join_all(sums).await.map(BTreeMap::from_iter)
    }

    fn hops(&self, task: &Task, step: &Step) -> Result<Vec<Hop>, Break> {
        let hop = |(node, labels): (NodeId, Vec<u32>)| {
            if self.stalled.lock().contains(&node) {
                return Err(Break::Stalled(node));
            }
            let addend = |label| {
                let chains = task.chains().filter(|step| step.chain.contains(&label)).count();
                Addend { label, chains: chains as u32 }
            };
            let address = self.contact(node)?.address.clone();
            Ok(Hop { node, address, addends: labels.into_iter().map(addend).collect() })
        };
        task.hops(step).into_iter().map(hop).collect()
    }

    async fn fetch_all(
        &self,
        task: &Task,
        sources: &[Source],
        result: &mut TaskResult,
    ) -> Result<BTreeMap<usize, Bytes>, Status> {
        let reads = join_all(sources.iter().map(|source| self.fetch(task, source))).await;
        let (mut in_hand, mut failure) = (BTreeMap::new(), None);
        for (source, read) in sources.iter().zip(reads) {
            match read {
                Ok(data) => {
                    result.bytes_read += data.len() as u64;
                    in_hand.insert(source.label as usize, data);
                }
                Err(status) => {
                    if matches!(Reason::of(&status), Reason::ChunkAbsent | Reason::ChunkDamaged) {
                        result.bad_sources.push(source.label);
                    } else {
                        result.failed_nodes.push(source.node);
                    }
                    failure = Some(status);
                }
            }
        }
        failure.map_or(Ok(in_hand), Err)
    }

    async fn fetch(&self, task: &Task, source: &Source) -> Result<Bytes, Status> {
        let request = ReadRequest {
            node: source.node,
            id: Some(task.stripe.unwrap_or_default().chunk(source.label as usize)),
            length: task.chunk_length,
            repair: true,
            ..ReadRequest::default()
        };
        if source.node == self.node.identity.id() {
            return Ok(self.node.serve(request).await?.data);
        }
        let channel = self.node.channels.to(&self.contact(source.node)?.address)?;
        Ok(channel.read_chunk(request, READ_DEADLINE).await?.0)
    }
}

async fn all_here(node: &Arc<Node>, task: &Task) -> Result<bool, Status> {
    for &label in &task.keep {
        let id = task.stripe.unwrap_or_default().chunk(label as usize);
        if node.examine(id).await?.condition() != Condition::Present {
            return Ok(false);
        }
    }
    Ok(true)
}

fn compute(task: &Task, Inputs { chunks: mut in_hand, mut sums }: Inputs) -> Option<Vec<Frame>> {
    for step in &task.steps {
        let sum = sums.remove(&step.target);
        let rest = step.inputs.iter().filter(|label| sum.is_none() || !step.chain.contains(label));
        let rest = rest.map(|&label| in_hand.get(&(label as usize)));
        let sum = chunks::xor(&rest.chain(sum.iter().map(Some)).collect::<Option<Vec<_>>>()?)?;
        in_hand.insert(step.target as usize, sum);
    }
    let stripe = task.stripe?;
    let frame = |&label: &u32| {
        let label = label as usize;
        Some(Frame::new(stripe.chunk(label), task.code, in_hand.get(&label)?.clone()))
    };
    task.keep.iter().map(frame).collect()
}
