//! Hot data, and slow or frozen nodes. These tests count routes; the benchmarks measure times.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use binom_client::{Cause, OpenOptions, ReadReport};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use rustix::process::Signal;

use crate::harness::links::Shape;
use crate::harness::{BUCKET, Cluster, MIB, eventually, index, node, repair};

/// Gets ranges of an object, `at_once` at a time, checks their bytes and says how each was read.
async fn gets(
    cluster: &Cluster,
    key: &str,
    ranges: Vec<Range<usize>>,
    at_once: usize,
) -> Vec<ReadReport> {
    let reports = Arc::new(Mutex::new(Vec::new()));
    let get = |range: Range<usize>| {
        let (reports, wanted) = (reports.clone(), range.start as u64..range.end as u64);
        let options = OpenOptions::default()
            .expect(wanted.clone())
            .observe(move |r| reports.lock().push(r.clone()));
        async move {
            let object = cluster.client.open_with(BUCKET, key, options).await.unwrap();
            assert!(
                object.read(wanted).unwrap().into_vec().await.unwrap()
                    == cluster.stored[key][range]
            );
        }
    };
    stream::iter(ranges).for_each_concurrent(at_once, get).await;
    std::mem::take(&mut *reports.lock())
}

/// Keeps a range hot until one batch of its reads passes a test. Races are left out of the count.
async fn hot_until(
    cluster: &Cluster,
    range: Range<usize>,
    test: impl Fn(&[&ReadReport]) -> Result<(), String>,
) {
    eventually("the reads spread", async || {
        let reports = gets(cluster, "key", vec![range.clone(); 240], 24).await;
        test(&reports.iter().filter(|report| !report.hedged).collect::<Vec<_>>())
    })
    .await;
}

fn shares<K: Ord + std::fmt::Debug>(
    items: impl Iterator<Item = K>,
    kinds: usize,
    least: usize,
) -> Result<(), String> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_insert(0) += 1);
    let even = counts.len() == kinds && counts.values().all(|&count| count >= least);
    even.then_some(()).ok_or_else(|| format!("{counts:?}"))
}

async fn a_hot_range_takes_every_route(code: &str, r: usize, t: usize) {
    let mut cluster = Cluster::with(10, &format!("--code {code}"), "--read-limit 4MiB").await;
    cluster.put("key", 4 * MIB).await;
    hot_until(&cluster, 1000..66_536, |reports| {
        assert!(
            reports
                .iter()
                .all(|report| report.fetched.iter().all(|fetched| fetched.bytes == 65_536))
        );
        assert!(reports.iter().all(|report| [1, r].contains(&report.fetched.len())));
        shares(reports.iter().map(|report| report.fetched[0].node.clone()), 1 + t, 200 / (1 + t))
    })
    .await;
    eventually("direct reads again", async || {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        let reports = gets(&cluster, "key", vec![0..100; 10], 1).await;
        reports.iter().all(|report| report.rebuilt.is_empty()).then_some(()).ok_or_else(String::new)
    })
    .await;
}

#[tokio::test]
async fn a_hot_range_takes_all_three_routes_of_code_3_2() {
    a_hot_range_takes_every_route("3,2", 3, 2).await;
}

#[tokio::test]
async fn a_hot_range_takes_all_four_routes_of_code_2_3() {
    a_hot_range_takes_every_route("2,3", 2, 3).await;
}

#[tokio::test]
async fn a_holder_whose_link_is_full_is_relieved_without_a_flag() {
    let (mut cluster, links) = Cluster::linked(10).await;
    cluster.put("key", 4 * MIB).await;
    links.shape(Shape::Each(2 * MIB));
    hot_until(&cluster, 0..65_536, |reports| {
        shares(reports.iter().map(|report| report.fetched[0].node.clone()), 3, 65)
    })
    .await;
}

#[tokio::test]
async fn a_reader_whose_own_link_is_full_keeps_to_the_holder_although_groups_are_offered() {
    let (mut cluster, links) = Cluster::linked(10).await;
    cluster.put("key", 4 * MIB).await;
    links.shape(Shape::Shared(2 * MIB));
    eventually("an offer, and reads that leave it", async || {
        let reading = gets(&cluster, "key", vec![0..65_536; 240], 24);
        let look = async {
            tokio::time::sleep(std::time::Duration::from_secs(3)).await;
            cluster.first_stripe("key").await.chunks.iter().any(|chunk| chunk.routes.len() == 3)
        };
        let (reports, offered) = tokio::join!(reading, look);
        let read: usize = reports.iter().map(|report| report.fetched.len()).sum();
        (offered && read <= 240 * 105 / 100).then_some(()).ok_or(format!("{offered}, {read}"))
    })
    .await;
}

#[tokio::test]
async fn a_client_in_a_zone_reads_a_small_object_from_there() {
    let mut cluster = Cluster::start(0).await;
    (0..6).for_each(|node| cluster.spawn_node(node, &format!("--zone zone-{}", node % 3)));
    cluster.all_up().await;
    cluster.client.create_bucket(BUCKET, None).await.unwrap();
    cluster.put("key", 1000).await;
    assert!(cluster.client.set_zone("no such name").is_err());
    // Its three copies are in two zones or in all three, as its label happens to fall.
    let chunks = cluster.first_stripe("key").await.chunks;
    let zones = chunks.iter().map(|chunk| index(chunk.node.as_ref().unwrap()) % 3);
    let zones = std::collections::BTreeSet::from_iter(zones);
    assert!(zones.len() >= 2, "{chunks:?}");
    for zone in zones {
        cluster.client.set_zone(&format!("zone-{zone}")).unwrap();
        eventually("a read that is not raced", async || {
            let report = gets(&cluster, "key", vec![0..1000; 1], 1).await.remove(0);
            let near = report.fetched.iter().all(|from| index(&from.node) % 3 == zone);
            near.then_some(()).ok_or(format!("{report:?}"))
        })
        .await;
    }
}

#[tokio::test]
async fn a_hot_small_object_is_spread_over_its_three_chunks() {
    let mut cluster = Cluster::with(10, "", "--read-limit 4MiB").await;
    cluster.put("key", 60_000).await;
    hot_until(&cluster, 0..60_000, |reports| {
        assert!(reports.iter().all(|report| report.fetched.len() == 1));
        shares(reports.iter().map(|report| report.fetched[0].node.clone()), 3, 65)
    })
    .await;
}

#[tokio::test]
async fn a_hot_whole_object_is_spread_over_all_nodes_at_no_extra_bytes() {
    // Each get is six reads, and the nodes must be the bottleneck even on a starved machine.
    let mut cluster = Cluster::with(10, "", "--read-limit 512KiB").await;
    cluster.put("key", 120_000).await;
    hot_until(&cluster, 0..120_000, |reports| {
        assert!(reports.iter().all(|report| report.fetched.len() == 6));
        shares(
            reports.iter().flat_map(|report| &report.fetched).map(|fetched| &fetched.node),
            10,
            100,
        )
    })
    .await;
}

#[tokio::test]
async fn an_even_load_is_not_sent_to_groups() {
    let mut cluster = Cluster::with(10, "", "--read-limit 2MiB").await;
    cluster.put("key", 60 * MIB).await;
    let ranges =
        (0..3000).map(|_| rand::random_range(0..60 * 64) << 14).map(|at| at..at + (1 << 14));
    let reports = gets(&cluster, "key", ranges.collect(), 32).await;
    let spread = reports
        .iter()
        .flat_map(|report| &report.rebuilt)
        .filter(|r| r.cause == Cause::Spread)
        .count();
    assert!(spread * 2 <= 3000 / 20, "{spread} reads went to a group");
}

#[tokio::test]
async fn a_frozen_node_is_raced_by_a_one_shot_get_and_left_out_of_a_put() {
    let mut cluster = Cluster::start(5).await;
    let bytes = cluster.put("key", 13 * MIB).await;
    let holder = cluster.holder("key", "{2,3}").await;
    cluster.signal(holder, Signal::STOP);
    let routes = &cluster.binom(&["get", "bucket/key", "out", "--explain"]).json()["routes"];
    assert!(std::fs::read(cluster.path("out")).unwrap() == bytes);
    assert!(routes["local"].as_u64().unwrap() >= 3, "{routes}");
    cluster.put("while-frozen", 7 * MIB).await;
    cluster.verify().await;
    cluster.wait("it noticed", |status| node(status, holder).state == "down").await;
    cluster.signal(holder, Signal::CONT);
    cluster.all_up().await;
    assert_eq!(cluster.healthy().await.tolerates, 2);
}

#[tokio::test]
async fn a_slow_node_that_still_answers_is_raced_and_its_read_is_cancelled() {
    let mut cluster = Cluster::start(10).await;
    cluster.put("key", 6 * MIB).await;
    let holder = cluster.holder("key", "{2,3}").await;
    cluster.kill(&[holder]).await;
    cluster.spawn_node(holder, "--read-limit 1KiB");
    cluster.all_up().await;
    let reports = gets(&cluster, "key", std::iter::once(0..65_536).collect(), 1).await;
    assert!(reports[0].hedged && reports[0].rebuilt[0].label == "{2,3}", "{reports:?}");
    // A whole chunk is waited for long enough that the node answers pings meanwhile.
    cluster.client = cluster.new_client();
    let reports = gets(&cluster, "key", std::iter::once(0..MIB).collect(), 1).await;
    assert!(reports[0].hedged, "{reports:?}");
    // The node's queue is free again: a read that it has earned in time comes from it directly.
    let object = cluster
        .client
        .open_with(BUCKET, "key", OpenOptions::default().direct_only())
        .await
        .unwrap();
    object.read(0..10).unwrap().into_vec().await.unwrap();
    let status = cluster.wait("its count", |status| node(status, holder).served_bytes > 0).await;
    assert_eq!((node(&status, holder).served_bytes, repair(&status).chunks_rebuilt), (10, 0));
}

#[tokio::test]
async fn an_overloaded_node_sheds_reads_and_they_still_succeed() {
    let mut cluster = Cluster::with(5, "", "--read-limit 1MiB").await;
    cluster.put("key", 6 * MIB).await;
    // These are too long to share calls, which would hold them back in the client.
    gets(&cluster, "key", vec![0..100_000; 40], 40).await;
    cluster
        .wait("the count", |status| status.nodes.iter().any(|node| node.shed_requests > 0))
        .await;
}
