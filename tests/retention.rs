//! Object lock and lifecycle rules, where they meet changes of leader and restores.

use std::fs;

use binom_client::{Client, ErrorKind, ListOptions, PutOptions, Target};
use binom_proto::v1::{Age, BucketLock, LifecycleRule, LockMode, Rules};
use futures::future::try_join_all;

use crate::harness::{BUCKET, Cluster, data, eventually};

async fn expire_after_a_day(client: &Client) {
    let rule = LifecycleRule {
        id: "all".into(),
        enabled: true,
        expire_after: Some(Age::days(1)),
        ..Default::default()
    };
    let before = client.rules(BUCKET).await.unwrap();
    client.set_rules(&before, Rules { lifecycle: vec![rule], ..Rules::default() }).await.unwrap();
}

async fn emptied(cluster: &Cluster) {
    eventually("the bucket empty", async || {
        let page = cluster
            .client
            .list_page(BUCKET, ListOptions::default())
            .await
            .map_err(|e| e.to_string())?;
        if page.entries.is_empty() { Ok(()) } else { Err(page.entries.len().to_string()) }
    })
    .await;
}

#[tokio::test]
async fn expiry_goes_on_under_the_next_leader_and_gives_the_space_back() {
    let mut cluster = Cluster::replicated(3, 3, "--lifecycle-day 1s --lease 1s", "").await;
    let keys = Vec::from_iter((0..1500).map(|index| index.to_string()));
    try_join_all(keys.iter().map(|key| cluster.client.put(BUCKET, key, &b"x"[..]))).await.unwrap();
    let leader = cluster.all_vote().await;
    expire_after_a_day(&cluster.client).await;
    cluster.wait("the first gone", |status| status.objects < 1500).await;
    cluster.kill_coordinator(leader);
    emptied(&cluster).await;
    cluster
        .wait("no chunks", |status| status.nodes.iter().all(|node| node.chunks_stored == 0))
        .await;
}

#[tokio::test]
async fn a_restored_catalog_expires_nothing_until_released_and_a_lost_locked_object_needs_force() {
    let mut cluster = Cluster::with(3, "--lease 1s", "").await;
    let lock = BucketLock { mode: LockMode::Compliance.into(), days: 1, years: 0 };
    cluster.client.create_owned_bucket("locked", "", None, Some(lock)).await.unwrap();
    let upload = cluster.client.upload("locked", &data(1, 100_000)[..]).await.unwrap();
    let version = upload.commit("key", PutOptions::default()).await.unwrap().version;
    cluster.put("empty", 0).await;
    expire_after_a_day(&cluster.client).await;
    cluster.binom(&["catalog", "backup", "saved"]).bytes();

    cluster.kill_coordinator(0);
    cluster.kill_quietly(&[0, 1, 2]);
    for lost in ["coordinator-0", "node-0/extents", "node-1/extents", "node-2/extents"] {
        fs::remove_dir_all(cluster.path(lost)).unwrap();
    }
    cluster.binom(&["catalog", "restore", "saved", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator_with(0, "--lifecycle-day 1s");
    let restarted_ms = cluster.status().await.clock_ms;
    cluster.start_nodes(0..3).await;
    cluster
        .wait("the loss, and three days on", |status| {
            status.health == "unreadable"
                && status.nodes.iter().all(|node| !node.checking)
                && status.clock_ms > restarted_ms + 3000
        })
        .await;
    cluster.verify().await;
    let target = Target::from("key").version(version).bypass_governance();
    assert_eq!(
        cluster.client.delete("locked", target).await.unwrap_err().kind(),
        ErrorKind::Locked
    );
    cluster.binom(&["catalog", "release"]).fails(1, "locked objects cannot be read");
    cluster.client.force_release().await.unwrap();
    emptied(&cluster).await;
}
