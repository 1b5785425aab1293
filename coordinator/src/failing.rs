//! How the leader's failing background work is shown in `status`.
//!
//! The scrub of each placement group succeeds or fails by itself, and so has a name of its own. One
//! bad node can fail hundreds of them, so `status` gets one line for all.

use std::collections::{BTreeMap, BTreeSet};

use binom_proto::ids::PgId;

const SCRUB_PREFIX: &str = "scrub of placement group ";

/// What a placement group's scrub is called among the failing work.
pub fn scrub_name(pg: PgId) -> String {
    format!("{SCRUB_PREFIX}{pg}")
}

/// From the causes by name of work: the placement groups whose scrub keeps failing, and the lines
/// to show.
pub fn summarize(failing: BTreeMap<String, String>) -> (BTreeSet<PgId>, Vec<String>) {
    let (mut pgs, mut lines) = (BTreeSet::new(), BTreeMap::new());
    for (work, cause) in failing {
        let pg = work.strip_prefix(SCRUB_PREFIX).and_then(|id| id.parse().ok()).map(PgId);
        pgs.extend(pg);
        lines.insert(if pg.is_some() { "scrubbing".to_owned() } else { work }, cause);
    }
    (pgs, lines.into_iter().map(|(work, cause)| format!("{work}: {cause}")).collect())
}
