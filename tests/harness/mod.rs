//! Real clusters for tests. Everything that one starts is killed and removed when it is dropped.

mod command;
pub mod disk;
mod process;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use binom_client::{Client, ClusterStatus, NodeStatus, RepairStatus, StripeInfo};
use bytes::Bytes;
use futures::TryStreamExt;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use rustix::process::Signal;
use tempfile::TempDir;

pub use command::{Run, binom};
pub use process::Process;

pub const BUCKET: &str = "bucket";
pub const TOKEN: &str = "a-token-for-tests";
pub const MIB: usize = 1 << 20;

/// Far longer than anything should take. It only keeps a broken test from hanging.
const PATIENCE: Duration = Duration::from_secs(120);

/// The same bytes for the same seed.
pub fn data(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

/// Polls until `check` gives a value. What it gave last is shown if it never does.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match check().await {
            Ok(value) => return value,
            Err(last) => assert!(Instant::now() < deadline, "never saw {what}; last: {last}"),
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

pub async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, async || holds().then_some(()).ok_or_else(String::new)).await;
}

pub fn name(index: usize) -> String {
    format!("node-{index}")
}

pub fn index(name: &str) -> usize {
    name.strip_prefix("node-").unwrap().parse().unwrap()
}

pub fn node(status: &ClusterStatus, index: usize) -> &NodeStatus {
    status.nodes.iter().find(|node| node.name == name(index)).unwrap()
}

pub fn repair(status: &ClusterStatus) -> RepairStatus {
    status.repair.unwrap()
}

pub struct Cluster {
    pub client: Client,
    pub endpoint: String,
    /// What has been put through [`Self::put`], by key.
    pub stored: BTreeMap<String, Bytes>,
    coordinator: Option<Process>,
    nodes: BTreeMap<usize, Process>,
    coordinator_flags: String,
    node_flags: String,
    dir: TempDir,
}

impl Cluster {
    /// Nodes that are down are waited for until a test says otherwise.
    pub async fn start(nodes: usize) -> Self {
        Self::with(nodes, "", "").await
    }

    /// A cluster with one bucket. The flags are separated by spaces.
    pub async fn with(nodes: usize, coordinator_flags: &str, node_flags: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (coordinator, endpoint) =
            process::coordinator(dir.path(), &process::own_address(), coordinator_flags);
        let mut cluster = Self {
            client: Client::new(&endpoint, TOKEN).unwrap(),
            endpoint,
            stored: BTreeMap::new(),
            coordinator: Some(coordinator),
            nodes: BTreeMap::new(),
            coordinator_flags: coordinator_flags.to_owned(),
            node_flags: node_flags.to_owned(),
            dir,
        };
        cluster.start_nodes(0..nodes).await;
        if nodes > 0 {
            cluster.client.create_bucket(BUCKET, None).await.unwrap();
        }
        cluster
    }

    /// A path inside the test's own directory.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A client that has learnt nothing yet.
    pub fn new_client(&self) -> Client {
        Client::new(&self.endpoint, TOKEN).unwrap()
    }

    /// The binary, set up to talk to this cluster and working in its directory.
    pub fn binom(&self, arguments: &[&str]) -> Run {
        let mut run = binom(self.dir.path(), arguments);
        run.command.env("BINOM_ENDPOINT", &self.endpoint).env("BINOM_TOKEN", TOKEN);
        run
    }

    pub fn spawn_node(&mut self, index: usize, flags: &str) {
        let name = name(index);
        let flags = self.node_flags.split_whitespace().chain(flags.split_whitespace());
        let arguments: Vec<_> = ["node", "--dir", &name].into_iter().chain(flags).collect();
        self.nodes.insert(
            index,
            Process::spawn(self.binom(&arguments), &self.path(format!("{name}.log"))),
        );
    }

    /// Starts nodes, new or old, and waits until they are up.
    pub async fn start_nodes(&mut self, indexes: impl IntoIterator<Item = usize>) {
        indexes.into_iter().for_each(|index| self.spawn_node(index, ""));
        self.all_up().await;
    }

    pub async fn all_up(&self) {
        let is_up = |status: &ClusterStatus, index| {
            status.nodes.iter().any(|node| node.name == name(index) && node.state != "down")
        };
        self.wait("the nodes up", |status| self.nodes.keys().all(|&index| is_up(status, index)))
            .await;
    }

    /// Kills nodes with SIGKILL, and does not wait for anyone to notice.
    pub fn kill_quietly(&mut self, indexes: &[usize]) {
        indexes.iter().for_each(|index| drop(self.nodes.remove(index).unwrap()));
    }

    pub async fn kill(&mut self, indexes: &[usize]) {
        self.kill_quietly(indexes);
        self.wait("the nodes down", |s| indexes.iter().all(|&i| node(s, i).state == "down")).await;
    }

    pub fn signal(&self, index: usize, signal: Signal) {
        self.nodes[&index].signal(signal);
    }

    pub fn kill_coordinator(&mut self) {
        self.coordinator = None;
    }

    pub fn start_coordinator(&mut self) {
        let address = self.endpoint.parse().unwrap();
        self.coordinator =
            Some(process::coordinator(self.dir.path(), &address, &self.coordinator_flags).0);
    }

    /// Kills every process with SIGKILL, and starts them again.
    pub async fn crash_and_restart(&mut self) {
        let running: Vec<usize> = self.nodes.keys().copied().collect();
        self.kill_coordinator();
        self.kill_quietly(&running);
        self.start_coordinator();
        self.start_nodes(running).await;
    }

    pub async fn status(&self) -> ClusterStatus {
        self.client.status().await.unwrap()
    }

    pub async fn wait(&self, what: &str, holds: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        eventually(what, async || match self.client.status().await {
            Ok(status) if holds(&status) => Ok(status),
            other => Err(format!("{other:?}")),
        })
        .await
    }

    /// Waits until every chunk is in place and nothing is being moved.
    pub async fn healthy(&self) -> ClusterStatus {
        self.wait("a healthy cluster", |s| s.health == "healthy" && repair(s).groups_pending == 0)
            .await
    }

    /// Waits until the nodes that are up hold what the catalog says, and nothing more.
    pub async fn swept(&self) -> ClusterStatus {
        let exact = |node: &NodeStatus| node.state == "down" || node.chunks_stored == node.chunks;
        self.wait("no garbage", |status| status.nodes.iter().all(exact)).await
    }

    /// Stores an object, and remembers it for [`Self::verify`].
    pub async fn put(&mut self, key: &str, length: usize) -> Bytes {
        let bytes = data(rand::random(), length);
        self.client.put(BUCKET, key, &bytes[..]).await.unwrap();
        self.stored.insert(key.to_owned(), bytes.clone());
        bytes
    }

    /// Stores objects whose keys begin with `prefix`.
    pub async fn fill(&mut self, prefix: &str, count: usize, length: usize) {
        for index in 0..count {
            self.put(&format!("{prefix}-{index}"), length).await;
        }
    }

    pub async fn get(&self, key: &str) -> binom_client::Result<Vec<u8>> {
        self.client.open(BUCKET, key).await?.read(..)?.into_vec().await
    }

    /// Reads back everything that was stored.
    pub async fn verify(&self) {
        for (key, bytes) in &self.stored {
            assert!(self.get(key).await.unwrap() == *bytes, "{key} differs");
        }
    }

    pub async fn first_stripe(&self, key: &str) -> StripeInfo {
        self.client.open(BUCKET, key).await.unwrap().stripes().try_next().await.unwrap().unwrap()
    }

    /// The node that holds a label of an object's first stripe.
    pub async fn holder(&self, key: &str, label: &str) -> usize {
        let chunks = self.first_stripe(key).await.chunks;
        index(chunks.iter().find(|chunk| chunk.label == label).unwrap().node.as_ref().unwrap())
    }
}

impl Drop for Cluster {
    /// A failed test shows the end of each log.
    fn drop(&mut self) {
        let entries = std::fs::read_dir(self.dir.path()).into_iter().flatten().flatten();
        let logs = entries
            .map(|entry| entry.path())
            .filter(|path| path.extension() == Some("log".as_ref()));
        for log in logs.filter(|_| std::thread::panicking()) {
            let text = std::fs::read_to_string(&log).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            eprintln!(
                "--- {}\n{}",
                log.display(),
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        }
    }
}
