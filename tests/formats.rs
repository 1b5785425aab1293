//! What each released format version wrote must open, whole, for good.
//!
//! A fixture is a local cluster that was killed, and a backup of its catalog. None is ever changed
//! once released. A new format gets one more, from `write_a_fixture`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use binom_client::{Checksum, Client, ListOptions, Metadata, OpenOptions, PutOptions};
use futures::TryStreamExt;

use crate::dev::dev;
use crate::harness::{Cluster, MIB, advises, binom, disk};

mod second;

const VERSION: &str = "2";
const NODES: usize = 5;

/// Empty, inside sled, shortened, a full stripe, and more than one.
const SIZES: [usize; 5] = [0, 100, 5000, 100_000, 6 * MIB + 7];
const BUCKETS: [(&str, &str); 2] = [("plain", "3,2"), ("other-code", "2,3")];

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures")
}

/// It compresses well, and depends on no generator that could change.
fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..96).map(|at| (at * at + length) as u8).collect();
    period.repeat(length / 96 + 1)[..length].to_vec()
}

fn described() -> (Metadata, Checksum) {
    let mut metadata = Metadata::default();
    metadata.headers.insert("content-type".into(), "text/plain".into());
    metadata.user.insert("author".into(), "Zoë".into());
    metadata.tags.insert("kept".into(), "yes".into());
    (metadata, Checksum::new("CRC32", "AAAAAA==", false))
}

fn tar(arguments: &[&str], archive: &Path, dir: &Path) {
    assert!(
        Command::new("tar")
            .arg("-f")
            .arg(archive)
            .args(arguments)
            .current_dir(dir)
            .status()
            .unwrap()
            .success()
    );
}

pub fn unpack(name: &str, dir: &Path) {
    tar(&["-xz"], &fixtures().join(name), dir);
}

pub async fn fill(client: &Client) -> binom_client::Result<()> {
    for (bucket, code) in BUCKETS {
        client.create_bucket(bucket, Some(code.parse().unwrap())).await?;
        for size in SIZES.into_iter().filter(|&size| size < MIB || bucket == "plain") {
            client.put(bucket, &size.to_string(), &pattern(size)[..]).await?;
        }
    }
    let (metadata, checksum) = described();
    let options = PutOptions::default().metadata(metadata).checksum(checksum);
    client.upload("plain", &pattern(10)[..]).await?.commit("described/é\0", options).await?;
    client.open("plain", "100000").await?.copy_to("plain", "copy", PutOptions::default()).await?;
    for key in ["parts", "unfinished"] {
        let upload = client.start_multipart("plain", key, PutOptions::default()).await?;
        for (part, number) in pattern(80_000).chunks(70_000).zip(1..) {
            client.upload("plain", part).await?.commit_part(&upload, number, None).await?;
        }
        if key == "parts" {
            complete(&upload).await?;
        }
    }
    client.create_bucket("versions", None).await?;
    client.set_versioning("versions", true).await?;
    for size in [1, 2] {
        client.put("versions", "key", &pattern(size)[..]).await?;
    }
    client.delete("versions", "key").await.map(drop)
}

pub async fn complete(upload: &binom_client::Multipart) -> binom_client::Result<()> {
    let parts = upload.parts(0, 10).await?.parts;
    let parts = Vec::from_iter(parts.iter().map(|part| (part.number, &part.etag[..])));
    upload.complete(&parts, PutOptions::default()).await.map(drop)
}

pub async fn check(client: &Client) -> binom_client::Result<()> {
    let has = async |bucket, key: &str, options, size| {
        let bytes = client
            .open_with(bucket, key, options)
            .await
            .unwrap()
            .read(..)
            .unwrap()
            .into_vec()
            .await;
        assert!(bytes.unwrap() == pattern(size), "{bucket}/{key}");
    };
    for (bucket, code) in BUCKETS {
        assert_eq!(client.bucket(bucket).await?.code.to_string(), code);
        for size in SIZES.into_iter().filter(|&size| size < MIB || bucket == "plain") {
            has(bucket, &size.to_string(), OpenOptions::default(), size).await;
        }
    }
    let info = client.stat("plain", "described/é\0").await?;
    assert_eq!((info.metadata, info.checksum.unwrap()), described());
    for entry in client.list_page("plain", ListOptions::default().uploads()).await?.entries {
        complete(&client.multipart("plain", &entry.key, entry.object.unwrap().version)).await?;
    }
    for (key, size) in [("copy", 100_000), ("parts", 80_000), ("unfinished", 80_000)] {
        has("plain", key, OpenOptions::default(), size).await;
    }
    let versions: Vec<_> = client
        .list("versions", ListOptions::default().versions())
        .map_ok(|entry| entry.object.unwrap())
        .try_collect()
        .await?;
    assert!(versions.len() == 3 && versions[0].delete_marker);
    for (version, size) in versions[1..].iter().zip([2, 1]) {
        has("versions", "key", OpenOptions::default().version(version.version), size).await;
    }
    assert_eq!(client.access_keys().await?.len(), 1);
    Ok(())
}

#[tokio::test]
async fn every_fixture_opens_whole_and_so_does_its_backup() {
    let names = disk::names(&fixtures());
    assert!(names.contains(&format!("format-{VERSION}.tar.gz")));
    for (name, restore) in names.iter().flat_map(|name| [(name, false), (name, true)]) {
        let mut cluster = Cluster::unstarted(1, "--upload-expiry 1000y", "");
        unpack(name, &cluster.path(""));
        if restore {
            fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
            cluster.binom(&["catalog", "restore", "backup", "--dir", "coordinator-0"]).bytes();
        }
        cluster.start_coordinator(0);
        cluster.start_nodes(0..NODES).await;
        if name != "format-1.tar.gz" {
            second::check(&cluster.client, &cluster.path("")).await.unwrap();
        }
        check(&cluster.client).await.unwrap();
        let status = cluster.binom(&["scrub", "--wait"]).json();
        assert_eq!((&status["scrub"]["chunks_bad"], &status["tolerates"]), (&0.into(), &2.into()));
        assert!(!fs::read_to_string(cluster.path("node-0.log")).unwrap().contains("rebuilding"));
    }
}

#[tokio::test]
async fn a_backup_from_before_the_upgrade_says_that_the_nodes_hold_a_newer_catalog() {
    let mut cluster = Cluster::unstarted(1, "--upload-expiry 1000y", "");
    unpack("format-1.tar.gz", &cluster.path(""));
    cluster.start_coordinator(0);
    cluster.start_nodes(0..NODES).await;
    cluster.client.finish_upgrade().await.unwrap();
    cluster.mirrored().await;
    cluster.kill_coordinator(0);
    fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    cluster.binom(&["catalog", "restore", "backup", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator(0);
    cluster.wait("a word of it", |s| s.level == 1 && advises(s, "A newer catalog")).await;
}

#[tokio::test]
async fn a_local_cluster_of_each_format_starts() {
    for name in disk::names(&fixtures()) {
        let home = tempfile::tempdir().unwrap();
        let dir = home.path().join(".local/share/binom/dev");
        fs::create_dir_all(&dir).unwrap();
        unpack(&name, &dir);
        let _running = dev(home.path(), &[]);
        assert!(binom(home.path(), &["get", "plain/5000", "-"]).bytes() == pattern(5000));
    }
}

#[tokio::test]
async fn a_local_cluster_that_has_a_mirror_is_recovered_from_three_of_its_nodes() {
    for name in disk::names(&fixtures()).into_iter().filter(|name| name != "format-1.tar.gz") {
        let home = tempfile::tempdir().unwrap();
        let (home, dir) = (home.path(), home.path().join(".local/share/binom/dev"));
        binom(home, &["dev", "--port", "0", "--recover"]).fails(1, "holds a catalog to recover");
        fs::create_dir_all(&dir).unwrap();
        unpack(&name, &dir);
        for lost in ["coordinator-0", "node-0", "node-3"] {
            fs::remove_dir_all(dir.join(lost)).unwrap();
        }
        binom(home, &["dev", "--port", "0"]).fails(1, "`binom dev --recover`");
        let _running = dev(home, &["--recover"]);
        let variables = fs::read_to_string(dir.join("env")).unwrap();
        let value = |name| variables.lines().find_map(|line| line.split_once(name)).unwrap().1;
        let client = Client::new(value("ENDPOINT="), value("TOKEN=")).unwrap();
        second::check(&client, &dir).await.unwrap();
        assert!(
            client.stat("plain", "copy").await.is_ok()
                && client.access_keys().await.unwrap().len() == 1
        );
        assert!(binom(home, &["get", "plain/100000", "-"]).bytes() == pattern(100_000));
    }
}

#[tokio::test]
#[ignore = "it writes into the source tree"]
async fn write_a_fixture() {
    let home = tempfile::tempdir().unwrap();
    let (process, dir) = dev(home.path(), &["--nodes", &NODES.to_string()]);
    let variables = fs::read_to_string(dir.join("env")).unwrap();
    let value = |name| variables.lines().find_map(|line| line.split_once(name)).unwrap().1;
    let client = Client::new(value("ENDPOINT="), value("TOKEN=")).unwrap();
    fill(&client).await.unwrap();
    second::fill(&client, &dir).await.unwrap();
    binom(home.path(), &["catalog", "backup", dir.join("backup").to_str().unwrap()]).bytes();
    let mirror = || binom(home.path(), &["status"]).json()["catalog_mirror"].clone();
    crate::harness::until("the catalog mirrored", || {
        let mirror = mirror();
        mirror["behind_ms"] == 0 && mirror["nodes"].as_array().unwrap().len() == 4
    })
    .await;
    drop(process);
    crate::harness::until("every process gone", || {
        (0..NODES).all(|node| !crate::dev::is_running(&dir, &format!("node-{node}")))
    })
    .await;
    let options = [
        "-cz",
        "--exclude=*.log",
        "--exclude=*.pid",
        "--exclude=env",
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        ".",
    ];
    tar(&options, &fixtures().join(format!("format-{VERSION}.tar.gz")), &dir);
}
