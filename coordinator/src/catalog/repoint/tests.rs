//! Packing, with puts, copies, deletes and purges between its planning and its command.

use binom_proto::v1::change::Operation;
use binom_proto::v1::{CopyObject, DeleteObjects, Nothing, Target};
use proptest::prelude::*;

use super::*;
use crate::catalog::packable::{Origin, Source};
use crate::catalog::tables::{FENCED, NEEDLES, OBJECTS, RECEIPTS, TRASH};
use crate::catalog::{bucket, objects};
use crate::records::command::Action;
use crate::records::{Fence, Purge, Trash};
use crate::simulate::{BUCKET, Simulation};

struct World {
    simulation: Simulation,
    /// What each key should read as: the digest and length that it was put with.
    keys: BTreeMap<String, (u64, u32)>,
    /// The same for each place that was ever written.
    written: BTreeMap<(BlobId, u32), (u64, u32)>,
    planned: Vec<Source>,
}

impl World {
    fn new() -> Self {
        let mut simulation = Simulation::new("3,2", 5, 1);
        simulation.place().unwrap();
        let (keys, written, planned) = Default::default();
        Self { simulation, keys, written, planned }
    }

    fn put(&mut self, key: &str, length: u32) {
        let placement = self.simulation.place().unwrap().remove(0);
        let mut put = self.simulation.upload(key, &placement, length.max(1));
        let stripes = put.stripes.as_mut().unwrap();
        let (blob, digest) = (stripes.blob, stripes.blob * u64::from(length));
        stripes.stripes[0].shape.as_mut().unwrap().digest = digest;
        stripes.stripes.retain(|_| length > 0);
        self.simulation.change(Operation::PutObject(put)).unwrap();
        self.keys.insert(key.to_owned(), (digest, length));
        self.written.insert(
            (BlobId { session: self.simulation.session.0, number: blob }, 0),
            (digest, length),
        );
    }

    fn delete(&mut self, key: &str) {
        let targets = vec![Target { key: key.into(), ..Target::default() }];
        self.simulation
            .change(Operation::DeleteObjects(DeleteObjects { bucket: BUCKET.into(), targets }))
            .unwrap();
        self.keys.remove(key);
    }

    /// With `late`, the source is deleted between being opened and being copied.
    fn copy(&mut self, from: &str, to: &str, late: bool) {
        let Some(&content) = self.keys.get(from) else { return };
        let source = objects::lookup(&self.simulation.rows, BUCKET, from, None).ok();
        if late {
            self.delete(from);
        }
        let copy = CopyObject { bucket: BUCKET.into(), key: to.into(), source, precondition: None };
        self.simulation.change(Operation::CopyObject(copy)).unwrap();
        self.keys.insert(to.to_owned(), content);
    }

    fn plan(&mut self, is_loose: bool) {
        let rows = &self.simulation.rows;
        let found = match is_loose {
            true => {
                packable::loose(rows, (VersionId(0), VersionId(u64::MAX - 1)), usize::MAX)
                    .unwrap()
                    .0
            }
            false => (PACKS.first(rows, &(), 9).unwrap().into_iter())
                .flat_map(|(pack, _)| packable::residents(rows, pack).unwrap())
                .collect(),
        };
        let origin = if is_loose { Origin::Loose } else { Origin::Packs };
        let of_code = |code| {
            let versions = found.iter().filter(|it| it.code == code).map(|it| it.version);
            packable::sources(rows, (code, versions.collect()), origin).unwrap()
        };
        self.planned = [0, self.simulation.code.id()].into_iter().flat_map(of_code).collect();
    }

    fn commit(&mut self, spoil: u64) {
        let session = self.simulation.apply(Action::OpenSession(Nothing {})).revision.0;
        let (pack, mut length) = (BlobId { session, number: 0 }, 0);
        let mut repoint = Repoint { session, ..Repoint::default() };
        for Source { needle, versions, .. } in std::mem::take(&mut self.planned) {
            for version in versions {
                repoint.versions.push(version.0);
                repoint.offsets.push(length);
                repoint.digests.push(needle.window.digest ^ spoil);
            }
            if !needle.is_empty() {
                self.written
                    .insert((pack, length), (needle.window.digest ^ spoil, needle.window.length));
            }
            length += needle.window.length;
        }
        let placement = self.simulation.place().unwrap().remove(0);
        repoint.stripe =
            (length > 0).then(|| self.simulation.write(pack.stripe(0), &placement, length));
        assert_eq!(self.simulation.apply(Action::Repoint(repoint)).outcome.refusal, None);
        self.simulation.apply(Action::Fence(Fence { sessions: vec![session] }));
    }

    fn purge(&mut self, of_trash: bool, of_retired: bool) {
        let rows = &self.simulation.rows;
        let trash = TRASH.first(rows, &(), 1000 * usize::from(of_trash)).unwrap().into_iter();
        let retired = RETIRED.first(rows, &(), 1000 * usize::from(of_retired)).unwrap().into_iter();
        self.simulation.apply(Action::Purge(Purge {
            trash: trash
                .map(|((at, version), ())| Trash { revision: at.0, version: version.0 })
                .collect(),
            retired: retired.map(|(key, _)| RetiredKey::new(key)).collect(),
        }));
    }

    fn check(&self) {
        let rows = &self.simulation.rows;
        for (key, &(digest, length)) in &self.keys {
            let version = objects::lookup(rows, BUCKET, key, None).unwrap();
            let located =
                content::locate(rows, VersionId(version.id), 0..length.into(), 9).unwrap();
            let place = |it: &content::Located| {
                (it.id.blob_id(), it.packed.map_or(0, |window| window.offset))
            };
            let found = Vec::from_iter(located.iter().map(|it| self.written[&place(it)]));
            assert_eq!(found, Vec::from_iter((length > 0).then_some((digest, length))), "{key}");
        }
        let needles = Vec::from_iter(
            NEEDLES.values(rows).unwrap().into_iter().flat_map(|row| row.0.into_values()),
        );
        for (id, pack) in PACKS.first(rows, &(), usize::MAX).unwrap() {
            let live = needles.iter().filter(|needle| needle.pack == id && !needle.trashed);
            assert_eq!(
                pack.live_bytes,
                live.map(|needle| u64::from(needle.window.length)).sum::<u64>()
            );
        }
        let stamps = OBJECTS.values(rows).unwrap().into_iter().filter_map(|it| it.stored_bytes);
        let usage = usage::of(rows, bucket(rows, BUCKET).unwrap()).unwrap();
        assert_eq!(usage.stored_bytes, stamps.sum::<u64>());
    }

    /// Ends the session, and opens another.
    fn fence(&mut self) {
        self.simulation.apply(Action::Fence(Fence { sessions: vec![self.simulation.session.0] }));
        self.simulation.session =
            SessionId(self.simulation.apply(Action::OpenSession(Nothing {})).revision.0);
    }

    fn rows_at_rest(&mut self) -> usize {
        self.fence();
        (0..5).for_each(|_| self.purge(true, true));
        self.simulation.rows.rows.len()
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn every_key_reads_as_it_was_put_and_nothing_is_left_once_all_are_deleted(
        steps in prop::collection::vec((0..14, 0..12u32, 0..12u32), 0..150),
    ) {
        let mut world = World::new();
        let rows_when_empty = world.rows_at_rest();
        for (step, a, b) in steps {
            match step {
                0..4 => world.put(&a.to_string(), b * b * 500),
                4 | 5 => world.delete(&a.to_string()),
                6 | 7 => world.copy(&a.to_string(), &b.to_string(), step == 7),
                8 | 9 => world.plan(step == 8),
                10 | 11 => world.commit(u64::from(a == 0)),
                _ => world.purge(a % 2 == 0, b % 2 == 0),
            }
            world.check();
        }
        (0..12).for_each(|key| world.delete(&key.to_string()));
        prop_assert_eq!(world.rows_at_rest(), rows_when_empty);
    }
}

#[test]
fn a_packed_object_has_about_one_row_and_its_old_stripe_stays_until_it_is_released() {
    let mut world = World::new();
    let rows_when_empty = world.rows_at_rest();
    (0..500).for_each(|key| world.put(&key.to_string(), 4096));
    world.plan(true);
    world.commit(0);
    world.purge(true, false);
    assert_eq!(STRIPES.values(&world.simulation.rows).unwrap().len(), 501);
    assert_eq!(world.rows_at_rest() - rows_when_empty, 500 + 16 + 4);
    world.check();
}

#[test]
fn a_fence_removes_a_bounded_number_of_receipts_and_purges_remove_the_rest() {
    let mut world = World::new();
    let rows_when_empty = world.rows_at_rest();
    (0..5000).for_each(|_| world.delete("nothing"));
    world.fence();
    assert_eq!(RECEIPTS.values(&world.simulation.rows).unwrap().len(), 3000);
    assert!(FENCED.has_any(&world.simulation.rows, &()).unwrap());
    assert_eq!(world.rows_at_rest(), rows_when_empty);
}
