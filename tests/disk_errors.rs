//! Disks that give errors, which strace injects, and a file system that something else fills.
#![cfg(target_os = "linux")]

use std::fs;
use std::io::Write;
use std::process::Command;

use binom_client::ClusterStatus;

use crate::harness::nemesis::Victim;
use crate::harness::{
    BUCKET, Cluster, MIB, Process, Run, advises, has_mounts, has_strace, name, node, own_address,
    repair, scrape, until,
};

const EXTENT: &str = "node-0/extents/000000000001.extent";

/// Restarts the first node so that some calls on a path fail.
async fn restart_with(cluster: &mut Cluster, path: &str, calls: &str, when: &str) {
    let (trace, inject) =
        (format!("trace={calls}"), format!("inject={calls}:error=EIO:when={when}"));
    let strace = [
        "strace",
        "-Df",
        "--seccomp-bpf",
        "-o",
        "/dev/null",
        "-e",
        &trace,
        "-e",
        &inject,
        "-P",
        path,
    ];
    cluster.wrap("node-0", &strace);
    cluster.start_nodes([0]).await;
}

async fn filled() -> Cluster {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    cluster.fill("key", 10, 300_000).await;
    cluster.kill(&[0]).await;
    cluster
}

#[tokio::test]
async fn the_chunks_of_an_extent_that_does_not_open_are_bad_and_are_rebuilt() {
    if !has_strace() {
        return;
    }
    for from_the_start in [true, false] {
        let (mut cluster, mut failing) = (filled().await, None);
        if from_the_start {
            restart_with(&mut cluster, EXTENT, "?open,openat", "1+").await;
        } else {
            cluster.start_nodes([0]).await;
            failing =
                Some(cluster.inject(Victim::Node(0), EXTENT, "?open,openat", "error=EIO").await);
        }
        cluster.client.scrub().await.unwrap();
        let rebuilt = |status: &ClusterStatus| {
            let scrub = status.scrub.unwrap();
            (scrub.groups_pending, scrub.chunks_bad, repair(status).chunks_rebuilt) == (0, 20, 20)
        };
        cluster.wait("the scrub over and the chunks rebuilt", rebuilt).await;
        // One that was never indexed in full is kept.
        until("the extent gone", || failing.is_none() || !cluster.path(EXTENT).exists()).await;
        cluster.healthy().await;
        cluster.kill(&[1, 2]).await;
        cluster.verify().await;
    }
}

#[tokio::test]
async fn a_node_starts_and_serves_although_listing_or_measuring_its_extents_fails() {
    let faults = [("node-0/extents", "getdents64"), (EXTENT, "statx,?fstat,?newfstatat,lseek")];
    for (path, calls) in faults.into_iter().filter(|_| has_strace()) {
        let mut cluster = filled().await;
        restart_with(&mut cluster, path, calls, "1+").await;
        cluster.healthy().await;
        // The old client may for a moment go on writing to the node's former address.
        cluster.client = cluster.new_client();
        cluster.put("new", 300_000).await;
        cluster.kill(&[1, 2]).await;
        cluster.verify().await;
    }
}

#[tokio::test]
async fn one_failed_read_while_the_index_is_rebuilt_is_stepped_over_and_named() {
    if !has_strace() {
        return;
    }
    let mut cluster = filled().await;
    fs::remove_dir_all(cluster.path("node-0/index")).unwrap();
    restart_with(&mut cluster, EXTENT, "pread64", "4").await;
    assert!(cluster.log("node-0").contains(EXTENT));
    cluster.healthy().await;
    cluster.kill(&[1, 2]).await;
    cluster.readable().await;
}

#[tokio::test]
async fn an_extent_that_could_not_be_indexed_is_not_taken_for_dead_space() {
    if !has_strace() {
        return;
    }
    let metrics = own_address();
    let mut cluster = Cluster::with(5, &format!("--metrics-listen {metrics}"), "").await;
    cluster.fill("key", 10, 300_000).await;
    cluster.kill(&[0, 1, 2]).await;
    fs::remove_dir_all(cluster.path("node-0/index")).unwrap();
    restart_with(&mut cluster, EXTENT, "pread64", "1+").await;
    cluster.wait("the failing work shown", |status| advises(status, EXTENT)).await;
    until("the failing work counted", || scrape(&metrics).contains("\nbinom_work_failing 1\n"))
        .await;
    cluster.kill(&[0]).await;
    cluster.wrap("node-0", &[]);
    cluster.start_nodes([0]).await;
    cluster.readable().await;
}

#[tokio::test]
async fn compaction_has_the_chunks_that_it_cannot_read_replaced() {
    if !has_strace() {
        return;
    }
    let mut cluster = filled().await;
    cluster.start_nodes([0]).await;
    let _failing = cluster.inject(Victim::Node(0), EXTENT, "pread64", "error=EIO").await;
    for key in (0..5).map(|index| format!("key-{index}")) {
        cluster.client.delete(BUCKET, &key).await.unwrap();
        cluster.stored.remove(&key);
    }
    until("the extent gone", || !cluster.path(EXTENT).exists()).await;
    cluster.healthy().await;
    cluster.kill(&[1, 2]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_scrub_that_keeps_failing_says_so_and_ends() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("key", 300_000).await;
    cluster.kill(&[0]).await;
    cluster.spawn_node(0, &format!("--advertise {}", own_address()));
    cluster.all_up().await;
    cluster.binom(&["scrub", "--wait"]).fails(1, "the scrub keeps failing");
    assert!(advises(&cluster.status().await, "scrubbing: node-0"));
}

#[tokio::test]
async fn a_file_system_that_something_else_fills_stops_only_writes() {
    if !has_mounts() {
        return;
    }
    let mut cluster = Cluster::with(0, "--lease 1s", "").await;
    fs::create_dir(cluster.path("mnt")).unwrap();
    let mut keeper = Command::new("unshare");
    keeper.args(["-rm", "sh", "-c", "mount -t tmpfs -o size=200m none mnt && echo && exec cat"]);
    keeper.current_dir(cluster.path(""));
    let mut keeper = Process::spawn(Run::of(keeper), &cluster.path("keeper.log"));
    keeper.first_line();
    let small = std::path::PathBuf::from(format!("/proc/{}/cwd/mnt", keeper.0.id()));
    for index in 0..5 {
        fs::create_dir(small.join(name(index))).unwrap();
        std::os::unix::fs::symlink(small.join(name(index)), cluster.path(name(index))).unwrap();
    }
    cluster.start_nodes(0..5).await;
    cluster.client.create_bucket(BUCKET, None).await.unwrap();
    cluster.fill("key", 40, MIB).await;
    let fill = || {
        let mut filler =
            fs::File::options().create(true).append(true).open(small.join("filler")).unwrap();
        while filler.write_all(&[1; 4096]).is_ok() {}
    };
    let free =
        || rustix::fs::statvfs(&small).map(|fs| (fs.f_bavail * fs.f_frsize) as usize).unwrap();

    // Every extent keeps some live chunks, so none can simply be removed.
    for (round, restart) in [(0, false), (1, true)] {
        fill();
        if restart {
            cluster.kill(&[0, 1, 2, 3, 4]).await;
            fill();
            cluster.start_nodes(0..5).await;
        }
        cluster.wait("full nodes", |status| (0..5).all(|index| node(status, index).full)).await;
        assert!(cluster.client.put(BUCKET, "more", &[1; 100_000][..]).await.is_err());
        cluster.verify().await;
        for key in (round..40).step_by(4).map(|index| format!("key-{index}")) {
            cluster.client.delete(BUCKET, &key).await.unwrap();
            cluster.stored.remove(&key);
        }
        until("the space back", || free() > 12 * MIB).await;
    }
    assert!(!cluster.log("node-0").contains("rebuilding the index"));
    fs::remove_file(small.join("filler")).unwrap();
    let roomy = |status: &ClusterStatus| {
        status.failing.is_empty() && status.nodes.iter().all(|node| !node.full)
    };
    cluster.wait("room", roomy).await;
    until("every index back", || {
        (0..5)
            .map(|index| cluster.log(&name(index)))
            .all(|log| log.rfind("is back on") > log.rfind("a copy of the index"))
    })
    .await;
    cluster.put("new", MIB).await;
    cluster.crash_and_restart().await;
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);
    cluster.verify().await;
}
