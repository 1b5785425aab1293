//! What a stumbling coordinator may cost: no election for a pause, no lost work for an election.
#![cfg(target_os = "linux")]

use std::time::Duration;

use binom_client::ClusterStatus;
use rustix::process::Signal;

use crate::harness::nemesis::Victim;
use crate::harness::{Cluster, Process, advises, eventually, has_strace, own_address, scrape};

fn metric(address: &str, name: &str) -> u64 {
    let lines = scrape(address);
    lines
        .lines()
        .filter(|line| line.starts_with(name))
        .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
        .sum()
}

#[tokio::test]
async fn a_follower_that_pauses_deposes_nobody() {
    let mut cluster = Cluster::replicated(3, 0, "", "").await;
    let leader = cluster.all_vote().await;
    let (follower, log) = ((leader + 1) % 3, format!("coordinator-{leader}"));
    let before = cluster.log(&log).matches("leading").count();
    for _ in 0..4 {
        cluster.coordinator(follower).signal(Signal::STOP);
        cluster
            .wait("it missed", |status| status.coordinators.iter().any(|c| c.state == "down"))
            .await;
        cluster.coordinator(follower).signal(Signal::CONT);
        assert_eq!(cluster.all_vote().await, leader);
    }
    assert_eq!(cluster.log(&log).matches("leading").count(), before);
}

#[tokio::test]
async fn a_dead_node_is_repaired_under_leaders_that_never_last_and_nobody_sweeps_everything() {
    let (mut cluster, metrics) =
        (Cluster::replicated(3, 5, "--repair-after 15s --lease 1h", "").await, own_address());
    cluster.spawn_node(5, &format!("--metrics-listen {metrics}"));
    cluster.all_up().await;
    cluster.fill("key", 30, 100_000).await;
    cluster.kill(&[0]).await;
    let swept = || metric(&metrics, "binom_node_swept_chunks_total");
    let (before, mut elections) = (swept(), 0);
    eventually("the repair", async || {
        let leader = cluster.all_vote().await;
        cluster.kill_coordinator(leader);
        cluster.start_coordinator(leader);
        cluster.all_up().await;
        tokio::time::sleep(Duration::from_secs(2)).await;
        elections += 1;
        let status = cluster.status().await;
        if elections == 1 && status.repair.unwrap().chunks_rebuilt == 0 {
            assert!(
                swept() - before < crate::harness::node(&status, 5).chunks,
                "it has swept everything"
            );
        }
        if status.chunks_missing == 0 { Ok(()) } else { Err(status.summary) }
    })
    .await;
    cluster.verify().await;
}

/// Holds up every sync of one of a coordinator's files, for as long as the result lives.
async fn stall(cluster: &Cluster, index: usize, file: &str) -> Process {
    let file = format!("coordinator-{index}/{file}");
    cluster.inject(Victim::Coordinator(index), &file, "fdatasync", "delay_enter=1000s").await
}

#[tokio::test]
async fn a_follower_whose_disk_stalls_is_shown_as_behind() {
    if !has_strace() {
        return;
    }
    let cluster = Cluster::replicated(3, 0, "", "").await;
    let follower = (cluster.all_vote().await + 1) % 3;
    let stalled = stall(&cluster, follower, "log.redb").await;
    cluster.client.limit_repair(None).await.unwrap();
    let behind = |status: &ClusterStatus| {
        status.coordinators.iter().any(|c| c.state == "behind" && c.entries_behind > 0)
            && advises(status, "behind")
    };
    cluster.wait("the lag", behind).await;
    drop(stalled);
    cluster.all_vote().await;
}

#[tokio::test]
async fn a_snapshot_that_outlasts_the_kept_log_is_not_followed_by_another() {
    if !has_strace() {
        return;
    }
    // In memory where there is such a place, since this takes thousands of syncs.
    let memory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let (mut cluster, metrics) = (Cluster::unstarted(1, "", ""), own_address());
    std::os::unix::fs::symlink(memory.path(), cluster.path("coordinator-0")).unwrap();
    cluster = cluster.launch(0).await;
    cluster.coordinator(0).signal(Signal::STOP);
    cluster.peers.push(own_address());
    cluster.wrap("coordinator-1", &["env", &format!("BINOM_METRICS_LISTEN={metrics}")]);
    cluster.start_coordinator(1);
    let stalled = stall(&cluster, 1, "catalog.redb").await;
    cluster.coordinator(0).signal(Signal::CONT);
    cluster.wait("the newcomer", |status| status.coordinators.len() == 2).await;
    for _ in 0..6500 {
        cluster.client.limit_repair(None).await.unwrap();
    }
    let lag = cluster.status().await.coordinators.iter().map(|c| c.entries_behind).max();
    drop(stalled);
    cluster.all_vote().await;
    assert_eq!(metric(&metrics, r#"binom_grpc_requests_total{method="InstallSnapshot""#), 1);
    assert!(lag > Some(6000));
}
