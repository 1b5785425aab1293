//! Coordinators on the wrong directory, or on a damaged one.

use std::fs;

use binom_client::{Client, ClusterStatus};
use rustix::process::Signal;

use crate::harness::{BUCKET, Cluster, TOKEN, has_mounts, own_address, until};
use crate::last_copy::MOUNTED;

fn three_vote(status: &ClusterStatus) -> bool {
    let votes = |state: &String| state == "leader" || state == "follower";
    status.coordinators.len() == 3 && status.coordinators.iter().all(|c| votes(&c.state))
}

#[tokio::test]
async fn a_founder_that_loses_its_disk_and_keeps_its_old_flags_joins_the_others() {
    // If the others are silent when it starts, it cannot know better than to found a cluster.
    for others_silent in [false, true] {
        let mut cluster = Cluster::start(5).await;
        cluster.fill("key", 3, 1000).await;
        cluster.peers.extend([own_address(), own_address()]);
        [1, 2].into_iter().for_each(|index| cluster.start_coordinator(index));
        cluster.all_vote().await;
        cluster.endpoint = cluster.peers.join(",");
        cluster.kill_quietly(&[0, 1, 2, 3, 4]);
        cluster.kill_coordinator(0);
        fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();

        let signal_others = |cluster: &mut Cluster, signal| {
            [1, 2]
                .into_iter()
                .filter(|_| others_silent)
                .for_each(|index| cluster.coordinator(index).signal(signal));
        };
        signal_others(&mut cluster, Signal::STOP);
        let mut founder = cluster.spawn(
            "again",
            &format!("coordinator --dir coordinator-0 --listen {}", cluster.peers[0]),
        );
        founder.first_line();
        until("a second cluster", || !others_silent || cluster.log("again").contains("leading"))
            .await;
        (0..5).for_each(|index| cluster.spawn_node(index, ""));
        signal_others(&mut cluster, Signal::CONT);

        // A client asks the first of its addresses first.
        cluster.client = cluster.new_client();
        if !others_silent {
            cluster.client.stat(BUCKET, "key-0").await.unwrap();
        }
        cluster.client = Client::new(&cluster.peers[1..].join(","), TOKEN).unwrap();
        cluster.wait("three voters", three_vote).await;
        cluster.all_up().await;
        let said = cluster.log("again");
        assert!(!others_silent || said.contains("rejoins as a newcomer"), "{said}");
        cluster.client = cluster.new_client();
        cluster.verify().await;
    }
}

#[tokio::test]
async fn a_replaced_coordinator_that_returns_on_its_old_directory_rejoins_and_says_so() {
    let mut cluster = Cluster::replicated(3, 5, "", "").await;
    cluster.put("key", 1000).await;
    let one_down = |status: &ClusterStatus| status.coordinators.iter().any(|c| c.state == "down");
    cluster.kill_coordinator(2);
    cluster.wait("it missed", one_down).await;
    fs::rename(cluster.path("coordinator-2"), cluster.path("old")).unwrap();
    cluster.start_coordinator(2);
    cluster.all_vote().await;
    cluster.kill_coordinator(2);
    cluster.wait("its successor missed", one_down).await;
    fs::remove_dir_all(cluster.path("coordinator-2")).unwrap();
    fs::rename(cluster.path("old"), cluster.path("coordinator-2")).unwrap();
    cluster.start_coordinator(2);
    cluster.all_vote().await;
    assert!(cluster.log("coordinator-2").contains("rejoins as a newcomer"));
    let files = crate::harness::disk::names(&cluster.path("coordinator-2"));
    assert!(files.iter().any(|file| file.starts_with("former-") && file.ends_with("catalog.redb")));
    cluster.kill_coordinator(0);
    cluster.put("later", 1000).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_coordinator_whose_disk_is_not_mounted_stops_and_names_the_flag() {
    for count in [3, 1].into_iter().filter(|_| has_mounts()) {
        let mut cluster = Cluster::unstarted(count, "", "");
        let (last, peers) = (count - 1, cluster.peers.join(","));
        let arguments =
            format!("coordinator --dir mnt/dir --listen {} --peers {peers}", cluster.peers[last]);
        fs::create_dir(cluster.path("mnt")).unwrap();
        (0..last).for_each(|index| cluster.start_coordinator(index));
        cluster.wrap("mounted", &MOUNTED);
        let mut mounted = cluster.spawn("mounted", &arguments);
        mounted.first_line();
        let known = |status: &ClusterStatus| status.coordinators.iter().all(|c| c.level > 0);
        cluster
            .wait("all voting", |status| count == 1 || (three_vote(status) && known(status)))
            .await;
        cluster.start_nodes(0..5).await;
        cluster.client.create_bucket(BUCKET, None).await.unwrap();
        cluster.put("key", 1000).await;
        drop(mounted);

        assert_eq!(cluster.spawn("unmounted", &arguments).exit_code().await, Some(1));
        assert!(cluster.log("unmounted").contains("--replace"));
        if count > 1 {
            let _replacement = cluster.spawn("replacement", &format!("{arguments} --replace"));
            cluster
                .wait("the takeover", |s| {
                    three_vote(s) && crate::harness::advises(s, "was replaced")
                })
                .await;
        }
    }
}

#[tokio::test]
async fn damage_in_the_last_commit_of_the_log_is_named_and_not_taken_for_a_torn_write() {
    const KEY: &str = "the-last-that-was-acknowledged";
    let mut cluster = Cluster::start(5).await;
    cluster.healthy().await;
    cluster.put(KEY, 1000).await;
    cluster.kill_coordinator(0);
    let log = cluster.path("coordinator-0/log.redb");
    let mut bytes = fs::read(&log).unwrap();
    for at in Vec::from_iter(memchr::memmem::find_iter(&bytes, KEY)) {
        bytes[at] ^= 1;
    }
    fs::write(log, bytes).unwrap();
    let mut damaged = cluster.spawn(
        "damaged",
        &format!("coordinator --dir coordinator-0 --listen {}", cluster.endpoint),
    );
    assert_eq!(damaged.exit_code().await, Some(1));
    let said = cluster.log("damaged");
    assert!(
        said.contains("log.redb: the file is damaged") && said.contains("catalog restore"),
        "{said}"
    );
}

#[tokio::test]
async fn a_coordinator_does_not_give_its_catalog_up_for_a_restored_backup() {
    let mut cluster = Cluster::replicated(3, 5, "", "").await;
    cluster.binom(&["catalog", "backup", "backup"]).bytes();
    cluster.put("newer", 1000).await;
    (0..3).for_each(|index| cluster.kill_coordinator(index));
    cluster.kill_quietly(&[0, 1, 2, 3, 4]);
    cluster.binom(&["catalog", "restore", "backup", "--dir", "restored"]).bytes();
    let mut restored = cluster
        .spawn("restored", &format!("coordinator --dir restored --listen {}", cluster.peers[0]));
    cluster.start_coordinator(1);
    until("its word", || cluster.log("coordinator-1").contains("leads another catalog")).await;
    cluster.start_coordinator(2);
    assert_eq!(restored.exit_code().await, Some(1));
    assert!(cluster.log("restored").contains("leads another catalog"));
    cluster.start_nodes(0..5).await;
    cluster.verify().await;
}
