//! Counters against a full recount, quotas, and the index of what is public.

use binom_proto::ids::SessionId;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{
    self, AccessKey, BlobId, Change, CompleteUpload, CopyObject, DeleteBucket, DeleteObjects,
    NamesRequest, Nothing, Outcome, Placement, PutObject, PutPart, Quota, Reason, Rules, SetAcl,
    SetBucket, SetRules, SetVersioning, StartUpload, Stripes, Target, UploadName, Versioning,
};
use proptest::prelude::*;

use super::*;
use crate::catalog::buffered::Buffered;
use crate::catalog::rows::Undoable;
use crate::catalog::tables::{HEAD, HISTORY, OBJECTS, PARTS, STRIPES, TRASH, UPLOADS};
use crate::catalog::{self, access, bucket, counting, objects, quota, rules, uploads};
use crate::ids::{UploadId, VersionId};
use crate::records::command::Action;
use crate::records::{Command, Head, Purge, Trash};
use crate::simulate::{BUCKET, Simulation};

const STRIPE_BYTES: u32 = 100_000;

struct Store {
    simulation: Simulation,
    placement: Placement,
}

impl Store {
    fn new() -> Self {
        let mut simulation = Simulation::new("3,2", 5, 1);
        let placement = simulation.place().unwrap().remove(0);
        Self { simulation, placement }
    }

    /// As the first release would have made it.
    fn at_first_level() -> Self {
        let mut store = Self::new();
        let bucket = store.bucket();
        store.edit(|edit| {
            close(edit, &bucket)?;
            HEAD.put_parsed(&mut edit.rows, &(), Head { level: 0, ..edit.head })
        });
        store
    }

    fn edit(&mut self, work: impl FnOnce(&mut Edit) -> Result<()>) {
        let head = HEAD.require(self.rows(), &()).unwrap();
        let rows = Undoable::new(&mut self.simulation.rows);
        work(&mut Edit { rows, head, time_ms: 0, passed_ms: 0, hints: Vec::new() }).unwrap();
    }

    fn rows(&self) -> &dyn Rows {
        &self.simulation.rows
    }

    fn bucket(&self) -> Bucket {
        bucket(self.rows(), BUCKET).unwrap()
    }

    fn usage(&self) -> BucketUsage {
        of(self.rows(), self.bucket()).unwrap()
    }

    fn change(&mut self, operation: Operation) -> Result<Outcome, Reason> {
        self.simulation.change(operation).map_err(|refusal| refusal.reason())
    }

    fn write(&mut self, size: u32) -> Option<Stripes> {
        let Self { simulation, placement } = self;
        let blob = BlobId { session: simulation.session.0, number: simulation.number() };
        let stripes = (0..size.div_ceil(STRIPE_BYTES)).map(|index| {
            let length = STRIPE_BYTES.min(size - index * STRIPE_BYTES);
            simulation.write(blob.stripe(index), placement, length)
        });
        Some(Stripes { blob: blob.number, first_index: 0, stripes: stripes.collect() })
    }

    fn putting(&mut self, key: &str, size: u32) -> Operation {
        let (bucket, key, stripes) = (BUCKET.into(), key.into(), self.write(size));
        Operation::PutObject(PutObject { bucket, key, stripes, ..PutObject::default() })
    }

    fn put(&mut self, key: &str, size: u32) -> Result<(), Reason> {
        let put = self.putting(key, size);
        self.change(put).map(drop)
    }

    fn copy(&mut self, from: &str, key: &str) -> Result<(), Reason> {
        let source = objects::lookup(self.rows(), BUCKET, from, None).ok();
        let copy =
            CopyObject { bucket: BUCKET.into(), key: key.into(), source, precondition: None };
        self.change(Operation::CopyObject(copy)).map(drop)
    }

    fn delete(&mut self, key: &str, version: Option<u64>) {
        let targets = vec![Target { key: key.into(), version, ..Target::default() }];
        let delete = DeleteObjects { bucket: BUCKET.into(), targets };
        let outcome = self.change(Operation::DeleteObjects(delete)).unwrap();
        assert_eq!(outcome.deletions[0].refusal, None);
    }

    fn start(&mut self, key: &str) -> UploadName {
        let start = StartUpload { bucket: BUCKET.into(), key: key.into(), ..Default::default() };
        let id = self.change(Operation::StartUpload(start)).unwrap().version.unwrap().id;
        UploadName { bucket: BUCKET.into(), key: key.into(), id }
    }

    fn part(&mut self, upload: &UploadName, number: u32, size: u32) -> Result<(), Reason> {
        let part = Some(v1::Part { number, ..v1::Part::default() });
        let put =
            PutPart { upload: Some(upload.clone()), stripes: self.write(size), part, seal: None };
        self.change(Operation::PutPart(put)).map(drop)
    }

    /// With its first two parts. Any others are dropped.
    fn complete(&mut self, upload: &UploadName) -> Result<(), Reason> {
        let parts = uploads::parts(self.rows(), UploadId(upload.id)).unwrap().into_iter().take(2);
        let parts = parts.map(|part| v1::Part { number: part.number, ..Default::default() });
        let (upload, parts) = (Some(upload.clone()), parts.collect());
        let complete = CompleteUpload { upload, parts, ..CompleteUpload::default() };
        self.change(Operation::CompleteUpload(complete)).map(drop)
    }

    fn set_versioning(&mut self, enabled: bool) {
        let versioning = if enabled { Versioning::Enabled } else { Versioning::Suspended }.into();
        let set = SetVersioning { bucket: BUCKET.into(), versioning };
        self.change(Operation::SetVersioning(set)).unwrap();
    }

    fn set_quota(&mut self, bytes: Option<u64>) {
        let set = SetBucket {
            bucket: BUCKET.into(),
            quota: Some(Quota { bytes }),
            ..SetBucket::default()
        };
        self.change(Operation::SetBucket(set)).unwrap();
    }

    /// Each version with its key, and whether it is current.
    fn versions(&self) -> Vec<(String, Version, bool)> {
        let current = OBJECTS.first(self.rows(), &(), usize::MAX).unwrap().into_iter();
        let old = HISTORY.first(self.rows(), &(), usize::MAX).unwrap().into_iter();
        let current = current.map(|((_, key), version)| (key, version, true));
        current.chain(old.map(|(((_, key), _), version)| (key, version, false))).collect()
    }

    fn uploads(&self) -> Vec<UploadName> {
        let all = UPLOADS.first(self.rows(), &(), usize::MAX).unwrap().into_iter();
        all.map(|(((_, key), id), _)| UploadName { bucket: BUCKET.into(), key, id: id.0 }).collect()
    }

    /// From every stripe of every version and upload, without looking at a stamp.
    fn recount(&self) -> Counters {
        let mut all = Counters::default();
        let mut blobs = Vec::new();
        for (_, version, current) in self.versions().into_iter().filter(|v| !v.1.delete_marker) {
            all.objects += 1;
            all.old_versions += u64::from(!current);
            all.old_version_bytes += if current { 0 } else { version.size };
            let parts = PARTS.first(self.rows(), &VersionId(version.id), usize::MAX).unwrap();
            blobs.extend(parts.into_iter().map(|(_, part)| part.blob.id));
        }
        for upload in self.uploads() {
            all.uploads += 1;
            for part in uploads::parts(self.rows(), UploadId(upload.id)).unwrap() {
                all.upload_bytes += part.blob.length;
                blobs.push(part.blob.id);
            }
        }
        for blob in blobs {
            for (_, stripe) in STRIPES.first(self.rows(), &blob, usize::MAX).unwrap() {
                let length = u64::from(stripe.shape.length);
                all.bytes += length;
                all.stored_bytes +=
                    stripe.shape.short.map_or(10 * length.div_ceil(6), |_| 3 * length);
            }
        }
        all
    }

    fn count(&mut self, rows: usize) {
        let bucket = self.bucket();
        self.edit(|edit| counting::step_within(edit, &bucket, rows));
    }

    /// Does one thing that a user might, or the leader. It may be refused.
    fn act(&mut self, (what, which, size): (u8, usize, u32), has_counters: bool) {
        const KEYS: [&str; 4] = ["a", "a\0", "a/b", "b"];
        let key = KEYS[which % KEYS.len()];
        let (versions, uploads) = (self.versions(), self.uploads());
        let upload = uploads.get(which % uploads.len().max(1));
        match (what, upload) {
            (0..=3, _) => _ = self.put(key, size),
            (4, _) => _ = self.copy(KEYS[size as usize % KEYS.len()], key),
            (5, _) => self.delete(key, None),
            (6 | 7, _) if !versions.is_empty() => {
                let (key, version, _) = &versions[which % versions.len()];
                self.delete(key, Some(version.id));
            }
            (8, _) => self.set_versioning(size % 3 > 0),
            (9, _) => _ = self.start(key),
            (10..=12, Some(upload)) => _ = self.part(upload, 1 + size % 3, size),
            (13, Some(upload)) => _ = self.complete(upload),
            (14, Some(upload)) => _ = self.simulation.apply(Action::ExpireUpload(upload.clone())),
            (15, _) => {
                let trash = TRASH.first(self.rows(), &(), usize::MAX).unwrap().into_iter();
                let trash = trash.map(|((at, id), ())| Trash { revision: at.0, version: id.0 });
                self.simulation
                    .apply(Action::Purge(Purge { trash: trash.collect(), ..Purge::default() }));
            }
            (21 | 22, _) if has_counters && !versions.is_empty() => {
                let (key, version, _) = &versions[which % versions.len()];
                let target =
                    Target { key: key.clone(), version: Some(version.id), ..Target::default() };
                let set =
                    SetAcl { bucket: BUCKET.into(), target: Some(target), acl: size as i32 % 3 };
                _ = self.change(Operation::SetAcl(set));
            }
            (16, _) if has_counters && !self.usage().counting => {
                self.set_quota((size > 0).then_some(4 * u64::from(size)));
            }
            (16.., _) if has_counters => self.count(1 + which % 3),
            _ => {}
        }
    }
}

fn acts() -> impl Strategy<Value = Vec<(u8, usize, u32)>> {
    let size = prop_oneof![1 => Just(0), 3 => 1..1000u32, 4 => 1..3 * STRIPE_BYTES];
    prop::collection::vec((0..23u8, 0..1000usize, size), 0..70)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn counters_come_to_equal_a_recount_whatever_happens_meanwhile(before in acts(), after in acts()) {
        let mut store = Store::at_first_level();
        before.into_iter().for_each(|act| store.act(act, false));
        prop_assert!(!LEDGERS.has_any(store.rows(), &()).unwrap());
        prop_assert!(store.versions().iter().all(|(_, version, _)| version.stored_bytes.is_none()));

        store.simulation.apply(Action::RaiseLevel(level::SECOND));
        for act in after {
            store.act(act, true);
            let (bucket, all) = (store.bucket(), store.recount());
            let counted = counters(store.rows(), &bucket).unwrap();
            match store.usage().counting {
                true => prop_assert_eq!(counted.combine(all, u64::max), all),
                false => prop_assert_eq!(counted, all),
            }
            let is_public = |version: &Version| version.metadata.iter().any(|it| it.is_public());
            let public = store.versions().iter().filter(|row| is_public(&row.1)).count() as u64;
            let listed = rules::public(store.rows()).unwrap();
            prop_assert_eq!(listed.first().map(|row| row.public_objects), Some(public).filter(|&n| n > 0));
            let warned = !quota::advice(store.rows()).unwrap().is_empty();
            prop_assert_eq!(warned, is_near(&bucket, all.bytes));
        }
        store.simulation.apply(Action::CountBucket(BUCKET.into()));
        prop_assert!(!store.usage().counting);
        prop_assert_eq!(counters(store.rows(), &store.bucket()).unwrap(), store.recount());
    }
}

#[test]
fn a_count_takes_bounded_steps_even_through_one_keys_versions() {
    let mut store = Store::at_first_level();
    store.set_versioning(true);
    (0..1200).for_each(|_| store.put("key", 10).unwrap());
    store.simulation.apply(Action::RaiseLevel(level::SECOND));
    for (objects, counting) in [(500, true), (1000, true), (1200, false)] {
        store.simulation.apply(Action::CountBucket(BUCKET.into()));
        assert_eq!((store.usage().objects, store.usage().counting), (objects, counting));
    }
    let before = store.simulation.rows_read();
    assert_eq!(store.usage().stored_bytes, 1200 * 30);
    assert_eq!(store.simulation.rows_read() - before, 2);
}

const OVER: Result<(), Reason> = Err(Reason::QuotaExceeded);

#[test]
fn a_quota_refuses_growth_and_nothing_else() {
    let mut store = Store::new();
    store.set_quota(Some(1000));
    store.put("a", 600).unwrap();
    assert_eq!((store.put("b", 401), store.copy("a", "b")), (OVER, OVER));
    store.put("b", 400).unwrap();
    assert_eq!(store.put("b", 401), OVER);
    assert!(quota::advice(store.rows()).unwrap()[0].contains("has reached"));

    store.set_quota(Some(100));
    store.copy("a", "a").unwrap();
    store.put("a", 599).unwrap();
    store.delete("b", None);
    assert_eq!((store.put("b", 1), store.usage().bytes), (OVER, 599));

    // Now an overwrite frees nothing, and nor does a delete marker.
    store.set_quota(Some(600));
    store.set_versioning(true);
    assert_eq!(store.put("a", 2), OVER);
    store.delete("a", None);
    assert_eq!(store.put("b", 2), OVER);
    store.delete("a", Some(0));
    store.put("b", 2).unwrap();
    assert!(quota::advice(store.rows()).unwrap().is_empty());
}

#[test]
fn uploads_count_and_may_still_replace_an_object_in_a_full_bucket() {
    let mut store = Store::new();
    store.set_quota(Some(1000));
    let upload = store.start("a");
    store.part(&upload, 1, 700).unwrap();
    assert_eq!((store.put("b", 301), store.part(&upload, 2, 301)), (OVER, OVER));
    store.part(&upload, 1, 1000).unwrap();
    store.complete(&upload).unwrap();

    store.set_quota(Some(500));
    let (first, second) = (store.start("a"), store.start("a"));
    store.part(&first, 1, 900).unwrap();
    assert_eq!(store.part(&second, 1, 101), OVER, "the allowance is not given twice");
    store.set_versioning(true);
    assert_eq!(store.complete(&first), OVER, "it no longer replaces anything");
    store.set_versioning(false);
    store.complete(&first).unwrap();
    assert_eq!(store.usage().bytes, 900);

    store.part(&second, 1, 900).unwrap();
    store.delete("a", Some(0));
    store.change(Operation::DeleteBucket(DeleteBucket { name: BUCKET.into() })).unwrap();
    assert!(!LEDGERS.has_any(store.rows(), &()).unwrap());
    assert!(quota::advice(store.rows()).unwrap().is_empty());
}

#[test]
fn buffering_a_batch_changes_no_row() {
    let mut store = Store::new();
    store.set_quota(Some(1000));
    let SessionId(session) = store.simulation.session;
    let mut actions = vec![Action::OpenSession(Nothing {})];
    for (key, size) in [("a", 600), ("b", 600), ("a", 950)] {
        let (number, operation) = (store.simulation.number(), Some(store.putting(key, size)));
        actions.push(Action::Change(Change { session, number, operation }));
    }
    let mut rows = store.simulation.rows.clone();
    let mut buffered = Buffered::new(&mut rows);
    for action in actions {
        store.simulation.apply(action.clone());
        catalog::apply(&mut buffered, &Command::at(0, action)).unwrap();
    }
    buffered.flush().unwrap();
    assert_eq!(store.usage().bytes, 950);
    assert!(rows.rows == store.simulation.rows.rows);
}

#[test]
fn an_expired_key_is_hidden_from_those_who_would_take_it_for_good() {
    let mut store = Store::new();
    for (id, expires_ms) in [("ended", Some(10)), ("later", Some(11)), ("never", None)] {
        let (id, name, secret) = (id.into(), "name".into(), "minioadmin".into());
        let key = AccessKey { id, name, secret, expires_ms, ..AccessKey::default() };
        store.change(Operation::AddAccessKey(key)).unwrap();
    }
    for (with_expired, expected) in [(false, ["later", "never"]), (true, ["ended", "later"])] {
        let request =
            NamesRequest { from: String::new(), limit: 2, with_expired, ..NamesRequest::default() };
        let keys = access::list(store.rows(), &request, 10).unwrap();
        assert_eq!(Vec::from_iter(keys.iter().map(|key| &key.id[..])), expected);
    }
}

#[test]
fn rules_are_replaced_only_by_one_who_has_read_them_and_go_with_their_bucket() {
    let mut store = Store::new();
    let read = |store: &Store| rules::of(store.rows(), &BUCKET.into()).unwrap().unwrap();
    let open = Rules { public_reads: true, is_public: true, ..Rules::default() };
    let set = |revision| {
        Operation::SetRules(SetRules { bucket: BUCKET.into(), revision, rules: Some(open.clone()) })
    };
    let first = read(&store).revision;
    store.change(set(first)).unwrap();
    assert_eq!(store.change(set(first)).err(), Some(Reason::PreconditionFailed));
    assert!(rules::public(store.rows()).unwrap()[0].public);

    let (second, code) = (read(&store).revision, store.bucket().code);
    store.change(Operation::DeleteBucket(DeleteBucket { name: BUCKET.into() })).unwrap();
    let create = v1::CreateBucket { name: BUCKET.into(), code, ..Default::default() };
    store.change(Operation::CreateBucket(create)).unwrap();
    assert_eq!((read(&store).rules, rules::public(store.rows()).unwrap()), (None, vec![]));
    for stale in [first, second] {
        assert_eq!(store.change(set(stale)).err(), Some(Reason::PreconditionFailed));
    }
}
