//! A node through puts, batches that share a sync, a repair, collection, compaction and a kill.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use binom_node::StoreError;
use binom_node::store::{Chunks, Options, Store};
use binom_platform::datadir::DataDir;
use binom_platform::transport::{Channel, Port};
use binom_proto::checksum::digest;
use binom_proto::v1::membership_server::{Membership, MembershipServer};
use binom_proto::v1::*;
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tempfile::TempDir;
use tonic::{Request, Response, Status, Streaming};

use super::disk::History;
use super::trace::{self, Traced};
use super::{cut_at, scratch};
use crate::harness::{TOKEN, data, disk, eventually, has_strace, own_address, until};

/// Stands in for a coordinator, and calls garbage what it is told to.
#[derive(Clone, Default)]
struct Judge(Arc<Mutex<BTreeMap<u64, u64>>>);

#[tonic::async_trait]
impl Membership for Judge {
    type AttendStream = BoxStream<'static, Result<Orders, Status>>;

    async fn attend(
        &self,
        beats: Request<Streaming<Heartbeat>>,
    ) -> Result<Response<Self::AttendStream>, Status> {
        let orders = |_| Orders {
            mark: Some(Mark::default()),
            sweep: vec![ChunkRange::all()],
            ..Orders::default()
        };
        Ok(Response::new(beats.into_inner().map_ok(orders).boxed()))
    }

    async fn judge(&self, request: Request<JudgeRequest>) -> Result<Response<JudgeReply>, Status> {
        let mut garbage = request.into_inner().ids;
        garbage.retain(|id| self.0.lock().contains_key(&id.blob));
        Ok(Response::new(JudgeReply { garbage, ..JudgeReply::default() }))
    }
}

fn id(blob: u64, label: u32) -> ChunkId {
    ChunkId { session: 1, blob, stripe: 0, label }
}

fn payload(blob: u64) -> Bytes {
    data(
        blob,
        match blob {
            ..100 => [300, 5000, 150_000][blob as usize % 3],
            100..1000 => 500,
            _ => 20_000,
        },
    )
}

struct Node {
    process: Option<Traced>,
    address: String,
    arguments: String,
    inline_limit: u64,
    /// Knows when each blob became garbage.
    judge: Judge,
    /// When each chunk's acknowledgement was seen.
    acknowledged: Mutex<BTreeMap<ChunkId, u64>>,
    home: TempDir,
}

impl Node {
    async fn new(inline_limit: u64) -> Self {
        let (home, address, judge) = (scratch(), own_address(), Judge::default());
        let port = Port::take("127.0.0.1:0".parse().unwrap()).await.unwrap();
        fs::create_dir(home.path().join("disk")).unwrap();
        // That capacity makes extents of 1 MiB.
        let arguments = format!(
            "node --dir {}/disk/node --listen {address} --endpoint {} --capacity 32MiB --inline-limit {inline_limit}",
            home.path().display(),
            port.bound
        );
        let routes = tonic::service::Routes::new(MembershipServer::new(judge.clone()));
        tokio::spawn(port.serve(TOKEN.parse().unwrap(), routes, Default::default()));
        Self {
            process: None,
            address,
            arguments,
            inline_limit,
            judge,
            acknowledged: Mutex::default(),
            home,
        }
    }

    fn dir(&self) -> std::path::PathBuf {
        self.home.path().join("disk/node")
    }

    fn channel(&self) -> Channel {
        Channel::new(&self.address, &TOKEN.parse().unwrap()).unwrap()
    }

    async fn start(&mut self, strace: &[&str]) {
        self.process = Some(Traced::start(
            self.home.path(),
            strace,
            &Vec::from_iter(self.arguments.split(' ')),
        ));
        eventually("the node", async || {
            self.channel().node().ping(Nothing {}).await.map_err(|e| e.to_string())
        })
        .await;
    }

    fn now(&self) -> u64 {
        self.process.as_ref().unwrap().now()
    }

    async fn put(&self, blobs: Range<u64>) -> Result<(), Status> {
        let chunk = |blob| Chunk::sealed(id(blob, 0), 1, payload(blob), digest(&payload(blob)));
        let request = WriteRequest {
            background: false,
            node: disk::node_id(&self.dir()),
            chunks: blobs.clone().map(chunk).collect(),
        };
        // The connection stays open, so that the answer is the last that is sent on it.
        let channel = self.channel();
        channel.node().write(request).await?;
        let now = self.now();
        self.acknowledged.lock().extend(blobs.map(|blob| (id(blob, 0), now)));
        Ok(())
    }

    /// Has a label of a blob made from its first, unless that is found to be there.
    async fn rebuild(&self, blob: u64, label: u32) {
        let node = disk::node_id(&self.dir());
        let task = Task {
            stripe: Some(id(blob, 0).stripe_id()),
            chunk_length: payload(blob).len() as u32,
            sources: vec![Source { label: 0, node }],
            steps: vec![Step { target: label, inputs: vec![0], local: true, ..Step::default() }],
            keep: vec![label],
            ..Task::default()
        };
        let (channel, request) =
            (self.channel(), RebuildRequest { node, tasks: vec![task], contacts: Vec::new() });
        if channel.node().rebuild(request).await.unwrap().into_inner().results[0].done {
            self.acknowledged.lock().insert(id(blob, label), self.now());
        }
    }

    /// Opens a disk as a node would. It must have what was owed at a moment, and nothing wrong.
    fn check(&self, root: &Path, moment: u64) -> Result<(), String> {
        let dir =
            DataDir::open(&root.join("node"), "node", 1).map_err(|error| error.to_string())?;
        let identity: Option<serde_json::Value> =
            dir.read("node.json").map_err(|error| error.to_string())?;
        if identity.is_none() && binom_node::store::exists(dir.path()) {
            return Err("the node has lost its identity".into());
        }
        let salt = identity.and_then(|identity| identity["id"].as_u64()).unwrap_or(0);
        let options =
            Options { salt, inline_limit: self.inline_limit, capacity: None, ..Options::default() };
        let store = Store::open(dir.path(), options).map_err(|error| error.to_string())?;
        for (&id, &acknowledged) in &*self.acknowledged.lock() {
            let owed = acknowledged..self.judge.0.lock().get(&id.blob).copied().unwrap_or(u64::MAX);
            let written = payload(id.blob);
            for range in [None, Some(0..written.len())] {
                match store.read(id, range) {
                    Ok(bytes) if bytes == written => {}
                    Err(StoreError::Absent(_)) if !owed.contains(&moment) => {}
                    other => return Err(format!("chunk {id}: {:?}", other.map(|_| "other bytes"))),
                }
            }
        }
        Ok(())
    }
}

async fn power_cuts(inline_limit: u64) {
    if !has_strace() {
        return;
    }
    let mut node = Node::new(inline_limit).await;
    // Slow syncs let puts pile up into batches, and leave time for a kill between a write and its sync.
    let slow = ["-e", "inject=fdatasync:delay_enter=20ms"];
    node.start(&slow).await;
    for blob in 0..6 {
        node.put(blob..blob + 1).await.unwrap();
    }
    futures::future::try_join_all((6..30).map(|blob| node.put(blob..blob + 1))).await.unwrap();
    node.rebuild(5, 1).await;
    node.put(100..700).await.unwrap();

    let now = node.now();
    node.judge.0.lock().extend((0..700).filter(|blob| blob % 4 != 1).map(|blob| (blob, now)));
    until("a compaction", || !node.dir().join("extents/000000000001.extent").exists()).await;

    // What the kill leaves unsynced is then found, and counted on.
    let before = node.now();
    tokio::select! {
        _ = node.put(32..33) => {}
        () = async { while node.now() < before + 600_000 { tokio::task::yield_now().await } } => {}
    }
    node.process = None;
    trace::finish_writes(node.home.path());
    node.start(&slow).await;
    node.rebuild(32, 0).await;
    node.put(700..1000).await.unwrap();
    node.put(33..39).await.unwrap();
    node.process = None;

    let (root, calls) = (node.home.path().join("disk"), trace::calls(node.home.path()));
    let mut answers = BTreeMap::new();
    for seen in node.acknowledged.lock().values_mut() {
        *seen =
            *answers.entry(*seen).or_insert_with(|| trace::answered(&calls, &node.address, *seen));
    }
    let check = async |root: &Path, moment| node.check(root, moment);
    let history = History::of(&root, &calls);
    cut_at(&history, history.steps.iter().chain(answers.values()).copied(), check).await.unwrap();

    let careless = History::of(&root, calls.iter().filter(|call| call.name != "fdatasync"));
    assert!(
        cut_at(&careless, answers.into_values(), check).await.is_err(),
        "a missing sync goes unnoticed"
    );
}

#[tokio::test]
async fn power_cuts_with_the_default_inline_limit() {
    power_cuts(binom_node::DEFAULT_INLINE_LIMIT).await;
}

#[tokio::test]
async fn power_cuts_with_everything_in_sled() {
    power_cuts(1 << 20).await;
}

/// Makes a call on a file fail, under puts. Says how many were acknowledged before the first refusal.
async fn with_fault(file: &str, fault: &str) -> (Node, u64) {
    let mut node = Node::new(binom_node::DEFAULT_INLINE_LIMIT).await;
    let path = node.dir().join(file);
    node.start(&["-P", path.to_str().unwrap(), "-e", &format!("inject={fault}")]).await;
    let mut taken = 0;
    eventually("a refusal", async || match node.put(1000 + taken..1001 + taken).await {
        Ok(()) => {
            taken += 1;
            Err(format!("{taken} puts"))
        }
        Err(_) => Ok(()),
    })
    .await;
    (node, taken)
}

#[tokio::test]
async fn a_failed_write_fails_its_put_alone() {
    for error in ["ENOSPC", "EIO"].into_iter().filter(|_| has_strace()) {
        // The second frame's payload, after its header has been written.
        let (mut node, taken) =
            with_fault("extents/000000000001.extent", &format!("pwrite64:error={error}:when=4"))
                .await;
        assert_eq!(taken, 1);
        node.put(0..3).await.unwrap();
        node.process = None;
        node.check(&node.home.path().join("disk"), u64::MAX - 1).unwrap();
    }
}

#[tokio::test]
async fn a_failed_sync_or_index_stops_the_node_and_a_new_start_has_everything() {
    let faults = [
        ("extents/000000000001.extent", "fdatasync:error=EIO:when=3", Some(2)),
        ("extents/000000000001.extent", "fdatasync:error=ENOSPC:when=3", Some(2)),
        ("index/db", "pwrite64:error=EIO:when=8+", None),
    ];
    for (file, fault, synced) in faults.into_iter().filter(|_| has_strace()) {
        let (mut node, taken) = with_fault(file, fault).await;
        assert!(taken > 0 && synced.is_none_or(|synced| synced == taken), "{fault}: {taken}");
        assert_eq!(node.process.as_mut().unwrap().strace.exit_code().await, Some(1), "{fault}");
        node.check(&node.home.path().join("disk"), u64::MAX - 1).unwrap();
    }
}

#[tokio::test]
async fn an_index_that_runs_out_of_space_stops_nothing_and_loses_nothing() {
    if !has_strace() {
        return;
    }
    let mut node = Node::new(binom_node::DEFAULT_INLINE_LIMIT).await;
    let (index, log) = (node.dir().join("index/db"), node.home.path().join("log"));
    node.start(&["-P", index.to_str().unwrap(), "-e", "inject=pwrite64:error=ENOSPC:when=8+"])
        .await;
    let (mut blob, mut since) = (1000, 0);
    eventually("puts after the index has moved", async || {
        let moved = fs::read_to_string(&log).unwrap().contains("a copy of the index");
        since += u64::from(node.put(blob..blob + 1).await.is_ok() && moved);
        blob += 1;
        if since > 3 { Ok(()) } else { Err(format!("{blob} puts")) }
    })
    .await;
    node.process = None;
    node.check(&node.home.path().join("disk"), u64::MAX - 1).unwrap();
}
