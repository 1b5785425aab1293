//! `put -r` and `get -r` with `--skip-identical`.

use std::fs;
use std::os::unix::fs::symlink;

use binom_client::PutOptions;

use crate::harness::{BUCKET, Cluster, data};

/// Stores bytes in parts of unequal sizes, with gaps in their numbers, as an S3 client may.
async fn put_in_parts(cluster: &Cluster, key: &str, bytes: &[u8]) {
    let client = &cluster.client;
    let upload = client.start_multipart(BUCKET, key, PutOptions::default()).await.unwrap();
    for (number, part) in [(2, &bytes[..700]), (5, &bytes[700..900]), (6, &bytes[900..])] {
        let written = client.upload(BUCKET, part).await.unwrap();
        written.commit_part(&upload, number, None).await.unwrap();
    }
    let parts = upload.parts(0, 10).await.unwrap().parts;
    let parts = Vec::from_iter(parts.iter().map(|part| (part.number, &part.etag[..])));
    upload.complete(&parts, PutOptions::default()).await.unwrap();
}

#[tokio::test]
async fn only_files_with_other_bytes_are_moved_again() {
    let cluster = Cluster::start(5).await;
    let files = [("empty", 0), ("plain", 1000), ("parts", 1000), ("late", 300_000)];
    let write = |path: &str, bytes: &[u8]| fs::write(cluster.path(path), bytes).unwrap();
    let change_last_byte = |path: &str| {
        let mut bytes = fs::read(cluster.path(path)).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        write(path, &bytes);
    };
    let moved_and_skipped = |[command, from, to]: [&str; 3]| {
        let report = cluster.binom(&[command, "-r", "--skip-identical", from, to]).json();
        ["objects", "skipped"].map(|name| report[name].as_u64().unwrap())
    };
    let (put, get) = (["put", "up", "bucket/tree"], ["get", "bucket/tree", "down"]);
    fs::create_dir(cluster.path("up")).unwrap();
    for (name, length) in files {
        write(&format!("up/{name}"), &data(1, length));
    }
    put_in_parts(&cluster, "tree/parts", &data(1, 1000)).await;
    assert_eq!(moved_and_skipped(put), [3, 1]);
    assert_eq!(moved_and_skipped(put), [0, 4]);
    assert_eq!(moved_and_skipped(get), [4, 0]);
    assert_eq!(moved_and_skipped(get), [0, 4]);

    ["down/plain", "down/parts"].into_iter().for_each(&change_last_byte);
    fs::remove_file(cluster.path("down/empty")).unwrap();
    symlink("../up/empty", cluster.path("down/empty")).unwrap();
    assert_eq!(moved_and_skipped(get), [3, 1]);
    assert!(!cluster.path("down/empty").is_symlink());
    assert!(fs::read(cluster.path("down/parts")).unwrap() == data(1, 1000));

    ["up/parts", "up/late"].into_iter().for_each(&change_last_byte);
    write("up/empty", b"no longer");
    assert_eq!(moved_and_skipped(put), [3, 1]);
    assert_eq!(moved_and_skipped(get), [3, 1]);
    for (name, _) in files {
        let read = |root| fs::read(cluster.path(root).join(name)).unwrap();
        assert!(read("up") == read("down"), "{name}");
    }
    assert_eq!(cluster.binom(&["put", "-r", "up", "bucket/tree"]).json()["objects"], 4);
    cluster.binom(&["put", "-r", "--resume", "up/late", "bucket"]).fails(2, "for a folder");
}
