//! The cluster's level: which formats its processes may write.
//!
//! A coordinator stops at a command that it does not know, and drops fields that it does not know.
//! So while old and new binaries run side by side, the new ones write only what the old ones
//! understand. The catalog holds the level, every process reports the highest that it speaks, and
//! `binom upgrade finish` raises it once they all agree. There is no way back from that.

use crate::v1::{Build, Reason, Refusal};

/// A level, which is also the version of the formats that are written at it.
pub type Level = u32;

/// The level of the first release, which reports none.
pub const FIRST: Level = 1;

/// Adds further records about members, bookmarks for moves and scrubs, the commands that go with
/// them, and the catalog's mirror on the nodes. Buckets get counters, quotas, owners and rules,
/// objects get ACLs, locks and encryption, and access keys can expire, have a policy or come from
/// another store. Small objects are packed.
pub const SECOND: Level = 2;

/// The highest that this binary speaks, and the level of the clusters that it founds.
pub const NEWEST: Level = SECOND;

impl Build {
    /// This binary's.
    pub fn own() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").to_owned(), level: NEWEST }
    }

    /// The build that a process reported, or the first release's if it reported none.
    pub fn reported(build: Option<Self>) -> Self {
        build.unwrap_or_else(|| Self { version: "0.1.0".to_owned(), level: FIRST })
    }
}

/// Refuses `what`, unless the cluster has reached the level that it needs.
pub fn require(level: Level, needed: Level, what: &str) -> Result<(), Refusal> {
    if level >= needed {
        return Ok(());
    }
    let message = format!(
        "{what} needs level {needed}, and the cluster is at {level}: run `binom upgrade finish`"
    );
    Err(Refusal::new(Reason::Invalid, message))
}
