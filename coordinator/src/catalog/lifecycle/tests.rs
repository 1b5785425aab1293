//! Passes against a model, and steps that something has overtaken.

use binom_proto::v1::change::Operation;
use binom_proto::v1::*;
use proptest::prelude::*;

use super::{Stride, plan};
use crate::catalog::{self, listing, rules};
use crate::records::command::Action;
use crate::records::{Command, Expire};
use crate::simulate::{BUCKET, Simulation};

const DAY: u64 = 100;

struct Store {
    simulation: Simulation,
    now_ms: u64,
}

fn rule(prefix: &str) -> LifecycleRule {
    let filter = Some(LifecycleFilter { prefix: Some(prefix.into()), ..Default::default() });
    LifecycleRule { id: format!("of {prefix}"), enabled: true, filter, ..Default::default() }
}

fn expiring(prefix: &str) -> LifecycleRule {
    LifecycleRule { expire_after: Some(Age::days(1)), ..rule(prefix) }
}

impl Store {
    fn new(versioned: bool, rules: Vec<LifecycleRule>) -> Self {
        let mut store = Self { simulation: Simulation::new("3,2", 0, 1), now_ms: 1000 };
        if versioned {
            let (bucket, versioning) = (BUCKET.to_owned(), Versioning::Enabled.into());
            store.change(Operation::SetVersioning(SetVersioning {
                bucket: bucket.clone(),
                versioning,
            }));
            store.change(Operation::SetBucket(SetBucket {
                bucket,
                lock: Some(BucketLock::default()),
                ..Default::default()
            }));
        }
        store.set_rules(rules);
        store
    }

    fn apply(&mut self, action: Action) -> Outcome {
        let command = Command { clock_ms: self.now_ms, ..Command::at(self.now_ms * 1000, action) };
        catalog::apply(&mut self.simulation.rows, &command).unwrap().outcome
    }

    fn change(&mut self, operation: Operation) -> u64 {
        let (session, number) = (self.simulation.session.0, self.simulation.number());
        let outcome =
            self.apply(Action::Change(Change { session, number, operation: Some(operation) }));
        assert_eq!(outcome.refusal, None);
        outcome.version.unwrap_or_default().id
    }

    fn set_rules(&mut self, lifecycle: Vec<LifecycleRule>) {
        let revision = rules::of(&self.simulation.rows, &BUCKET.into()).unwrap().unwrap().revision;
        let rules = Some(Rules { lifecycle, ..Rules::default() });
        self.change(Operation::SetRules(SetRules { bucket: BUCKET.into(), revision, rules }));
    }

    fn put_with(&mut self, key: &str, put: PutObject) -> u64 {
        let stripes = Some(Stripes { blob: self.simulation.number(), ..Stripes::default() });
        self.change(Operation::PutObject(PutObject {
            bucket: BUCKET.into(),
            key: key.into(),
            stripes,
            ..put
        }))
    }

    fn put(&mut self, key: &str) -> u64 {
        self.put_with(key, PutObject::default())
    }

    fn delete(&mut self, key: &str, version: Option<u64>) {
        let targets = vec![Target { key: key.into(), version, ..Target::default() }];
        self.change(Operation::DeleteObjects(DeleteObjects { bucket: BUCKET.into(), targets }));
    }

    fn list(&self, listing: Listing) -> Vec<(String, Version)> {
        let request = ListRequest {
            bucket: BUCKET.into(),
            limit: 1000,
            listing: listing.into(),
            ..Default::default()
        };
        let entries = listing::entries(&self.simulation.rows, &request).unwrap().entries;
        entries.into_iter().map(|entry| (entry.key, entry.version.unwrap())).collect()
    }

    fn ids(&self) -> Vec<u64> {
        self.list(Listing::Versions).iter().map(|(_, version)| version.id).collect()
    }

    fn plan(&self, rows: usize) -> Option<Expire> {
        let stride = Stride { passed_ms: self.now_ms, day_ms: DAY, rows, items: rows };
        plan(&self.simulation.rows, &BUCKET.into(), stride).unwrap()
    }

    fn pass(&mut self, rows: usize) {
        for _ in 0..1000 {
            let Some(step) = self.plan(rows) else { return };
            assert_eq!(self.apply(Action::Expire(step)).refusal, None);
        }
        panic!("the pass does not end");
    }

    /// Plans a step two days on, and applies it after something else has happened.
    fn overtaken(&mut self, meanwhile: impl FnOnce(&mut Self)) -> Outcome {
        self.now_ms += 2 * DAY;
        let step = self.plan(100).unwrap();
        assert!(!step.versions.is_empty());
        meanwhile(self);
        self.apply(Action::Expire(step))
    }
}

#[test]
fn a_step_spares_what_was_overwritten_or_untagged_meanwhile() {
    let tags = || [("goes".to_owned(), "yes".to_owned())].into();
    let tagged = || PutObject {
        metadata: Some(Metadata { tags: tags(), ..Default::default() }),
        ..Default::default()
    };
    let filter = Some(LifecycleFilter { tags: tags(), ..Default::default() });
    let mut store = Store::new(false, vec![LifecycleRule { filter, ..expiring("") }]);
    let [_, untagged, _] = ["a", "b", "c"].map(|key| store.put_with(key, tagged()));
    let mut newer = 0;
    store.overtaken(|store| {
        newer = store.put_with("a", tagged());
        let target = Some(Target { key: "b".into(), ..Target::default() });
        store.change(Operation::SetTags(SetTags {
            bucket: BUCKET.into(),
            target,
            ..Default::default()
        }));
    });
    assert_eq!(store.ids(), [newer, untagged]);
}

#[test]
fn a_step_spares_an_old_version_that_was_locked_or_became_current_meanwhile() {
    let mut store =
        Store::new(true, vec![LifecycleRule { noncurrent_after: Some(Age::days(1)), ..rule("") }]);
    let [restored, undone, held, b, _, c] =
        ["a", "a", "b", "b", "c", "c"].map(|key| store.put(key));
    store.overtaken(|store| {
        store.delete("a", Some(undone));
        let target = Some(Target { key: "b".into(), version: Some(held), ..Target::default() });
        let lock = Some(ObjectLock { legal_hold: Some(true), retention: None });
        store.change(Operation::SetLock(SetLock { bucket: BUCKET.into(), target, lock }));
    });
    assert_eq!(store.ids(), [restored, b, held, c]);
}

#[test]
fn a_step_does_nothing_once_the_rules_have_changed_or_on_a_clock_that_is_behind() {
    let mut store = Store::new(false, vec![expiring("")]);
    let id = store.put("key");
    assert_eq!(store.overtaken(|store| store.now_ms = 1000).refusal, None);
    store.now_ms += 2 * DAY;
    let refusal = store.overtaken(|store| store.set_rules(Vec::new())).refusal.unwrap();
    assert_eq!((refusal.reason(), store.ids(), store.plan(100)), (Reason::Stale, vec![id], None));
}

#[test]
fn a_pass_reads_only_under_the_prefixes_and_aborts_only_old_uploads() {
    let aborting = LifecycleRule { abort_after: Some(Age::days(1)), ..rule("u") };
    let mut store = Store::new(false, vec![expiring("b"), aborting]);
    let start = |store: &mut Store, key: &str| {
        store.change(Operation::StartUpload(StartUpload {
            bucket: BUCKET.into(),
            key: key.into(),
            ..Default::default()
        }))
    };
    let kept = Vec::from_iter((0..50).map(|index| store.put(&format!("a{index:02}"))));
    store.put("b");
    let [other, _] = ["b", "u"].map(|key| start(&mut store, key));
    store.now_ms += DAY;
    let young = start(&mut store, "u");
    let step = store.plan(4).unwrap();
    assert_eq!(step.pass.as_ref().unwrap().began_ms, 0, "one short step is the whole pass");
    store.apply(Action::Expire(step));
    let uploads = Vec::from_iter(store.list(Listing::Uploads).iter().map(|(_, upload)| upload.id));
    assert_eq!((store.ids(), uploads), (kept, vec![other, young]));
}

proptest! {
    /// However short its steps are, a pass removes just the old versions that are due.
    #[test]
    fn a_pass_over_old_versions_agrees_with_a_model(
        history in prop::collection::vec((0..4usize, 0..5u8, 0..DAY), 0..40),
        kept in 0..3u32,
        rows in 1..6usize,
    ) {
        let mut store = Store::new(true, Vec::new());
        for (key, what, pause) in history {
            let key = ["a", "ab", "b", "c"][key];
            let lock = (what == 1).then_some(ObjectLock { legal_hold: Some(true), retention: None });
            if what == 0 { store.delete(key, None) } else { _ = store.put_with(key, PutObject { lock, ..Default::default() }) }
            store.now_ms += pause;
        }
        let (all, mut expected) = (store.list(Listing::Versions), Vec::new());
        for of_key in all.chunk_by(|a, b| a.0 == b.0) {
            for (place, (key, version)) in of_key.iter().enumerate() {
                let goes = place > 0
                    && key != "c"
                    && version.lock.is_none()
                    && of_key[place - 1].1.modified_ms + 2 * DAY <= store.now_ms
                    && of_key[1..place].iter().filter(|(_, it)| !it.delete_marker).count() >= kept as usize;
                expected.extend((!goes).then_some(version.id));
            }
        }
        let old = |prefix| LifecycleRule { noncurrent_after: Some(Age::days(2)), noncurrent_kept: kept, ..rule(prefix) };
        store.set_rules(vec![old("b"), old("ab"), old("a")]);
        store.pass(rows);
        prop_assert_eq!(store.ids(), expected);
    }
}

#[test]
fn an_expired_version_is_marked_then_removed_and_then_its_marker_goes() {
    let mut store = Store::new(
        true,
        vec![LifecycleRule { noncurrent_after: Some(Age::days(1)), ..expiring("") }],
    );
    store.put("key");
    let mut seen = Vec::new();
    for _ in 0..7 {
        store.now_ms += DAY / 2;
        store.pass(1);
        seen.push(store.ids().len());
    }
    assert_eq!(seen, [1, 2, 2, 1, 0, 0, 0]);
}
