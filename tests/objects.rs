//! Puts and gets, with nodes dead and processes killed.

use std::fs;

use binom_client::{ByteRange, ErrorKind, OpenOptions};
use tokio::io::AsyncWriteExt;

use crate::harness::{BUCKET, Cluster, MIB, data, disk, index};

/// Around the limits of inline chunks, shortened stripes and whole stripes.
const SIZES: [usize; 10] =
    [0, 1, 513, 65_536, 65_537, MIB, 6 * MIB - 1, 6 * MIB, 6 * MIB + 1, 13 * MIB];

async fn survives_a_crash_and_any_two_dead_nodes(node_flags: &str) {
    let mut cluster = Cluster::with(5, "", node_flags).await;
    for size in SIZES {
        cluster.put(&format!("size-{size}"), size).await;
    }
    cluster.crash_and_restart().await;
    assert_eq!(cluster.healthy().await.tolerates, 2);
    for pair in (0..5).flat_map(|a| (0..a).map(move |b| [a, b])) {
        cluster.kill(&pair).await;
        cluster.verify().await;
        cluster.start_nodes(pair).await;
    }
    cluster.kill(&[0, 2, 4]).await;
    fs::create_dir(cluster.path("out")).unwrap();
    fs::write(cluster.path("out/old"), "precious").unwrap();
    for target in ["out/new", "out/old"] {
        cluster.binom(&["get", "bucket/size-13631488", target]).fails(1, "node-2 (down)");
    }
    assert_eq!(disk::names(&cluster.path("out")), ["old"]);
    assert_eq!(fs::read(cluster.path("out/old")).unwrap(), b"precious");
    assert_eq!(cluster.binom(&["status"]).json()["health"], "unreadable");
}

#[tokio::test]
async fn objects_in_extents_survive_a_crash_and_any_two_dead_nodes() {
    survives_a_crash_and_any_two_dead_nodes("").await;
}

#[tokio::test]
async fn objects_in_sled_survive_a_crash_and_any_two_dead_nodes() {
    survives_a_crash_and_any_two_dead_nodes("--inline-limit max").await;
}

#[tokio::test]
async fn ranges_across_every_boundary_are_exact_with_nodes_up_or_dead() {
    let mut cluster = Cluster::start(5).await;
    let bytes = cluster.put("key", 13 * MIB + 5).await;
    let size = bytes.len() as u64;
    let tail_chunk = (MIB as u64 + 5).div_ceil(6);
    let edges = [0, 4096, 1 << 20, 5 << 20, 6 << 20, 12 << 20, (12 << 20) + tail_chunk, size - 1];
    for dead in [&[][..], &[1, 3]] {
        cluster.kill(dead).await;
        let object = cluster.client.open(BUCKET, "key").await.unwrap();
        for (&start, &end) in
            edges.iter().flat_map(|a| edges.iter().filter(move |b| a <= *b).map(move |b| (a, b)))
        {
            let (start, end) = (start.saturating_sub(1), end + 1);
            let read = object.read(start..end).unwrap().into_vec().await.unwrap();
            assert!(read == bytes[start as usize..end as usize], "{start}..{end}");
        }
        let last = object.read(ByteRange::last(8)).unwrap().into_vec().await.unwrap();
        assert_eq!(last, bytes[bytes.len() - 8..]);
    }
    assert_eq!(
        cluster.binom(&["get", "s3://bucket/key", "-", "--range", "10-19"]).bytes(),
        bytes[10..20]
    );
}

#[tokio::test]
async fn a_small_object_is_three_chunks_with_the_same_two_groups() {
    let mut cluster = Cluster::start(10).await;
    cluster.put("small", 4096).await;
    let stripe = cluster.first_stripe("small").await;
    assert!(
        stripe.shortened
            && stripe.chunks.len() == 3
            && stripe.chunks.iter().all(|c| c.groups.len() == 2)
    );
    let status = cluster
        .wait("the chunks", |s| s.nodes.iter().map(|n| n.chunks_stored).sum::<u64>() == 3)
        .await;
    assert_eq!(status.tolerates, 2);
    let holders: Vec<_> =
        stripe.chunks.iter().map(|chunk| index(chunk.node.as_ref().unwrap())).collect();
    cluster.kill(&holders[1..]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn the_other_codes_store_objects_too() {
    let mut cluster = Cluster::start(9).await;
    let codes = ["product:2,2", "simplex:3", "2,3", "5,2", "1,2"];
    let sizes = [100, 5 * MIB];
    for (bucket, code) in codes.iter().enumerate() {
        assert_eq!(
            cluster.binom(&["mb", &format!("code-{bucket}"), "--code", code]).json()["code"],
            *code
        );
        for size in sizes {
            cluster
                .client
                .put(&format!("code-{bucket}"), &size.to_string(), &data(1, size)[..])
                .await
                .unwrap();
        }
    }
    cluster.kill(&[2, 7]).await;
    for (bucket, size) in (0..codes.len()).flat_map(|bucket| sizes.map(|size| (bucket, size))) {
        assert!(
            cluster.binom(&["get", &format!("code-{bucket}/{size}"), "-"]).bytes() == data(1, size)
        );
    }
}

#[tokio::test]
async fn a_put_succeeds_while_it_would_survive_another_loss_and_then_says_what_it_needs() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("healthy", MIB).await;
    cluster.kill_quietly(&[0]);
    cluster.put("one-dead", 7 * MIB).await;
    cluster.kill_quietly(&[1]);
    let bytes = cluster.put("two-dead", 7 * MIB).await;
    cluster.verify().await;
    cluster.kill(&[2]).await;
    assert!(cluster.get("two-dead").await.unwrap() == bytes);
    cluster.binom(&["put", "-", "bucket/three-dead"]).input(b"x").fails(1, "needs 3 nodes");
    assert_eq!(cluster.get("three-dead").await.unwrap_err().kind(), ErrorKind::NoSuchKey);
}

#[tokio::test]
async fn a_put_whose_stripes_lose_nodes_while_it_runs_is_written_again_or_not_acknowledged() {
    let mut cluster = Cluster::start(5).await;
    let mut uploads = Vec::new();
    for length in [1, 100_000, 6 * MIB, 7 * MIB] {
        let bytes = data(length as u64, length);
        uploads
            .push((length.to_string(), cluster.client.upload(BUCKET, &bytes[..]).await.unwrap()));
        cluster.stored.insert(length.to_string(), bytes);
    }
    let upload = cluster.client.upload(BUCKET, &data(1, 7 * MIB)[..]).await.unwrap();
    cluster.kill(&[0, 1]).await;
    for (key, upload) in uploads {
        upload.commit(&key, Default::default()).await.unwrap();
    }
    // What was acknowledged survives one more loss.
    cluster.kill(&[2]).await;
    cluster.verify().await;
    let refused = upload.commit("key", Default::default()).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::TooFewNodes, "{refused}");
    assert_eq!(cluster.get("key").await.unwrap_err().kind(), ErrorKind::NoSuchKey);
}

#[tokio::test]
async fn a_stream_of_unknown_length_outlasts_a_coordinator_restart_and_is_unseen_until_it_ends() {
    let mut cluster = Cluster::start(5).await;
    let old = cluster.put("key", 100).await;
    let (mut writer, reader) = tokio::io::duplex(MIB);
    let client = cluster.client.clone();
    let put = tokio::spawn(async move { client.put(BUCKET, "key", reader).await });
    // Enough for some stripes to be registered before the restart.
    let bytes = data(1, 220 * MIB);
    writer.write_all(&bytes[..218 * MIB]).await.unwrap();
    cluster.kill_coordinator(0);
    cluster.start_coordinator(0);
    cluster.all_up().await;
    assert_eq!(cluster.get("key").await.unwrap(), old);
    writer.write_all(&bytes[218 * MIB..]).await.unwrap();
    drop(writer);
    assert_eq!(put.await.unwrap().unwrap().size, bytes.len() as u64);
    assert!(cluster.get("key").await.unwrap() == bytes);
}

#[tokio::test]
async fn a_get_names_the_groups_that_it_used() {
    let mut cluster = Cluster::start(10).await;
    let bytes = cluster.put("key", 6 * MIB).await;
    let holder = cluster.holder("key", "{2,3}").await;
    cluster.kill(&[holder]).await;
    let routes = &cluster
        .binom(&["get", "bucket/key", "out", "--range", "100-199", "--explain"])
        .json()["routes"];
    assert_eq!(fs::read(cluster.path("out")).unwrap(), bytes[100..200]);
    let rebuilt = &routes["rebuilt"][0];
    assert_eq!((&rebuilt["label"], &rebuilt["cause"]), (&"{2,3}".into(), &"down".into()));
    let groups = [["{1,2}", "{2,4}", "{2,5}"], ["{1,3}", "{3,4}", "{3,5}"]]
        .map(|group| serde_json::json!(group));
    assert!(groups.contains(&rebuilt["from"]), "{routes}");

    // Without races, the bytes are exactly the range from each member of the group, or k chunks.
    for (range, expected) in [(100..200, 300), (0..6 << 20, 6 << 20)] {
        let (sender, read) = std::sync::mpsc::channel();
        let options = OpenOptions::default().direct_only().observe(move |report| {
            report.fetched.iter().for_each(|fetched| sender.send(fetched.bytes).unwrap());
        });
        let object = cluster.client.open_with(BUCKET, "key", options).await.unwrap();
        object.read(range).unwrap().into_vec().await.unwrap();
        assert_eq!(read.try_iter().sum::<u64>(), expected);
    }
}

#[tokio::test]
async fn the_everyday_commands_report_in_text_and_json() {
    let cluster = Cluster::start(5).await;
    fs::write(cluster.path("notes.txt"), "hello").unwrap();
    assert_eq!(
        cluster.binom(&["put", "notes.txt", "bucket/docs/"]).json()["key"],
        "docs/notes.txt"
    );
    cluster.binom(&["put", "-", "bucket/\u{1b}[2Jkey"]).input(b"piped").bytes();
    let stat = cluster.binom(&["stat", "bucket/docs/notes.txt", "--chunks"]).json();
    assert_eq!(
        (&stat["size"], &stat["etag"]),
        (&5.into(), &"5d41402abc4b2a76b9719d911017c592".into())
    );
    assert_eq!(stat["stripes"][0]["chunks"].as_array().unwrap().len(), 3);
    let listing = cluster.binom(&["ls", "bucket"]).text();
    assert!(
        listing.contains("\\u{1b}[2Jkey")
            && listing.contains("docs/\n")
            && !listing.contains('\u{1b}')
    );
    assert_eq!(cluster.binom(&["ls", "bucket", "-r"]).json()[1]["key"], "docs/notes.txt");
    assert_eq!(cluster.binom(&["ls", "bucket/none"]).json(), serde_json::json!([]));
    assert_eq!(cluster.binom(&["ls"]).json()[0]["name"], "bucket");
    let status = cluster.binom(&["status"]).json();
    assert_eq!((&status["tolerates"], &status["chunks_missing"]), (&2.into(), &0.into()));
    assert_eq!(
        (&status["nodes"][4]["name"], &status["nodes"][4]["state"]),
        (&"node-4".into(), &"up".into())
    );
    for field in ["chunks_rebuilt", "bytes_rebuilt", "bytes_read", "local", "global"] {
        assert_eq!(status["repair"][field], 0);
    }
    cluster.binom(&["rb", "bucket"]).fails(1, "not empty");
    assert_eq!(cluster.binom(&["rm", "-r", "bucket"]).json()["deleted"], 2);
    cluster.binom(&["rb", "s3://bucket"]).bytes();
    let code = cluster.binom(&["code", "3,2"]).json();
    assert_eq!(
        [&code["n"], &code["k"], &code["d"], &code["rate"]].map(|v| v.as_f64().unwrap()),
        [10.0, 6.0, 3.0, 0.6]
    );
}
