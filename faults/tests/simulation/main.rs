//! Whole clusters in one thread, under faults that a seed decides.
//!
//! The worst bugs of a distributed store need several mishaps in one exact order. Real processes
//! seldom hit that order, and never twice. So this test runs the real client, nodes, coordinators,
//! Raft and redb over a simulated network, clock and chunk store. Minutes pass in moments, and a
//! seed that fails does so again, message for message.
//!
//! One run is a *story* (`story`):
//!
//! 1. It draws a cluster's settings, starts its processes (`hosts`), and puts them under the load
//!    of `binom-faults`. The `keeper` adds objects that are locked or expire. Small ones are packed
//!    as they settle, or when the operator asks. The operator may also change a bucket's code.
//! 2. It causes faults, of machines and of operators (`faults`). Meanwhile `network` delays, breaks,
//!    repeats or garbles calls, and `store` keeps each node's chunks on a `disk` in memory.
//! 3. It may pause for a *lull*, in which everything that the running nodes can decode must be readable.
//!    It may also destroy every coordinator, and recover the catalog from the nodes (`disaster`).
//! 4. It heals everything, and demands that the cluster comes to rest with no chunk lost or leaked,
//!    and that the clients' history is linearizable (`audit`).
//!
//! The `oracle` watches the disks throughout. It catches a deletion that destroyed live data, even
//! if a disk that came back later has covered that up.
//!
//! The invariant: a run depends on nothing but its seed. Time is Tokio's paused clock, all
//! randomness comes from `entropy`, and there is no second thread. Each seed runs in a process of
//! its own, since libraries keep state that outlives a runtime.
//!
//! The node's real store, sockets and TLS are left to the tests on real processes.
//!
//! `SEEDS=A..B` chooses the seeds. `SEEDS=N BINOM_LOG=binom=debug,simulation=debug` logs one's story.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used)]

mod audit;
mod disaster;
mod disk;
mod entropy;
mod faults;
mod hosts;
mod keeper;
mod network;
mod oracle;
mod store;
mod story;

use std::ops::Range;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, setrlimit};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const DEFAULT_SEEDS: Range<u64> = 0..8;

/// Past these a run has made a huge allocation, or spins.
const MEMORY_BYTES: u64 = 2 << 30;
const CPU_SECONDS: u64 = 300;

const VERDICT: &str = "verdict: ";

/// Runs a seed, and returns its summary or all that it said.
fn run(seed: u64) -> Result<String, String> {
    // In memory where there is such a place, since syncs take no simulated time.
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", "one_seed", "--ignored", "--nocapture"]).current_dir(&dir);
    let output = command.env("SEED", seed.to_string()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    if std::env::var_os("BINOM_LOG").is_some() {
        eprintln!("{said}");
    }
    let verdict = said.lines().find_map(|line| line.strip_prefix(VERDICT));
    verdict
        .map(str::to_owned)
        .ok_or_else(|| format!("seed {seed} failed ({}): {said}", output.status))
}

#[test]
#[ignore = "the other tests run it, once for each seed"]
fn one_seed() {
    let Ok(seed) = std::env::var("SEED") else { return };
    for (resource, limit) in [(Resource::Data, MEMORY_BYTES), (Resource::Cpu, CPU_SECONDS)] {
        setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) }).unwrap();
    }
    // Tokio would keep a task's panic to itself.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
    let seed = seed.parse().unwrap();
    entropy::seed(seed);
    // A new thread has drawn nothing yet.
    let simulation = std::thread::Builder::new().stack_size(16 << 20).spawn(move || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        eprintln!("{VERDICT}{}", tokio::task::LocalSet::new().block_on(&runtime, story::run(seed)));
        std::process::exit(0);
    });
    simulation.unwrap().join().unwrap();
}

#[test]
fn nothing_is_lost_resurrected_or_leaked() {
    let seeds = std::env::var("SEEDS").map_or(DEFAULT_SEEDS, |text| match text.split_once("..") {
        Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
        None => text.parse().map(|only| only..only + 1).unwrap(),
    });
    let (next, failed) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some(seed) =
                    Some(next.fetch_add(1, Relaxed)).filter(|seed| seeds.contains(seed))
                {
                    match run(seed) {
                        Ok(summary) => println!("seed {seed}: {summary}"),
                        Err(failure) => {
                            println!("{failure}");
                            failed.lock().push(seed);
                        }
                    }
                }
            });
        }
    });
    assert_eq!(*failed.lock(), [0; 0], "these seeds failed");
}

#[test]
fn a_seed_replays_exactly() {
    // The summary has a digest of every message and of when it was sent.
    assert_eq!(run(1001).unwrap(), run(1001).unwrap());
}

#[test]
fn some_repairs_go_along_chains() {
    assert!((0..50).any(|seed| !run(seed).unwrap().contains(" 0 hops")));
}

#[test]
fn some_objects_are_packed() {
    assert!((0..50).any(|seed| !run(seed).unwrap().contains(" 0 packs")));
}

#[test]
fn some_buckets_are_recoded() {
    assert!((0..50).any(|seed| !run(seed).unwrap().contains(" 0 recodes")));
}

#[test]
fn some_clusters_have_a_code_with_extra_checks() {
    assert!((0..50).any(|seed| run(seed).unwrap().contains("orthogonal")));
}

#[test]
fn some_catalogs_are_recovered() {
    assert!((0..50).any(|seed| run(seed).unwrap().contains("recovered")));
}

#[test]
fn some_locks_are_attacked_and_some_objects_expire() {
    let is_eventful = |summary: String| {
        !summary.contains(" 0 removals") && !summary.contains(" 0 gone") && summary.contains("gone")
    };
    assert!((0..50).any(|seed| is_eventful(run(seed).unwrap())));
}
