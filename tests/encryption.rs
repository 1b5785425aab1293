//! Encryption at rest, through the library and for clients that know nothing of it.

use binom_client::{BucketSettings, Client, ErrorKind, PutOptions};
use binom_platform::transport::Channel;
use binom_proto::segments::PLAIN_BYTES;
use binom_proto::v1::{Encryption, LookupRequest, Lookups, PlaceRequest, Span};
use futures::TryStreamExt;

use crate::formats::complete;
use crate::harness::{BUCKET, Cluster, MASTER_KEY, TOKEN, data};

/// The plain bytes in a whole stripe of the default code.
const STRIPE: usize = 6 * 64 * PLAIN_BYTES;

#[tokio::test]
async fn every_size_and_range_reads_back_with_nodes_down_and_no_disk_has_the_plain_text() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("plain", 100_000).await;
    cluster.encrypt().await;
    for size in [0, 1, 100, PLAIN_BYTES, PLAIN_BYTES + 1, 100_000, STRIPE, 2 * STRIPE + 1] {
        cluster.put(&format!("sealed-{size}"), size).await;
    }
    let stored: usize = cluster.stored.values().map(|bytes| bytes.len()).sum();
    assert_eq!(cluster.status().await.object_bytes, stored as u64);
    assert!(cluster.shows_plain_text("plain") && !cluster.shows_plain_text("sealed"));
    cluster.binom(&["catalog", "backup", "backup"]).bytes();
    assert!(!cluster.shows(&[MASTER_KEY.as_bytes(), &hex::decode(MASTER_KEY).unwrap()]));
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);

    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
    let key = format!("sealed-{}", 2 * STRIPE + 1);
    let (object, bytes) = (cluster.client.open(BUCKET, &key).await.unwrap(), &cluster.stored[&key]);
    for border in [PLAIN_BYTES, 64 * PLAIN_BYTES, STRIPE, 2 * STRIPE] {
        for (start, end) in
            [(border - 1, border), (border - 1, border + 1), (border, border + 1), (7, border)]
        {
            let range = object.read(start as u64..end as u64).unwrap().into_vec().await.unwrap();
            assert!(range == bytes[start..end], "{start}..{end}");
        }
    }
    let stripes: Vec<_> =
        object.stripes().map_ok(|stripe| stripe.range.end as usize).try_collect().await.unwrap();
    assert_eq!(stripes, [STRIPE, 2 * STRIPE, 2 * STRIPE + 1]);
}

#[tokio::test]
async fn bytes_that_were_written_under_another_default_are_sealed_anew_when_they_commit() {
    let mut cluster = Cluster::start(5).await;
    let (client, bytes, options) =
        (cluster.client.clone(), data(1, STRIPE + 5), PutOptions::default);
    let upload = async || client.upload(BUCKET, &bytes[..]).await.unwrap();
    let (plain_parts, overtaken) =
        (client.start_multipart(BUCKET, "plain", options()).await.unwrap(), upload().await);
    cluster.encrypt().await;
    assert_eq!(
        overtaken.commit("overtaken", options()).await.unwrap().encryption,
        Some(Encryption::default())
    );

    let own_parts = client.start_multipart(BUCKET, "own", options()).await.unwrap();
    client.create_encryption_key("named").await.unwrap();
    let named = Encryption { key: "named".into(), ..Encryption::default() };
    client.set_bucket(BUCKET, BucketSettings::default().encryption(Some(named))).await.unwrap();
    for parts in [&plain_parts, &own_parts] {
        upload().await.commit_part(parts, 1, None).await.unwrap();
        complete(parts).await.unwrap();
    }
    assert_eq!(client.stat(BUCKET, "own").await.unwrap().encryption, Some(Encryption::default()));
    let copy = async |key| client.open(BUCKET, key).await?.copy_to(BUCKET, "copy", options()).await;
    assert_eq!(copy("plain").await.unwrap_err().kind(), ErrorKind::OtherCode);
    copy("own").await.unwrap();

    // Nodes that have stopped since they took its chunks are another reason to write a blob again.
    let stranded = upload().await;
    cluster.kill(&[0]).await;
    stranded.commit("stranded", options()).await.unwrap();
    cluster.stored.extend(
        ["overtaken", "plain", "own", "copy", "stranded"].map(|key| (key.into(), bytes.clone())),
    );
    cluster.verify().await;
}

#[tokio::test]
async fn a_client_without_the_key_or_without_encryption_is_told_why_and_stores_nothing() {
    let mut cluster = Cluster::start(3).await;
    cluster.encrypt().await;
    cluster.put("key", 1000).await;
    let stranger = Client::new(&cluster.endpoint, TOKEN).unwrap();
    for cause in ["none was given", "the master key is wrong"] {
        let read = stranger.open(BUCKET, "key").await.unwrap().read(..).unwrap().into_vec().await;
        for error in
            [read.unwrap_err(), stranger.put(BUCKET, "key", &b"other"[..]).await.unwrap_err()]
        {
            assert!(
                error.kind() == ErrorKind::MasterKey && error.to_string().contains(cause),
                "{error}"
            );
        }
        stranger.set_master_keys(&"0".repeat(64)).unwrap();
    }

    // The first release sends just these fields.
    let mut catalog = Channel::new(&cluster.endpoint, &TOKEN.parse().unwrap()).unwrap().catalog();
    let refused = catalog.place(PlaceRequest { bucket: BUCKET.into(), ..Default::default() }).await;
    assert!(refused.unwrap_err().message().contains("too old to encrypt"));
    let lookup = |span| LookupRequest {
        bucket: BUCKET.into(),
        key: "key".into(),
        span,
        ..Default::default()
    };
    let lookups = vec![lookup(Some(Span { length: 1, ..Span::default() })), lookup(None)];
    let results = catalog.lookup_many(Lookups { lookups }).await.unwrap().into_inner().results;
    assert!(results[0].refusal.as_ref().unwrap().message.contains("too old to decrypt"));
    assert_eq!(results[1].reply.as_ref().unwrap().version.as_ref().unwrap().size, 1000);
    cluster.verify().await;
}
