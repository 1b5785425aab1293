//! How many nodes should hold the catalog's mirror, and which.

use std::cmp::Reverse;
use std::time::Duration;

use binom_code::Code;
use binom_proto::ids::NodeId;

use super::{Cluster, Node};
use crate::sorting::Arrange;

/// One more than any code in use can lose.
pub fn nodes_wanted(cluster: &Cluster, default_code: &Code) -> usize {
    let used = cluster.pgs.iter().filter(|pg| !pg.classes.is_empty()).map(|pg| pg.code);
    let used = std::collections::BTreeSet::from_iter(used);
    used.into_iter()
        .filter_map(|id| Code::from_id(id).ok())
        .map(Code::d)
        .fold(default_code.d(), usize::max)
}

/// A node that fails for another cause than room is counted on to recover within this time.
const PASSING: Duration = Duration::from_secs(120);

/// Whether full disks are what keeps the mirror short of its nodes. Of all `nodes` that are up, the
/// `holders` have it whole, and the `full` ones have refused it for lack of room, each for so long.
pub fn waits_for_room(nodes: usize, holders: usize, full: &[Duration], wanted: usize) -> bool {
    let room_would_do = holders < wanted && holders + full.len() >= wanted;
    let no_other_hope = holders + full.len() >= nodes || full.iter().any(|&time| time >= PASSING);
    room_would_do && no_other_hope
}

/// A node that could hold the mirror.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub node: NodeId,
    /// The bytes of it that the node has already.
    pub held: u64,
    /// It has lately failed, or been slow.
    pub shunned: bool,
}

/// Chooses the nodes for a mirror of some size. Among those that work and have room, they are
/// spread over as many zones and hosts as there are, and otherwise stay the same.
pub fn choose(
    cluster: &Cluster,
    candidates: Vec<Candidate>,
    bytes: u64,
    wanted: usize,
) -> Vec<NodeId> {
    let known = |candidate: Candidate| Some((cluster.node(candidate.node)?, candidate));
    let mut left: Vec<(&Node, Candidate)> = candidates.into_iter().filter_map(known).collect();
    let mut chosen: Vec<&Node> = Vec::new();
    while chosen.len() < wanted {
        let cost = |(node, Candidate { held, shunned, .. }): (&Node, Candidate)| {
            let zone = chosen.iter().filter(|other| other.zone == node.zone).count();
            let host = chosen.iter().filter(|other| other.host == node.host).count();
            // It must have room for the next edition beside this one.
            let cramped = node.usage.free_bytes.saturating_add(held) / 2 < bytes;
            (
                shunned,
                cramped,
                !node.takes_chunks(),
                zone,
                host,
                Reverse(held),
                Reverse(node.usage.free_bytes),
            )
        };
        let Some(best) = (0..left.len()).min_by_key(|&index| cost(left[index])) else { break };
        chosen.push(left.remove(best).0);
    }
    let mut chosen = Vec::from_iter(chosen.iter().map(|node| node.member.id));
    chosen.arrange_by(Ord::cmp);
    chosen
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::Usage;

    use super::*;
    use crate::plan::Life;
    use crate::records::{Head, Member};
    use crate::simulate::node_id;

    #[test]
    fn the_mirror_waits_for_room_only_if_room_would_do_and_no_other_node_will() {
        let waits =
            |nodes, holders, full, time| waits_for_room(nodes, holders, &vec![time; full], 3);
        assert!(waits(5, 0, 5, Duration::ZERO) && waits(3, 2, 1, Duration::ZERO));
        assert!(!waits(5, 2, 2, Duration::ZERO) && waits(5, 2, 2, PASSING));
        assert!(!waits(5, 0, 1, PASSING) && !waits(5, 3, 2, PASSING));
    }

    #[test]
    fn each_zone_gets_one_before_any_gets_two_and_those_that_hold_it_are_kept() {
        let member = |number: u64| Member {
            id: node_id(number),
            name: number.to_string(),
            address: format!("host-{number}:1"),
            zone: format!("zone-{}", number % 3),
            boot: 0,
            checked_boot: 0,
            state: 0,
        };
        let room = |id: NodeId| Usage { free_bytes: id.get() << 30, ..Usage::default() };
        let members = (1..=9).map(member).collect();
        let cluster =
            Cluster::new(Head::default(), members, Vec::new(), |id| (Life::Up, room(id), 0.0));
        let choose = |holders: &[u64], shunned, bytes, wanted| {
            let candidate = |number| Candidate {
                node: node_id(number),
                held: u64::from(holders.contains(&number)),
                shunned: number == shunned,
            };
            let chosen = choose(&cluster, (1..=9).map(candidate).collect(), bytes, wanted);
            Vec::from_iter(chosen.into_iter().map(NodeId::get))
        };
        assert_eq!(choose(&[], 0, 1, 3), [7, 8, 9]);
        assert_eq!(choose(&[1, 2, 4], 0, 1, 3), [2, 4, 9]);
        assert_eq!(choose(&[1, 2, 4], 0, 1, 4), [1, 2, 4, 9]);
        assert_eq!(choose(&[], 0, 1, 20).len(), 9);
        assert_eq!(choose(&[1, 2, 3], 2, 1, 3), [1, 3, 8]);
        assert_eq!(choose(&[1, 2, 3], 0, 1 << 30, 3), [2, 3, 7]);
    }
}
