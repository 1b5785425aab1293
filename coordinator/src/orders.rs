//! Telling nodes where to look for garbage, in a way that outlives a leader.
//!
//! Every coordinator applies every command, so every one can keep a journal of where the latest
//! commands left garbage. A node remembers the revision up to which it has been told, and any
//! leader goes on from there. Only a node that has missed more than the journal holds is told to
//! sweep everything.

use std::collections::VecDeque;
use std::time::Duration;

use binom_proto::ids::{NodeId, PgId};
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::ChunkRange;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::catalog::Result;
use crate::catalog::hints::GarbageHint;
use crate::catalog::rows::Rows;
use crate::catalog::tables::{BY_PG, HEAD};
use crate::ids::{Position, Revision};

/// Long enough for any election, and for a switch to restart.
const KEPT_FOR: Duration = Duration::from_secs(120);

/// About 15 MiB, and several seconds of the fastest purge.
const MAX_ENTRIES: usize = 100_000;

/// The orders for one heartbeat stop growing here.
const RANGES_PER_BEAT: usize = 10 * MAX_PAGE;

/// More do not fit in a message. Everything is swept instead.
const MAX_RANGES: usize = 3 * RANGES_PER_BEAT;

/// How far a node has been told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cursor {
    pub through: Revision,
    /// Where to go on in the placement group that the next revision concerns.
    position: Position,
}

impl Cursor {
    pub fn after(through: Revision) -> Self {
        Self { through, position: Position::FIRST }
    }
}

#[derive(Default)]
struct Entries {
    /// The journal has every hint of the revisions after this one.
    complete_after: Revision,
    entries: VecDeque<(Revision, Instant, GarbageHint)>,
}

impl Entries {
    fn between(
        &self,
        after: Revision,
        through: Revision,
    ) -> impl Iterator<Item = (Revision, &GarbageHint)> {
        let first = self.entries.partition_point(|(revision, ..)| *revision <= after);
        let later = self.entries.range(first..).map(|(revision, _, hint)| (*revision, hint));
        later.take_while(move |(revision, _)| *revision <= through)
    }
}

#[derive(Default)]
pub struct Journal(Mutex<Entries>);

impl Journal {
    /// Starts afresh, with a catalog whose past is unknown.
    pub fn restart(&self, revision: Revision) {
        *self.0.lock() = Entries { complete_after: revision, entries: VecDeque::new() };
    }

    /// Must be called before readers can see the command's changes, or a node could be told that
    /// it is up to date with a revision whose hints it has not had.
    pub fn record(&self, revision: Revision, hints: Vec<GarbageHint>, now: Instant) {
        let mut journal = self.0.lock();
        journal.entries.extend(hints.into_iter().map(|hint| (revision, now, hint)));
        while let Some(&(oldest, at, _)) = journal.entries.front()
            && (journal.entries.len() > MAX_ENTRIES || now - at > KEPT_FOR)
        {
            journal.entries.pop_front();
            journal.complete_after = oldest;
        }
    }

    /// The next ranges for a node to sweep, and how far it has then been told.
    pub fn orders(
        &self,
        rows: &dyn Rows,
        node: NodeId,
        mut cursor: Cursor,
    ) -> Result<(Vec<ChunkRange>, Cursor)> {
        let (latest, mut ranges) = (HEAD.require(rows, &())?.revision, Vec::new());
        let everything = (vec![ChunkRange::all()], Cursor::after(latest));
        while cursor.through != latest && ranges.len() < RANGES_PER_BEAT {
            let Some(next) = self.until_pg(node, &mut cursor, latest, &mut ranges) else {
                return Ok(everything);
            };
            let Some((revision, pg)) = next else { break };
            let (from, to) = (BY_PG.at(&(pg, cursor.position)), BY_PG.at(&pg).past());
            for row in BY_PG.between(rows, from, to)? {
                let ((_, position), stripe) = row?;
                if ranges.len() >= RANGES_PER_BEAT {
                    return Ok((ranges, Cursor { position, ..cursor }));
                }
                ranges.push(ChunkRange::stripe(stripe));
            }
            // Stripes that were purged after the node left the placement group were not listed
            // above, and their hints do not name the node. It may still have their chunks.
            let journal = self.0.lock();
            if cursor.through < journal.complete_after {
                return Ok(everything);
            }
            ranges.extend(journal.between(revision, latest).filter_map(|(_, hint)| match hint {
                GarbageHint::Purged { pg: of, stripe, .. } if *of == pg => {
                    Some(ChunkRange::stripe(*stripe))
                }
                _ => None,
            }));
            cursor = Cursor::after(revision);
        }
        Ok(if ranges.len() > MAX_RANGES { everything } else { (ranges, cursor) })
    }

    /// Moves a cursor on, until there are enough ranges or a placement group has to be listed, and
    /// names that placement group. `None` if the journal does not reach back to the cursor.
    fn until_pg(
        &self,
        node: NodeId,
        cursor: &mut Cursor,
        latest: Revision,
        ranges: &mut Vec<ChunkRange>,
    ) -> Option<Option<(Revision, PgId)>> {
        let journal = self.0.lock();
        if !(journal.complete_after..=latest).contains(&cursor.through) {
            return None;
        }
        for (revision, hint) in journal.between(cursor.through, latest) {
            if revision != cursor.through && ranges.len() >= RANGES_PER_BEAT {
                return Some(None);
            }
            ranges.extend(match hint {
                GarbageHint::PlacementGroup { pg, nodes } if nodes.contains(&node) => {
                    return Some(Some((revision, *pg)));
                }
                GarbageHint::Purged { stripe, nodes, .. } if nodes.contains(&node) => {
                    Some(ChunkRange::stripe(*stripe))
                }
                GarbageHint::Stripe { stripe, node: left } if *left == node => {
                    Some(ChunkRange::stripe(*stripe))
                }
                GarbageHint::Session(session) => Some(ChunkRange::session(session.0)),
                GarbageHint::Anywhere => Some(ChunkRange::all()),
                _ => None,
            });
            *cursor = Cursor::after(revision);
        }
        *cursor = Cursor::after(latest);
        Some(None)
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::ids::SessionId;
    use binom_proto::v1::StripeId;

    use super::*;
    use crate::catalog::rows::Undoable;
    use crate::records::Head;
    use crate::simulate::memory::Memory;
    use crate::simulate::node_id;

    fn stripe(blob: u64) -> StripeId {
        StripeId { session: 1, blob, index: 0 }
    }

    /// A catalog at revision 100, with this many stripes in placement group 1.
    fn catalog(stripes: u64) -> Memory {
        let mut memory = Memory::default();
        let rows = &mut Undoable::new(&mut memory);
        HEAD.put_parsed(rows, &(), Head { revision: Revision(100), ..Head::default() }).unwrap();
        (0..stripes).for_each(|at| BY_PG.put(rows, &(PgId(1), Position(at)), &stripe(at)).unwrap());
        memory
    }

    #[test]
    fn a_node_that_left_a_placement_group_is_told_of_every_stripe_even_one_purged_since() {
        let (rows, journal, now) = (catalog(25_000), Journal::default(), Instant::now());
        journal.record(
            Revision(10),
            vec![GarbageHint::PlacementGroup { pg: PgId(1), nodes: vec![node_id(7)] }],
            now,
        );
        let purged =
            GarbageHint::Purged { pg: PgId(1), stripe: stripe(25_000), nodes: vec![node_id(8)] };
        journal.record(Revision(11), vec![purged], now);
        journal.record(Revision(101), vec![GarbageHint::Session(SessionId(5))], now);
        let (mut cursor, mut told) = (Cursor::after(Revision(9)), Vec::new());
        for through in [9, 9, 100] {
            let ranges;
            (ranges, cursor) = journal.orders(&rows, node_id(7), cursor).unwrap();
            assert_eq!(cursor.through, Revision(through));
            told.extend(ranges);
        }
        assert!(told.into_iter().eq((0..=25_000).map(|blob| ChunkRange::stripe(stripe(blob)))));
        assert_eq!(
            journal.orders(&rows, node_id(9), Cursor::after(Revision(9))).unwrap(),
            (vec![], cursor)
        );
    }

    #[test]
    fn only_a_node_that_has_missed_too_much_sweeps_everything() {
        let (rows, journal, now) = (catalog(0), Journal::default(), Instant::now());
        journal.record(Revision(10), vec![GarbageHint::Session(SessionId(1))], now);
        journal.record(Revision(20), vec![GarbageHint::Session(SessionId(2))], now + 2 * KEPT_FOR);
        let orders = |through| {
            journal.orders(&rows, node_id(7), Cursor::after(Revision(through))).unwrap().0
        };
        assert_eq!(orders(10), [ChunkRange::session(2)]);
        assert_eq!([orders(9), orders(101)], [[ChunkRange::all()]; 2]);
    }
}
