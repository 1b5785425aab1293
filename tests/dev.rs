//! `binom dev` and `binom demo`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{MIB, Process, binom, data, disk, until};

/// Starts the default local cluster of a home, and returns once it is ready.
pub fn dev(home: &Path, flags: &[&str]) -> (Process, PathBuf) {
    let mut process =
        Process::spawn(binom(home, &[&["dev", "--port", "0"], flags].concat()), &home.join("log"));
    assert!(process.first_line().contains("ready"));
    (process, home.join(".local/share/binom/dev"))
}

fn pid(dir: &Path, name: &str) -> Pid {
    let text = fs::read_to_string(dir.join(format!("{name}.pid"))).unwrap();
    Pid::from_raw(text.trim().parse().unwrap()).unwrap()
}

/// A process holds the lock of its directory until it dies.
pub fn is_running(dir: &Path, name: &str) -> bool {
    fs::File::open(dir.join(name).join("lock")).unwrap().try_lock().is_err()
}

const CHILDREN: [&str; 6] = ["coordinator-0", "node-0", "node-1", "node-2", "node-3", "node-4"];

#[tokio::test]
async fn the_default_cluster_is_found_stops_cleanly_and_serves_the_same_data_again() {
    let home = tempfile::tempdir().unwrap();
    let home = home.path();
    let (mut first, dir) = dev(home, &["--nodes", "5"]);
    assert_eq!(fs::metadata(dir.join("env")).unwrap().permissions().mode() & 0o777, 0o600);
    binom(home, &["mb", "photos"]).bytes();
    binom(home, &["put", "-", "photos/cat"]).input(&data(1, MIB)).bytes();
    binom(home, &["dev", "--port", "0"]).fails(1, "in use");

    kill_process(pid(&dir, "node-3"), Signal::KILL).unwrap();
    until("node-3 down", || binom(home, &["status"]).json()["nodes"][3]["state"] == "down").await;
    let log = || fs::read_to_string(home.join("log")).unwrap();
    until("a word of it", || log().contains("node-3 stopped")).await;
    kill_process(pid(&dir, "node-1"), Signal::STOP).unwrap();
    first.signal(Signal::TERM);
    assert_eq!(first.exit_code().await, Some(0));
    assert!(!CHILDREN.iter().any(|name| is_running(&dir, name)) && !dir.join("env").exists());

    binom(home, &["dev", "--port", "0", "--nodes", "4"]).fails(2, "has 5 nodes");
    let (_second, _) = dev(home, &[]);
    assert_eq!(binom(home, &["status"]).json()["nodes"].as_array().unwrap().len(), 5);
    assert!(binom(home, &["get", "photos/cat", "-"]).bytes() == data(1, MIB));
}

#[tokio::test]
async fn no_child_outlives_a_killed_dev() {
    let home = tempfile::tempdir().unwrap();
    let (process, dir) = dev(home.path(), &["--nodes", "5"]);
    assert!(CHILDREN.iter().all(|name| is_running(&dir, name)));
    drop(process);
    until("the children gone", || !CHILDREN.iter().any(|name| is_running(&dir, name))).await;
}

#[tokio::test]
async fn a_cluster_knowingly_without_redundancy_says_so() {
    let home = tempfile::tempdir().unwrap();
    let _dev = dev(home.path(), &["--nodes", "1", "--min-tolerance", "0"]);
    binom(home.path(), &["mb", "photos"]).bytes();
    binom(home.path(), &["put", "-", "photos/cat"]).input(&data(1, MIB)).bytes();
    let status = binom(home.path(), &["status"]).text();
    assert!(
        status.contains("Losing one more node can lose objects")
            && status.contains("set up to accept"),
        "{status}"
    );
}

#[test]
fn the_demo_reads_a_users_file_back_repairs_and_leaves_nothing() {
    let home = tempfile::tempdir().unwrap();
    fs::write(home.path().join("mine"), data(1, 2 * MIB)).unwrap();
    let story = binom(home.path(), &["demo", "mine"]).text();
    for part in [
        "SIGKILL",
        "down) from its group",
        "Identical: all 2097152 bytes",
        "on node-",
        "Any 2 nodes",
    ] {
        assert!(story.contains(part), "{part:?} is not in:\n{story}");
    }
    assert_eq!(disk::names(home.path()), ["mine"]);
}

#[tokio::test]
async fn a_local_cluster_grows_to_three_coordinators_and_then_does_without_any_one() {
    let home = tempfile::tempdir().unwrap();
    let home = home.path();
    let (mut first, dir) = dev(home, &["--nodes", "5"]);
    binom(home, &["mb", "photos"]).bytes();
    first.signal(Signal::INT);
    assert_eq!(first.exit_code().await, Some(0));
    let _second = dev(home, &["--coordinators", "3"]);
    kill_process(pid(&dir, "coordinator-0"), Signal::KILL).unwrap();
    binom(home, &["put", "-", "photos/cat"]).input(b"cat").bytes();
    assert_eq!(binom(home, &["get", "photos/cat", "-"]).bytes(), b"cat");
}
