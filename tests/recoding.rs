//! Changing a bucket's code, on real processes.

use std::collections::BTreeSet;

use binom_client::{BucketSettings, Client, ErrorKind, ListOptions, PutOptions};
use futures::TryStreamExt;
use tokio::io::AsyncWriteExt;

use crate::formats::{check, unpack};
use crate::harness::{BUCKET, Cluster, MIB, data, disk, eventually};

async fn set_code(client: &Client, code: &str) {
    client.set_bucket(BUCKET, BucketSettings::default().code(code.parse().unwrap())).await.unwrap();
}

fn compact(cluster: &Cluster) {
    cluster.binom(&["compact", "--wait"]).text();
}

/// The codes of all stripes of all that was stored.
async fn codes(cluster: &Cluster) -> Vec<String> {
    let mut codes = BTreeSet::new();
    for key in cluster.stored.keys() {
        let mut stripes = cluster.client.open(BUCKET, key).await.unwrap().stripes();
        while let Some(stripe) = stripes.try_next().await.unwrap() {
            codes.insert(stripe.code.to_string());
        }
    }
    codes.into_iter().collect()
}

async fn chunk_bytes(cluster: &Cluster) -> u64 {
    cluster.status().await.nodes.iter().map(|node| node.chunk_bytes).sum()
}

async fn fill_with_every_kind(cluster: &mut Cluster) {
    let client = cluster.client.clone();
    cluster.fill("packed", 40, 3000).await;
    compact(cluster);
    for size in [0, 1, 65_536, 65_537, 6 * MIB, 15 * MIB / 2, 33 * MIB + 1] {
        cluster.put(&size.to_string(), size).await;
    }
    let upload = client.start_multipart(BUCKET, "parts", PutOptions::default()).await.unwrap();
    let whole = data(7, 7 * MIB + 100);
    for (part, number) in whole.chunks(7 * MIB).zip(1..) {
        let written = client.upload(BUCKET, part).await.unwrap();
        written.commit_part(&upload, number, None).await.unwrap();
    }
    let parts = upload.parts(0, 9).await.unwrap().parts;
    let parts = Vec::from_iter(parts.iter().map(|part| (part.number, &part.etag[..])));
    upload.complete(&parts, PutOptions::default()).await.unwrap();
    cluster.stored.insert("parts".into(), whole);
    cluster.encrypt().await;
    cluster.put("sealed-large", 8 * MIB).await;
    cluster.put("sealed-small", 20_000).await;
}

#[tokio::test]
async fn a_bucket_changes_its_code_and_its_objects_stay_as_they_are() {
    let mut cluster = Cluster::with(7, "--lease 1s", "").await;
    cluster.client.set_versioning(BUCKET, true).await.unwrap();
    fill_with_every_kind(&mut cluster).await;
    let (client, size) = (cluster.client.clone(), cluster.status().await.object_bytes);
    for key in ["sealed-large", "sealed-small"] {
        let (source, copy) = (client.open(BUCKET, key).await.unwrap(), format!("{key}-copy"));
        source.copy_to(BUCKET, &copy, PutOptions::default()).await.unwrap();
        cluster.stored.insert(copy, cluster.stored[key].clone());
    }
    let listed = async || {
        let all = client.list(BUCKET, ListOptions::default().versions()).try_collect::<Vec<_>>();
        format!("{:?}", all.await.unwrap())
    };
    let before = listed().await;
    let hint = "`binom bucket set bucket --code 5,2`";
    assert!(cluster.binom(&["status"]).text().contains(hint));

    let forecast = cluster.binom(&["bucket", "set", BUCKET, "--code", "5,2", "--dry-run"]).json();
    assert_eq!(forecast["tolerance_after"]["nodes"], 2);
    assert_eq!(client.bucket(BUCKET).await.unwrap().code.to_string(), "3,2");
    assert_eq!(cluster.binom(&["bucket", "set", BUCKET, "--code", "5,2"]).json()["code"], "5,2");
    compact(&cluster);

    assert_eq!(codes(&cluster).await, ["5,2"]);
    assert_eq!(listed().await, before);
    assert_eq!(100 * chunk_bytes(&cluster).await / size, 140, "the copies take nothing");
    let usage = client.bucket_usage(BUCKET).await.unwrap();
    let expected = forecast["stored_bytes_after"].as_u64().unwrap();
    assert!(usage.recoding.is_none() && usage.stored_bytes.abs_diff(expected) < expected / 200);
    assert!(!cluster.binom(&["status"]).text().contains(hint));
    cluster.swept().await;
    cluster.kill(&[1, 4]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn what_was_begun_before_a_change_ends_well_after_it() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    let (client, bytes) = (cluster.client.clone(), data(1, 20 * MIB));
    let (mut input, output) = tokio::io::duplex(MIB);
    let write = async {
        input.write_all(&bytes[..9 * MIB]).await.unwrap();
        set_code(&cluster.new_client(), "2,2").await;
        input.write_all(&bytes[9 * MIB..]).await.unwrap();
        drop(input);
    };
    tokio::join!(client.put(BUCKET, "long", output), write).0.unwrap();
    cluster.stored.insert("long".into(), bytes.clone());
    cluster.put("new", MIB).await;
    assert_eq!(cluster.first_stripe("new").await.code.to_string(), "2,2");
    compact(&cluster);
    assert_eq!(codes(&cluster).await, ["2,2"]);

    // While its clock stands still, a reader goes on trusting the map that it has.
    cluster.encrypt().await;
    let sealed = cluster.put("sealed", 9 * MIB).await;
    let opened = tokio::join!(client.open(BUCKET, "long"), client.open(BUCKET, "sealed"));
    tokio::time::pause();
    cluster.binom(&["bucket", "set", BUCKET, "--code", "1,2"]).text();
    compact(&cluster);
    tokio::time::resume();
    for (object, bytes) in [(opened.0, bytes), (opened.1, sealed)] {
        assert!(object.unwrap().read(5..).unwrap().into_vec().await.unwrap() == bytes[5..]);
    }
}

#[tokio::test]
async fn it_waits_while_it_would_lose_tolerance_and_outlasts_crashes_and_another_change() {
    let mut cluster = Cluster::with(7, "--lease 1s", "").await;
    cluster.fill("large", 4, 9 * MIB).await;
    cluster.fill("small", 30, 2000).await;
    cluster.kill(&[3]).await;
    set_code(&cluster.client, "5,2").await;
    let waits = |it: &binom_client::Recoding| it.waiting.contains("code 5,2 to survive 2 losses");
    let status = cluster.wait("it waiting", |status| status.recodings.iter().any(waits)).await;
    assert_eq!(status.recodings[0].bytes_left, status.object_bytes);
    assert!(cluster.binom(&["bucket", "show", BUCKET]).text().contains("0 B of 36.1 MiB done"));
    assert_eq!(codes(&cluster).await, ["3,2"]);

    cluster.start_nodes([3]).await;
    let has_begun = |it: &binom_client::Recoding| it.bytes_done > 0;
    cluster.wait("it going on", |status| status.recodings.iter().all(has_begun)).await;
    set_code(&cluster.client, "4,2").await;
    cluster.crash_and_restart().await;
    cluster.wait("it over", |status| status.recodings.is_empty()).await;
    assert_eq!(codes(&cluster).await, ["4,2"]);
    cluster.verify().await;

    eventually("the placement groups of the other codes gone", async || {
        let events = format!("{:?}", cluster.client.history().await.unwrap().events);
        let is_gone = |code| events.contains(&format!("placement groups of code {code}"));
        (["3,2", "5,2", "4,2"].map(is_gone) == [true, true, false]).then_some(()).ok_or(events)
    })
    .await;
    cluster.client.create_bucket("again", None).await.unwrap();
    cluster.client.put("again", "key", &b"in the default code"[..]).await.unwrap();
}

#[tokio::test]
async fn a_change_that_cannot_work_is_refused_and_changes_nothing() {
    let mut cluster = Cluster::with(5, "", "--capacity 32MiB").await;
    cluster.fill("key", 10, 4 * MIB).await;
    for (code, cause) in [("1,3", "no room to change to code 1,3"), ("12,1", "needs 13 nodes")] {
        cluster
            .binom(&["bucket", "set", BUCKET, "--code", code, "--quota", "1GiB"])
            .fails(1, cause);
    }
    let direct = BucketSettings::default().code("1,3".parse().unwrap());
    assert!(cluster.client.set_bucket(BUCKET, direct).await.is_err());
    let bucket = cluster.client.bucket(BUCKET).await.unwrap();
    assert_eq!((bucket.code.to_string(), bucket.quota), ("3,2".into(), None));
    let absent = cluster.client.plan_code_change("absent", bucket.code).await;
    assert_eq!(absent.unwrap_err().kind(), ErrorKind::NoSuchBucket);
}

#[tokio::test]
async fn an_object_that_cannot_be_read_stays_as_it_is_and_holds_no_other_up() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    let doomed = cluster.put("doomed", 600_000).await;
    cluster.fill("key", 3, 600_000).await;
    let chunks = cluster.first_stripe("doomed").await.chunks.into_iter().filter(|it| it.data);
    for (chunk, bytes) in chunks.zip(doomed.chunks(100_000)) {
        disk::flip(&cluster.path(chunk.node.unwrap()), &bytes[..64]);
    }
    set_code(&cluster.client, "2,2").await;
    let output = cluster.binom(&["compact", "--wait"]).output();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && complaint.contains("re-coded: bucket:"), "{complaint}");
    assert_eq!(cluster.first_stripe("doomed").await.code.to_string(), "3,2");
    cluster
        .wait("it failing", |it| it.failing.iter().any(|line| line.contains("re-coding bucket")))
        .await;
    cluster.client.delete(BUCKET, "doomed").await.unwrap();
    cluster.stored.remove("doomed");
    compact(&cluster);
    assert_eq!(codes(&cluster).await, ["2,2"]);
    cluster.verify().await;
}

#[tokio::test]
async fn what_the_first_release_stored_is_recoded_once_the_upgrade_is_finished() {
    let mut cluster = Cluster::unstarted(1, "--upload-expiry 1000y --lease 1s", "");
    unpack("format-1.tar.gz", &cluster.path(""));
    cluster.start_coordinator(0);
    cluster.start_nodes(0..5).await;
    let set = |code| cluster.binom(&["bucket", "set", "plain", "--code", code]);
    set("2,2").fails(1, "binom upgrade finish");
    cluster.client.finish_upgrade().await.unwrap();
    for code in ["2,2", "3,2"] {
        set(code).text();
        compact(&cluster);
        for key in ["100", "5000", "100000", "copy", "parts"] {
            let object = cluster.client.open("plain", key).await.unwrap();
            assert_eq!(object.stripe_at(0).await.unwrap().unwrap().code.to_string(), code, "{key}");
        }
    }
    check(&cluster.client).await.unwrap();
}
