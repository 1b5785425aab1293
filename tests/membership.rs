//! Nodes that join, leave, move, or do not belong.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::harness::{BUCKET, Cluster, MIB, data, disk, node, repair};

#[tokio::test]
async fn an_eleventh_node_takes_its_fair_share_and_tolerance_never_drops() {
    let mut cluster = Cluster::start(10).await;
    cluster.fill("key", 250, 240_000).await;
    cluster.start_nodes([10]).await;
    let status = cluster
        .wait("the rebalancing", |status| {
            assert_eq!((status.tolerates, status.chunks_missing), (2, 0));
            repair(status).groups_pending == 0
        })
        .await;
    let bytes: Vec<u64> = status.nodes.iter().map(|node| node.chunk_bytes).collect();
    let (least, most) = (*bytes.iter().min().unwrap() as f64, *bytes.iter().max().unwrap() as f64);
    let fair = bytes.iter().sum::<u64>() as f64 / 11.0;
    assert!(most <= 1.1 * least && repair(&status).bytes_moved as f64 <= 1.3 * fair, "{status:?}");
    cluster.swept().await;
    cluster.kill(&[10, 3]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_node_is_drained_under_load_and_then_forgotten() {
    let mut cluster = Cluster::with(6, "--lease 2s", "").await;
    cluster.fill("before", 40, 600_000).await;
    cluster.binom(&["forget", "node-5"]).fails(1, "drain");
    let (client, stop) = (cluster.new_client(), Arc::new(AtomicBool::new(false)));
    let stopping = stop.clone();
    let load = tokio::spawn(async move {
        let mut written = Vec::new();
        for seed in (0..2000).take_while(|_| !stopping.load(Relaxed)) {
            let (key, bytes) = (format!("during-{seed}"), data(seed, 100_000));
            client.put(BUCKET, &key, &bytes[..]).await.unwrap();
            assert!(
                client
                    .open(BUCKET, &key)
                    .await
                    .unwrap()
                    .read(..)
                    .unwrap()
                    .into_vec()
                    .await
                    .unwrap()
                    == bytes
            );
            written.push((key, bytes));
        }
        written
    });
    cluster.client.drain("node-5").await.unwrap();
    cluster
        .wait("the drain", |status| {
            assert_eq!(status.tolerates, 2);
            node(status, 5).state == "drained"
        })
        .await;
    stop.store(true, Relaxed);
    cluster.stored.extend(load.await.unwrap());
    cluster.binom(&["drain", "node-5"]).bytes();
    cluster.wait("its disk empty", |status| node(status, 5).chunks_stored == 0).await;
    cluster.binom(&["drain", "node-4"]).fails(1, "add a node");
    cluster.kill(&[5]).await;
    cluster.binom(&["forget", "node-5"]).bytes();
    assert_eq!(cluster.healthy().await.nodes.len(), 5);
    cluster.binom(&["node", "--dir", "node-5"]).fails(1, "forgotten");
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn forgetting_a_dead_node_repairs_it_at_once_but_never_gives_up_data_unasked() {
    let mut cluster = Cluster::start(6).await;
    cluster.fill("key", 20, 600_000).await;
    cluster.kill(&[0, 1, 2, 3]).await;
    cluster.binom(&["forget", "node-0"]).fails(1, "--force");
    cluster.start_nodes([1, 2, 3]).await;
    cluster.binom(&["forget", "node-0"]).bytes();
    assert_eq!(cluster.healthy().await.tolerates, 2);
    cluster.kill(&[1, 2]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_whole_zone_can_be_lost() {
    let mut cluster = Cluster::start(0).await;
    (0..9).for_each(|index| cluster.spawn_node(index, &format!("--zone rack-{}", index / 3)));
    cluster.all_up().await;
    cluster.client.create_bucket(BUCKET, None).await.unwrap();
    cluster.fill("large", 20, 600_000).await;
    cluster.fill("small", 20, 600).await;
    assert_eq!(cluster.status().await.tolerates_zones, Some(1));
    cluster.kill(&[3, 4, 5]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_node_is_welcomed_at_a_new_address_and_a_copy_of_it_is_refused_by_name() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("key", MIB).await;
    cluster.kill(&[1]).await;
    disk::copy(&cluster.path("node-1"), &cluster.path("copy"));
    cluster.spawn_node(1, "--listen 127.0.0.1:0");
    cluster.all_up().await;
    cluster.binom(&["node", "--dir", "copy"]).fails(1, "node-1 is running already");
    cluster
        .binom(&["node", "--dir", "impostor", "--name", "node-2"])
        .fails(1, "node-2 is running already");
    assert_eq!(repair(&cluster.healthy().await).chunks_rebuilt, 0);
    cluster.kill(&[3, 4]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_node_that_was_started_on_the_wrong_disk_gets_its_place_back() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 10, 600_000).await;
    cluster.kill(&[0, 1, 2]).await;
    fs::rename(cluster.path("node-0"), cluster.path("unmounted")).unwrap();
    cluster.start_nodes([0]).await;
    cluster.kill(&[0]).await;
    fs::remove_dir_all(cluster.path("node-0")).unwrap();
    fs::rename(cluster.path("unmounted"), cluster.path("node-0")).unwrap();
    cluster.start_nodes([0]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn an_empty_or_older_coordinator_is_refused_and_nothing_is_collected() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    cluster.put("older", MIB).await;
    cluster.kill_coordinator(0);
    disk::copy(&cluster.path("coordinator-0"), &cluster.path("older"));
    cluster.start_coordinator(0);
    cluster.all_up().await;
    cluster.put("newer", MIB).await;
    cluster.kill_coordinator(0);
    fs::rename(cluster.path("coordinator-0"), cluster.path("real")).unwrap();

    for (replacement, cause) in [("empty", "empty directory"), ("older", "older copy")] {
        disk::copy(&cluster.path(replacement), &cluster.path("coordinator-0"));
        cluster.start_coordinator(0);
        let refused = |s: &binom_client::ClusterStatus| {
            s.advice.iter().filter(|a| a.contains(cause)).count() == 5
        };
        let status = cluster.wait("five refusals", refused).await;
        assert!(status.nodes.iter().all(|node| node.state == "down"));
        cluster.kill_coordinator(0);
        fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    }
    fs::rename(cluster.path("real"), cluster.path("coordinator-0")).unwrap();
    cluster.start_coordinator(0);
    cluster.all_up().await;
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_checked"], 20);
    cluster.verify().await;
}

#[tokio::test]
async fn a_node_of_another_cluster_is_refused() {
    let (mut own, other) = (Cluster::start(3).await, Cluster::start(0).await);
    own.kill(&[0]).await;
    own.binom(&["node", "--dir", "node-0", "--endpoint", &other.endpoint])
        .fails(1, "node-0 belongs to another cluster");
}
