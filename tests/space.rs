//! Space comes back, and not a moment too soon. A full disk is no disaster.

use std::cell::Cell;
use std::io::Write;

use binom_client::{ClusterStatus, ErrorKind};
use futures::{StreamExt, TryStreamExt, stream};

use crate::harness::{BUCKET, Cluster, MIB, Process, data, disk, eventually, name, node, until};

fn extent_bytes(cluster: &Cluster) -> usize {
    (0..5).map(|index| disk::extent_bytes(&cluster.path(name(index)))).sum()
}

#[tokio::test]
async fn deleted_overwritten_and_abandoned_data_leaves_the_disk() {
    let mut cluster = Cluster::with(5, "--lease 2s", "").await;
    let mut abandoned =
        Process::spawn(cluster.binom(&["put", "-", "bucket/abandoned"]), &cluster.path("put.log"));
    abandoned.0.stdin.as_mut().unwrap().write_all(&data(1, 13 * MIB)).unwrap();
    until("the abandoned chunks", || extent_bytes(&cluster) >= 20 * MIB).await;
    drop(abandoned);
    for index in 0..10 {
        cluster.put(&format!("kept-{index}"), 600_000).await;
        cluster.client.put(BUCKET, "deleted", &data(index, 2 * MIB)[..]).await.unwrap();
    }
    for _ in 0..1000 {
        cluster.put("overwritten", 10_000).await;
    }
    cluster.binom(&["rm", "bucket/deleted"]).bytes();
    until("the space back", || extent_bytes(&cluster) < 10_600_000).await;
    cluster
        .wait("the catalog purged", |s| s.nodes.iter().map(|node| node.chunks).sum::<u64>() == 103)
        .await;
    cluster.swept().await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_slow_get_finishes_with_the_version_that_it_began() {
    let mut cluster = Cluster::with(5, "--lease 2s", "").await;
    let old = cluster.put("key", 40 * MIB).await;
    let mut body = cluster.client.open(BUCKET, "key").await.unwrap().read(..).unwrap();
    let first = body.try_next().await.unwrap().unwrap();
    cluster.put("key", 100).await;
    // Once something that was deleted later has gone, the old version's time has long been up.
    for _ in 0..2 {
        cluster.put("later", 100).await;
        cluster.client.delete(BUCKET, "later").await.unwrap();
        cluster
            .wait("the later one gone", |s| s.nodes.iter().map(|n| n.chunks).sum::<u64>() == 73)
            .await;
        cluster.swept().await;
    }
    assert!([&first[..], &body.into_vec().await.unwrap()].concat() == old);
    // What is left is the three frames of the new one.
    until("the old version gone", || extent_bytes(&cluster) == 3 * 144).await;
}

#[tokio::test]
async fn a_node_that_missed_a_delete_does_not_bring_the_object_back() {
    let mut cluster = Cluster::with(5, "--lease 2s", "").await;
    cluster.put("key", MIB).await;
    cluster.kill(&[3]).await;
    cluster.client.delete(BUCKET, "key").await.unwrap();
    cluster.wait("the purge", |status| status.chunks_missing == 0).await;
    cluster.start_nodes([3]).await;
    until("the space back", || extent_bytes(&cluster) == 0).await;
    assert_eq!(cluster.get("key").await.unwrap_err().kind(), ErrorKind::NoSuchKey);
}

#[tokio::test]
async fn puts_go_around_a_full_disk() {
    let mut cluster = Cluster::start(5).await;
    cluster.spawn_node(5, "--capacity 6MiB");
    cluster.all_up().await;
    cluster.fill("key", 40, 3 * MIB).await;
    let status = cluster.healthy().await;
    assert!(status.tolerates == 2 && node(&status, 5).used_bytes <= 7 << 20, "{status:?}");
    cluster.verify().await;
}

#[tokio::test]
async fn a_full_cluster_refuses_puts_clearly_and_takes_them_again_after_deletes() {
    let mut cluster = Cluster::with(5, "--lease 2s", "--capacity 16MiB").await;
    let bytes = data(1, 3 * MIB);
    let refusal = loop {
        let key = format!("key-{}", cluster.stored.len());
        match cluster.client.put(BUCKET, &key, &bytes[..]).await {
            Ok(_) => cluster.stored.insert(key, bytes.clone()),
            Err(error) => break error,
        };
        assert!(cluster.stored.len() <= 20);
    };
    assert!(
        refusal.kind() == ErrorKind::TooFewNodes && refusal.to_string().contains("full"),
        "{refusal}"
    );
    cluster
        .wait("the advice", |status| status.advice.iter().any(|advice| advice.contains("full")))
        .await;
    cluster.crash_and_restart().await;
    cluster.verify().await;
    cluster.binom(&["rm", "-r", "bucket"]).bytes();
    eventually("room again", async || {
        cluster.client.put(BUCKET, "new", &bytes[..]).await.map_err(|e| e.to_string())
    })
    .await;
}

#[tokio::test]
async fn a_stale_multipart_upload_expires_and_its_parts_are_collected() {
    let cluster = Cluster::with(5, "--lease 2s --upload-expiry 10s", "").await;
    let part = cluster.client.upload(BUCKET, &data(1, MIB)[..]).await.unwrap();
    let upload = cluster.client.start_multipart(BUCKET, "key", Default::default()).await.unwrap();
    part.commit_part(&upload, 1, None).await.unwrap();
    until("the space back", || extent_bytes(&cluster) == 0).await;
    assert_eq!(upload.parts(0, 1).await.unwrap_err().kind(), ErrorKind::NoSuchUpload);
}

#[tokio::test]
async fn what_is_purged_just_as_its_placement_group_moves_leaves_nothing_behind() {
    let cluster = Cluster::with(7, "--lease 1s", "").await;
    let client = &cluster.client;
    let keys = || stream::iter(0..2000).map(|key| key.to_string());
    let writer = cluster.new_client();
    let put = async |key: String| _ = writer.put(BUCKET, &key, &[1; 100][..]).await.unwrap();
    keys().for_each_concurrent(64, put).await;
    // The end of the writer's session has its chunks swept, so that must be over before the moves.
    let abandoned = writer.upload(BUCKET, &[1; 100][..]).await.unwrap();
    let stored =
        |status: &ClusterStatus| status.nodes.iter().map(|node| node.chunks_stored).sum::<u64>();
    cluster.wait("the abandoned chunks", |status| stored(status) > 3 * 2000).await;
    drop((abandoned, writer));
    cluster.swept().await;

    let over = &Cell::new(false);
    let deletes = async {
        let delete = async |key: String| _ = client.delete(BUCKET, &key).await.unwrap();
        keys().for_each_concurrent(4, delete).await;
        over.set(true);
    };
    let moves = async {
        for index in (0..7).cycle().take_while(|_| !over.get()) {
            client.drain(&name(index)).await.unwrap();
            cluster.wait("a drain", |status| node(status, index).state == "drained").await;
            client.cancel_drain(&name(index)).await.unwrap();
        }
    };
    tokio::join!(deletes, moves);
    cluster.wait("empty nodes", |status| stored(status) == 0).await;
}
