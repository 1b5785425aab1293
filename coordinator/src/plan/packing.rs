//! When small objects make a pack, and where that is written.

use std::collections::{BTreeMap, VecDeque};

use binom_code::{Code, Form};
use binom_proto::limits::{MAX_MESSAGE_TOKENS, MAX_PACKED};
use binom_proto::stripe_bytes;
use binom_proto::v1::Placement;
use rand::Rng;

use super::{Cluster, Node, placement};
use crate::catalog::packable::Candidate;
use crate::ids::VersionId;

/// Fewer versions than this wait for more, however long that takes: a pack has rows and chunks too.
const FEWEST: usize = 16;

/// The tags and values that a source takes in a request, beside one for each label.
const SOURCE_TOKENS: usize = 40;

/// While old chunks are kept, packs leave this part of each disk free.
pub(super) const RESERVE_ONE_IN: u64 = 8;

/// Versions that wait to be packed, by code.
#[derive(Default)]
pub struct Backlog(BTreeMap<u32, VecDeque<Candidate>>);

/// Which packs to make although they are not full.
#[derive(Clone, Copy)]
pub enum Partial {
    None,
    /// Those of enough versions, of which the first is this one or older.
    Through(VersionId),
    All,
}

/// The most stripes of a code that one request to a node may name as its sources.
pub fn most_sources(code: &Code) -> usize {
    MAX_PACKED.min(MAX_MESSAGE_TOKENS / 2 / (code.n() + SOURCE_TOKENS))
}

/// How many of the first candidates fit in one pack, if that leaves no room for the next.
fn fill(code: u32, waiting: &VecDeque<Candidate>) -> Option<usize> {
    let (mut room, most) = Code::from_id(code)
        .map_or((0, MAX_PACKED), |code| (stripe_bytes(code), most_sources(code)));
    let fits = |candidate: &&Candidate| {
        room.checked_sub(candidate.length as usize).map(|left| room = left).is_some()
    };
    let count = waiting.iter().take(most).take_while(fits).count();
    (count < waiting.len() || count == most || room == 0 && code != 0).then_some(count.max(1))
}

impl Backlog {
    pub fn add(&mut self, candidates: Vec<Candidate>) {
        for candidate in candidates {
            self.0.entry(candidate.code).or_default().push_back(candidate);
        }
    }

    /// The first that waits, of any code.
    pub fn oldest(&self) -> Option<VersionId> {
        self.0.values().filter_map(|waiting| Some(waiting.front()?.version)).min()
    }

    /// Takes out the versions of one pack, with their code.
    pub fn take(&mut self, partial: Partial) -> Option<(u32, Vec<VersionId>)> {
        self.0.retain(|_, waiting| !waiting.is_empty());
        self.0.iter_mut().find_map(|(&code, waiting)| {
            let is_due = match partial {
                Partial::None => false,
                Partial::Through(last) => waiting.len() >= FEWEST && waiting[0].version <= last,
                Partial::All => true,
            };
            let count = fill(code, waiting).or(is_due.then_some(waiting.len()))?;
            Some((code, waiting.drain(..count).map(|candidate| candidate.version).collect()))
        })
    }
}

/// Where to write a pack. Unlike a put it can wait, so it takes only a placement group that is whole
/// and at rest, and that is as safe as any of its code. If it `keeps_old` chunks for a backup, it frees
/// nothing for now, and must leave room for puts.
pub fn place(
    cluster: &Cluster,
    code: &Code,
    min_tolerance: usize,
    keeps_old: bool,
    random: &mut impl Rng,
) -> Option<Placement> {
    let pool = cluster.pgs.iter().filter(|pg| pg.code == code.id());
    let tolerance =
        |layout: &[_]| cluster.safety_among(code, Form::Full, layout, |_| true).map(|it| it.nodes);
    let best = pool
        .flat_map(|pg| {
            [tolerance(&pg.nodes), pg.former.first().and_then(|_| tolerance(&pg.former))]
        })
        .max()?;
    let has_room = |node: &Node| {
        !keeps_old || node.usage.free_bytes >= node.usage.capacity_bytes / RESERVE_ONE_IN
    };
    let is_sound = |node: &Node| {
        node.takes_chunks() && has_room(node) && !node.needs_check() && !node.is_held()
    };
    let offers = placement::place(cluster, code, &[], min_tolerance, random).ok()?;
    offers.into_iter().find(|offer| {
        cluster.pg(binom_proto::ids::PgId(offer.group)).is_some_and(|pg| {
            !pg.is_moving()
                && pg.nodes.iter().map(|node| node.get()).eq(offer.nodes.iter().copied())
                && pg.nodes.iter().all(|&node| cluster.is(node, is_sound))
                && tolerance(&pg.nodes) == best
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{Simulation, node_id};

    fn backlog(count: u64, length: u32) -> Backlog {
        let code = if length == 0 { 0 } else { Code::shared(Default::default()).unwrap().id() };
        let mut backlog = Backlog::default();
        backlog.add(
            (1..=count).map(|id| Candidate { version: VersionId(id), code, length }).collect(),
        );
        backlog
    }

    fn packs(mut backlog: Backlog, partial: Partial) -> Vec<usize> {
        std::iter::from_fn(|| backlog.take(partial)).map(|(_, versions)| versions.len()).collect()
    }

    #[test]
    fn a_pack_waits_until_it_is_full_or_has_enough_that_are_old() {
        assert_eq!(packs(backlog(3100, 4096), Partial::None), [1536, 1536]);
        assert_eq!(packs(backlog(3100, 4096), Partial::Through(VersionId(3072))), [1536, 1536]);
        assert_eq!(packs(backlog(3100, 4096), Partial::Through(VersionId(3073))), [1536, 1536, 28]);
        assert_eq!(packs(backlog(15, 4096), Partial::Through(VersionId(99))), [0; 0]);
        assert_eq!(packs(backlog(1, 4096), Partial::All), [1]);
        assert_eq!(packs(backlog(5000, 1), Partial::None), [MAX_PACKED]);
        assert_eq!(packs(backlog(5000, 0), Partial::None), [MAX_PACKED]);
    }

    #[test]
    fn no_pack_is_written_with_a_chunk_missing_or_into_the_room_that_puts_need() {
        let mut simulation = Simulation::new("3,2", 5, 1);
        simulation.place().unwrap();
        let placed = |simulation: &Simulation, keeps_old| {
            place(&simulation.cluster(), simulation.code, 1, keeps_old, &mut rand::rng()).is_some()
        };
        assert!(placed(&simulation, true));
        let machine = simulation.machines.get_mut(&node_id(1)).unwrap();
        machine.used = machine.capacity / 10 * 9;
        assert!(placed(&simulation, false) && !placed(&simulation, true));
        simulation.kill(node_id(1));
        assert!(simulation.place().is_ok() && !placed(&simulation, false));
    }
}
