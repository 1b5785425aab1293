//! Damage on disk: never served, found, and repaired or named.

use binom_client::{ErrorKind, OpenOptions};

use crate::harness::{BUCKET, Cluster, MIB, disk, name, repair};

/// The data labels of (3,2), in the order of the data.
const DATA: [&str; 6] = ["{2,3}", "{2,4}", "{2,5}", "{3,4}", "{3,5}", "{4,5}"];

/// Flips a bit in a data chunk of an object of one stripe.
async fn flip(cluster: &Cluster, key: &str, chunk: usize) {
    let bytes = &cluster.stored[key];
    let node = cluster.holder(key, DATA[chunk]).await;
    disk::flip(&cluster.path(name(node)), &bytes[bytes.len() / 6 * chunk + 5000..][..32]);
}

#[tokio::test]
async fn a_read_goes_around_a_flipped_bit_and_has_it_repaired() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("key", 3 * MIB).await;
    flip(&cluster, "key", 1).await;
    cluster.verify().await;
    cluster
        .wait("the repair", |status| repair(status).local == 1 && status.health == "healthy")
        .await;
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 1);
}

#[tokio::test]
async fn a_reader_needs_no_coordinator_to_go_around_a_flipped_bit() {
    let mut cluster = Cluster::start(5).await;
    let bytes = cluster.put("key", 3 * MIB).await;
    flip(&cluster, "key", 1).await;
    let options = OpenOptions::default().expect(..);
    let object = cluster.client.open_with(BUCKET, "key", options).await.unwrap();
    cluster.kill_coordinator(0);
    assert!(object.read(..).unwrap().into_vec().await.unwrap() == bytes);
}

#[tokio::test]
async fn a_scrub_repairs_what_it_can_and_names_what_it_cannot() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 6, 600_000).await;
    for index in 0..5 {
        flip(&cluster, &format!("key-{index}"), index).await;
    }
    // {2,3} {2,4} {3,4} is a codeword, so its loss is beyond repair.
    for chunk in [0, 1, 3] {
        flip(&cluster, "key-5", chunk).await;
    }
    let listed = cluster.binom(&["scrub", "--wait"]).fails(1, "1 stripe cannot be repaired");
    assert!(listed.contains("8 found bad") && listed.ends_with("\nbucket/key-5\n"), "{listed}");
    let status = cluster.status().await;
    assert_eq!(
        (repair(&status).local, repair(&status).groups_pending, status.chunks_missing),
        (5, 0, 3)
    );
    assert_eq!(cluster.get("key-5").await.unwrap_err().kind(), ErrorKind::Unreadable);
    cluster.stored.remove("key-5");
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn the_background_scrub_finds_damage_that_nobody_reads() {
    let mut cluster = Cluster::with(5, "--scrub-every 1s", "").await;
    cluster.put("key", 600_000).await;
    flip(&cluster, "key", 4).await;
    cluster
        .wait("the repair", |status| repair(status).local == 1 && status.health == "healthy")
        .await;
}
