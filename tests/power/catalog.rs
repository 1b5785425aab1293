//! A coordinator through its first start, commits, a kill, a checkpoint and a change of the master
//! key, and one that is sent a snapshot.

use std::fs;
use std::path::Path;
use std::time::Duration;

use binom_client::Client;
use binom_platform::transport::Channel;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{AccessKey, Change, Changes, Nothing};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::disk::History;
use super::trace::{self, Traced};
use super::{cut_at, scratch};
use crate::harness::{BUCKET, Cluster, MASTER_KEY, TOKEN, eventually, has_strace, own_address};

struct Coordinator {
    process: Option<Traced>,
    address: String,
    channel: Channel,
    session: u64,
    /// When the acknowledgement of each change was seen.
    acknowledged: Vec<u64>,
    home: TempDir,
}

impl Coordinator {
    fn new() -> Self {
        let (home, address) = (scratch(), own_address());
        fs::create_dir(home.path().join("disk")).unwrap();
        let channel = Channel::new(&address, &TOKEN.parse().unwrap()).unwrap();
        Self { process: None, address, channel, session: 0, acknowledged: Vec::new(), home }
    }

    fn path(&self, name: &str) -> String {
        format!("{}/disk/coordinator/{name}", self.home.path().display())
    }

    async fn start(&mut self, strace: &[&str], peers: &str) {
        let arguments = [
            "coordinator",
            "--dir",
            &self.path(""),
            "--listen",
            &self.address,
            "--peers",
            peers,
            "--lease",
            "1h",
        ];
        self.process = Some(Traced::start(self.home.path(), strace, &arguments));
        self.process.as_mut().unwrap().strace.first_line();
    }

    async fn lead(&mut self, strace: &[&str]) {
        self.start(strace, &self.address.clone()).await;
        let open = async || {
            self.channel.catalog().open_session(Nothing {}).await.map_err(|e| e.to_string())
        };
        self.session = eventually("a session", open).await.into_inner().id;
    }

    /// Commits the next of a numbered series of changes. Access keys need no nodes.
    async fn commit(&mut self) -> Result<(), Status> {
        let number = self.acknowledged.len() as u64;
        let key = AccessKey {
            id: format!("{number:04}"),
            name: "key".into(),
            secret: "s".repeat(40),
            ..AccessKey::default()
        };
        let change = Change {
            session: self.session,
            number,
            operation: Some(Operation::CreateAccessKey(key)),
        };
        let reply = self.channel.catalog().submit_many(Changes { changes: vec![change] }).await?;
        reply.into_inner().outcomes.remove(0).refusal.map_or(Ok(()), Err)?;
        self.acknowledged.push(self.process.as_ref().unwrap().now());
        Ok(())
    }
}

/// Starts a coordinator on a disk, and asks it something.
async fn reopened<T>(root: &Path, ask: impl AsyncFnOnce(&str) -> T) -> Result<T, String> {
    let (address, long) = (own_address(), Duration::from_secs(3600));
    let config = binom_coordinator::Config {
        lifecycle_day: Duration::from_secs(86_400),
        recover: false,
        recover_from: None,
        sealing: crate::harness::TOKEN.parse().unwrap(),
        dir: root.join("coordinator"),
        listen: address.parse().unwrap(),
        advertise: None,
        peers: Vec::new(),
        replace: false,
        founding_level: binom_proto::level::NEWEST,
        credentials: TOKEN.parse().unwrap(),
        code: binom_code::Code::shared(Default::default()).unwrap(),
        min_tolerance: 1,
        slots_per_node: binom_coordinator::SLOTS_PER_NODE,
        repair_after: long,
        scrub_every: long,
        lease: long,
        upload_expiry: long,
        pack_after: long,
        keep_for_backups: long,
        cache_bytes: binom_coordinator::LEAST_CACHE_BYTES,
    };
    let (stop, listening) = (CancellationToken::new(), CancellationToken::new());
    let asking = async {
        listening.cancelled().await;
        let answer = ask(&address).await;
        stop.cancel();
        Ok(answer)
    };
    let running = binom_coordinator::run(config, stop.clone(), |_| listening.cancel());
    tokio::try_join!(running, asking).map(|((), answer)| answer).map_err(|error| error.to_string())
}

/// The series must be there without a gap, as far as it is owed.
async fn has_first(root: &Path, owed: usize) -> Result<(), String> {
    let list = async |address: &str| Client::new(address, TOKEN)?.access_keys().await;
    let keys = reopened(root, list).await?.map_err(|error| error.to_string())?;
    let whole = keys.len() >= owed
        && keys.iter().zip(0..).all(|(key, number)| key.id == format!("{number:04}"));
    if whole { Ok(()) } else { Err(format!("{} changes are there, of {owed}", keys.len())) }
}

#[tokio::test]
async fn power_cuts_lose_no_commit() {
    if !has_strace() {
        return;
    }
    let mut leader = Coordinator::new();
    for commits in [3, 510] {
        leader.lead(&[]).await;
        for _ in 0..commits {
            leader.commit().await.unwrap();
        }
        leader.process = None;
        trace::finish_writes(leader.home.path());
    }

    let (root, calls) = (leader.home.path().join("disk"), trace::calls(leader.home.path()));
    let answers: Vec<u64> = leader
        .acknowledged
        .iter()
        .map(|&seen| trace::answered(&calls, &leader.address, seen))
        .collect();
    let check = async |root: &Path, moment| {
        has_first(root, answers.partition_point(|&at| at <= moment)).await
    };
    // One commit is like another, until the catalog is synced.
    let checkpoint =
        |call: &&trace::Call| call.name == "fdatasync" && call.path(0).ends_with("catalog.redb");
    let checkpoint = calls.iter().rfind(checkpoint).unwrap().began;
    let next = answers.partition_point(|&at| at < checkpoint);
    assert!((100..answers.len()).contains(&next), "there was no checkpoint");
    let telling = |moment: &u64| {
        *moment <= answers[4] || (answers[next - 2]..=answers[next]).contains(moment)
    };
    let history = History::of(&root, &calls);
    cut_at(&history, history.steps.iter().chain(&answers).copied().filter(telling), check)
        .await
        .unwrap();

    let careless = History::of(
        &root,
        calls.iter().filter(|call| call.name != "fdatasync" || call.began < answers[0]),
    );
    assert!(cut_at(&careless, [answers[1]], check).await.is_err(), "a missing sync goes unnoticed");
}

#[tokio::test]
async fn power_cuts_leave_encrypted_objects_readable_even_while_the_master_key_is_rotated() {
    if !has_strace() {
        return;
    }
    let (mut cluster, mut leader) = (Cluster::unstarted(1, "", ""), Coordinator::new());
    leader.lead(&[]).await;
    cluster.endpoint.clone_from(&leader.address);
    cluster.client = cluster.new_client();
    cluster.start_nodes(0..3).await;
    cluster.client.create_bucket(BUCKET, None).await.unwrap();
    cluster.encrypt().await;
    let (now, new_key) = (|| leader.process.as_ref().unwrap().now(), "7".repeat(64));
    cluster.put("before", 100_000).await;
    let put = now();
    let both_keys = format!("{MASTER_KEY}\n{new_key}");
    cluster.client.set_master_keys(&both_keys).unwrap();
    cluster.client.rotate_master_key().await.unwrap();
    let rotated = now();
    cluster.put("later", 1000).await;
    let put_again = now();
    leader.process = None;
    trace::finish_writes(leader.home.path());

    let check = async |root: &Path, moment| {
        let read = async |address: &str| {
            let client = Client::new(address, TOKEN)?;
            client.set_master_keys(if moment < rotated { &both_keys } else { &new_key })?;
            for (key, bytes) in cluster.stored.iter().take(if moment < put_again { 1 } else { 2 }) {
                assert!(client.open(BUCKET, key).await?.read(..)?.into_vec().await? == *bytes);
            }
            Ok::<_, binom_client::Error>(())
        };
        reopened(root, read).await?.map_err(|error| error.to_string())
    };
    let history = History::of(&leader.home.path().join("disk"), &trace::calls(leader.home.path()));
    let rotating = history.steps.iter().copied().filter(|step| (put..rotated).contains(step));
    cut_at(&history, rotating.chain([put, rotated, put_again]), check).await.unwrap();
    assert!(!cluster.shows_plain_text(""));
}

#[tokio::test]
async fn power_cuts_while_a_snapshot_is_installed_leave_a_coordinator_that_starts() {
    if !has_strace() {
        return;
    }
    let (cluster, mut newcomer) = (Cluster::start(0).await, Coordinator::new());
    newcomer.start(&[], &format!("{},{}", cluster.endpoint, newcomer.address)).await;
    let joined = newcomer.process.as_ref().unwrap().now();
    cluster
        .wait("its vote", |status| status.coordinators.iter().any(|c| c.state == "follower"))
        .await;
    drop((cluster, newcomer.process.take()));

    let history =
        History::of(&newcomer.home.path().join("disk"), &trace::calls(newcomer.home.path()));
    let steps = history.steps.iter().copied().filter(|&step| step > joined);
    cut_at(&history, steps, async |root, _| reopened(root, async |_| {}).await).await.unwrap();
}

#[tokio::test]
async fn a_failed_write_or_sync_of_the_log_stops_the_coordinator_and_loses_no_commit() {
    let faults = [
        "fdatasync:error=EIO:when=20+",
        "pwrite64:error=ENOSPC:when=100+",
        "pwrite64:error=EIO:when=100+",
    ];
    for fault in faults.into_iter().filter(|_| has_strace()) {
        let mut leader = Coordinator::new();
        leader.lead(&["-P", &leader.path("log.redb"), "-e", &format!("inject={fault}")]).await;
        while leader.commit().await.is_ok() {
            assert!(leader.acknowledged.len() < 2000, "{fault} had no effect");
        }
        assert_eq!(leader.process.as_mut().unwrap().strace.exit_code().await, Some(1), "{fault}");
        let synced = trace::calls(leader.home.path())
            .iter()
            .filter(|call| call.name == "fdatasync" && call.result == Some(0))
            .count();
        assert!((1..synced).contains(&leader.acknowledged.len()), "{fault}");
        has_first(&leader.home.path().join("disk"), leader.acknowledged.len()).await.unwrap();
    }
}
