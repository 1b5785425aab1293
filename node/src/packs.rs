//! What a node does as a client of the other nodes: it writes a pack or re-codes part of a blob when
//! the leader says so, and it reads packed objects for the readers that know no packs.

use std::sync::Arc;

use binom_client::Client;
use binom_platform::transport::Credentials;
use binom_proto::checksum::{digest, seal};
use binom_proto::ids::required;
use binom_proto::v1::{
    PackReply, PackRequest, ReadReply, ReadRequest, ReadResult, Reason, RecodeReply, RecodeRequest,
    Refusal,
};
use futures::future::join_all;
use tokio::sync::Semaphore;

use crate::{Node, StoreError, background};

/// Each takes a few stripes' worth of memory. The leader asks for two at a time at most.
const PACKS_AT_ONCE: usize = 3;

/// So do these. The leader asks all nodes together for a few at a time, and further ones wait.
const RECODES_AT_ONCE: usize = 2;

/// Each holds one small object. Further ones wait.
const RELAYS_AT_ONCE: usize = 128;

pub struct Packs {
    /// Its connections are driven by the background threads, so no relay may share them.
    packer: Client,
    relayer: Client,
    packing: Semaphore,
    recoding: Semaphore,
    relaying: Semaphore,
}

impl Packs {
    pub fn new(coordinators: &str, credentials: &Credentials) -> Result<Self, Refusal> {
        let client = || Client::with(coordinators, credentials.clone()).map_err(Refusal::invalid);
        Ok(Self {
            packer: client()?,
            relayer: client()?,
            packing: Semaphore::new(PACKS_AT_ONCE),
            recoding: Semaphore::new(RECODES_AT_ONCE),
            relaying: Semaphore::new(RELAYS_AT_ONCE),
        })
    }
}

fn failed(cause: impl std::fmt::Display) -> Refusal {
    Refusal::new(Reason::StorageFailed, cause)
}

pub async fn write(node: &Node, request: PackRequest) -> Result<PackReply, Refusal> {
    node.check_addressee(request.node)?;
    let _turn = node.packs.packing.try_acquire().map_err(|_| node.scheduler.shed())?;
    let client = node.packs.packer.clone();
    background::run(async move { client.pack(request).await })
        .await
        .map_err(failed)?
        .map_err(failed)
}

pub async fn recode(node: &Node, request: RecodeRequest) -> Result<RecodeReply, Refusal> {
    node.check_addressee(request.node)?;
    let _turn = node.packs.recoding.acquire().await;
    let client = node.packs.packer.clone();
    let done = background::run(async move { client.recode(request).await }).await;
    done.map_err(failed)?.map_err(failed)
}

pub fn is_relayed(read: &ReadRequest) -> bool {
    read.id.is_some_and(|id| id.stripe_id().relayed().is_some())
}

/// Serves a read of a chunk that stands for a packed version.
pub async fn relay(node: &Node, read: ReadRequest) -> Result<ReadReply, Refusal> {
    node.check_addressee(read.node)?;
    let id = required(read.id, "chunk id")?;
    let version = required(id.stripe_id().relayed(), "version")?;
    let _turn = node.packs.relaying.acquire().await;
    let all = node.packs.relayer.unpack(version).await.map_err(failed)?;
    let wanted = all.get(read.offset as usize..read.offset as usize + read.length as usize);
    let data = all.slice_ref(wanted.ok_or(StoreError::Range(id))?);
    Ok(ReadReply { seal: seal(id, read.offset, digest(&data)), data })
}

/// Serves reads that share a call, of which some are relayed.
pub async fn serve_each(node: &Arc<Node>, reads: Vec<ReadRequest>) -> Vec<ReadResult> {
    let serve = |read: ReadRequest| async move {
        match if is_relayed(&read) { relay(node, read).await } else { node.serve(read).await } {
            Ok(reply) => ReadResult { refusal: None, reply: Some(reply) },
            Err(refusal) => ReadResult { refusal: Some(refusal), reply: None },
        }
    };
    join_all(reads.into_iter().map(serve)).await
}
