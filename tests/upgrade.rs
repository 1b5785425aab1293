//! From the first release to this binary, one process at a time and under load, back, and on again.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustix::process::Signal;

use crate::harness::nemesis::Victim;
use crate::harness::{BUCKET, Cluster, TOKEN, advises, binom, data, program, until};

const RELEASE: &str = "26fcae7";
const NODES: usize = 6;

/// Builds the release from the repository's history, and returns its binary.
fn released() -> String {
    let (root, build) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), "target/released/source");
    let script = format!(
        "mkdir -p {build} && git archive {RELEASE} | tar -x -C {build} && cd {build} && \
         cargo build --locked --bin binom --target-dir target"
    );
    assert!(
        Command::new("sh").args(["-c", &script]).current_dir(&root).status().unwrap().success()
    );
    root.join(build).join("target/debug/binom").to_str().unwrap().to_owned()
}

fn everyone() -> impl DoubleEndedIterator<Item = Victim> {
    (0..3).map(Victim::Coordinator).chain((0..NODES).map(Victim::Node))
}

/// Restarts one process on a binary, and waits until the cluster is whole and the load has gone on.
async fn restart(cluster: &mut Cluster, process: Victim, binary: &str, steps: &AtomicU64) {
    cluster.process(process).signal(Signal::TERM);
    cluster.commands.insert(process.name(), vec![binary.to_owned()]);
    match process {
        Victim::Coordinator(index) => {
            assert_eq!(cluster.coordinator(index).exit_code().await, Some(0));
            cluster.start_coordinator(index);
        }
        Victim::Node(index) => {
            cluster
                .wait("it down", |status| crate::harness::node(status, index).state == "down")
                .await;
            cluster.kill_quietly(&[index]);
            cluster.start_nodes([index]).await;
        }
    }
    cluster.all_vote().await;
    cluster.all_up().await;
    cluster.healthy().await;
    let enough = steps.load(Relaxed).saturating_add(3);
    until("the load going on", || steps.load(Relaxed) >= enough).await;
    assert!(enough != u64::MAX && steps.load(Relaxed) != u64::MAX, "a request failed");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it builds the first release"]
async fn the_first_release_is_upgraded_under_load_and_can_go_back_until_that_is_finished() {
    let (old, new) = (released(), program());
    let mut cluster = Cluster::unstarted(3, "--lease 5s", "");
    for name in everyone().map(Victim::name).chain(["old".to_owned()]) {
        cluster.commands.insert(name, vec![old.clone()]);
    }
    cluster = cluster.launch(NODES).await;
    cluster.fill("small", 10, 1000).await;
    cluster.fill("large", 10, 600_000).await;

    // The released client and the new one take turns at writing and reading.
    let (steps, over) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicBool::new(false)));
    let (clients, endpoint, home) =
        ([old.clone(), new.clone()], cluster.endpoint.clone(), cluster.path(""));
    let (counted, ended) = (steps.clone(), over.clone());
    let load = std::thread::spawn(move || {
        let run = |turn: u64, arguments: &[&str]| {
            let mut run = binom(&home, &[]);
            run.command = Command::new(&clients[turn as usize % 2]);
            run.command
                .args(arguments)
                .envs([("BINOM_ENDPOINT", &endpoint[..]), ("BINOM_TOKEN", TOKEN)]);
            run
        };
        let all = std::panic::catch_unwind(|| {
            for turn in (0..100_000).take_while(|_| !ended.load(Relaxed)) {
                let (key, bytes) = (
                    format!("{BUCKET}/load-{}", turn % 7),
                    data(turn, [900, 200_000, 70_000][turn as usize % 3]),
                );
                run(turn, &["put", "-", &key]).input(&bytes).bytes();
                assert!(run(turn + 1, &["get", &key, "-"]).bytes() == bytes);
                counted.fetch_add(1, Relaxed);
            }
        });
        counted.fetch_max(if all.is_ok() { 0 } else { u64::MAX }, Relaxed);
        all.is_ok()
    });

    for process in everyone() {
        if process == Victim::Node(NODES - 1) {
            cluster.binom(&["upgrade", "finish"]).fails(1, "node-5 still runs 0.1.0");
        }
        restart(&mut cluster, process, &new, &steps).await;
    }
    let status = cluster.status().await;
    assert!(status.level == 1 && advises(&status, "binom upgrade finish"), "{status:?}");

    // Repair and adoption at the first level must leave a log that the release replays alike.
    cluster.kill(&[0]).await;
    cluster.client.repair().await.unwrap();
    cluster.healthy().await;
    cluster.kill(&[1]).await;
    cluster.start_nodes([0]).await;
    until("an adoption", || {
        (0..3).any(|index| cluster.log(&format!("coordinator-{index}")).contains("back into use"))
    })
    .await;
    cluster.start_nodes([1]).await;

    for process in everyone().rev() {
        restart(&mut cluster, process, &old, &steps).await;
    }
    assert_eq!(cluster.run_as("old", &["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);
    for process in everyone().rev() {
        restart(&mut cluster, process, &new, &steps).await;
    }
    assert_eq!(cluster.binom(&["upgrade", "finish"]).json()["level"], 2);
    for process in everyone().take(4) {
        restart(&mut cluster, process, &new, &steps).await;
    }
    over.store(true, Relaxed);
    assert!(load.join().unwrap());
    println!("{} puts and as many gets, none failed", steps.load(Relaxed));

    assert_eq!(cluster.run_as("old", &["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);
    cluster.binom(&["compact", "--wait"]).bytes();
    assert!(cluster.first_stripe("small-3").await.packed);
    assert_eq!(
        cluster.run_as("old", &["get", "bucket/small-3", "-"]).bytes(),
        cluster.stored["small-3"]
    );
    cluster.encrypt().await;
    cluster.put("sealed", 1000).await;
    cluster.run_as("old", &["get", "bucket/sealed", "-"]).fails(1, "too old to decrypt");
    cluster
        .run_as("old", &["put", "-", "bucket/sealed"])
        .input(b"plain")
        .fails(1, "too old to encrypt");
    cluster.verify().await;
    cluster.run_as("old", &["catalog", "backup", "backup"]).bytes();
    cluster
        .run_as("old", &["catalog", "restore", "backup", "--dir", "restored"])
        .fails(1, "newer binom");
    cluster.kill_coordinator(2);
    let on_its_directory = ["coordinator", "--dir", "coordinator-2", "--listen", &cluster.peers[2]];
    cluster.run_as("old", &on_its_directory).fails(1, "coordinator format 2");
}

#[tokio::test]
async fn a_cluster_of_the_first_format_stays_at_its_level_until_the_upgrade_is_finished() {
    let mut cluster = Cluster::unstarted(1, "", "");
    crate::formats::unpack("format-1.tar.gz", &cluster.path(""));
    cluster.start_coordinator(0);
    cluster.start_nodes(0..4).await;
    let format = |cluster: &Cluster| {
        std::fs::read_to_string(cluster.path("coordinator-0/format.json")).unwrap()
    };
    cluster.binom(&["upgrade", "finish"]).fails(1, "node-4 is down");
    cluster.start_nodes([4]).await;
    let status = cluster.healthy().await;
    assert!(
        status.level == 1 && advises(&status, "upgrade finish") && format(&cluster).contains(": 1")
    );
    assert!(status.nodes.iter().all(|node| node.version == env!("CARGO_PKG_VERSION")));
    let make = |code| cluster.binom(&["mb", "newer", "--code", code]);
    for code in ["orthogonal:8", "orthogonal:9", "tensor:3"] {
        make(code).fails(1, &format!("code {code} needs level 2"));
    }
    assert_eq!(cluster.binom(&["upgrade", "finish"]).json()["level"], 2);
    assert!(format(&cluster).contains(": 2"));
    assert_eq!(make("orthogonal:8").json()["code"], "orthogonal:8");
    assert_eq!(Cluster::start(0).await.status().await.level, 2);
}
