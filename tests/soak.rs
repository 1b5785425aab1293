//! Mixed load and random faults for a long time. It is run by hand, and needs curl.
#![cfg(target_os = "linux")]

use std::cell::{Cell, RefCell};
use std::fs;
use std::time::{Duration, Instant};

use binom_faults::Workload;
use rand::random_range;

use crate::harness::nemesis::{HARMS, Harm, Victim};
use crate::harness::{BUCKET, Cluster, MIB, Process, data};

const NODES: usize = 7;

/// These are never killed, which would hide a leak.
const SPARED: [Victim; 3] = [Victim::Coordinator(0), Victim::Node(0), Victim::Node(1)];

/// The most that memory may grow from the third quarter of the run to the last. Caches fill before.
const FLAT: f64 = 1.15;

/// Objects that the S3 load keeps, of which it then replaces the oldest.
const S3_KEYS: u64 = 200;

fn resident_mib(process: &Process) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
    let field = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    field.split_whitespace().next().unwrap().parse::<f64>().unwrap() / 1024.0
}

fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

#[tokio::test]
#[ignore = "it takes MINUTES, by default 20"]
async fn every_acknowledged_object_is_intact_and_memory_is_flat() {
    let minutes: u64 = std::env::var("MINUTES").map_or(20, |minutes| minutes.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(60 * minutes);
    let mut cluster =
        Cluster::partitionable(NODES, "--repair-after 2s --lease 3s --scrub-every 2m").await;
    let mut gateway = Process::spawn(
        cluster.binom(&["gateway", "--listen", "127.0.0.1:0"]),
        &cluster.path("gateway.log"),
    );
    let (address, all) = (gateway.first_line(), ["*".to_owned()]);
    let key = cluster.client.create_access_key("soak", &all, &all).await.unwrap();

    let (file, stored, over) =
        (cluster.path("body"), RefCell::new(std::mem::take(&mut cluster.stored)), Cell::new(false));
    let s3 = async {
        let curl = async |name: &str, upload: &[&std::path::Path]| {
            let mut curl = tokio::process::Command::new("curl");
            curl.args([
                "-sf",
                "--noproxy",
                "*",
                "--aws-sigv4",
                "aws:amz:us-east-1:s3",
                "-H",
                "x-amz-content-sha256: UNSIGNED-PAYLOAD",
            ]);
            curl.args(upload.iter().flat_map(|file| ["-T".as_ref(), file.as_os_str()]));
            let url = format!("http://{address}/{BUCKET}/{name}");
            let output = curl
                .args(["-u", &format!("{}:{}", key.id, key.secret), &url])
                .output()
                .await
                .unwrap();
            output.status.success().then_some(output.stdout)
        };
        let mut puts = 0;
        for number in (0..).take_while(|_| !over.get()) {
            let (name, bytes) = (
                format!("s3-{}", number % S3_KEYS),
                data(number, random_range(0..[8 * MIB, 10_000, 10_000][number as usize % 3])),
            );
            fs::write(&file, &bytes).unwrap();
            stored.borrow_mut().remove(&name);
            if curl(&name, &[&file]).await.is_some() {
                assert!(curl(&name, &[]).await.is_none_or(|got| got == bytes), "{name} differs");
                stored.borrow_mut().insert(name, bytes);
                puts += 1;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        puts
    };

    let (mut workloads, mut memory) = (Vec::new(), vec![Vec::new(); SPARED.len() + 1]);
    let faults = async {
        while Instant::now() < end {
            let leader = cluster.all_vote().await;
            let victims = [
                Victim::Coordinator(leader),
                Victim::Coordinator(random_range(0..3)),
                Victim::Node(random_range(0..NODES)),
            ];
            let (harm, victim) = (HARMS[random_range(0..3)], victims[random_range(0..4).min(2)]);
            if harm == Harm::Kill && SPARED.contains(&victim) {
                continue;
            }
            let mut workload = Workload::new(BUCKET, &format!("round-{}/", workloads.len()));
            (workload.dawdle, workload.long) = (Duration::from_millis(200), 0.01);
            cluster.suffer(harm, victim, &workload).await;
            workloads.push(workload);
            let spared = SPARED.iter().map(|&victim| cluster.process(victim)).chain([&gateway]);
            memory
                .iter_mut()
                .zip(spared)
                .for_each(|(samples, process)| samples.push(resident_mib(process)));
        }
        over.set(true);
    };
    let (puts, ()) = tokio::join!(s3, faults);

    cluster.stored = stored.into_inner();
    cluster.verify().await;
    let mut steps = 0;
    for workload in &workloads {
        steps += cluster.judge(workload).await;
    }
    // This thread carries the cluster's traffic, and so must not block.
    let scrub = cluster.binom(&["scrub", "--wait"]);
    let status = tokio::task::spawn_blocking(|| scrub.json()).await.unwrap();
    println!("{} faults, {steps} steps, {puts} S3 puts; {status}", workloads.len());
    assert!(puts > 0 && status["scrub"]["chunks_bad"] == 0);
    let names = SPARED.iter().map(|victim| victim.name()).chain(["gateway".to_owned()]);
    let flat = names.zip(memory).map(|(name, samples)| {
        let quarters = Vec::from_iter(samples.chunks(samples.len().div_ceil(4)).map(median));
        println!("{name}: {quarters:.1?} MiB");
        quarters[3] <= FLAT * quarters[2]
    });
    assert!(Vec::from_iter(flat).iter().all(|&flat| flat), "memory has grown");
}
