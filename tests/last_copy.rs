//! Disks that go and come back, and hosts that take several with them. Nothing may be destroyed.

use std::fs;

use futures::TryStreamExt;

use crate::harness::{BUCKET, Cluster, advises, has_mounts, index, name, node};

/// Runs a command with a disk of its own mounted at `mnt`.
pub const MOUNTED: [&str; 6] =
    ["unshare", "-rm", "/bin/sh", "-c", r#"/bin/mount -t tmpfs none mnt && exec "$@""#, "-"];

#[tokio::test]
async fn three_nodes_that_start_without_their_disks_and_then_with_them_lose_nothing() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 40, 300_000).await;
    let mut events = cluster.client.watch().await.unwrap();
    let real = |cluster: &Cluster, index| cluster.path(format!("real-{index}"));
    for index in 0..3 {
        cluster.kill(&[index]).await;
        fs::rename(cluster.path(name(index)), real(&cluster, index)).unwrap();
        cluster.start_nodes([index]).await;
        cluster.healthy().await;
    }
    cluster.kill(&[0, 1, 2]).await;
    for index in 0..3 {
        fs::remove_dir_all(cluster.path(name(index))).unwrap();
        fs::rename(real(&cluster, index), cluster.path(name(index))).unwrap();
    }
    cluster.start_nodes(0..3).await;
    cluster.readable().await;
    assert_eq!(cluster.healthy().await.tolerates, 2);
    assert!(advises(&cluster.swept().await, "node-2 was replaced"));
    while events.try_next().await.unwrap().unwrap().kind != "takeover" {}
    cluster.kill(&[3, 4]).await;
    cluster.verify().await;
}

/// The nodes that hold a small object.
async fn holders(cluster: &Cluster, key: &str) -> Vec<usize> {
    cluster
        .first_stripe(key)
        .await
        .chunks
        .iter()
        .map(|chunk| index(chunk.node.as_ref().unwrap()))
        .collect()
}

/// Six nodes, of which the one that is returned has died with a copy of "key". That has been
/// rebuilt elsewhere.
async fn one_rebuilt_elsewhere() -> (Cluster, usize) {
    let mut cluster = Cluster::start(6).await;
    cluster.put("key", 1000).await;
    let first = holders(&cluster, "key").await[0];
    cluster.kill(&[first]).await;
    cluster.binom(&["repair", "--wait"]).bytes();
    (cluster, first)
}

#[tokio::test]
async fn a_node_that_returns_after_its_repair_gives_back_what_its_successors_have_lost() {
    let (mut cluster, first) = one_rebuilt_elsewhere().await;
    cluster.kill(&holders(&cluster, "key").await).await;
    assert_eq!(cluster.status().await.health, "unreadable");
    cluster.start_nodes([first]).await;
    cluster.readable().await;
}

#[tokio::test]
async fn a_spare_is_not_dropped_for_copies_that_have_rotted_unnoticed() {
    let (mut cluster, first) = one_rebuilt_elsewhere().await;
    for holder in holders(&cluster, "key").await {
        crate::harness::disk::flip(&cluster.path(name(holder)), &cluster.stored["key"][500..532]);
    }
    cluster.start_nodes([first]).await;
    cluster.wait("the rot found", |status| status.scrub.unwrap().chunks_bad > 0).await;
    cluster.readable().await;
}

#[tokio::test]
async fn a_forgotten_node_is_let_back_in_only_when_it_holds_what_is_unreadable() {
    let (mut cluster, first) = one_rebuilt_elsewhere().await;
    cluster.binom(&["forget", &name(first)]).bytes();
    cluster.binom(&["node", "--dir", &name(first)]).fails(1, "forgotten");
    cluster.kill(&holders(&cluster, "key").await).await;
    cluster.start_nodes([first]).await;
    cluster.readable().await;
    assert!(node(&cluster.status().await, first).state.starts_with("drain"));
}

#[tokio::test]
async fn a_replaced_disk_that_is_needed_is_let_in_beside_its_successor() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 10, 300_000).await;
    cluster.kill(&[0, 1, 2]).await;
    fs::rename(cluster.path("node-0"), cluster.path("old")).unwrap();
    cluster.start_nodes([0]).await;
    let _old = cluster.spawn("old", "node --dir old");
    cluster.readable().await;
    assert!(cluster.status().await.nodes.iter().any(|node| node.name.starts_with("node-0.old-")));
}

#[tokio::test]
async fn a_node_whose_disk_is_not_mounted_is_refused_until_the_operator_insists() {
    if !has_mounts() {
        return;
    }
    let mut cluster = Cluster::start(4).await;
    fs::create_dir(cluster.path("mnt")).unwrap();
    cluster.wrap("mounted", &MOUNTED);
    let mounted = cluster.spawn("mounted", "node --dir mnt/node-4");
    cluster.wait("five nodes", |status| status.nodes.len() == 5).await;
    cluster.fill("key", 5, 300_000).await;
    drop(mounted);
    cluster.wait("it down", |status| node(status, 4).state == "down").await;
    let mut unmounted = cluster.spawn("unmounted", "node --dir mnt/node-4");
    assert_eq!(unmounted.exit_code().await, Some(1));
    assert!(cluster.log("unmounted").contains("--replace"));
    assert!(advises(&cluster.status().await, "mount the disk"));
    let _replacement = cluster.spawn("replacement", "node --dir mnt/node-4 --replace");
    cluster.healthy().await;
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

async fn on_hosts(hosts: usize, disks: usize) -> Cluster {
    let mut cluster = Cluster::start(0).await;
    for index in 0..hosts * disks {
        cluster.spawn_node(index, &format!("--listen 127.0.0.{}:0", 1 + index / disks));
    }
    cluster.all_up().await;
    cluster.client.create_bucket(BUCKET, None).await.unwrap();
    cluster.fill("large", 30, 100_000).await;
    cluster.fill("small", 30, 600).await;
    cluster
}

#[tokio::test]
async fn a_host_is_a_failure_domain_without_being_named() {
    let mut cluster = on_hosts(3, 3).await;
    let before = cluster.status().await;
    for host in [[0, 1, 2], [3, 4, 5], [6, 7, 8]] {
        cluster.kill(&host).await;
        cluster.verify().await;
        host.iter().for_each(|&index| {
            cluster.spawn_node(index, &format!("--listen 127.0.0.{}:0", 1 + index / 3))
        });
        cluster.all_up().await;
    }
    assert_eq!((before.tolerates, before.tolerates_hosts), (2, Some(1)));
}

#[tokio::test]
async fn too_few_hosts_still_survive_two_disks_and_status_says_what_a_host_would_cost() {
    for (hosts, disks, cost) in [(1, 5, "would take every object"), (2, 3, "127.0.0.2: ")] {
        let status = on_hosts(hosts, disks).await.healthy().await;
        assert_eq!((status.tolerates, status.tolerates_hosts), (2, Some(0)));
        assert!(advises(&status, cost), "{status:?}");
    }
}

#[tokio::test]
async fn a_time_that_could_be_minutes_or_months_is_refused() {
    let mut cluster = Cluster::unstarted(1, "--repair-after 1H", "");
    cluster.start_coordinator(0);
    cluster
        .binom(&["coordinator", "--dir", "coordinator-0", "--repair-after", "10M"])
        .fails(2, "M is ambiguous");
}
