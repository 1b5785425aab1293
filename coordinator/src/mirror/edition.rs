//! An edition of the mirror: one snapshot of the catalog, and the logs that follow it.

use binom_platform::world::now_us;
use binom_proto::v1::{Blocks, Holding, Place};

use super::seal::{BadAnchor, Key, open_anchor};
use crate::catalog::rows::Rows;
use crate::catalog::{self, members};
use crate::ids::Revision;
use crate::records::{Anchor, Head, Tip};

/// Each leader adds a log. Beyond this many files, a new snapshot takes their place.
const MOST_FILES: usize = 16;

/// Logs that are shorter than this are not worth a new snapshot.
const SHORT_LOGS_BYTES: u64 = 32 << 10;

impl Tip {
    /// That of a catalog whose last entry has this index.
    pub fn of(head: &Head, index: u64) -> Self {
        let (changed, changed_in, restored_at) =
            (head.changed.0, head.changed_in, head.restored_at.0);
        Self { index, time_us: now_us(), mark: Some(head.mark()), changed, changed_in, restored_at }
    }

    pub fn revision(&self) -> Revision {
        Revision(self.mark.unwrap_or_default().revision)
    }

    pub fn cluster(&self) -> u64 {
        self.mark.unwrap_or_default().cluster
    }

    /// The greater is the one to recover. A history in which nothing was changed by clients since
    /// it was recovered ranks below one that has more of the original.
    pub fn rank(&self) -> (u64, Revision, u64) {
        (self.changed, self.revision(), self.index)
    }

    /// How the mirror that reaches here stands to a catalog.
    pub fn kinship(&self, rows: &dyn Rows, head: &Head) -> catalog::Result<Kinship> {
        let passed = |revision, nonce| -> catalog::Result<bool> {
            Ok(members::epoch_of(rows, head, revision)?.is_some_and(|epoch| epoch.nonce == nonce))
        };
        let changed = Revision(self.changed);
        let given_up = changed == Revision::NONE || changed < head.released;
        if !given_up && !passed(changed, self.changed_in)? {
            return Ok(Kinship::Newer);
        }
        let same_log = passed(self.revision(), self.mark.unwrap_or_default().era)?
            && self.restored_at == head.restored_at.0;
        Ok(if same_log { Kinship::SameLog } else { Kinship::Superseded })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kinship {
    /// The catalog's own log continues it.
    SameLog,
    /// The catalog has every change of a client that it has, or a release has given those up.
    Superseded,
    /// It has changes that the catalog lacks, and must be left alone.
    Newer,
    /// Its anchor cannot be opened, and a catalog that is not yet released may be older.
    Unknown,
}

impl Kinship {
    pub fn may_be_replaced(self) -> bool {
        matches!(self, Self::SameLog | Self::Superseded)
    }
}

#[derive(Clone, Debug)]
pub struct Edition {
    pub key: Key,
    /// With their lengths. The first is the snapshot, and only the last grows.
    pub files: Vec<Place>,
    pub tip: Tip,
    /// When its files were last known to be intact.
    pub verified_us: u64,
}

fn new_file() -> Place {
    Place { file: rand::random_range(1..=u64::MAX), offset: 0 }
}

impl Edition {
    /// One whose snapshot is still to be written.
    pub fn new(key: Key, tip: Tip) -> Self {
        Self { key, files: vec![new_file()], verified_us: tip.time_us, tip }
    }

    /// Goes on in a new log. No two leaders ever write to one file, so a place in a file always
    /// has the same bytes, on whichever node.
    pub fn begin_log(&mut self) {
        self.files.retain(|file| file.offset > 0);
        self.files.push(new_file());
    }

    /// Where the next block goes.
    pub fn end(&self) -> Place {
        self.files.last().copied().unwrap_or_default()
    }

    /// Takes in a block that was sealed for its end.
    pub fn extend(&mut self, block: &Blocks, tip: Tip) {
        self.files.pop();
        self.files.push(block.end());
        self.tip = tip;
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().fold(0, |sum, file| sum.saturating_add(file.offset))
    }

    /// Whether a new snapshot is due. As each waits for the logs to reach half the size of the
    /// last, their cost is in proportion to what has changed.
    pub fn is_long(&self) -> bool {
        let snapshot = self.files.first().map_or(0, |file| file.offset);
        let logs = self.bytes() - snapshot;
        self.files.len() > MOST_FILES || logs > SHORT_LOGS_BYTES.max(snapshot / 2)
    }

    /// Whether a new edition would be notably smaller. `has_shrunk` says that the catalog is.
    pub fn is_bloated(&self, has_shrunk: bool) -> bool {
        let snapshot = self.files.first().map_or(0, |file| file.offset);
        self.bytes() > SHORT_LOGS_BYTES && (has_shrunk || self.bytes() - snapshot > snapshot / 8)
    }

    /// Takes in what a node has of the last file beyond its known length.
    pub fn follow(&mut self, holding: &Holding) {
        let end = self.end();
        if let Some(held) = holding.files.get(&end.file).filter(|held| held.length > end.offset)
            && let Some(tip) = self.key.open_note(end.file, &held.note)
        {
            self.files.pop();
            self.files.push(Place { offset: held.length, ..end });
            self.tip = tip;
        }
    }
}

/// What a node has said that it holds, and what its anchor makes of that.
#[derive(Clone, Debug)]
pub struct Share {
    pub holding: Holding,
    /// Unless it has no anchor.
    pub anchored: Option<Result<(Anchor, Edition), BadAnchor>>,
}

impl Share {
    pub fn open(keys: &[Key], holding: Holding) -> Self {
        let edition = |(anchor, key): (Anchor, &Key)| {
            let (files, tip) = (anchor.files.clone(), anchor.tip.unwrap_or_default());
            let mut edition =
                Edition { key: key.clone(), files, tip, verified_us: anchor.verified_us };
            edition.follow(&holding);
            (anchor, edition)
        };
        let anchored = !holding.anchor.is_empty();
        Self {
            anchored: anchored.then(|| open_anchor(keys, &holding.anchor).map(edition)),
            holding,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.anchored.is_none() && self.holding.files.is_empty()
    }

    /// The edition that its anchor names, whether or not it has the files.
    pub fn edition(&self) -> Option<&Edition> {
        self.anchored.as_ref()?.as_ref().ok().map(|(_, edition)| edition)
    }
}
