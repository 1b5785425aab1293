//! The cluster's level: which formats its processes may write.
//!
//! A coordinator stops at a command that it does not know, and drops fields that it does not know.
//! So while old and new binaries run side by side, the new ones write only what the old ones
//! understand. The catalog holds the level, every process reports the highest that it speaks, and
//! `binom upgrade finish` raises it once they all agree. There is no way back from that.

use binom_code::Code;

use crate::v1::{Build, Reason, Refusal};

/// A level, which is also the version of the formats that are written at it.
pub type Level = u32;

/// The level of the first release, which reports none.
pub const FIRST: Level = 1;

/// Adds further records about members, bookmarks for moves and scrubs, the commands that go with
/// them, and the catalog's mirror on the nodes. Buckets get counters, quotas, owners and rules,
/// objects get ACLs, locks and encryption, and access keys can expire, have a policy or come from
/// another store. Small objects are packed. The tensor and orthogonal codes can store objects,
/// and a bucket's code can be changed.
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

/// For each family of codes that the first release lacks, the id of the code of its local checks
/// alone. The family is the third byte from the end of an id.
fn forerunner(code: u32) -> Option<u32> {
    match code >> 16 {
        // A tensor code is blocks of `simplex:3`.
        4 => Some(0x03_03_00),
        // An orthogonal code is `product:3,2` with extra checks.
        5 => Some(0x02_03_02),
        _ => None,
    }
}

/// The level from which a code may be stored with.
pub fn of_code(code: &Code) -> Level {
    if forerunner(code.id()).is_some() { SECOND } else { FIRST }
}

/// The id that a listing gives for a code, to a caller that knows the codes of `level`.
///
/// The first release fails a whole listing over one code that it does not know. Leaving the bucket
/// out would have a backup pass over it in silence. So it is shown, with a code that has the same r
/// and t and promises no more. A put or a get names the real code, and that caller then fails.
pub fn listed_code(code: u32, level: Level) -> u32 {
    forerunner(code).filter(|_| level < SECOND).unwrap_or(code)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_new_codes_need_the_second_level_and_are_listed_as_others() {
        for (spec, needed, listed) in [
            ("3,2", FIRST, "3,2"),
            ("product:3,2", FIRST, "product:3,2"),
            ("simplex:4", FIRST, "simplex:4"),
            ("tensor:6", SECOND, "simplex:3"),
            ("orthogonal:9", SECOND, "product:3,2"),
            ("orthogonal:6", SECOND, "product:3,2"),
        ] {
            let code = Code::shared(spec.parse().unwrap()).unwrap();
            let shown = |level| Code::from_id(listed_code(code.id(), level)).unwrap().spec();
            assert_eq!(of_code(code), needed, "{spec}");
            assert_eq!([shown(0), shown(SECOND)].map(|spec| spec.to_string()), [listed, spec]);
        }
    }
}
