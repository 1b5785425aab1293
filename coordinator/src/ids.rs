//! The ids that only the catalog gives meaning to. Those that nodes and clients share with it are
//! in `binom_proto::ids`.
//!
//! Sessions, buckets, versions and uploads all take their number from the revision that made them.
//! So no two have the same, and a later one has a greater number.

use binom_proto::ids::NodeId;
use binom_proto::numeric_id;

numeric_id! {
    /// A point in the catalog's history. It rises with every command, and never lags the clock in
    /// microseconds, so that not even a restored catalog passes through one twice.
    #[derive(Default)]
    Revision(u64)
}

impl Revision {
    /// Before the first command.
    pub const NONE: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// The time of the command that brings back a lost catalog, which is known to have come this far.
    ///
    /// It may have gone further, and nodes may hold chunks under those ids. If the clock is behind,
    /// it cannot say how far, so the time leaps ahead. The leap is random, so that two attempts from
    /// one backup differ too.
    pub fn resumed_at_us(self, now_us: u64) -> u64 {
        const LEAP_US: u64 = 60_000_000;
        if now_us > self.0 {
            return now_us;
        }
        self.0.saturating_add(rand::random_range(LEAP_US..2 * LEAP_US))
    }
}

numeric_id! {
    /// Which bucket. One that is deleted and made again has another.
    BucketId(u64)
}

numeric_id! {
    /// Which version of an object.
    #[derive(Default)]
    VersionId(u64)
}

numeric_id! {
    /// Which multipart upload.
    UploadId(u64)
}

impl UploadId {
    /// An upload owns the blobs of its parts in the way that a version does, under its own number.
    pub fn as_owner(self) -> VersionId {
        VersionId(self.0)
    }
}

numeric_id! {
    /// A stripe's place in the order in which its placement group took stripes in.
    Position(u64)
}

impl Position {
    pub const FIRST: Self = Self(0);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

numeric_id! {
    /// The data directory of a node or of a coordinator. Both draw their id at random.
    DirectoryId(u64)
}

impl From<NodeId> for DirectoryId {
    fn from(node: NodeId) -> Self {
        Self(node.get())
    }
}
