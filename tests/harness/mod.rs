//! Real clusters for tests. Everything that one starts is killed and removed when it is dropped.

mod command;
pub mod curl;
pub mod disk;
pub mod hosts;
pub mod links;
pub mod load;
pub mod nemesis;
mod network;
mod process;
mod sealed;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use binom_client::{Client, ClusterStatus, NodeStatus, RepairStatus, StripeInfo};
use bytes::Bytes;
use futures::TryStreamExt;

use rustix::process::Signal;
use tempfile::TempDir;

pub use command::{Run, binom, has_mounts, has_strace, program, run_as};
use network::Network;
pub use process::{Process, own_address};
pub use sealed::MASTER_KEY;

pub const BUCKET: &str = "bucket";
pub const TOKEN: &str = "a-token-for-tests";
pub const MIB: usize = 1 << 20;

/// Far longer than anything should take. It only keeps a broken test from hanging.
const WAIT_DEADLINE: Duration = Duration::from_secs(120);

/// The same bytes for the same seed.
pub fn data(seed: u64, length: usize) -> Bytes {
    binom_faults::content(seed, length).into()
}

/// Polls until `check` gives a value. What it gave last is shown if it never does.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + WAIT_DEADLINE;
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

pub fn advises(status: &ClusterStatus, text: &str) -> bool {
    status.advice.iter().any(|advice| advice.contains(text))
}

pub fn is_mirrored(status: &ClusterStatus) -> bool {
    let up = |name: &String| node(status, index(name)).state != "down";
    status.catalog_mirror.as_ref().is_some_and(|mirror| {
        let enough = mirror.nodes.len() >= 1.max(mirror.nodes_wanted as usize);
        mirror.behind_ms == 0 && enough && mirror.nodes.iter().all(up)
    })
}

/// What a metrics port says.
pub fn scrape(address: &str) -> String {
    let (mut socket, mut text) = (std::net::TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(b"GET /metrics HTTP/1.1\r\nConnection: close\r\nHost: test\r\n\r\n").unwrap();
    socket.read_to_string(&mut text).unwrap();
    text
}

pub fn repair(status: &ClusterStatus) -> RepairStatus {
    status.repair.unwrap()
}

pub struct Cluster {
    pub client: Client,
    pub endpoint: String,
    /// What has been put through [`Self::put`], by key.
    pub stored: BTreeMap<String, Bytes>,
    /// The coordinators' addresses, and those that run.
    pub peers: Vec<String>,
    /// By the name of a process, the command that it is started with in place of the binary.
    pub commands: BTreeMap<String, Vec<String>>,
    coordinators: BTreeMap<usize, Process>,
    nodes: BTreeMap<usize, Process>,
    coordinator_flags: String,
    node_flags: String,
    /// What every connection passes through, in a cluster that can be partitioned.
    network: Option<Network>,
    dir: TempDir,
}

impl Cluster {
    /// Nodes that are down are waited for until a test says otherwise.
    pub async fn start(nodes: usize) -> Self {
        Self::with(nodes, "", "").await
    }

    /// A cluster with one bucket. The flags are separated by spaces.
    pub async fn with(nodes: usize, coordinator_flags: &str, node_flags: &str) -> Self {
        Self::replicated(1, nodes, coordinator_flags, node_flags).await
    }

    pub async fn replicated(
        coordinators: usize,
        nodes: usize,
        coordinator_flags: &str,
        node_flags: &str,
    ) -> Self {
        Self::unstarted(coordinators, coordinator_flags, node_flags).launch(nodes).await
    }

    /// Three coordinators, and a network that can be cut.
    pub async fn partitionable(nodes: usize, coordinator_flags: &str) -> Self {
        let mut cluster = Self::unstarted(3, coordinator_flags, "");
        cluster.network = Some(Network::default());
        cluster.launch(nodes).await
    }

    /// One coordinator, and nodes whose links can be slowed down or stopped.
    pub async fn linked(nodes: usize) -> (Self, links::Links) {
        let (mut cluster, network) = (Self::unstarted(1, "", ""), Network::default());
        cluster.network = Some(network.clone());
        (cluster.launch(nodes).await, network.links)
    }

    pub fn unstarted(coordinators: usize, coordinator_flags: &str, node_flags: &str) -> Self {
        let peers: Vec<String> = (0..coordinators).map(|_| own_address()).collect();
        Self {
            client: sealed::client(&peers.join(",")),
            endpoint: peers.join(","),
            stored: BTreeMap::new(),
            peers,
            commands: BTreeMap::new(),
            coordinators: BTreeMap::new(),
            nodes: BTreeMap::new(),
            coordinator_flags: coordinator_flags.to_owned(),
            node_flags: node_flags.to_owned(),
            network: None,
            dir: tempfile::tempdir().unwrap(),
        }
    }

    pub async fn launch(mut self, nodes: usize) -> Self {
        (0..self.peers.len()).for_each(|index| self.start_coordinator(index));
        self.all_vote().await;
        self.start_nodes(0..nodes).await;
        if nodes > 0 {
            self.client.create_bucket(BUCKET, None).await.unwrap();
        }
        self
    }

    pub fn spawn(&self, name: &str, arguments: &str) -> Process {
        let arguments = Vec::from_iter(arguments.split_whitespace());
        let process =
            Process::spawn(self.run_as(name, &arguments), &self.path(format!("{name}.log")));
        self.network.iter().for_each(|network| network.runs_as(name, process.0.id()));
        process
    }

    /// The flags of a server that others reach at `address`.
    fn listen(&self, name: &str, address: &str) -> String {
        let behind = self.network.as_ref().map(|network| network.front(name, address));
        format!("--listen {} --advertise {address}", behind.as_deref().unwrap_or(address))
    }

    /// A path inside the test's own directory.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A client that has learnt nothing yet.
    pub fn new_client(&self) -> Client {
        sealed::client(&self.endpoint)
    }

    /// The binary, set up to talk to this cluster and working in its directory.
    pub fn binom(&self, arguments: &[&str]) -> Run {
        self.run_as("", arguments)
    }

    /// The same with the command that has been set for a name, if one has.
    pub fn run_as(&self, name: &str, arguments: &[&str]) -> Run {
        let words = self.commands.get(name).cloned().unwrap_or_else(|| vec![program()]);
        let mut run = command::run_as(&words, self.dir.path(), arguments);
        run.command.env("BINOM_ENDPOINT", &self.endpoint).env("BINOM_TOKEN", TOKEN);
        run
    }

    /// Has a process started under another command, from now on. Without one, it is started plainly.
    pub fn wrap(&mut self, name: &str, words: &[&str]) {
        let words = words.iter().map(|word| word.to_string()).chain([program()]);
        self.commands.insert(name.to_owned(), words.collect());
    }

    /// What a process has logged.
    pub fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(format!("{name}.log"))).unwrap()
    }

    pub fn spawn_node(&mut self, index: usize, flags: &str) {
        let name = name(index);
        let listen =
            self.network.as_ref().map(|_| self.listen(&name, &own_address())).unwrap_or_default();
        let process =
            self.spawn(&name, &format!("node --dir {name} {listen} {} {flags}", self.node_flags));
        self.nodes.insert(index, process);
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

    pub fn kill_coordinator(&mut self, index: usize) {
        drop(self.coordinators.remove(&index).unwrap());
    }

    pub fn coordinator(&mut self, index: usize) -> &mut Process {
        self.coordinators.get_mut(&index).unwrap()
    }

    /// Returns once it listens.
    pub fn start_coordinator(&mut self, index: usize) {
        self.start_coordinator_with(index, "");
    }

    pub fn start_coordinator_with(&mut self, index: usize, more_flags: &str) {
        let (name, peers) = (format!("coordinator-{index}"), self.peers.join(","));
        let (listen, flags) = (
            self.listen(&name, &self.peers[index]),
            format!("{} {more_flags}", self.coordinator_flags),
        );
        let mut process = self
            .spawn(&name, &format!("coordinator --dir {name} {listen} --peers {peers} {flags}"));
        assert!(listen.contains(&process.first_line()));
        self.coordinators.insert(index, process);
    }

    /// Waits until just the running coordinators have votes, and says which of them leads.
    pub async fn all_vote(&self) -> usize {
        let votes = |state: &String| state == "leader" || state == "follower";
        let all = |s: &ClusterStatus| {
            s.coordinators.len() == self.coordinators.len()
                && s.coordinators.iter().all(|c| votes(&c.state))
        };
        let status = self.wait("every coordinator voting", all).await;
        let leader =
            status.coordinators.iter().find(|coordinator| coordinator.state == "leader").unwrap();
        self.peers.iter().position(|peer| *peer == leader.address).unwrap()
    }

    /// Kills every process with SIGKILL, and starts them again.
    pub async fn crash_and_restart(&mut self) {
        let running: Vec<usize> = self.nodes.keys().copied().collect();
        self.coordinators.clear();
        self.kill_quietly(&running);
        (0..self.peers.len()).for_each(|index| self.start_coordinator(index));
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

    /// Waits until the catalog's mirror is up to date on all its nodes, and returns those.
    pub async fn mirrored(&self) -> Vec<usize> {
        let status = self.wait("the catalog mirrored", is_mirrored).await;
        status.catalog_mirror.unwrap().nodes.iter().map(|name| index(name)).collect()
    }

    /// Waits until the nodes that are up hold what the catalog says, and nothing more.
    pub async fn swept(&self) -> ClusterStatus {
        let exact = |node: &NodeStatus| node.state == "down" || node.chunks_stored == node.chunks;
        self.wait("no garbage", |status| status.nodes.iter().all(exact)).await
    }

    /// Waits until balancing is over and has left no spare, which repair would adopt.
    pub async fn at_rest(&self) -> ClusterStatus {
        self.healthy().await;
        self.swept().await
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

    /// Waits until everything that was stored can be read.
    pub async fn readable(&self) {
        for key in self.stored.keys() {
            eventually(key, async || self.get(key).await.map_err(|error| error.to_string())).await;
        }
        self.verify().await;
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
    /// A failed test shows the end of each log. With `KEEP_LOGS=DIR`, all are copied there.
    fn drop(&mut self) {
        let entries = std::fs::read_dir(self.dir.path()).into_iter().flatten().flatten();
        let logs = entries
            .map(|entry| entry.path())
            .filter(|path| path.extension() == Some("log".as_ref()));
        for log in logs {
            if let Some(dir) = std::env::var_os("KEEP_LOGS").map(PathBuf::from) {
                _ = std::fs::create_dir_all(&dir)
                    .and_then(|()| std::fs::copy(&log, dir.join(log.file_name().unwrap())));
            }
            if !std::thread::panicking() {
                continue;
            }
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
