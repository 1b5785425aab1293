//! Re-coding, with puts, copies, deletes, packing, purges and further changes of code between its steps.

use std::collections::{BTreeMap, BTreeSet};

use binom_code::Code;
use binom_proto::stripe_bytes;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{
    CopyObject, CreateBucket, DeleteObjects, Nothing, PutObject, SetBucket, Stripes, Target,
    WrittenStripe,
};
use proptest::prelude::*;

use super::*;
use crate::catalog::packable::{self, Origin};
use crate::catalog::tables::{HEAD, OBJECTS, PGS, RETIRED, STRIPES, TRASH};
use crate::catalog::{bucket, objects};
use crate::records::command::Action;
use crate::records::{Fence, Purge, RemovePool, Repoint, RetiredKey, Scrubbed, Trash};
use crate::simulate::{BUCKET, Simulation};

const CODES: [&str; 3] = ["3,2", "2,2", "1,1"];
const BUCKETS: [&str; 2] = [BUCKET, "other"];

/// Which put some bytes come from, and how many they are.
type Bytes = (u64, u64);

struct World {
    simulation: Simulation,
    keys: BTreeMap<(&'static str, String), Bytes>,
    /// What has been written at each offset of a blob, for windows in packs and for whole blobs.
    written: BTreeMap<(BlobId, u32), u64>,
    /// The session of the twins.
    session: u64,
    /// A command that was planned and has not been applied yet.
    late: Option<Action>,
}

fn code(index: usize) -> &'static Code {
    Code::shared(CODES[index % CODES.len()].parse().unwrap()).unwrap()
}

impl World {
    fn new() -> Self {
        let mut simulation = Simulation::new(CODES[0], 5, 1);
        let other =
            CreateBucket { name: BUCKETS[1].into(), code: code(0).id(), ..Default::default() };
        simulation.change(Operation::CreateBucket(other)).unwrap();
        let (keys, written, session, late) = Default::default();
        let mut world = Self { simulation, keys, written, session, late };
        for index in 0..CODES.len() {
            world.stripes(BlobId::default(), code(index), 0..1, 1, 0);
        }
        world.session = world.open_session();
        world
    }

    fn open_session(&mut self) -> u64 {
        self.simulation.apply(Action::OpenSession(Nothing {})).revision.0
    }

    fn bucket(&self, name: &str) -> Bucket {
        bucket(&self.simulation.rows, name).unwrap()
    }

    /// Some stripes of a blob of this length.
    fn stripes(
        &mut self,
        blob: BlobId,
        code: &'static Code,
        indexes: std::ops::Range<u32>,
        length: u64,
        digest: u64,
    ) -> Vec<WrittenStripe> {
        self.simulation.code = code;
        let (each, placement) =
            (stripe_bytes(code) as u64, self.simulation.place().unwrap().remove(0));
        let starts =
            indexes.map(|index| (index, u64::from(index) * each)).filter(|(_, at)| *at < length);
        let write = |(index, at): (u32, u64)| {
            let mut stripe =
                self.simulation.write(blob.stripe(index), &placement, each.min(length - at) as u32);
            stripe.shape.as_mut().unwrap().digest = digest;
            stripe
        };
        starts.map(write).collect()
    }

    /// With `begun_before`, it is written in a code that the bucket had earlier, if there is one.
    fn put(&mut self, name: &'static str, key: &str, length: u64, begun_before: bool) {
        let Bucket { code, former_codes, .. } = self.bucket(name);
        let code = former_codes.last().filter(|_| begun_before).unwrap_or(&code);
        let blob = BlobId { session: self.simulation.session.0, number: self.simulation.number() };
        let stripes = self.stripes(blob, Code::from_id(*code).unwrap(), 0..99, length, blob.number);
        let stripes = Some(Stripes { blob: blob.number, first_index: 0, stripes });
        let put = PutObject { bucket: name.into(), key: key.into(), stripes, ..Default::default() };
        self.simulation.change(Operation::PutObject(put)).unwrap();
        self.keys.insert((name, key.to_owned()), (blob.number, length));
        self.written.insert((blob, 0), blob.number);
    }

    fn delete(&mut self, name: &'static str, key: &str) {
        let targets = vec![Target { key: key.into(), ..Target::default() }];
        let delete = DeleteObjects { bucket: name.into(), targets };
        self.simulation.change(Operation::DeleteObjects(delete)).unwrap();
        self.keys.remove(&(name, key.to_owned()));
    }

    fn copy(&mut self, from: (&'static str, &str), to: (&'static str, &str), deleted: bool) {
        let Some(&bytes) = self.keys.get(&(from.0, from.1.to_owned())) else { return };
        let source = objects::lookup(&self.simulation.rows, from.0, from.1, None).ok();
        if deleted {
            self.delete(from.0, from.1);
        }
        let copy = CopyObject { bucket: to.0.into(), key: to.1.into(), source, precondition: None };
        match self.simulation.change(Operation::CopyObject(copy)) {
            Ok(_) => drop(self.keys.insert((to.0, to.1.to_owned()), bytes)),
            Err(refusal) => {
                assert_eq!(refusal.reason(), Reason::OtherCode);
                assert!(deleted || self.bucket(from.0).code != self.bucket(to.0).code);
            }
        }
    }

    fn set_code(&mut self, name: &str, code: &Code) {
        let set = SetBucket { bucket: name.into(), code: code.id(), ..SetBucket::default() };
        self.simulation.change(Operation::SetBucket(set)).unwrap();
    }

    fn dequeue(&self, name: &str, small: bool, spots: &[Spot], twin: Option<BlobId>) -> Action {
        let Bucket { id, code, .. } = self.bucket(name);
        let (blobs, offsets, versions) =
            spots.iter().map(|((blob, at), id)| (*blob, *at, id.0)).collect();
        Action::Dequeue(Dequeue {
            bucket: id,
            code,
            small,
            blobs,
            offsets,
            versions,
            twin,
            backups_since_ms: 0,
        })
    }

    fn queue(&self, name: &str, small: bool, limit: usize) -> Vec<(Spot, Miscoded)> {
        let rows =
            MISCODED.first(&self.simulation.rows, &(BucketId(self.bucket(name).id), small), limit);
        rows.unwrap().into_iter().map(|((_, spot), row)| (spot, row)).collect()
    }

    /// The next command for the first part in a bucket's queue. It also offers twins that are unfinished.
    fn plan_part(&mut self, name: &str, is_hasty: bool) -> Option<Action> {
        let ((spot, row), bucket) = (self.queue(name, false, 1).pop()?, self.bucket(name));
        let rows = &self.simulation.rows;
        let found = subject(rows, (BucketId(bucket.id), false), spot, &row).unwrap();
        let Some(source) = found.filter(|it| it.code != bucket.code).map(|it| it.part.blob) else {
            return Some(self.dequeue(name, false, &[spot], None));
        };
        let (id, first_index) = match twin(rows, source.id, bucket.code).unwrap() {
            Some(twin) if twin.length == source.length || is_hasty => {
                return Some(self.dequeue(name, false, &[spot], Some(twin.id)));
            }
            Some(twin) => (twin.id, twin.stripes),
            None => (BlobId { session: self.session, number: self.simulation.number() }, 0),
        };
        let (code, next) = (Code::from_id(bucket.code).unwrap(), first_index..first_index + 2);
        let stripes = self.stripes(id, code, next, source.length, 0);
        self.written.insert((id, 0), self.written[&(source.id, 0)]);
        let stripes = Some(Stripes { blob: id.number, first_index, stripes });
        Some(Action::Rewrite(Rewrite {
            source: Some(source.id),
            code: bucket.code,
            session: id.session,
            stripes,
        }))
    }

    fn plan_pack(&mut self, code: u32, versions: Vec<VersionId>, origin: Origin) -> Option<Action> {
        let sources = packable::sources(&self.simulation.rows, (code, versions), origin).unwrap();
        let (session, mut length) = (self.open_session(), 0);
        let pack = BlobId { session, number: 0 };
        let mut repoint =
            Repoint { session, recodes: origin == Origin::OtherCodes, ..Repoint::default() };
        for packable::Source { needle, versions } in sources {
            for version in versions {
                repoint.versions.push(version.0);
                repoint.offsets.push(length);
                repoint.digests.push(needle.window.digest);
            }
            self.written.insert((pack, length), needle.window.digest);
            length += needle.window.length;
        }
        repoint.stripe =
            Some(self.stripes(pack, Code::from_id(code).ok()?, 0..1, length.into(), 0).pop()?);
        Some(Action::Repoint(repoint))
    }

    fn plan_loose(&mut self) -> Option<Action> {
        let all = (VersionId(0), VersionId(u64::MAX - 1));
        let (found, ..) = packable::loose(&self.simulation.rows, all, usize::MAX).unwrap();
        self.plan_pack(
            found.first()?.code,
            found.iter().map(|it| it.version).collect(),
            Origin::Loose,
        )
    }

    fn recode_small(&mut self, name: &str, limit: usize, dequeues: bool) {
        let spots = Vec::from_iter(self.queue(name, true, limit).into_iter().map(|(spot, _)| spot));
        let versions = spots.iter().map(|(_, version)| *version).collect();
        let repoint = self.plan_pack(self.bucket(name).code, versions, Origin::OtherCodes);
        self.apply(repoint);
        self.apply(dequeues.then(|| self.dequeue(name, true, &spots, None)));
    }

    fn apply(&mut self, action: Option<Action>) {
        let refusal = action.and_then(|action| self.simulation.apply(action).outcome.refusal);
        assert!(
            refusal
                .as_ref()
                .is_none_or(|it| matches!(it.reason(), Reason::Stale | Reason::Invalid)),
            "{refusal:?}"
        );
    }

    fn list(&mut self, name: &str) {
        self.apply(Some(Action::ListMiscoded(self.bucket(name).id)));
    }

    fn fence(&mut self) {
        let open = SESSIONS.first(&self.simulation.rows, &(), usize::MAX).unwrap();
        self.apply(Some(Action::Fence(Fence {
            sessions: open.iter().map(|(id, ())| id.0).collect(),
        })));
        (self.session, self.simulation.session) =
            (self.open_session(), SessionId(self.open_session()));
    }

    fn purge(&mut self, of_trash: bool, of_retired: bool) {
        let rows = &self.simulation.rows;
        let trash = TRASH.first(rows, &(), 1000 * usize::from(of_trash)).unwrap().into_iter();
        let retired = RETIRED.first(rows, &(), 1000 * usize::from(of_retired)).unwrap().into_iter();
        self.simulation.apply(Action::Purge(Purge {
            trash: trash.map(|((at, id), ())| Trash { revision: at.0, version: id.0 }).collect(),
            retired: retired.map(|(key, _)| RetiredKey::new(key)).collect(),
        }));
    }

    /// Does all that is left to do, and returns how many rows there then are.
    fn settle(&mut self) -> usize {
        while CONVERSIONS.has_any(&self.simulation.rows, &()).unwrap() {
            for name in BUCKETS {
                self.list(name);
                let next = self.plan_part(name, false);
                self.apply(next);
                self.recode_small(name, 30, true);
            }
        }
        self.fence();
        (0..5).for_each(|_| self.purge(true, true));
        self.simulation.rows.rows.len()
    }

    fn located(&self, name: &str, key: &str) -> (Version, Vec<content::Located>) {
        let version = objects::lookup(&self.simulation.rows, name, key, None).unwrap();
        let located =
            content::locate(&self.simulation.rows, VersionId(version.id), 0..version.size, 99);
        (version, located.unwrap())
    }

    fn check(&self) {
        let rows = &self.simulation.rows;
        for ((name, key), &(put, length)) in &self.keys {
            let ((version, located), bucket) = (self.located(name, key), self.bucket(name));
            let mut reached = 0;
            for it in &located {
                let window = it.packed.unwrap_or_default();
                assert_eq!(
                    (self.written[&(it.id.blob_id(), window.offset)], it.offset),
                    (put, reached)
                );
                reached += u64::from(it.packed.map_or(it.stripe.shape.length, |_| window.length));
            }
            assert_eq!(reached, length);
            if !CONVERSIONS.has_any(rows, &BucketId(bucket.id)).unwrap() {
                assert!(
                    located.iter().all(|it| it.stripe.shape.code == bucket.code),
                    "{name}/{key}"
                );
                let content = Content::of(rows, VersionId(version.id)).unwrap();
                let is_packed = matches!(content, Content::Packed(_));
                assert!(is_packed || version.stored_bytes == content.stored_bytes(rows).ok());
            }
        }
        for bucket in BUCKETS.map(|name| self.bucket(name)) {
            let versions = OBJECTS.first(rows, &BucketId(bucket.id), usize::MAX).unwrap();
            let queued = MISCODED.first(rows, &BucketId(bucket.id), usize::MAX).unwrap();
            let usage = usage::of(rows, bucket).unwrap();
            assert_eq!(
                usage.stored_bytes,
                versions.iter().filter_map(|(_, it)| it.stored_bytes).sum::<u64>()
            );
            let left = usage.recoding.map_or(0, |recoding| recoding.bytes_left);
            assert_eq!(left, queued.iter().map(|(_, row)| row.length).sum::<u64>());
        }
    }

    fn blobs(&self) -> usize {
        let stripes = STRIPES.first(&self.simulation.rows, &(), usize::MAX).unwrap();
        BTreeSet::from_iter(stripes.iter().map(|(id, _)| id.blob_id())).len()
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn every_key_reads_as_it_was_put_and_ends_in_its_buckets_code(
        steps in prop::collection::vec((0..24, 0..8usize, 0..8usize), 0..200),
    ) {
        let mut world = World::new();
        let rows_when_empty = world.settle();
        for (step, a, b) in steps {
            let ((name, key), (other, other_key)) = ((BUCKETS[a % 2], a.to_string()), (BUCKETS[b % 2], b.to_string()));
            let mut planned = None;
            match step {
                0..4 => world.put(name, &key, [0, 1, 900, 60_000, 70_000, 3 << 20, 7 << 20, 13 << 20][b], step == 0),
                4 => world.delete(name, &key),
                5..8 => world.copy((name, &key), (other, &other_key), step == 5),
                8 => world.set_code(name, code(b)),
                9 | 10 => world.list(name),
                11..17 => planned = world.plan_part(name, b == 0),
                17 | 18 => world.recode_small(name, b, step == 17),
                19 => planned = world.plan_loose(),
                20 => planned = world.late.take(),
                21 if a == 0 => world.fence(),
                _ => world.purge(a % 2 == 0, b % 2 == 0),
            }
            if a < 2 && step != 20 {
                planned = planned.and_then(|planned| world.late.replace(planned));
            }
            world.apply(planned);
            world.check();
        }
        world.settle();
        world.check();
        world.keys.clone().into_keys().for_each(|(name, key)| world.delete(name, &key));
        prop_assert_eq!(world.settle(), rows_when_empty);
    }
}

#[test]
fn shared_bytes_stay_shared_and_their_old_stripes_stay_until_they_are_released() {
    let mut world = World::new();
    world.put(BUCKET, "large", 20 << 20, false);
    world.put(BUCKET, "small", 1000, false);
    world.copy((BUCKET, "large"), (BUCKET, "copy"), false);
    world.copy((BUCKET, "large"), ("other", "copy"), false);
    world.copy((BUCKET, "small"), (BUCKET, "small copy"), false);
    world.set_code(BUCKET, code(1));
    world.list(BUCKET);
    while let Some(next) = world.plan_part(BUCKET, false) {
        world.apply(Some(next));
    }
    assert_eq!(world.blobs(), 3);
    world.settle();
    world.check();
    assert_eq!(world.blobs(), 3, "the other bucket keeps the old blob, beside its twin and a pack");
    assert_eq!(world.located(BUCKET, "small copy").1[0].stripe.shape.length, 1000);
    world.set_code("other", code(1));
    world.settle();
    world.check();
    assert_eq!(world.blobs(), 2);
}

#[test]
fn a_pack_that_was_planned_before_a_change_does_not_take_a_version_back_to_the_old_code() {
    let mut world = World::new();
    world.put(BUCKET, "small", 1000, false);
    let stale = world.plan_loose();
    world.set_code(BUCKET, code(1));
    (0..2).for_each(|_| world.list(BUCKET));
    world.recode_small(BUCKET, 9, true);
    world.apply(stale);
    assert_eq!(world.located(BUCKET, "small").1[0].stripe.shape.code, code(1).id());
}

#[test]
fn a_pool_goes_only_while_it_is_empty_and_no_bucket_has_changed() {
    let mut world = World::new();
    world.put(BUCKET, "key", 1000, false);
    let premise =
        |world: &World| HEAD.require(&world.simulation.rows, &()).unwrap().buckets_changed.0;
    let remains = |world: &mut World, buckets_changed| {
        world.apply(Some(Action::RemovePool(RemovePool { code: code(0).id(), buckets_changed })));
        PGS.values(&world.simulation.rows).unwrap().iter().any(|pg| pg.code == code(0).id())
    };
    world.set_code(BUCKET, code(1));
    let before = premise(&world);
    assert!(remains(&mut world, before));
    world.settle();
    world.set_code("other", code(1));
    assert!(remains(&mut world, before));
    let now = premise(&world);
    assert!(!remains(&mut world, now));
    // Work that was under way on one of them still reports.
    world.apply(Some(Action::Scrubbed(Scrubbed { pg: 1, began: 1 })));
    world.apply(Some(Action::Progress(crate::records::Progress { pg: 1, ..Default::default() })));
    world.check();
}
