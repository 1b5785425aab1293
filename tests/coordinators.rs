//! Three coordinators, and the catalog's backup.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use binom_client::{Client, ErrorKind, Precondition, PutOptions};
use futures::TryStreamExt;
use rustix::process::Signal;

use crate::harness::{BUCKET, Cluster, MIB, TOKEN, data, eventually, own_address, repair, until};

#[tokio::test]
async fn puts_go_on_through_the_loss_of_each_leader_and_each_takes_effect_once() {
    let mut cluster = Cluster::replicated(3, 5, "", "").await;
    let (client, acknowledged) = (cluster.new_client(), Arc::new(AtomicU64::new(0)));
    let count = acknowledged.clone();
    // Only a first put of a key can succeed, so a commit that was applied twice would fail.
    let writer = tokio::spawn(async move {
        for seed in 0..100_000 {
            let upload = client.upload(BUCKET, &data(seed, 1000)[..]).await.unwrap();
            let once =
                PutOptions::default().precondition(Precondition::default().matches_none("*"));
            upload.commit(&format!("key-{seed}"), once).await.unwrap();
            count.store(seed + 1, Relaxed);
        }
    });
    let more_puts = async || {
        let before = acknowledged.load(Relaxed);
        until("more puts", || acknowledged.load(Relaxed) > before + 5 || writer.is_finished())
            .await;
        assert!(!writer.is_finished(), "a put failed");
    };
    for freeze in [false, true, false] {
        let leader = cluster.all_vote().await;
        more_puts().await;
        if freeze {
            cluster.coordinator(leader).signal(Signal::STOP);
            more_puts().await;
            cluster.coordinator(leader).signal(Signal::CONT);
        } else {
            cluster.kill_coordinator(leader);
            more_puts().await;
            cluster.start_coordinator(leader);
        }
    }
    writer.abort();
    cluster.stored.extend(
        (0..acknowledged.load(Relaxed)).map(|seed| (format!("key-{seed}"), data(seed, 1000))),
    );
    cluster.crash_and_restart().await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_minority_takes_no_write_and_serves_no_stale_read() {
    let mut cluster = Cluster::replicated(3, 5, "", "").await;
    cluster.put("key", 100).await;
    let leader = cluster.all_vote().await;
    let others = Vec::from_iter((0..3).filter(|&index| index != leader));
    cluster.coordinator(leader).signal(Signal::STOP);
    cluster.put("key", 200).await;
    // The old leader wakes up alone, still thinking that it leads, with the old version.
    others.iter().for_each(|&index| cluster.kill_coordinator(index));
    cluster.coordinator(leader).signal(Signal::CONT);
    let alone = Client::new(&cluster.peers[leader], TOKEN).unwrap();
    let (read, write) = tokio::join!(alone.stat(BUCKET, "key"), alone.delete(BUCKET, "key"));
    assert_eq!(
        (read.unwrap_err().kind(), write.unwrap_err().kind()),
        (ErrorKind::Unavailable, ErrorKind::Unavailable)
    );
    others.iter().for_each(|&index| cluster.start_coordinator(index));
    cluster.all_vote().await;
    cluster.verify().await;
}

#[tokio::test]
async fn one_coordinator_grows_to_three_and_dead_ones_are_replaced() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 20, 1000).await;
    cluster.peers.extend([own_address(), own_address()]);
    [1, 2].into_iter().for_each(|index| cluster.start_coordinator(index));
    cluster.all_vote().await;
    cluster.endpoint = cluster.peers.join(",");
    cluster.client = cluster.new_client();
    cluster.kill_quietly(&[0, 1, 2, 3, 4]);
    cluster.start_nodes(0..5).await;

    // The founder loses its disk. It must join again, and not found a second cluster.
    cluster.kill_coordinator(0);
    fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    cluster.put("while-wiped", 1000).await;
    cluster.start_coordinator(0);
    cluster.all_vote().await;

    // Another goes for good, and a new one takes its place at a new address.
    let gone = cluster.peers[1].clone();
    cluster.binom(&["forget", &gone]).fails(1, "stop it first");
    cluster.kill_coordinator(1);
    eventually("it forgotten", async || {
        cluster.client.forget(&gone, false).await.map_err(|e| e.to_string())
    })
    .await;
    fs::remove_dir_all(cluster.path("coordinator-1")).unwrap();
    cluster.peers[1] = own_address();
    cluster.start_coordinator(1);
    cluster.all_vote().await;

    // The two that are left have the catalog only through snapshots.
    cluster.kill_coordinator(2);
    cluster.put("last", 1000).await;
    cluster.verify().await;
}

/// How `catalog release` ends, once no node is sweeping.
async fn release(cluster: &Cluster) -> (Option<i32>, String) {
    eventually("every node checked", async || {
        let output = cluster.binom(&["catalog", "release"]).output();
        let said = String::from_utf8(output.stderr).unwrap();
        if said.contains("still being checked") {
            Err(said)
        } else {
            Ok((output.status.code(), said))
        }
    })
    .await
}

#[tokio::test]
async fn a_restore_brings_back_all_that_still_exists_and_collects_nothing_until_released() {
    let mut cluster = Cluster::replicated(3, 6, "--lease 2s", "").await;
    cluster.fill("kept", 20, 600_000).await;
    cluster.put("deleted", MIB).await;
    cluster.binom(&["catalog", "backup", "backup"]).bytes();

    // Afterwards one object goes, one comes, and three of the backup's six nodes are replaced.
    cluster.client.delete(BUCKET, "deleted").await.unwrap();
    cluster.put("newer", MIB).await;
    cluster.start_nodes(6..9).await;
    for old in 0..3 {
        cluster.binom(&["drain", &format!("node-{old}")]).bytes();
    }
    cluster
        .wait("the purge", |status| status.nodes.iter().map(|n| n.chunks).sum::<u64>() == 210)
        .await;
    cluster.healthy().await;
    cluster.swept().await;
    for index in 0..3 {
        cluster.kill_coordinator(index);
        fs::remove_dir_all(cluster.path(format!("coordinator-{index}"))).unwrap();
    }

    let whole = fs::read(cluster.path("backup")).unwrap();
    fs::write(cluster.path("cut"), &whole[..whole.len() - 1]).unwrap();
    let restore = |file| cluster.binom(&["catalog", "restore", file, "--dir", "coordinator-1"]);
    restore("cut").fails(1, "cut short");
    assert_eq!(restore("backup").json()["objects"], 21);
    restore("backup").fails(1, "holds a catalog already");
    (0..3).for_each(|index| cluster.start_coordinator(index));
    cluster.all_vote().await;
    cluster.all_up().await;
    let settled = |s: &binom_client::ClusterStatus| {
        s.stripes_unreadable == 1
            && repair(s).groups_pending == 0
            && !s.nodes.iter().any(|node| node.checking)
    };
    let status = cluster.wait("only the deleted object missing", settled).await;
    assert!(
        status.collection_held
            && status.nodes.iter().map(|node| node.chunks_stored).sum::<u64>() >= 210
    );
    let unreadable: Vec<_> = cluster
        .client
        .unreadable()
        .await
        .unwrap()
        .map_ok(|name| name.key)
        .try_collect()
        .await
        .unwrap();
    assert_eq!(unreadable, ["deleted"]);
    for (key, kind) in [("deleted", ErrorKind::Unreadable), ("newer", ErrorKind::NoSuchKey)] {
        assert_eq!(cluster.get(key).await.unwrap_err().kind(), kind);
        cluster.stored.remove(key);
    }
    cluster.verify().await;

    let (code, complaint) = release(&cluster).await;
    assert!(code == Some(1) && complaint.contains("--unreadable"), "{complaint}");
    cluster.client.delete(BUCKET, "deleted").await.unwrap();
    let (code, complaint) = release(&cluster).await;
    assert_eq!(code, Some(0), "{complaint}");
    assert!(complaint.contains("the newer catalog on the nodes is given up"), "{complaint}");
    cluster
        .wait("the newer chunks gone", |s| {
            s.nodes.iter().map(|n| n.chunks_stored).sum::<u64>() == 200
        })
        .await;
    let leader = cluster.all_vote().await;
    cluster.kill_coordinator(leader);
    cluster.verify().await;
}
