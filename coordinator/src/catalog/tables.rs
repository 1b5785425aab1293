//! The catalog's tables. `docs/formats.md` describes them for readers of the files.

use std::cmp::Reverse;

use binom_proto::ids::{NodeId, PgId, SessionId};
use binom_proto::v1::{
    AccessKey, BlobId, Bucket, BucketRules, DataKey, Outcome, PublicBucket, StripeId, Version,
};

use super::rows::Table;
use crate::ids::{BucketId, DirectoryId, Position, Revision, UploadId, VersionId};
use crate::records::{
    Applied, Blob, Conversion, Epoch, Gaps, Head, Ledger, Member, Miscoded, Needles, Notes, Owner,
    Pack, Part, Pass, PlacementGroup, Retired, Stripe,
};

pub const HEAD: Table<(), Head> = Table::new(b'H');

/// How much of the log these rows reflect.
pub const APPLIED: Table<(), Applied> = Table::new(b'A');

/// Past epochs, by their last revision.
pub const EPOCHS: Table<Revision, Epoch> = Table::new(b'E');

pub const MEMBERS: Table<NodeId, Member> = Table::new(b'M');

/// Level 2. By the id of a node or coordinator.
pub const NOTES: Table<DirectoryId, Notes> = Table::new(b'N');

pub const PGS: Table<PgId, PlacementGroup> = Table::new(b'G');
pub const BUCKETS: Table<String, Bucket> = Table::new(b'B');

/// Level 2. Each bucket's counters. A bucket that has no row has not been counted at all.
pub const LEDGERS: Table<BucketId, Ledger> = Table::new(b'b');

/// Level 2. The buckets that have used most of their quota.
pub const NEAR_QUOTA: Table<String, ()> = Table::new(b'Q');

/// Level 2. The rules of each bucket that has had any.
pub const RULES: Table<String, BucketRules> = Table::new(b'R');

/// Level 2. The buckets that are public, or hold versions whose ACL is.
pub const PUBLIC: Table<String, PublicBucket> = Table::new(b'P');

/// Level 2. The buckets that have lifecycle rules in force, and how far those have been applied.
pub const PASSES: Table<String, Pass> = Table::new(b'L');

/// Level 2. The keys that seal objects, by id.
pub const DATA_KEYS: Table<u64, DataKey> = Table::new(b'k');

/// The current version of each key. Older versions and delete markers are kept apart, so that
/// a listing never steps over them.
pub const OBJECTS: Table<(BucketId, String), Version> = Table::new(b'o');

/// Older versions and all delete markers. The id is inverted, so that the newest comes first.
pub const HISTORY: Table<((BucketId, String), Reverse<VersionId>), Version> = Table::new(b'h');

/// Unfinished multipart uploads, each in the form of the version that it is to become.
pub const UPLOADS: Table<((BucketId, String), UploadId), Version> = Table::new(b'u');

/// The same by id, and so by age.
pub const UPLOAD_OWNERS: Table<UploadId, Owner> = Table::new(b'U');

/// Their parts, by number.
pub const UPLOAD_PARTS: Table<(UploadId, u32), Part> = Table::new(b'q');

pub const ACCESS_KEYS: Table<String, AccessKey> = Table::new(b'K');

/// A version's parts, by the offset at which each ends, and then by its place among them.
pub const PARTS: Table<(VersionId, (u64, u32)), Part> = Table::new(b'p');

/// Level 2. What takes the place of `PARTS` and `OWNERS` for a packed version. A row has the versions
/// after the key of the row before it, up to its own.
pub const NEEDLES: Table<VersionId, Needles> = Table::new(b'l');

/// Level 2, as are the next three.
pub const PACKS: Table<BlobId, Pack> = Table::new(b'a');

/// The versions that were put into each pack, by the first of a row. Some may have left it since.
pub const PACKED: Table<(BlobId, VersionId), Gaps> = Table::new(b'm');

/// The packs that are partly dead, by how much so and then by when they last changed.
pub const SPARSE: Table<((u32, Revision), BlobId), ()> = Table::new(b'e');

/// Where versions were before they were repointed, by whether a backup names that, and then by when
/// it happened. Readers may still be there.
pub const RETIRED: Table<((bool, Revision), u32), Retired> = Table::new(b'i');

/// Level 2, as are the next two. The buckets that are being re-coded.
pub const CONVERSIONS: Table<BucketId, Conversion> = Table::new(b'C');

/// What each of them still has in other codes: first the parts, and then the small versions.
pub const MISCODED: Table<((BucketId, bool), Spot), Miscoded> = Table::new(b'c');

/// Where a version's bytes were when it was queued, by blob and offset, and which version it is.
/// So the versions that share bytes come together, as do those of one pack.
pub type Spot = ((BlobId, u32), VersionId);

/// By a blob and a code, the last blob that was written with the same bytes in that code. The row
/// keeps neither alive, and goes with the first.
pub const TWINS: Table<(BlobId, u32), Blob> = Table::new(b'j');

/// The versions and uploads that use a blob. A blob lives while it has any.
pub const OWNERS: Table<(BlobId, VersionId), Owner> = Table::new(b'w');

pub const STRIPES: Table<StripeId, Stripe> = Table::new(b's');

/// Every stripe, by placement group.
pub const BY_PG: Table<(PgId, Position), StripeId> = Table::new(b'g');

/// The degraded stripes, those that have exceptions, by placement group. This is the repair queue.
pub const DEGRADED: Table<(PgId, Position), StripeId> = Table::new(b'x');

/// The stripes whose chunks disagree.
pub const DISPUTED: Table<StripeId, ()> = Table::new(b'y');

/// The sessions that may still make changes.
pub const SESSIONS: Table<SessionId, ()> = Table::new(b'S');

/// What each change of an open session came to, for when it is sent again.
pub const RECEIPTS: Table<(SessionId, u64), Outcome> = Table::new(b'r');

/// Level 2. Sessions that have ended, and still have receipts to be removed.
pub const FENCED: Table<SessionId, ()> = Table::new(b'f');

/// Blobs that are being written.
pub const PENDING: Table<BlobId, Blob> = Table::new(b'n');

/// Versions that can no longer be looked up, by when that happened. Readers may still have them.
pub const TRASH: Table<(Revision, VersionId), ()> = Table::new(b't');

/// Blobs that no version or upload uses, whose stripes are still to be removed.
pub const UNREFERENCED: Table<BlobId, ()> = Table::new(b'd');
