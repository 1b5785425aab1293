//! Refilling a replaced disk along chains of its sources, and what happens when a hop fails.

use std::fs;

use binom_client::ClusterStatus;

use crate::harness::{Cluster, MIB, disk, index, name, node, repair, until};

/// A quarter of a full chunk.
const PART: usize = MIB / 4;

async fn replace_disk(cluster: &mut Cluster, index: usize) {
    cluster.kill(&[index]).await;
    fs::remove_dir_all(cluster.path(name(index))).unwrap();
    cluster.start_nodes([index]).await;
}

/// Checks every chunk against its stripe's parity, and reads without two other nodes.
async fn all_is_intact(mut cluster: Cluster, refilled: usize) {
    cluster.healthy().await;
    let bad = cluster.status().await.scrub.unwrap().chunks_bad;
    // This thread may carry the cluster's traffic, and so must not block.
    let scrub = cluster.binom(&["scrub", "--wait"]);
    let status = tokio::task::spawn_blocking(|| scrub.json()).await.unwrap();
    assert_eq!(status["scrub"]["chunks_bad"], bad);
    cluster.kill(&Vec::from_iter((0..).filter(|&other| other != refilled).take(2))).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_replaced_disk_is_refilled_along_chains_and_the_bytes_sent_are_counted() {
    let (mut cluster, links) = Cluster::linked(5).await;
    cluster.put("key", 25 * MIB + 1).await;
    links.hold_after(None);
    replace_disk(&mut cluster, 4).await;
    let done = repair(&cluster.healthy().await);
    assert_eq!((done.chunks_rebuilt, done.chunks_chained), (10, 10));
    let carried = links.sent().values().sum::<usize>() as f64;
    assert!((1.0..1.01).contains(&(carried / done.network_bytes as f64)), "{carried}, {done:?}");
    all_is_intact(cluster, 4).await;
}

#[tokio::test]
async fn each_hop_of_a_chain_is_killed_in_mid_stream() {
    for position in 0..3 {
        let (mut cluster, links) = Cluster::linked(10).await;
        cluster.put("key", 6 * MIB).await;
        cluster.at_rest().await;
        links.hold_after(Some(PART + PART / 4));
        replace_disk(&mut cluster, 9).await;
        let hops = || Vec::from_iter(links.sent().into_iter().filter(|(_, sent)| *sent >= PART));
        until("three hops under way", || hops().len() == 3).await;
        assert!(hops().iter().all(|(_, sent)| *sent < MIB), "{:?}", hops());
        assert_eq!(cluster.status().await.chunks_missing, 1);
        let hop = index(&hops()[position].0);
        cluster.kill_quietly(&[hop]);
        links.hold_after(None);
        let refilled = |s: &ClusterStatus| node(s, 9).chunks == 1 && node(s, hop).state == "down";
        cluster.wait("the chunk rebuilt without that hop", refilled).await;
        cluster.start_nodes([hop]).await;
        all_is_intact(cluster, 9).await;
    }
}

/// Ten nodes with one stripe. Gives the holder of a data chunk, and those of its two groups.
async fn one_stripe() -> (Cluster, usize, Vec<Vec<usize>>) {
    let mut cluster = Cluster::start(10).await;
    cluster.put("key", 6 * MIB).await;
    cluster.at_rest().await;
    let chunks = cluster.first_stripe("key").await.chunks;
    let holder = |label: &String| {
        index(chunks.iter().find(|chunk| chunk.label == *label).unwrap().node.as_ref().unwrap())
    };
    let chunk = chunks.iter().find(|chunk| chunk.data).unwrap();
    let groups = chunk.groups.iter().map(|group| group.iter().map(holder).collect()).collect();
    (cluster, holder(&chunk.label), groups)
}

#[tokio::test]
async fn a_slow_hop_is_left_out() {
    let (mut cluster, lost, groups) = one_stripe().await;
    // Whichever group is tried first is slow, and only a longer way round is not.
    let slow = [groups[0][0], groups[1][1]];
    for node in slow {
        cluster.kill(&[node]).await;
        cluster.spawn_node(node, "--read-limit 1KiB");
    }
    cluster.all_up().await;
    cluster.healthy().await;
    replace_disk(&mut cluster, lost).await;
    let status = cluster.healthy().await;
    assert_eq!(repair(&status).chunks_rebuilt, 1);
    assert_eq!(slow.map(|slow| node(&status, slow).repair_served_bytes), [0, 0]);
    cluster.kill(&slow).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_hop_whose_chunk_has_rotted_is_found_out_and_repaired_too() {
    let (mut cluster, lost, _) = one_stripe().await;
    let chunks = cluster.first_stripe("key").await.chunks;
    let data = Vec::from_iter(chunks.iter().filter(|chunk| chunk.data));
    let at = data.iter().position(|chunk| data[0].groups[0].contains(&chunk.label)).unwrap();
    let rotted = index(data[at].node.as_ref().unwrap());
    let away = cluster.holder("key", &data[0].groups[1][0]).await;
    disk::flip(&cluster.path(name(rotted)), &cluster.stored["key"][at * MIB + 3 * PART..][..32]);
    // This rules the other group out.
    cluster.kill(&[away]).await;
    replace_disk(&mut cluster, lost).await;
    cluster.wait("the damage found", |status| status.scrub.unwrap().chunks_bad == 1).await;
    cluster.start_nodes([away]).await;
    all_is_intact(cluster, lost).await;
}
