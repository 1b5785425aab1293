//! What buckets hold, and their quotas.

use binom_client::{BucketSettings, ErrorKind, PutOptions};
use futures::future::join_all;
use serde_json::json;

use crate::harness::{BUCKET, Cluster, MIB, advises, data, eventually};

#[tokio::test]
async fn du_follows_every_change_and_racing_puts_cannot_pass_a_quota() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("small", 1000).await;
    cluster.put("large", 600_000).await;
    let du = cluster.binom(&["du"]).json();
    let figures = ["name", "objects", "bytes", "stored_bytes", "quota"];
    let figures = figures.map(|name| &du["buckets"][0][name]);
    assert_eq!(json!(figures), json!([BUCKET, 2, 601_000, 1_003_000, null]));
    assert!(du["free_bytes"].as_u64().unwrap() > 0);
    cluster.binom(&["du", "absent"]).fails(1, "no such bucket");

    cluster.binom(&["bucket", "set", BUCKET, "--quota", "0"]).fails(2, "ambiguous");
    cluster.binom(&["bucket", "set", BUCKET, "--quota", "901kB"]).bytes();
    assert_eq!(cluster.binom(&["bucket", "show", BUCKET]).json()["quota"], 901_000);
    let (client, bytes) = (&cluster.client, data(1, 100_000));
    let put = async |index: usize| client.put(BUCKET, &index.to_string(), &bytes[..]).await;
    let refused = join_all((0..8).map(put)).await.into_iter().filter_map(Result::err);
    assert_eq!(Vec::from_iter(refused.map(|error| error.kind())), [ErrorKind::QuotaExceeded; 5]);
    assert!(cluster.binom(&["du", BUCKET]).text().contains("100% used"));
    assert!(advises(&cluster.status().await, "has reached its quota"));

    // It would take hours to send this file.
    std::fs::File::create(cluster.path("huge")).unwrap().set_len(1 << 38).unwrap();
    cluster.binom(&["put", "huge", &format!("{BUCKET}/")]).fails(1, "the quota of bucket");
    client.check_room(BUCKET, "large", 600_000).await.unwrap();
    client.put(BUCKET, "large", &bytes[..]).await.unwrap();
    assert!(!advises(&cluster.status().await, "quota"));
    let upload = client.start_multipart(BUCKET, "parts", PutOptions::default()).await.unwrap();
    client.upload(BUCKET, &bytes[..]).await.unwrap().commit_part(&upload, 1, None).await.unwrap();
    assert!(cluster.binom(&["du"]).text().contains("97.7 KiB in 1 unfinished upload"));

    let lifted = client.set_bucket(BUCKET, BucketSettings::default().quota(None)).await.unwrap();
    assert_eq!(lifted.quota, None);
    cluster.put("larger", MIB).await;
}

#[tokio::test]
async fn a_catalog_without_counters_is_counted_once_the_upgrade_is_finished() {
    let mut cluster = Cluster::unstarted(1, "--upload-expiry 1000y", "");
    crate::formats::unpack("format-1.tar.gz", &cluster.path(""));
    cluster.start_coordinator(0);
    cluster.start_nodes(0..5).await;
    cluster.healthy().await;
    cluster.binom(&["du"]).fails(1, "upgrade finish");
    cluster.binom(&["bucket", "set", "plain", "--quota", "1GiB"]).fails(1, "upgrade finish");
    cluster.binom(&["key", "create", "--read", "*", "--expires", "1d"]).fails(1, "upgrade finish");
    assert_eq!(cluster.binom(&["bucket", "show", "versions"]).json()["versioning"], "enabled");

    cluster.binom(&["upgrade", "finish"]).bytes();
    cluster.client.put("plain", "100", &b"replaced"[..]).await.unwrap();
    let buckets = eventually("the count's end", async || {
        let buckets = cluster.client.usage().await.unwrap();
        let counted = buckets.iter().all(|bucket| !bucket.counting);
        if counted { Ok(buckets) } else { Err(format!("{buckets:?}")) }
    })
    .await;
    let [other, plain, versions] = &buckets[..] else { panic!("{buckets:?}") };
    assert_eq!((plain.uploads, plain.upload_bytes), (1, 80_000));
    assert_eq!((versions.old_versions, versions.bytes, versions.stored_bytes), (2, 3, 9));
    let status = cluster.status().await;
    assert_eq!(other.objects + plain.objects + versions.objects, status.objects);
    assert_eq!(other.bytes + plain.bytes + versions.bytes, status.object_bytes + 80_000);
}
