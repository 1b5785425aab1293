//! The one row that describes the catalog as a whole.

use binom_proto::level::{self, Level};

use super::{Epoch, Record, Tally, stored};
use crate::ids::{Revision, VersionId};

/// The catalog's identity, its place in history, its totals and its settings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Head {
    pub cluster: u64,
    pub revision: Revision,
    /// The current one. A catalog that no leader has had yet has none.
    pub epoch: Option<Epoch>,
    /// The id of the placement group that was made last.
    pub pgs: u32,
    pub objects: u64,
    pub object_bytes: u64,
    pub repair_limit: Option<u64>,
    /// When an operator last asked for a scrub.
    pub scrub_requested: Revision,
    pub tally: Option<Tally>,
    /// Stripes whose chunks disagree.
    pub disputed: u64,
    /// When it was last restored from a backup.
    pub restored_at: Revision,
    /// After a restore, nothing is collected until an operator says so.
    pub collection_paused: bool,
    /// As stored, with zero for the first level.
    pub level: u32,
    /// When a client last changed something, or the catalog was last released. Of two histories
    /// that have parted, this tells which holds something that the other lacks.
    pub changed: Revision,
    /// The nonce of the epoch in which that was.
    pub changed_in: u64,
    /// When it was last released, which gave up every other history.
    pub released: Revision,
    /// If its last restore was a recovery from the nodes, the moment that this reached. Else zero.
    pub recovered_to_us: u64,
    /// It was read from one stopped coordinator, which may have been behind, and is not released yet.
    pub salvaged: bool,
    /// The cluster's clock at the last command. Zero until a leader has known it.
    pub clock_ms: u64,
    /// How many buckets have object lock.
    pub locked_buckets: u32,
    /// When the keyring last changed.
    pub keyring_revision: u64,
    /// Buckets without a default of their own encrypt under the cluster's key.
    pub encrypts_all: bool,
    /// No version up to this one is still to be packed.
    pub packed_through: VersionId,
    /// When an operator last asked for a compaction, and the last such request that has been met.
    pub compact_requested: Revision,
    pub compacted: Revision,
    /// When a backup was last taken.
    pub backed_up: Revision,
    pub backed_up_ms: u64,
    /// When the cluster left the first level. Zero once the packing of what it held by then has begun.
    pub upgraded_ms: u64,
    /// When a bucket was last made, deleted or given another code. The first level keeps no note.
    pub buckets_changed: Revision,
}

impl Record for Head {
    type Stored = stored::Head;

    fn parse(stored: stored::Head) -> Option<Self> {
        Some(Self {
            cluster: stored.cluster,
            revision: Revision(stored.revision),
            epoch: stored.epoch,
            pgs: stored.pgs,
            objects: stored.objects,
            object_bytes: stored.object_bytes,
            repair_limit: stored.repair_limit,
            scrub_requested: Revision(stored.scrub_requested),
            tally: stored.tally,
            disputed: stored.disputed,
            restored_at: Revision(stored.restored_at),
            collection_paused: stored.collection_paused,
            level: stored.level,
            changed: Revision(stored.changed),
            changed_in: stored.changed_in,
            released: Revision(stored.released),
            recovered_to_us: stored.recovered_to_us,
            salvaged: stored.salvaged,
            clock_ms: stored.clock_ms,
            locked_buckets: stored.locked_buckets,
            keyring_revision: stored.keyring_revision,
            encrypts_all: stored.encrypts_all,
            packed_through: VersionId(stored.packed_through),
            compact_requested: Revision(stored.compact_requested),
            compacted: Revision(stored.compacted),
            backed_up: Revision(stored.backed_up),
            backed_up_ms: stored.backed_up_ms,
            upgraded_ms: stored.upgraded_ms,
            buckets_changed: Revision(stored.buckets_changed),
        })
    }

    fn into_stored(self) -> stored::Head {
        stored::Head {
            cluster: self.cluster,
            revision: self.revision.0,
            epoch: self.epoch,
            pgs: self.pgs,
            objects: self.objects,
            object_bytes: self.object_bytes,
            repair_limit: self.repair_limit,
            scrub_requested: self.scrub_requested.0,
            tally: self.tally,
            disputed: self.disputed,
            restored_at: self.restored_at.0,
            collection_paused: self.collection_paused,
            level: self.level,
            changed: self.changed.0,
            changed_in: self.changed_in,
            released: self.released.0,
            recovered_to_us: self.recovered_to_us,
            salvaged: self.salvaged,
            clock_ms: self.clock_ms,
            locked_buckets: self.locked_buckets,
            keyring_revision: self.keyring_revision,
            encrypts_all: self.encrypts_all,
            packed_through: self.packed_through.0,
            compact_requested: self.compact_requested.0,
            compacted: self.compacted.0,
            backed_up: self.backed_up.0,
            backed_up_ms: self.backed_up_ms,
            upgraded_ms: self.upgraded_ms,
            buckets_changed: self.buckets_changed.0,
        }
    }
}

impl Head {
    /// Notes that the present command is one that no other history may silently replace.
    pub fn note_change(&mut self) {
        if self.level() >= level::SECOND {
            (self.changed, self.changed_in) = (self.revision, self.epoch.unwrap_or_default().nonce);
        }
    }

    pub fn level(&self) -> Level {
        self.level.max(level::FIRST)
    }
}
