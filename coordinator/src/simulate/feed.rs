//! A catalog in a real file, fed with the commands that small puts cause, and with no log or network.

use std::path::Path;

use binom_proto::v1::change::Operation;
use binom_proto::v1::{
    BlobId, Change, Metadata, Nothing, Placement, PutObject, Shape, Stripes, WrittenStripe,
};

use super::{BUCKET, Simulation};
use crate::catalog::buffered::Buffered;
use crate::catalog::rows::{Rows, RowsMut};
use crate::catalog::tables::RETIRED;
use crate::catalog::{self, content, objects, packable};
use crate::ids::VersionId;
use crate::raft::CHECKPOINT_ENTRIES;
use crate::raft::disk::{Disk, Durability};
use crate::records::command::Action;
use crate::records::{Command, Fence, Purge, Repoint, RetiredKey};

const OBJECT_BYTES: u32 = 4096;

/// As many as fill a pack, and as many as share an entry of a busy log.
pub const ROUND: u64 = 1536;
const BATCH: u64 = 256;

pub struct Feed {
    disk: Disk,
    code: u32,
    placements: Vec<Placement>,
    session: u64,
    entries: u64,
    objects: u64,
    packed_through: VersionId,
}

/// Twenty bytes, scattered so that no part of the catalog is favoured.
fn key(number: u64) -> String {
    format!("{:016x}.jpg", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

impl Feed {
    pub fn new(file: &Path, cache_bytes: usize) -> Self {
        let mut cluster = Simulation::new("3,2", 10, 1);
        let (placements, disk) = (cluster.place().unwrap(), Disk::open(file, cache_bytes).unwrap());
        // Not the session that made the bucket, since a put would be taken for a repeat of that.
        let session = cluster.apply(Action::OpenSession(Nothing {})).revision.0;
        let rows = cluster.rows.rows.iter();
        let copy = |to: &mut dyn RowsMut| {
            rows.clone().try_for_each(|(key, value)| to.replace(key, Some(value)).map(drop))
        };
        disk.write(Durability::Checkpoint, |to| copy(to)).unwrap();
        let code = cluster.code.id();
        Self {
            disk,
            code,
            placements,
            session,
            entries: 0,
            objects: 0,
            packed_through: VersionId(0),
        }
    }

    /// Applies one entry, and returns its last revision.
    fn apply(&mut self, actions: impl IntoIterator<Item = Action>) -> u64 {
        self.entries += 1;
        let is_checkpoint = self.entries.is_multiple_of(CHECKPOINT_ENTRIES);
        let durability = if is_checkpoint { Durability::Checkpoint } else { Durability::Later };
        let applied = self.disk.write(durability, |rows| {
            let (mut rows, mut revision) = (Buffered::new(rows), 0);
            for action in actions {
                let effect = catalog::apply(
                    &mut rows,
                    &Command::at(binom_platform::world::now_us(), action),
                )?;
                assert_eq!(effect.outcome.refusal, None);
                revision = effect.revision.0;
            }
            rows.flush().map(|()| revision)
        });
        applied.unwrap()
    }

    fn stripe(&self, number: u64, length: u32, short: Option<u32>) -> WrittenStripe {
        let Placement { group, nodes } =
            self.placements[number as usize % self.placements.len()].clone();
        WrittenStripe {
            group,
            shape: Some(Shape { code: self.code, length, short, digest: number }),
            nodes,
        }
    }

    fn put(&self, number: u64) -> Action {
        let stripes = vec![self.stripe(number, OBJECT_BYTES, Some(number as u32 % 6))];
        let headers = [("content-type".to_owned(), "image/jpeg".to_owned())].into();
        let put = PutObject {
            bucket: BUCKET.into(),
            key: key(number),
            stripes: Some(Stripes { blob: number, first_index: 0, stripes }),
            etag: format!("{number:032x}"),
            metadata: Some(Metadata { headers, ..Metadata::default() }),
            ..PutObject::default()
        };
        Action::Change(Change {
            session: self.session,
            number,
            operation: Some(Operation::PutObject(put)),
        })
    }

    /// Commits a round of puts.
    pub fn put_round(&mut self) {
        for _ in 0..ROUND / BATCH {
            let puts =
                Vec::from_iter((self.objects..self.objects + BATCH).map(|number| self.put(number)));
            self.apply(puts);
            self.objects += BATCH;
        }
    }

    /// Packs them, ends their session, and purges what that leaves.
    pub fn pack_round(&mut self) {
        let range = (self.packed_through, VersionId(u64::MAX - 1));
        let (found, ..) = self.read(|rows| packable::loose(rows, range, ROUND as usize));
        self.packed_through = found.last().unwrap().version;
        let sources = self.read(|rows| {
            let code = found.first().map_or(0, |first| first.code);
            let versions = found.iter().map(|it| it.version).collect();
            packable::sources(rows, (code, versions), packable::Origin::Loose)
        });
        let session = self.apply([Action::OpenSession(Nothing {})]);
        let repoint = Repoint {
            recodes: false,
            session,
            stripe: Some(self.stripe(self.objects / ROUND, ROUND as u32 * OBJECT_BYTES, None)),
            versions: sources.iter().map(|source| source.versions[0].0).collect(),
            offsets: (0..ROUND as u32).map(|place| place * OBJECT_BYTES).collect(),
            digests: sources.iter().map(|source| source.needle.window.digest).collect(),
            backups_since_ms: 0,
        };
        self.apply([Action::Repoint(repoint)]);
        let fence = Action::Fence(Fence { sessions: vec![session, self.session] });
        self.session = self.apply([fence, Action::OpenSession(Nothing {})]);
        let retired = self.read(|rows| RETIRED.first(rows, &(), usize::MAX)).into_iter();
        let retired = retired.map(|(key, _)| RetiredKey::new(key));
        self.apply([Action::Purge(Purge { trash: Vec::new(), retired: retired.collect() })]);
    }

    fn read<T>(&self, question: impl FnOnce(&dyn Rows) -> catalog::Result<T>) -> T {
        self.disk.read(|view| question(view)).unwrap()
    }

    /// Looks an object up as a get does, and returns its pack.
    pub fn look_up(&self, number: u64) -> Option<BlobId> {
        self.read(|rows| {
            let version = objects::lookup(rows, BUCKET, &key(number % self.objects), None)?;
            let located = content::locate(rows, VersionId(version.id), 0..version.size, 1)?;
            Ok(located.first().filter(|it| it.packed.is_some()).map(|it| it.id.blob_id()))
        })
    }
}
