//! Packing small objects, on real processes.

use std::fs;

use binom_client::{ListOptions, OpenOptions, PutOptions};
use binom_platform::transport::Channel;
use binom_proto::chunks;
use binom_proto::v1::{
    LookupRequest, Lookups, Map, PackRequest, Placement, ReadRequest, Reads, Span,
};
use futures::TryStreamExt;
use futures::future::try_join_all;
use rustix::process::Signal;

use crate::formats::{check, unpack};
use crate::harness::{BUCKET, Cluster, TOKEN, data, disk, eventually, index, node, until};

const SIZE: usize = 4096;

async fn fill(cluster: &mut Cluster, count: u64) {
    cluster.stored.extend((0..count).map(|seed| (format!("key-{seed:04}"), data(seed, SIZE))));
    let puts =
        cluster.stored.iter().map(|(key, bytes)| cluster.client.put(BUCKET, key, &bytes[..]));
    try_join_all(puts).await.unwrap();
}

/// They go in one step, so that no pack is made of what is about to be deleted.
async fn delete_every_other(cluster: &mut Cluster) {
    let gone = Vec::from_iter(cluster.stored.keys().step_by(2).cloned());
    let targets = gone.iter().map(|key| key[..].into()).collect();
    cluster.client.delete_many(BUCKET, targets).await.unwrap();
    cluster.stored.retain(|key, _| !gone.contains(key));
}

fn compact(cluster: &Cluster) -> serde_json::Value {
    cluster.binom(&["compact", "--wait"]).json()
}

fn channel(address: &str) -> Channel {
    Channel::new(address, &TOKEN.parse().unwrap()).unwrap()
}

async fn map_of(cluster: &Cluster, key: &str, unpacks: bool) -> Map {
    let span = Some(Span { start: 0, length: u64::MAX, from_end: false });
    let lookup = LookupRequest {
        bucket: BUCKET.into(),
        key: key.into(),
        span,
        unpacks,
        ..Default::default()
    };
    let lookups = Lookups { lookups: vec![lookup] };
    let found = channel(&cluster.endpoint).catalog().lookup_many(lookups).await.unwrap();
    found.into_inner().results.remove(0).reply.unwrap().map.unwrap()
}

/// The bytes of all chunks for each byte of the objects, in hundredths.
async fn overhead(cluster: &Cluster) -> u64 {
    let status = cluster.status().await;
    100 * status.nodes.iter().map(|node| node.chunk_bytes).sum::<u64>() / status.object_bytes
}

async fn reaches_overhead(cluster: &Cluster, wanted: u64) {
    let check = async || {
        Some(overhead(cluster).await)
            .filter(|&now| now != wanted)
            .map_or(Ok(()), |now| Err(now.to_string()))
    };
    eventually("the code's overhead", check).await;
}

#[tokio::test]
async fn small_objects_come_to_the_codes_price_by_themselves_and_again_after_deletes() {
    let mut cluster = Cluster::with(5, "--lease 1s --pack-after 600ms", "").await;
    fill(&mut cluster, 1600).await;
    reaches_overhead(&cluster, 166).await;
    delete_every_other(&mut cluster).await;
    compact(&cluster);
    assert_eq!(overhead(&cluster).await, 166);
    delete_every_other(&mut cluster).await;
    reaches_overhead(&cluster, 166).await;
    cluster.swept().await;
    cluster.kill(&[1, 3]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_packed_object_is_the_same_object_to_readers_listings_and_copies() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    cluster.client.set_versioning(BUCKET, true).await.unwrap();
    let old = cluster.put("65536", 7).await;
    let old_version = cluster.client.stat(BUCKET, "65536").await.unwrap().version;
    for size in [0, 1, 30_000, 65_536, 65_537] {
        cluster.put(&size.to_string(), size).await;
    }
    cluster.encrypt().await;
    cluster.put("sealed", 20_000).await;
    let client = cluster.client.clone();
    let listed = async || {
        let all = client.list(BUCKET, ListOptions::default().versions()).try_collect::<Vec<_>>();
        format!("{:?}", all.await.unwrap())
    };
    let (before, opened) = (listed().await, client.open(BUCKET, "30000").await.unwrap());
    let stored_before =
        cluster.binom(&["du"]).json()["buckets"][0]["stored_bytes"].as_u64().unwrap();
    compact(&cluster);

    for (key, packed) in [("1", true), ("65536", true), ("sealed", true), ("65537", false)] {
        assert_eq!(cluster.first_stripe(key).await.packed, packed, "{key}");
    }
    assert_eq!(listed().await, before);
    cluster.verify().await;
    assert_eq!(opened.read(..).unwrap().into_vec().await.unwrap(), cluster.stored["30000"]);
    assert_eq!(opened.parts(0, 10).await.unwrap().parts[0].size, 30_000);
    for key in ["65536", "sealed"] {
        let range =
            client.open(BUCKET, key).await.unwrap().read(5..19_000).unwrap().into_vec().await;
        assert!(range.unwrap() == cluster.stored[key][5..19_000]);
    }
    let older =
        client.open_with(BUCKET, "65536", OpenOptions::default().version(old_version)).await;
    assert_eq!(older.unwrap().read(..).unwrap().into_vec().await.unwrap(), old);
    let stored = cluster.binom(&["du"]).json()["buckets"][0]["stored_bytes"].as_u64().unwrap();
    let chunk_bytes: u64 = cluster.status().await.nodes.iter().map(|node| node.chunk_bytes).sum();
    assert!(stored < stored_before && stored.abs_diff(chunk_bytes) < 20, "{stored} {chunk_bytes}");

    let sealed = client.open(BUCKET, "sealed").await.unwrap();
    sealed.copy_to(BUCKET, "copy", PutOptions::default()).await.unwrap();
    let bytes = cluster.stored["sealed"].clone();
    drop((sealed, opened));
    for entry in client.list_page(BUCKET, ListOptions::default().versions()).await.unwrap().entries
    {
        let target =
            binom_client::Target::from(&entry.key[..]).version(entry.object.unwrap().version);
        if entry.key != "copy" {
            client.delete(BUCKET, target).await.unwrap();
        }
    }
    compact(&cluster);
    assert_eq!(cluster.get("copy").await.unwrap(), bytes);
    assert_eq!(overhead(&cluster).await, 300);
}

#[tokio::test]
async fn a_reader_that_knows_no_packs_is_given_a_stripe_of_just_its_object() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    fill(&mut cluster, 40).await;
    compact(&cluster);
    cluster.kill(&[0, 1]).await;
    for (key, bytes) in &cluster.stored {
        let map = map_of(&cluster, key, false).await;
        let (stripe, shape) = (&map.stripes[0], map.stripes[0].shape.unwrap());
        assert_eq!((stripe.offset, shape.length, stripe.packed), (0, SIZE as u32, None));
        for label in shape.geometry().unwrap().stored() {
            let node = map.contacts.iter().find(|node| node.id == stripe.nodes[label]).unwrap();
            let id = Some(stripe.id.unwrap().chunk(label));
            let read =
                ReadRequest { node: node.id, id, length: shape.length, ..Default::default() };
            let replies =
                channel(&node.address).node().read_many(Reads { reads: vec![read] }).await;
            let reply = replies.unwrap().into_inner().results.remove(0).reply.unwrap();
            let (relayed, digest) = chunks::verify(&read, reply).unwrap();
            assert!(
                relayed == bytes && shape.digest == binom_proto::checksum::stripe_digest([digest])
            );
        }
    }
}

#[tokio::test]
async fn just_the_objects_that_need_a_packs_lost_chunks_are_listed_as_unreadable() {
    let mut cluster = Cluster::with(10, "--lease 1s", "").await;
    fill(&mut cluster, 60).await;
    compact(&cluster);
    let mut triangle = Vec::new();
    for label in ["{1,2}", "{1,3}", "{2,3}"] {
        triangle.push(cluster.holder("key-0000", label).await);
    }
    cluster.kill(&triangle).await;
    let listed = cluster.client.unreadable().await.unwrap().map_ok(|name| name.key);
    let (listed, mut failed): (Vec<_>, _) = (listed.try_collect().await.unwrap(), Vec::new());
    for key in cluster.stored.keys() {
        failed.extend(cluster.get(key).await.is_err().then(|| key.clone()));
    }
    assert!(listed == failed && (10..60).contains(&listed.len()), "{listed:?} {failed:?}");
}

#[tokio::test]
async fn a_request_to_pack_that_comes_again_after_a_source_is_gone_leaves_the_pack_alone() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    fill(&mut cluster, 40).await;
    compact(&cluster);
    let mut map = map_of(&cluster, "key-0000", true).await;
    let (pack, mut gone) = (map.stripes[0].clone(), map.stripes[0].clone());
    gone.id.as_mut().unwrap().blob += 1;
    // Enough for a full stripe, which has every label of the pack.
    map.stripes = [vec![pack.clone(); 30], vec![gone]].concat();
    let worker = map.contacts[0].clone();
    let request = PackRequest {
        node: worker.id,
        stripe: pack.id,
        code: pack.shape.unwrap().code,
        placement: Some(Placement { group: pack.group, nodes: pack.nodes }),
        sources: Some(map),
    };
    let reply = channel(&worker.address).node().pack(request).await.unwrap().into_inner();
    assert_eq!((reply.shape, reply.left_out), (None, vec![30]));
    cluster.verify().await;
}

#[tokio::test]
async fn an_object_that_cannot_be_read_stays_loose_and_the_others_are_packed() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    fill(&mut cluster, 40).await;
    let (loose, bytes) =
        (cluster.first_stripe("key-0007").await, cluster.stored["key-0007"].clone());
    for chunk in &loose.chunks {
        disk::flip(&cluster.path(chunk.node.as_ref().unwrap()), &bytes[100..132]);
    }
    cluster.binom(&["compact", "--wait"]).fails(1, "some objects could not be packed");
    assert_eq!(cluster.first_stripe("key-0007").await.id, loose.id);
    cluster.stored.remove("key-0007");
    let pack = map_of(&cluster, "key-0000", true).await.stripes.remove(0);
    assert_eq!(pack.shape.unwrap().length as usize, 39 * SIZE);
    cluster.verify().await;
}

#[tokio::test]
async fn nothing_is_packed_without_a_whole_placement_group_and_compact_says_so() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    fill(&mut cluster, 40).await;
    cluster.kill(&[2]).await;
    cluster.binom(&["compact", "--wait"]).fails(1, "has all its nodes up");
    assert_eq!(overhead(&cluster).await, 300);
    cluster.start_nodes([2]).await;
    cluster.healthy().await;
    compact(&cluster);
    assert_eq!(overhead(&cluster).await, 166);
}

#[tokio::test]
async fn a_backup_stays_whole_although_its_objects_are_packed_afterwards() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    fill(&mut cluster, 40).await;
    cluster.binom(&["catalog", "backup", "saved"]).bytes();
    assert_eq!(compact(&cluster)["kept_for_backup"], true);
    assert!(cluster.first_stripe("key-0000").await.packed);
    cluster.kill_coordinator(0);
    fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    cluster.binom(&["catalog", "restore", "saved", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator_with(0, "--keep-for-backups 0s");
    cluster.all_up().await;
    cluster.verify().await;
    cluster.binom(&["compact"]).fails(1, "binom catalog release");
    cluster.healthy().await;
    eventually("a release", async || cluster.client.release().await.map_err(|e| e.to_string()))
        .await;
    assert_eq!(compact(&cluster)["kept_for_backup"], false);
    assert_eq!(overhead(&cluster).await, 166);
    cluster.verify().await;
}

#[tokio::test]
async fn a_restored_catalog_is_released_although_its_retired_chunks_are_gone() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    fill(&mut cluster, 40).await;
    cluster.binom(&["catalog", "backup", "first"]).bytes();
    compact(&cluster);
    cluster.binom(&["catalog", "backup", "second"]).bytes();
    cluster.kill_coordinator(0);
    cluster.start_coordinator_with(0, "--keep-for-backups 0s");
    cluster.all_up().await;
    reaches_overhead(&cluster, 166).await;
    cluster.client.put(BUCKET, "newer", &b""[..]).await.unwrap();
    cluster.swept().await;
    cluster.mirrored().await;
    cluster.kill_coordinator(0);
    fs::remove_dir_all(cluster.path("coordinator-0")).unwrap();
    cluster.binom(&["catalog", "restore", "second", "--dir", "coordinator-0"]).bytes();
    cluster.start_coordinator(0);
    cluster.all_up().await;
    eventually("a release", async || cluster.client.release().await.map_err(|e| e.to_string()))
        .await;
    cluster.healthy().await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_compaction_goes_on_under_the_next_leader_and_survives_a_crash_of_all() {
    let mut cluster = Cluster::replicated(3, 5, "--lease 1s", "").await;
    fill(&mut cluster, 200).await;
    let (leader, mut compaction) =
        (cluster.all_vote().await, cluster.client.compact(None).await.unwrap());
    cluster.kill_coordinator(leader);
    eventually("the compaction over", async || {
        compaction = cluster.client.compact(Some(&compaction)).await.map_err(|e| e.to_string())?;
        compaction.done.then_some(()).ok_or(compaction.doing.clone())
    })
    .await;
    assert_eq!(overhead(&cluster).await, 166);
    cluster.crash_and_restart().await;
    cluster.readable().await;
}

#[tokio::test]
async fn the_first_releases_fixture_is_packed_and_reads_back() {
    let mut cluster = Cluster::unstarted(1, "--upload-expiry 1000y --lease 1s", "");
    unpack("format-1.tar.gz", &cluster.path(""));
    cluster.start_coordinator(0);
    cluster.start_nodes(0..5).await;
    cluster.binom(&["compact"]).fails(1, "binom upgrade finish");
    cluster.client.finish_upgrade().await.unwrap();
    cluster.healthy().await;
    compact(&cluster);
    for (bucket, key) in [("plain", "100"), ("plain", "5000"), ("other-code", "5000")] {
        let object = cluster.client.open(bucket, key).await.unwrap();
        assert!(object.stripe_at(0).await.unwrap().unwrap().packed, "{bucket}/{key}");
    }
    check(&cluster.client).await.unwrap();
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);
}

#[tokio::test]
async fn a_node_that_stopped_cleanly_is_not_checked_unless_its_files_were_touched() {
    let mut cluster = Cluster::with(5, "--lease 1s", "").await;
    cluster.put("key", 100_000).await;
    let holder = index(&cluster.first_stripe("key").await.chunks[0].node.clone().unwrap());
    let dir = cluster.path(format!("node-{holder}"));
    let restart = async |cluster: &mut Cluster, meanwhile: &dyn Fn()| {
        cluster.at_rest().await;
        cluster.signal(holder, Signal::TERM);
        until("a farewell", || dir.join("farewell").metadata().is_ok_and(|it| it.len() > 0)).await;
        cluster.kill(&[holder]).await;
        meanwhile();
        cluster.spawn_node(holder, "");
        cluster.wait("it up", |status| node(status, holder).state == "up").await
    };
    for _ in 0..3 {
        assert!(!node(&restart(&mut cluster, &|| {}).await, holder).checking);
    }
    let extents = dir.join("extents");
    restart(&mut cluster, &|| fs::remove_file(extents.join(&disk::names(&extents)[0])).unwrap())
        .await;
    cluster.wait("the loss noticed", |status| status.scrub.unwrap().chunks_bad == 2).await;
}
