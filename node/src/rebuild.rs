//! Rebuilding chunks here, from the sources and steps that the coordinator chose.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use binom_proto::chunks;
use binom_proto::limits::{MAX_CHUNK_BYTES, MAX_STRIPE_BYTES};
use binom_proto::transport::cause;
use binom_proto::v1::{
    ChunkRange, Condition, Contact, ReadRequest, Reason, RebuildRequest, Refusal, Source, Task,
    TaskResult,
};
use binom_proto::world::blocking;
use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use tonic::Status;

use crate::Node;

use crate::store::{Frame, StoreError};

/// Stripes in memory at once, over all calls.
pub const SLOTS: usize = 4;

/// Tasks in progress for one call. Those beyond `SLOTS` only wait for a sync, and so share it.
const TASKS: usize = 16;

/// A source may keep a repair waiting while it serves clients.
const READ_DEADLINE: Duration = Duration::from_secs(30);

pub async fn run(node: &Arc<Node>, request: RebuildRequest) -> Result<Vec<TaskResult>, Status> {
    let contacts = &request.contacts;
    let results = stream::iter(request.tasks)
        .map(|task| async move {
            let mut result = TaskResult::default();
            match rebuild(node, contacts, task, &mut result).await {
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

async fn rebuild(
    node: &Arc<Node>,
    contacts: &[Contact],
    task: Task,
    result: &mut TaskResult,
) -> Result<(), Status> {
    let length = task.chunk_length as usize;
    let buffers = task.sources.len() + task.steps.len();
    if length > MAX_CHUNK_BYTES
        || buffers.max(task.keep.len()) > binom_code::MAX_CHUNKS
        || buffers * length > MAX_STRIPE_BYTES
    {
        return Err(Refusal::invalid("the task is larger than any stripe").into());
    }
    for &label in &task.keep {
        node.collecting.outlast(task.stripe.unwrap_or_default().chunk(label as usize)).await;
    }
    if !task.replace && all_here(node, &task).await? {
        result.found = true;
        return Ok(());
    }

    let slot = node.rebuild_slots.acquire().await;
    let reads = task.sources.iter().map(|source| fetch(node, contacts, &task, source));
    let mut in_hand = BTreeMap::new();
    let mut failure = None;
    for (source, read) in task.sources.iter().zip(join_all(reads).await) {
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
    if let Some(status) = failure {
        return Err(status);
    }
    let stripe = task.stripe.unwrap_or_default();
    let frames = blocking(move || compute(&task, in_hand)).await;
    let frames = frames.ok_or_else(|| Refusal::invalid("the task's steps do not fit together"))?;
    drop(slot);
    // The move may be called off before these land, and the order to sweep would then miss them.
    let node = node.clone();
    let stored = tokio::spawn(async move {
        node.store.put(frames).await.inspect(|()| node.agenda.add(vec![ChunkRange::stripe(stripe)]))
    });
    Ok(stored.await.unwrap_or(Err(StoreError::Stopped))?)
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

async fn fetch(
    node: &Arc<Node>,
    contacts: &[Contact],
    task: &Task,
    source: &Source,
) -> Result<Bytes, Status> {
    let id = task.stripe.unwrap_or_default().chunk(source.label as usize);

    let request = ReadRequest {
        node: source.node,
        id: Some(id),
        length: task.chunk_length,
        repair: true,
        ..ReadRequest::default()
    };
    if source.node == node.identity.id() {
        return Ok(node.serve(request).await?.data);
    }
    let contact = contacts.iter().find(|contact| contact.id == source.node);
    let contact = contact.ok_or_else(|| Refusal::invalid("a source has no address"))?;
    Ok(chunks::read(&node.channels.to(&contact.address)?, request, READ_DEADLINE).await?.0)
}

fn compute(task: &Task, mut in_hand: BTreeMap<usize, Bytes>) -> Option<Vec<Frame>> {
    for step in &task.steps {
        let sum = chunks::combine(&in_hand, step.inputs.iter().map(|&label| label as usize))?;
        in_hand.insert(step.target as usize, sum);
    }
    let stripe = task.stripe?;
    let frame = |&label: &u32| {
        let label = label as usize;
        Some(Frame::new(stripe.chunk(label), task.code, in_hand.get(&label)?.clone()))
    };
    task.keep.iter().map(frame).collect()
}
