//! Day two on three hosts of two disks: `status` must be true, and its advice right, at every step.

use binom_client::ClusterStatus;

use crate::harness::{BUCKET, Cluster, advises, node};

fn spawn(cluster: &mut Cluster, indexes: impl IntoIterator<Item = usize>) {
    for index in indexes {
        cluster.spawn_node(index, &format!("--listen 127.0.0.{}:0", 1 + index / 2));
    }
}

#[track_caller]
fn assert_nothing_to_add(status: &ClusterStatus) {
    assert!(!advises(status, "Add") && !advises(status, "Even out"), "{status:?}");
}

#[tokio::test]
async fn a_host_reboots_under_maintenance_a_disk_is_replaced_and_a_host_is_added() {
    let mut cluster = Cluster::with(0, "", "--capacity 256MiB").await;
    spawn(&mut cluster, 0..6);
    cluster.all_up().await;
    cluster.client.create_bucket(BUCKET, None).await.unwrap();
    cluster.fill("key", 12, 120_000).await;
    let before = cluster.at_rest().await;
    assert_eq!((before.tolerates, before.tolerates_hosts), (2, Some(1)));
    assert!((800 << 20..922 << 20).contains(&before.free_bytes), "{before:?}");

    cluster.binom(&["maintenance", "start", "nowhere"]).fails(1, "zones include 127.0.0.1, ");
    cluster.binom(&["maintenance", "start", "node-0", "--for", "8d"]).fails(2, "from 1s to 7d");
    let said = cluster.binom(&["maintenance", "start", "127.0.0.2"]).text();
    assert!(said.starts_with("It is safe to stop node-2, node-3: "), "{said}");
    cluster.binom(&["maintenance", "start", "127.0.0.3"]).fails(1, "could not be read");
    assert!(said.contains("if the coordinator 127."), "no node is on its host: {said}");
    cluster.binom(&["drain", "node-2"]).fails(1, "end the maintenance of node-2 first");
    cluster.binom(&["drain", "node-0"]).fails(1, "end the maintenance of node-2, node-3 first");
    cluster.kill(&[2, 3]).await;
    cluster.kill_coordinator(0);
    cluster.start_coordinator(0);
    cluster.all_up().await;
    cluster.client.repair().await.unwrap();
    cluster.fill("meanwhile", 3, 120_000).await;
    let status = cluster.status().await;
    assert!(
        advises(&status, "node-2, node-3: down for maintenance; bring them back"),
        "{status:?}"
    );
    assert_eq!((&status.health[..], status.tolerates_hosts), ("degraded", Some(0)));
    assert_eq!(node(&status, 2).chunks, node(&before, 2).chunks, "nothing is rebuilt elsewhere");
    assert_nothing_to_add(&status);
    spawn(&mut cluster, 2..4);
    cluster.all_up().await;
    let ended = cluster.binom(&["maintenance", "end", "127.0.0.2"]).json();
    assert_eq!(ended["nodes"], serde_json::json!(["node-2", "node-3"]));
    assert_eq!(cluster.healthy().await.advice, [""; 0]);

    cluster.kill(&[4]).await;
    assert_nothing_to_add(&cluster.status().await);
    std::fs::remove_dir_all(cluster.path("node-4")).unwrap();
    spawn(&mut cluster, 4..5);
    cluster.all_up().await;
    let status = cluster.healthy().await;
    assert!(status.advice.len() == 1 && advises(&status, "node-4 was replaced"), "{status:?}");

    spawn(&mut cluster, 6..8);
    cluster.all_up().await;
    let status = cluster.healthy().await;
    assert_eq!((status.tolerates, status.tolerates_hosts, status.advice.len()), (2, Some(1), 1));
    assert!(status.free_bytes > before.free_bytes && node(&status, 6).chunks > 0, "{status:?}");
    cluster.verify().await;
}

#[tokio::test]
async fn forced_maintenance_says_what_it_costs_and_repair_begins_when_it_runs_out() {
    let mut cluster = Cluster::with(6, "--repair-after 1s", "").await;
    cluster.fill("key", 4, 120_000).await;
    let forced = cluster.binom(&["maintenance", "start", "localhost", "--force"]).json();
    assert_eq!((&forced["safe"], &forced["seconds"]), (&false.into(), &3600.into()));
    cluster.kill(&[0]).await;
    cluster.binom(&["maintenance", "start", "localhost", "--force", "--for", "1s"]).bytes();
    let over = |status: &ClusterStatus| status.nodes.iter().all(|n| n.maintenance_seconds == 0);
    cluster.wait("the repair", |status| over(status) && status.chunks_missing == 0).await;
    cluster.verify().await;
}

#[tokio::test]
async fn making_a_bucket_says_what_too_few_nodes_cost() {
    let mut cluster = Cluster::start(0).await;
    cluster.start_nodes([0]).await;
    cluster.binom(&["mb", "first"]).fails(1, "with --min-tolerance 0");
    let said = cluster.binom(&["maintenance", "start", "node-0"]).text();
    assert!(said.starts_with("Stopping node-0 makes nothing worse, but puts fail"), "{said}");
    cluster.binom(&["maintenance", "end", "node-0"]).bytes();
    cluster.start_nodes(1..5).await;
    assert_eq!(cluster.binom(&["mb", "first"]).text(), "made bucket first with code 3,2\n");
    let said = cluster.binom(&["mb", "wide", "--code", "4,2"]).text();
    assert!(said.contains("on 5 nodes it survives only 1 loss (code 4,2 needs "), "{said}");
}
