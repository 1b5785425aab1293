//! The catalog's mirror on the nodes, and getting the catalog back when the coordinators are lost.

use std::collections::BTreeMap;
use std::fs;

use binom_client::{ClusterStatus, ErrorKind, Metadata, PutOptions};
use binom_platform::transport::Channel;
use binom_proto::checksum::digest;
use binom_proto::v1::Nothing;

use crate::formats;
use crate::harness::{BUCKET, Cluster, TOKEN, advises, data, disk, eventually, name, until};

fn destroy_coordinators(cluster: &mut Cluster) {
    (0..cluster.peers.len()).for_each(|index| cluster.kill_coordinator(index));
    for index in 0..cluster.peers.len() {
        fs::remove_dir_all(cluster.path(format!("coordinator-{index}"))).unwrap();
    }
}

fn mirror_dir(cluster: &Cluster, node: usize) -> std::path::PathBuf {
    cluster.path(name(node)).join("mirror")
}

/// Every file of every node's share.
fn shares(cluster: &Cluster, nodes: usize) -> BTreeMap<(usize, String), Vec<u8>> {
    let files = (0..nodes).flat_map(|node| {
        let dir = mirror_dir(cluster, node);
        disk::names(&dir).into_iter().map(move |file| {
            let bytes = fs::read(dir.join(&file)).unwrap_or_default();
            ((node, file), bytes)
        })
    });
    files.collect()
}

async fn release(cluster: &Cluster) {
    eventually("the release", async || cluster.client.release().await.map_err(|e| e.to_string()))
        .await;
}

#[tokio::test]
async fn everything_comes_back_without_the_coordinators_and_two_of_the_mirror_nodes() {
    let mut cluster = Cluster::replicated(3, 6, "--lease 2s", "").await;
    formats::fill(&cluster.client).await.unwrap();
    let key = cluster.client.create_access_key("a-secret-name", &["*".into()], &[]).await.unwrap();
    cluster.fill("key", 10, 100_000).await;
    cluster.encrypt().await;
    cluster.fill("sealed", 3, 100_000).await;
    // Another leader goes on with the same mirror, and one of its nodes has to be replaced.
    let (first, leader) = (cluster.mirrored().await[0], cluster.all_vote().await);
    cluster.kill_coordinator(leader);
    cluster.put("key-0", 100).await;
    cluster.start_coordinator(leader);
    cluster.kill(&[first]).await;
    cluster.client.delete(BUCKET, "key-1").await.unwrap();
    cluster.stored.remove("key-1");
    assert!(!cluster.mirrored().await.contains(&first));
    cluster.start_nodes([first]).await;
    cluster.at_rest().await;
    let nodes = cluster.mirrored().await;
    assert_eq!(nodes.len(), 4, "code 2,3 is in use");
    for secret in [&key.secret, "a-secret-name", "other-code"] {
        let shows = |bytes: &Vec<u8>| memchr::memmem::find(bytes, secret.as_bytes()).is_some();
        assert!(!shares(&cluster, 6).values().any(shows));
    }

    destroy_coordinators(&mut cluster);
    cluster.kill_quietly(&nodes[..2]);
    cluster.start_coordinator(0);
    cluster.start_coordinator_with(1, "--recover");
    cluster.start_coordinator_with(2, "--recover");
    cluster.all_vote().await;
    cluster.all_up().await;
    let status = cluster.status().await;
    assert!(status.collection_held && advises(&status, "recovered from the nodes"), "{status:?}");
    assert!(cluster.log("coordinator-1").contains("with every change up to 20"));
    cluster.verify().await;
    assert_eq!(cluster.get("key-1").await.unwrap_err().kind(), ErrorKind::NoSuchKey);
    formats::check(&cluster.client).await.unwrap();
    assert_eq!(cluster.client.access_keys().await.unwrap()[0].secret, key.secret);

    cluster.binom(&["catalog", "release"]).fails(1, "is down");
    for &node in &nodes[..2] {
        cluster.client.forget(&name(node), false).await.unwrap();
    }
    release(&cluster).await;
    cluster.put("afterwards", 1000).await;
    cluster.swept().await;
    cluster.verify().await;
    assert!(!cluster.shows_plain_text("sealed"));

    // Once released, it is a catalog like any other, which a recovery does not wait to join.
    [0, 2].into_iter().for_each(|index| cluster.kill_coordinator(index));
    fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    cluster.start_coordinator_with(0, "--recover");
    assert_eq!(cluster.coordinator(0).exit_code().await, Some(1));
    assert!(cluster.log("coordinator-0").contains("has a catalog"));
}

#[tokio::test]
async fn a_node_that_reports_in_late_with_a_newer_mirror_keeps_it_until_that_is_recovered() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("early", 100_000).await;
    cluster.mirrored().await;
    let anchor = |node| fs::read(mirror_dir(&cluster, node).join("anchor")).ok();
    until("one anchor everywhere", || (1..5).all(|node| anchor(node) == anchor(0))).await;
    cluster.kill_coordinator(0);
    (0..5).for_each(|n| disk::copy(&mirror_dir(&cluster, n), &cluster.path(format!("old-{n}"))));
    cluster.start_coordinator(0);
    cluster.all_up().await;
    cluster.put("late", 100_000).await;
    let late = cluster.mirrored().await[0];
    destroy_coordinators(&mut cluster);
    cluster.kill_quietly(&[0, 1, 2, 3, 4]);
    let others = Vec::from_iter((0..5).filter(|&node| node != late));
    for &node in &others {
        fs::remove_dir_all(mirror_dir(&cluster, node)).unwrap();
        disk::copy(&cluster.path(format!("old-{node}")), &mirror_dir(&cluster, node));
    }

    cluster.start_coordinator_with(0, "--recover");
    cluster.start_nodes(others).await;
    assert_eq!(cluster.get("late").await.unwrap_err().kind(), ErrorKind::NoSuchKey);
    cluster.start_nodes([late]).await;
    let newer = format!("A newer catalog than this one is on {}", name(late));
    cluster
        .wait("a word of it", |status| advises(status, &newer) && status.health == "healthy")
        .await;
    cluster.binom(&["catalog", "release"]).fails(1, &newer);
    assert!(!cluster.mirrored().await.contains(&late));

    destroy_coordinators(&mut cluster);
    cluster.start_coordinator_with(0, "--recover");
    cluster.all_up().await;
    release(&cluster).await;
    cluster.swept().await;
    cluster.verify().await;
}

async fn without_coordinator() -> Cluster {
    let mut cluster = Cluster::start(3).await;
    cluster.put("key", 1000).await;
    cluster.mirrored().await;
    destroy_coordinators(&mut cluster);
    cluster
}

/// Flips a bit. Bytes 4 to 11 say which token was used, and the sealed part follows them.
fn change_anchor(cluster: &Cluster, node: usize, byte: usize, mend_checksum: bool) {
    let path = mirror_dir(cluster, node).join("anchor");
    let mut anchor = fs::read(&path).unwrap();
    anchor[byte] ^= 1;
    if mend_checksum {
        let (rest, sum) = anchor.split_last_chunk_mut().unwrap();
        *sum = digest(rest).to_be_bytes();
    }
    fs::write(path, anchor).unwrap();
}

/// A recovery fails for this cause, and changes nothing.
async fn refused(cluster: &mut Cluster, causes: &[&str]) {
    let before = shares(cluster, 3);
    cluster.start_coordinator_with(0, "--recover");
    assert_eq!(cluster.coordinator(0).exit_code().await, Some(1));
    let log = cluster.log("coordinator-0");
    let complaint = log.lines().last().unwrap();
    assert!(causes.iter().all(|cause| complaint.contains(cause)), "{complaint}");
    assert!(shares(cluster, 3) == before);
    cluster
        .binom(&["catalog", "backup", "file", "--dir", "coordinator-0"])
        .fails(1, "holds no catalog");
}

#[tokio::test]
async fn a_recovery_from_bad_input_names_the_cause_and_changes_nothing() {
    let bad_anchors = async {
        let mut cluster = without_coordinator().await;
        for (node, byte, mend_checksum) in [(0, 30, false), (1, 30, true), (2, 5, true)] {
            change_anchor(&cluster, node, byte, mend_checksum);
        }
        let causes = [
            "node-0 is damaged",
            "node-1 was not written by a",
            "node-2 was sealed under another token",
        ];
        refused(&mut cluster, &causes).await;
    };
    let two_clusters = async {
        let (mut cluster, other) = tokio::join!(without_coordinator(), without_coordinator());
        fs::remove_dir_all(mirror_dir(&cluster, 1)).unwrap();
        disk::copy(&mirror_dir(&other, 1), &mirror_dir(&cluster, 1));
        refused(&mut cluster, &["of 2 clusters", "node-1"]).await;
    };
    tokio::join!(bad_anchors, two_clusters);
}

#[tokio::test]
async fn an_empty_coordinator_names_the_way_out_and_too_few_nodes_need_the_operators_word() {
    let mut cluster = Cluster::start(7).await;
    cluster.put("key", 1000).await;
    let holder = cluster.mirrored().await[0];
    cluster.kill_coordinator(0);
    let recover = ["coordinator", "--dir", "coordinator-0", "--listen", "127.0.0.1:0", "--recover"];
    cluster.binom(&recover).fails(1, "holds a catalog");
    fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    cluster.start_coordinator(0);
    cluster.wait("the command named", |s| advises(s, "`binom coordinator --recover`")).await;
    cluster.kill_quietly(&Vec::from_iter(0..7));
    let status = cluster.wait("the nodes out of mind", |status| !advises(status, "Refused")).await;
    assert!(advises(&status, "`binom coordinator --recover`"), "{status:?}");
    let mut catalog = Channel::new(&cluster.endpoint, &TOKEN.parse().unwrap()).unwrap().catalog();
    assert!(catalog.open_session(Nothing {}).await.unwrap_err().message().contains("--recover"));
    cluster.kill_coordinator(0);

    let others = Vec::from_iter((0..7).filter(|&node| node != holder));
    cluster.spawn_node(holder, "");
    refused(&mut cluster, &["too few nodes", "--recover-from"]).await;
    cluster.start_coordinator_with(0, &format!("--recover-from {}", name(holder)));
    cluster.start_nodes(others).await;
    cluster.verify().await;
}

#[tokio::test]
async fn collection_waits_for_a_mirror_that_cannot_be_written_and_puts_do_not() {
    let mut cluster = Cluster::with(3, "--lease 1s", "").await;
    cluster.put("deleted", 1000).await;
    let stored = |status: &ClusterStatus| status.nodes.iter().map(|n| n.chunks_stored).sum::<u64>();
    cluster.wait("its chunks", |status| stored(status) == 3).await;
    cluster.mirrored().await;
    cluster.kill(&[0, 1, 2]).await;
    for node in 0..3 {
        fs::remove_dir_all(mirror_dir(&cluster, node)).unwrap();
        fs::write(mirror_dir(&cluster, node), "in the way").unwrap();
    }
    cluster.start_nodes(0..3).await;
    cluster.client = cluster.new_client();
    cluster.client.delete(BUCKET, "deleted").await.unwrap();
    cluster.stored.clear();
    cluster.put("kept", 1000).await;
    let waits = |status: &ClusterStatus| {
        advises(status, "s behind: it is whole on 0 of the 3 nodes")
            && advises(status, "collecting garbage: it waits for the catalog's mirror")
    };
    let status = cluster.wait("a word of it", waits).await;
    assert!(status.catalog_mirror.as_ref().unwrap().behind_ms > 5000 && stored(&status) == 6);

    (0..3).for_each(|node| fs::remove_file(mirror_dir(&cluster, node)).unwrap());
    cluster.wait("the chunks collected", |status| stored(status) == 3).await;

    // A scrub finds damage in it, and that is mended from another node.
    cluster.mirrored().await;
    let mut files = shares(&cluster, 1).into_iter().filter(|((_, file), _)| file != "anchor");
    let ((_, file), intact) = files.next().unwrap();
    let (path, mut damaged) = (mirror_dir(&cluster, 0).join(file), intact.clone());
    damaged[40] ^= 1;
    fs::write(&path, damaged).unwrap();
    cluster.client.scrub().await.unwrap();
    until("it mended", || fs::read(&path).is_ok_and(|now| now.get(40) == Some(&intact[40]))).await;
}

#[tokio::test]
async fn one_survivor_of_three_coordinators_gives_the_whole_catalog() {
    let mut cluster = Cluster::replicated(3, 5, "", "").await;
    cluster.encrypt().await;
    cluster.fill("key", 20, 1000).await;
    let survivor = (cluster.all_vote().await + 1) % 3;
    let dir = format!("coordinator-{survivor}");
    let backup =
        |cluster: &Cluster, dir| cluster.binom(&["catalog", "backup", "saved", "--dir", dir]);
    backup(&cluster, &dir).fails(1, "in use");
    // Only it and the leader have the last puts, and it has synced them to its log alone.
    cluster.kill_coordinator((survivor + 1) % 3);
    cluster.fill("last", 5, 1000).await;
    [survivor, (survivor + 2) % 3].into_iter().for_each(|index| cluster.kill_coordinator(index));
    backup(&cluster, "nowhere").fails(1, "holds no catalog");
    backup(&cluster, "node-0").fails(1, "holds no catalog");
    assert!(!cluster.path("saved").exists() && !cluster.path("nowhere").exists());
    backup(&cluster, &dir).bytes();
    (0..3).for_each(|index| {
        fs::remove_dir_all(cluster.path(format!("coordinator-{index}"))).unwrap()
    });

    let restore = ["catalog", "restore", "saved", "--dir", "coordinator-0"];
    assert_eq!(cluster.binom(&restore).json()["objects"], 25);
    (0..3).for_each(|index| cluster.start_coordinator(index));
    cluster.all_up().await;
    release(&cluster).await;
    cluster.mirrored().await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_restore_under_another_token_keeps_the_mirror_until_it_is_released() {
    let mut cluster = Cluster::start(3).await;
    cluster.binom(&["catalog", "backup", "saved"]).bytes();
    cluster.put("newer", 1000).await;
    cluster.mirrored().await;
    destroy_coordinators(&mut cluster);
    for node in 0..3 {
        change_anchor(&cluster, node, 5, true);
    }
    let before = shares(&cluster, 3);
    cluster.binom(&["catalog", "restore", "saved", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator(0);
    let kept = |status: &ClusterStatus| {
        advises(status, "kept until `binom catalog release`")
            && advises(status, "whole on 0 of the 3")
    };
    cluster.wait("a word of it", kept).await;
    assert!(shares(&cluster, 3) == before);
    release(&cluster).await;
    assert_eq!(cluster.mirrored().await.len(), 3);
}

#[tokio::test]
async fn a_survivor_that_was_behind_is_released_only_by_force_even_once_a_newer_node_has_gone() {
    let mut cluster = Cluster::start(3).await;
    cluster.put("early", 1000).await;
    cluster.kill_coordinator(0);
    cluster.binom(&["catalog", "backup", "saved", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator(0);
    cluster.all_up().await;
    cluster.put("late", 1000).await;
    cluster.mirrored().await;
    destroy_coordinators(&mut cluster);
    cluster.binom(&["catalog", "restore", "saved", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator(0);
    let mirror = |status: &ClusterStatus| status.catalog_mirror.clone().unwrap();
    cluster.wait("a word of it", |s| mirror(s).newer_on.len() == 3 && s.health == "healthy").await;
    cluster.binom(&["catalog", "release"]).fails(1, "`binom catalog release --force` gives it up");

    cluster.kill(&[0]).await;
    cluster.client.forget("node-0", false).await.unwrap();
    cluster.wait("a round without it", |status| mirror(status).nodes_wanted == 2).await;
    cluster.binom(&["catalog", "release"]).fails(1, "node-0, and is kept");
    let said = eventually("the release", async || {
        let output = cluster.binom(&["catalog", "release", "--force"]).output();
        let said = String::from_utf8(output.stderr).unwrap();
        if output.status.success() { Ok(said) } else { Err(said) }
    });
    assert!(said.await.contains("the newer catalog on the nodes is given up"));
    cluster.mirrored().await;
    cluster.wait("no word of it", |status| mirror(status).newer_on.is_empty()).await;
    cluster.stored.remove("late");
    cluster.verify().await;
}

#[tokio::test]
async fn collection_overtakes_the_mirror_only_once_a_full_disk_is_all_that_stops_it() {
    let mut cluster = Cluster::start(3).await;
    // Even a full node takes a small snapshot.
    for seed in 0..8 {
        let mut metadata = Metadata::default();
        let noise = String::from_iter(data(seed, 15_000).iter().map(|byte| format!("{byte:02x}")));
        metadata.user.insert("noise".into(), noise);
        let upload = cluster.client.upload(BUCKET, &b"x"[..]).await.unwrap();
        upload.commit(&seed.to_string(), PutOptions::default().metadata(metadata)).await.unwrap();
    }
    cluster.kill_coordinator(0);
    cluster.kill_quietly(&[0, 1, 2]);
    (0..3).for_each(|node| _ = fs::remove_dir_all(mirror_dir(&cluster, node)));
    fs::write(mirror_dir(&cluster, 1), "in the way").unwrap();
    cluster.start_coordinator(0);
    cluster.spawn_node(0, "--capacity 1KiB");
    cluster.start_nodes([1, 2]).await;
    let status = cluster.wait("a word of it", |s| advises(s, "whole on 1 of the 3 nodes")).await;
    assert!(advises(&status, "Puts go on, and collection waits."), "{status:?}");
    let mirror = status.catalog_mirror.unwrap();
    assert!(mirror.token_unknown, "no new leader knows it before the mirror is whole");

    fs::remove_file(mirror_dir(&cluster, 1)).unwrap();
    let status = cluster.wait("one node short", |s| advises(s, "whole on 2 of the 3 nodes")).await;
    assert!(advises(&status, "and so does collection, to make room"), "{status:?}");
}
