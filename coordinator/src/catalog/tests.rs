//! The catalog, fed with commands.

use binom_proto::ids::SessionId;
use binom_proto::v1::{
    BlobId, DeleteBucket, DeleteObjects, ListRequest, Nothing, PutObject, Stripes, Target,
};

use super::tables::{OBJECTS, STRIPES, TRASH};
use super::*;
use crate::records::{BeginEpoch, Blob, Fence, Part, Progress, Purge, Tally, Trash};
use crate::simulate::{BUCKET, Simulation};

fn new() -> Simulation {
    Simulation::new("3,2", 5, 1)
}

fn upload(simulation: &mut Simulation, key: &str) -> PutObject {
    let placement = simulation.place().unwrap().remove(0);
    simulation.upload(key, &placement, 100_000)
}

fn put(simulation: &mut Simulation, key: &str) -> VersionId {
    let put = upload(simulation, key);
    VersionId(simulation.change(Operation::PutObject(put)).unwrap().version.unwrap().id)
}

fn put_empty(simulation: &mut Simulation, key: &str) {
    let stripes = Some(Stripes { blob: simulation.number(), ..Stripes::default() });
    let put = PutObject { bucket: BUCKET.into(), key: key.into(), stripes, ..PutObject::default() };
    simulation.change(Operation::PutObject(put)).unwrap();
}

fn delete(key: &str) -> Operation {
    let targets = vec![Target { key: key.into(), ..Target::default() }];
    Operation::DeleteObjects(DeleteObjects { bucket: BUCKET.into(), targets })
}

/// Fences the session, opens another, empties the trash and sweeps. Returns the chunks left.
fn collect(simulation: &mut Simulation) -> usize {
    simulation.apply(Action::Fence(Fence { sessions: vec![simulation.session.0] }));
    simulation.session = SessionId(simulation.apply(Action::OpenSession(Nothing {})).revision.0);
    for _ in 0..5 {
        let trash = TRASH.first(&simulation.rows, &(), 1000).unwrap();
        let trash = trash
            .into_iter()
            .map(|((revision, version), ())| Trash { revision: revision.0, version: version.0 });
        simulation.apply(Action::Purge(Purge { trash: trash.collect(), ..Purge::default() }));
    }
    chunks_after_sweep(simulation)
}

fn chunks_after_sweep(simulation: &mut Simulation) -> usize {
    simulation.sweep();
    simulation.machines.values().map(|machine| machine.chunks.len()).sum()
}

fn list(simulation: &Simulation, prefix: &str, delimiter: &str, limit: u32) -> Vec<String> {
    let mut keys: Vec<String> = Vec::new();
    loop {
        let after = keys.last().cloned().unwrap_or_default();
        let (bucket, prefix, delimiter) = (BUCKET.into(), prefix.into(), delimiter.into());
        let request =
            ListRequest { bucket, prefix, delimiter, after, limit, ..ListRequest::default() };
        let page = listing::entries(&simulation.rows, &request).unwrap();
        keys.extend(page.entries.into_iter().map(|entry| entry.key));
        if !page.truncated {
            return keys;
        }
    }
}

#[test]
fn a_listing_is_the_same_at_every_page_size() {
    let keys = [
        "a",
        "a\0",
        "a\0b",
        "a/",
        "a//b",
        "a/b",
        "a/b/c",
        "a0",
        "logs/app",
        "logs/app/today",
        "x+y z",
        "é/1",
        "\u{ffff}",
        "\u{10000}",
        "\u{10ffff}/\u{10ffff}",
    ];
    let mut simulation = new();
    keys.iter().rev().for_each(|key| put_empty(&mut simulation, key));
    for prefix in ["", "a", "a/", "logs/app", "é", "nothing", "\u{10ffff}"] {
        for delimiter in ["", "/", "//", "b", "\0"] {
            let shown = |key: &&str| {
                let rest = key.strip_prefix(prefix)?;
                let end = rest.find(delimiter).filter(|_| !delimiter.is_empty());
                Some(format!("{prefix}{}", end.map_or(rest, |at| &rest[..at + delimiter.len()])))
            };
            let mut expected: Vec<String> = keys.iter().filter_map(shown).collect();
            expected.dedup();
            for limit in [1, 2, 1000] {
                assert_eq!(
                    list(&simulation, prefix, delimiter, limit),
                    expected,
                    "{prefix:?} {delimiter:?}"
                );
            }
        }
    }
}

#[test]
fn a_listing_costs_what_it_returns() {
    let mut simulation = new();
    (0..3000).for_each(|index| put_empty(&mut simulation, &format!("{}/{index}", index % 3)));
    let before = simulation.rows_read();
    assert_eq!(list(&simulation, "", "/", 1000), ["0/", "1/", "2/"]);
    assert_eq!(list(&simulation, "1/2998", "", 1000), ["1/2998"]);
    assert!(simulation.rows_read() - before <= 8);
}

#[test]
fn a_change_that_is_sent_again_takes_effect_once() {
    let mut simulation = new();
    put(&mut simulation, "key");
    let change =
        Change { session: simulation.session.0, number: 999, operation: Some(delete("key")) };
    let first = simulation.apply(Action::Change(change.clone())).outcome;
    let newer = put(&mut simulation, "key");
    assert_eq!(simulation.apply(Action::Change(change.clone())).outcome, first);
    collect(&mut simulation);
    let late = simulation.apply(Action::Change(change)).outcome;
    assert_eq!(late.refusal.unwrap().reason(), Reason::SessionExpired);
    assert_eq!(objects::lookup(&simulation.rows, BUCKET, "key", None).unwrap().id, newer.0);
}

#[test]
fn a_refused_put_leaves_no_trace() {
    let mut simulation = new();
    let mut put = upload(&mut simulation, "key");
    let stripes = &mut put.stripes.as_mut().unwrap().stripes;
    stripes.push(binom_proto::v1::WrittenStripe { group: 9999, ..stripes[0].clone() });
    let pgs = simulation.cluster().pgs.clone();
    assert_eq!(simulation.change(Operation::PutObject(put)).unwrap_err().reason(), Reason::Invalid);
    assert_eq!(simulation.cluster().pgs, pgs);
    assert!(
        !STRIPES.has_any(&simulation.rows, &()).unwrap()
            && !OBJECTS.has_any(&simulation.rows, &()).unwrap()
    );
}

#[test]
fn nothing_is_garbage_until_it_is_fenced_and_then_it_cannot_be_committed() {
    let mut simulation = new();
    let (unseen, registered) = (upload(&mut simulation, "a"), upload(&mut simulation, "b"));
    simulation.change(Operation::Register(registered.stripes.unwrap())).unwrap();
    assert_eq!(chunks_after_sweep(&mut simulation), 20);
    let session = simulation.session.0;
    assert_eq!(collect(&mut simulation), 0);
    let late = Change { session, number: 999, operation: Some(Operation::PutObject(unseen)) };
    assert!(simulation.apply(Action::Change(late)).outcome.refusal.is_some());
}

#[test]
fn an_overwritten_version_stays_readable_until_it_is_purged_and_then_leaves_nothing() {
    let mut simulation = new();
    simulation.place().unwrap();
    collect(&mut simulation);
    let rows_when_empty = simulation.rows.rows.len();
    let first = put(&mut simulation, "key");
    for _ in 0..1000 {
        put(&mut simulation, "key");
    }
    assert_eq!(content::locate(&simulation.rows, first, 0..100_000, 16).unwrap().len(), 1);
    assert_eq!(collect(&mut simulation), 10);
    assert!(content::locate(&simulation.rows, first, 0..100_000, 16).is_err());
    let remove = || Operation::DeleteBucket(DeleteBucket { name: BUCKET.into() });
    assert_eq!(simulation.change(remove()).unwrap_err().reason(), Reason::BucketNotEmpty);
    simulation.change(delete("key")).unwrap();
    assert_eq!(collect(&mut simulation), 0);
    assert_eq!(simulation.rows.rows.len(), rows_when_empty);
    simulation.change(remove()).unwrap();
}

#[test]
fn a_long_blob_is_located_by_offset_and_purged_in_steps() {
    let mut simulation = new();
    let placement = simulation.place().unwrap().remove(0);
    let blob = BlobId { session: simulation.session.0, number: simulation.number() };
    let mut batch = |indexes: std::ops::Range<u32>| {
        let length = |index| if index == 4500 { 70_000 } else { 100_000 };
        let stripes =
            indexes.clone().map(|i| simulation.write(blob.stripe(i), &placement, length(i)));
        Stripes { blob: blob.number, first_index: indexes.start, stripes: stripes.collect() }
    };
    let mut batches: Vec<_> =
        (0..5).map(|part| batch(part * 1000..4501.min(part * 1000 + 1000))).collect();
    let put = PutObject {
        bucket: BUCKET.into(),
        key: "key".into(),
        stripes: batches.pop(),
        ..PutObject::default()
    };
    assert!(simulation.change(Operation::PutObject(put.clone())).is_err(), "stripes are missing");
    batches
        .into_iter()
        .for_each(|stripes| drop(simulation.change(Operation::Register(stripes)).unwrap()));
    let version = simulation.change(Operation::PutObject(put)).unwrap().version.unwrap();
    assert_eq!(version.size, 450_070_000);
    let offsets = |range| {
        let located = content::locate(&simulation.rows, VersionId(version.id), range, 3).unwrap();
        located.iter().map(|stripe| stripe.offset).collect::<Vec<_>>()
    };
    assert_eq!(offsets(99_999..100_001), [0, 100_000]);
    assert_eq!(offsets(100_000..400_001), [100_000, 200_000, 300_000]);
    assert_eq!(offsets(450_069_999..450_070_000), [450_000_000]);
    simulation.change(delete("key")).unwrap();
    assert_eq!(collect(&mut simulation), 0);
}

#[test]
fn an_older_copy_never_passes_for_the_original_and_collects_nothing_newer() {
    let mut simulation = new();
    let at = |simulation: &mut Simulation, time_us, action| {
        apply(&mut simulation.rows, &Command::at(time_us, action)).unwrap().revision.0
    };
    let (copy, early) = (simulation.rows.clone(), simulation.cluster().head.mark());
    simulation.session = SessionId(at(&mut simulation, 1000, Action::OpenSession(Nothing {})));
    put(&mut simulation, "newer");
    let (seen, newest_session) = (simulation.cluster().head.mark(), simulation.session.0);
    assert!(members::check_mark(&simulation.rows, "node", seen).is_ok());

    simulation.rows = copy;
    at(&mut simulation, 2000, Action::BeginEpoch(BeginEpoch { nonce: 2, level: 0 }));
    assert!(at(&mut simulation, 3000, Action::OpenSession(Nothing {})) > newest_session);
    let refusal = members::check_mark(&simulation.rows, "node-3", seen).unwrap_err().to_string();
    assert!(refusal.contains("node-3") && refusal.contains("older copy"), "{refusal}");
    assert!(members::check_mark(&simulation.rows, "node", early).is_ok());
    assert_eq!(chunks_after_sweep(&mut simulation), 10);
}

#[test]
fn an_object_may_be_five_tebibytes_and_no_more() {
    let mut rows = new().rows;
    let part = |length| {
        Part::whole(Blob { id: BlobId::default(), length, stripes: 0, stripe_bytes: 0 }, None)
    };
    let mut edit = Edit {
        passed_ms: 0,
        rows: Undoable::new(&mut rows),
        head: Head::default(),
        time_ms: 0,
        hints: Vec::new(),
    };
    let mut attach = |last| {
        content::attach(&mut edit, &Default::default(), VersionId(1), [part(4 << 40), part(last)])
    };
    assert_eq!(attach(1 << 40).unwrap(), 5 << 40);
    assert!(matches!(attach((1 << 40) + 1), Err(Fault::Refused(_))));
}

#[test]
fn revisions_go_on_rising_after_an_absurd_time() {
    let mut simulation = new();
    let action = Some(Action::OpenSession(Nothing {}));
    let revisions = [u64::MAX, u64::MAX, 0].map(|time_us| {
        apply(
            &mut simulation.rows,
            &Command { time_us, action: action.clone(), ..Command::default() },
        )
        .unwrap();
        HEAD.require(&simulation.rows, &()).unwrap().revision
    });
    assert!(revisions.is_sorted_by(|earlier, later| earlier < later), "{revisions:?}");
}

#[test]
fn absurd_counts_of_repair_stop_at_their_maximum() {
    let mut simulation = new();
    let pg = simulation.place().unwrap()[0].group;
    let tally = Some(Tally { local: u64::MAX, global: 1, ..Tally::default() });
    let action = Some(Action::Progress(Progress { pg, tally, ..Progress::default() }));
    for _ in 0..2 {
        apply(&mut simulation.rows, &Command { action: action.clone(), ..Command::default() })
            .unwrap();
    }
    let repair = simulation.status().repair.unwrap();
    assert_eq!((repair.local, repair.global, repair.chunks_rebuilt), (u64::MAX, 2, u64::MAX));
}
