//! Repair while processes are killed. The reads are counted by the nodes that served them.

use std::fs;

use binom_client::{ClusterStatus, Event};
use futures::{Stream, TryStreamExt};

use crate::harness::{BUCKET, Cluster, MIB, index, name, node, repair};

const SIZE: usize = 3 * MIB / 5;

fn served_for_repair(status: &ClusterStatus) -> u64 {
    status.nodes.iter().map(|node| node.repair_served_bytes).sum()
}

/// Waits until the cluster is whole and the source nodes' counts have come in and agree with the
/// receivers'. A copy that also serves as a source is read once and counted on both sides.
async fn repaired(cluster: &Cluster) -> ClusterStatus {
    cluster.healthy().await;
    let agree = |status: &ClusterStatus| {
        let (done, served) = (repair(status), served_for_repair(status));
        done.groups_pending == 0
            && (done.bytes_read..=done.bytes_read + done.bytes_moved).contains(&served)
    };
    cluster.wait("the sources' counts", agree).await
}

async fn first_rebuild(events: impl Stream<Item = binom_client::Result<Event>> + Unpin) -> Event {
    let mut rebuilt = events.try_filter(|event| std::future::ready(event.kind == "rebuilt"));
    rebuilt.try_next().await.unwrap().unwrap()
}

async fn one_lost_node_is_rebuilt_locally(code: &str, nodes: usize, r: u64, t: usize) {
    let mut cluster = Cluster::with(nodes, &format!("--code {code} --repair-after 2s"), "").await;
    cluster.fill("large", 30, SIZE).await;
    cluster.fill("small", 10, 1000).await;
    let before = cluster.at_rest().await;
    let events = cluster.client.watch().await.unwrap();
    cluster.kill(&[0]).await;
    let status = repaired(&cluster).await;
    let (done, lost) = (repair(&status), node(&before, 0));
    assert_eq!((done.local, done.global, done.bytes_rebuilt), (lost.chunks, 0, lost.chunk_bytes));
    assert!(
        done.bytes_read <= r * done.bytes_rebuilt && done.bytes_read > done.bytes_rebuilt,
        "{done:?}"
    );
    let text = first_rebuild(events).await.text;
    assert!(
        text.starts_with("rebuilt {") && text.contains("} from {") && text.contains("} on node-"),
        "{text}"
    );

    assert_eq!(status.tolerates as usize, t);
    cluster.kill(&Vec::from_iter(1..=t)).await;
    cluster.verify().await;
}

#[tokio::test]
async fn one_lost_node_of_code_3_2() {
    one_lost_node_is_rebuilt_locally("3,2", 10, 3, 2).await;
}

#[tokio::test]
async fn one_lost_node_of_code_5_2() {
    one_lost_node_is_rebuilt_locally("5,2", 8, 5, 2).await;
}

#[tokio::test]
async fn one_lost_node_of_code_2_3() {
    one_lost_node_is_rebuilt_locally("2,3", 6, 2, 3).await;
}

#[tokio::test]
async fn t_lost_nodes_are_peeled_and_t_more_can_go() {
    let mut cluster = Cluster::start(10).await;
    cluster.fill("key", 30, SIZE).await;
    cluster.at_rest().await;
    let both = [cluster.holder("key-0", "{2,3}").await, cluster.holder("key-0", "{2,4}").await];
    cluster.kill(&both).await;
    assert_eq!(cluster.status().await.tolerates, 0);
    let report = cluster.binom(&["repair", "--wait"]).json();
    assert_eq!((&report["tolerates"], &report["repair"]["local"]), (&2.into(), &60.into()));
    let done = repair(&repaired(&cluster).await);
    assert!(done.bytes_read <= 3 * done.bytes_rebuilt);
    cluster.kill(&Vec::from_iter((0..10).filter(|node| !both.contains(node)).take(2))).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_wiped_node_of_five_is_refilled_with_five_reads_for_two_chunks() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 20, 600_000).await;
    cluster.kill(&[2]).await;
    cluster.binom(&["repair", "--wait"]).fails(1, "Add 1 node");
    fs::remove_dir_all(cluster.path("node-2")).unwrap();
    cluster.start_nodes([2]).await;
    let status = repaired(&cluster).await;
    assert_eq!((status.nodes.len(), status.tolerates, repair(&status).local), (5, 2, 40));
    assert_eq!(served_for_repair(&status), 20 * 5 * 100_000);
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_node_that_has_lost_its_extents_is_not_called_healthy_until_it_is_refilled() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 20, SIZE).await;
    cluster.kill(&[2]).await;
    fs::remove_dir_all(cluster.path("node-2/extents")).unwrap();
    cluster.start_nodes([2]).await;
    let status = cluster.wait("health", |status| status.health == "healthy").await;
    assert_eq!(repair(&status).chunks_rebuilt, 40);
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_flapping_node_catches_up_only_on_what_it_missed() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("before", 20, SIZE).await;
    for flap in 1..=3 {
        cluster.kill(&[4]).await;
        // A client that still holds an offer from the last outage would miss other chunks.
        cluster.client = cluster.new_client();
        cluster.fill(&format!("during-{flap}"), 2, SIZE).await;
        assert_eq!(cluster.status().await.tolerates, 1);
        cluster.start_nodes([4]).await;
        let status = repaired(&cluster).await;
        assert_eq!((repair(&status).chunks_rebuilt, repair(&status).chunks_moved), (4 * flap, 0));
    }
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn the_default_repair_limit_holds_only_while_clients_are_at_work() {
    let mut cluster = Cluster::start(5).await;
    cluster.wait("no limit", |status| repair(status).limit == 0).await;
    while repair(&cluster.status().await).limit == 0 {
        assert!(cluster.stored.len() < 200, "puts bring no limit");
        cluster.put(&format!("key-{}", cluster.stored.len()), 3 * MIB).await;
    }
    cluster.wait("no limit again", |status| repair(status).limit == 0).await;
    cluster.binom(&["repair", "--limit", "1MiB"]).bytes();
    assert_eq!(repair(&cluster.status().await).limit, MIB as u64);
    assert_eq!(cluster.binom(&["repair", "--limit", "default"]).text(), "repair limit: default\n");
    cluster.wait("the default back", |status| repair(status).limit == 0).await;
}

/// Ten nodes, of which one is dead and its repair has begun under a limit that keeps it from
/// ending. A third of the objects are encrypted. Returns the first event of that repair.
async fn in_mid_repair() -> (Cluster, Event) {
    let mut cluster = Cluster::with(10, "--lease 2s", "").await;
    cluster.fill("key", 40, SIZE).await;
    cluster.encrypt().await;
    cluster.fill("sealed", 20, SIZE).await;
    cluster.binom(&["repair", "--limit", "1KiB"]).bytes();
    cluster.wait("the limit", |status| repair(status).limit == 1024).await;
    let events = cluster.client.watch().await.unwrap();
    cluster.kill(&[0]).await;
    cluster.client.repair().await.unwrap();
    let event = first_rebuild(events).await;
    assert!(cluster.status().await.chunks_missing > 30);
    (cluster, event)
}

/// Lifts the limit, and checks that the repair ends with everything intact and nothing leaked.
async fn finish(mut cluster: Cluster) {
    cluster.client.limit_repair(None).await.unwrap();
    assert_eq!(cluster.binom(&["repair", "--wait"]).json()["tolerates"], 2);
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);
    let status = cluster.swept().await;
    assert!(!cluster.shows_plain_text("sealed"));
    let live = status.nodes.iter().filter(|node| node.state == "up").map(|node| index(&node.name));
    cluster.kill(&Vec::from_iter(live.take(2))).await;
    cluster.verify().await;
}

fn receiver(event: &Event) -> usize {
    index(event.text.split(' ').find(|word| word.starts_with("node-")).unwrap())
}

#[tokio::test]
async fn the_receiver_is_killed_in_mid_repair() {
    let (mut cluster, event) = in_mid_repair().await;
    cluster.kill_quietly(&[receiver(&event)]);
    finish(cluster).await;
}

#[tokio::test]
async fn a_helper_is_killed_in_mid_repair() {
    let (mut cluster, event) = in_mid_repair().await;
    let is_helper = |node: &&binom_client::NodeStatus| {
        node.repair_served_bytes > 0 && node.name != name(receiver(&event))
    };
    let status =
        cluster.wait("a helper", |status| status.nodes.iter().any(|node| is_helper(&node))).await;
    cluster.kill_quietly(&[index(&status.nodes.iter().find(is_helper).unwrap().name)]);
    finish(cluster).await;
}

#[tokio::test]
async fn the_coordinator_is_killed_in_mid_repair_and_keeps_its_limit() {
    let (mut cluster, _) = in_mid_repair().await;
    cluster.kill_coordinator(0);
    cluster.start_coordinator(0);
    cluster.all_up().await;
    assert_eq!(repair(&cluster.status().await).limit, 1024);
    finish(cluster).await;
}

#[tokio::test]
async fn puts_and_deletes_go_on_in_mid_repair() {
    let (mut cluster, _) = in_mid_repair().await;
    cluster.fill("new", 20, SIZE).await;
    cluster.fill("key", 20, 1000).await;
    for key in (20..40).map(|index| format!("key-{index}")) {
        assert!(cluster.client.delete(BUCKET, &key).await.unwrap().existed);
        cluster.stored.remove(&key);
    }
    finish(cluster).await;
}
