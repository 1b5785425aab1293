//! Sharing out the reads of hot data over the routes that the code offers.
//!
//! Nodes attribute each read to what the reader was after, whichever route it took. So the demand
//! for a hot chunk is known apart from the weights in force, and the plan is a function of demand
//! alone: it has no feedback to oscillate with. It starts from all reads being direct, and shifts
//! them a little at a time while that lowers the load of the busiest nodes. Loads are counted by
//! node, so routes that share one are weighed as such.
//!
//! A node's *capacity* is what its disk or its read limit allows, and is certain. Its *ceiling* is
//! the rate at which readers last queued, which finds a full link or processor too, but may be the
//! readers' own. A plan that rests on a ceiling is tentative: readers check that it pays.

use std::collections::HashMap;

use binom_proto::ids::NodeId;

/// A node this busy, were all reads direct, is a bottleneck.
const ENGAGE_AT: f64 = 0.85;

/// It stops being one only here, so that noise around the first figure flips nothing.
const RELEASE_AT: f64 = 0.65;

/// A holder is relieved down to this. Being well below one, it lets demand that the bottleneck
/// had hidden double with each round of reports.
const RELIEVE_TO: f64 = 0.5;

/// Unless spreading is free and certain to help, it is only for what takes this much of its holder.
const WORTH_SPREADING: f64 = 0.05;

/// On a route that costs extra bytes, other work is counted this much higher, so that the chance
/// differences of an even load never pay for it.
const CROWDING: f64 = 1.4;

/// The steps in which weights move. Divisible by every small number of routes.
const STEPS: u32 = 60;

/// Loads are summed at this power, which all but minimises the highest one.
const POWER: i32 = 24;

/// A node's reads, in bytes a second. A limit of zero is unknown, and so far from reached.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeLoad {
    pub served: f64,
    pub capacity: f64,
    pub ceiling: f64,
}

impl NodeLoad {
    fn capacity(&self) -> Option<f64> {
        (self.capacity > 0.0).then_some(self.capacity)
    }

    /// The lower of its capacity and its ceiling.
    pub fn limit(&self) -> Option<f64> {
        [self.capacity, self.ceiling].into_iter().filter(|&limit| limit > 0.0).reduce(f64::min)
    }
}

/// For one subject, the share of its reads that should take each route.
#[derive(Debug, PartialEq)]
pub struct Shares {
    pub weights: Vec<f32>,
    /// They cost extra bytes, and rest on a ceiling.
    pub tentative: bool,
}

/// Something hot.
#[derive(Clone, Debug)]
pub struct Subject {
    /// The nodes of each route. Empty for one that cannot be used now.
    pub routes: Vec<Vec<NodeId>>,
    /// The routes that a read takes when nothing is spread. It always takes as many: one for a
    /// chunk, and k for a whole stripe.
    pub direct: Vec<usize>,
    /// How many nodes a route other than a direct one reads from.
    pub width: usize,
    /// What each node now serves towards it.
    pub served: Vec<(NodeId, f64)>,
    /// Whether the last plan spread it.
    pub spread: bool,
}

impl Subject {
    /// The bytes a second that each node of a route serves if every read takes that route.
    fn demand(&self) -> f64 {
        let direct =
            |node: &NodeId| self.direct.iter().any(|&route| self.routes[route].contains(node));
        let share = |(node, bytes): &(NodeId, f64)| match direct(node) {
            true => *bytes,
            false => bytes / self.width as f64,
        };
        self.served.iter().map(share).sum::<f64>() / self.direct.len() as f64
    }
}

struct Board<'a> {
    loads: &'a HashMap<NodeId, NodeLoad>,
    served: HashMap<NodeId, f64>,
}

impl Board<'_> {
    fn add(&mut self, nodes: &[NodeId], bytes: f64) {
        nodes.iter().for_each(|&node| *self.served.entry(node).or_default() += bytes);
    }

    fn served(&self, node: NodeId) -> f64 {
        self.served.get(&node).copied().unwrap_or(0.0).max(0.0)
    }

    fn load(&self, node: NodeId) -> NodeLoad {
        self.loads.get(&node).copied().unwrap_or_default()
    }
}

/// A subject that is being spread.
struct Spread<'a> {
    subject: &'a Subject,
    /// The bytes a second of one step.
    step: f64,
    /// Assumed as the capacity of nodes that have too little work to know theirs.
    capacity: f64,
    /// The holder's capacity is reached, and not just its ceiling.
    certain: bool,
    steps: Vec<u32>,
}

impl<'a> Spread<'a> {
    fn begin(subject: &'a Subject, board: &Board) -> Option<Self> {
        let bottleneck = |limit: fn(&NodeLoad) -> Option<f64>| {
            let holders = subject.direct.iter().flat_map(|&route| &subject.routes[route]);
            let (busy, limit) = holders
                .filter_map(|&node| limit(&board.load(node)).map(|l| (board.served(node) / l, l)))
                .max_by(|a, b| a.0.total_cmp(&b.0))?;
            (busy >= if subject.spread { RELEASE_AT } else { ENGAGE_AT }).then_some(limit)
        };
        let certain = bottleneck(NodeLoad::capacity);
        let (capacity, certain) = (certain.or(bottleneck(NodeLoad::limit))?, certain.is_some());
        let demand = subject.demand();
        let worth = (certain && subject.width == 1) || demand >= WORTH_SPREADING * capacity;
        let mut steps = vec![0; subject.routes.len()];
        subject.direct.iter().for_each(|&route| steps[route] = STEPS);
        let step = demand / f64::from(STEPS);
        worth.then_some(Self { subject, step, capacity, certain, steps })
    }

    fn busy(&self, board: &Board, node: NodeId, more: f64) -> f64 {
        let load = board.load(node);
        let limit = match self.certain {
            true => load.capacity(),
            // One slow reader gives every node that it reads from a low ceiling.
            false => NodeLoad { ceiling: load.ceiling.max(self.capacity), ..load }.limit(),
        };
        (board.served(node) + more) / limit.unwrap_or(self.capacity)
    }

    /// What the next step on a route would cost, or with a negative `sign` what its last one does.
    fn price(&self, board: &Board, route: usize, sign: f64) -> f64 {
        let routes = &self.subject.routes;
        let extra_bytes = self.subject.width > 1 && !self.subject.direct.contains(&route);
        let price = |node: &NodeId| {
            let on_node = |(nodes, &steps): (&Vec<NodeId>, &u32)| {
                f64::from(steps) * nodes.iter().filter(|&other| other == node).count() as f64
            };
            let own = self.step * routes.iter().zip(&self.steps).map(on_node).sum::<f64>();
            let others = if extra_bytes { (board.served(*node) - own).max(0.0) } else { 0.0 };
            self.busy(board, *node, (CROWDING - 1.0) * others + sign * self.step / 2.0).powi(POWER)
        };
        routes[route].iter().map(price).sum()
    }

    /// Moves one step from the dearest route to the cheapest, if that helps.
    fn improve(&mut self, board: &mut Board) -> bool {
        let routes = &self.subject.routes;
        let pressed = |&route: &usize| {
            let busy = |&node: &NodeId| self.busy(board, node, -self.step) >= RELIEVE_TO;
            self.steps[route] > 0 && routes[route].iter().any(busy)
        };
        let priced = |board: &Board, route, sign| (self.price(board, route, sign), route);
        let by_price = |a: &(f64, usize), b: &(f64, usize)| a.0.total_cmp(&b.0);
        let dearest =
            (0..routes.len()).filter(pressed).map(|r| priced(board, r, -1.0)).max_by(by_price);
        let Some((saved, from)) = dearest else { return false };
        board.add(&routes[from], -self.step);
        self.steps[from] -= 1;
        let open = |&r: &usize| r != from && self.steps[r] < STEPS && !routes[r].is_empty();
        let cheapest = (0..routes.len()).filter(open).map(|r| (self.price(board, r, 1.0), r));
        let to = cheapest.min_by(by_price).filter(|&(price, _)| price < 0.99 * saved);
        let route = to.map_or(from, |(_, route)| route);
        board.add(&routes[route], self.step);
        self.steps[route] += 1;
        route != from
    }
}

/// The shares of each subject, or `None` for all direct.
pub fn plan(loads: &HashMap<NodeId, NodeLoad>, subjects: &[Subject]) -> Vec<Option<Shares>> {
    let served = loads.iter().map(|(&node, load)| (node, load.served)).collect();
    let mut board = Board { loads, served };
    for subject in subjects {
        subject.served.iter().for_each(|&(node, bytes)| board.add(&[node], -bytes));
        subject
            .direct
            .iter()
            .for_each(|&route| board.add(&subject.routes[route], subject.demand()));
    }
    let mut spreads: Vec<_> =
        subjects.iter().map(|subject| Spread::begin(subject, &board)).collect();
    let widest = subjects.iter().map(|subject| subject.direct.len()).max().unwrap_or(0);
    for _ in 0..2 * STEPS as usize * widest.min(8) {
        let improved = spreads.iter_mut().flatten().map(|spread| spread.improve(&mut board));
        if improved.filter(|&improved| improved).count() == 0 {
            break;
        }
    }
    let weights = |spread: Option<Spread>| {
        let Spread { subject, steps, certain, .. } = spread?;
        let changed = subject.direct.iter().any(|&route| steps[route] < STEPS);
        let weights = steps.iter().map(|&steps| steps as f32 / STEPS as f32).collect();
        changed.then_some(Shares { weights, tentative: !certain && subject.width > 1 })
    };
    spreads.into_iter().map(weights).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::node_id;

    const CAPACITY: f64 = 1000.0;

    fn load(served: f64) -> NodeLoad {
        NodeLoad { served, capacity: CAPACITY, ceiling: 0.0 }
    }

    /// Readers that ask for one chunk at the rate `offered`, or as fast as the nodes allow, beside
    /// some background load. Gives the rate served and the weights of each round.
    fn simulate(
        routes: &[&[u64]],
        offered: impl Fn(usize) -> f64,
        background: &[(u64, f64)],
    ) -> Vec<(f64, Vec<f32>)> {
        let direct = || [vec![1.0], vec![0.0; routes.len() - 1]].concat();
        let other = |node| background.iter().filter(|b| b.0 == node).map(|b| b.1).sum::<f64>();
        let mut weights: Option<Vec<f32>> = None;
        let round = |round| {
            let used = weights.clone().unwrap_or_else(direct);
            let share = |node| {
                let on_node = routes.iter().zip(&used).filter(|(nodes, _)| nodes.contains(&node));
                on_node.fold(0.0, |sum, (_, &weight)| sum + f64::from(weight))
            };
            let rate =
                (1..=10).map(|n| (CAPACITY - other(n)) / share(n)).fold(offered(round), f64::min);
            let load = |n| (node_id(n), load(rate * share(n) + other(n)));
            let subject = Subject {
                routes: routes
                    .iter()
                    .map(|nodes| nodes.iter().copied().map(node_id).collect())
                    .collect(),
                direct: vec![0],
                width: routes[1].len(),
                served: (1..=10).map(|node| (node_id(node), rate * share(node))).collect(),
                spread: weights.is_some(),
            };
            weights = plan(&(1..=10).map(load).collect(), &[subject]).remove(0).map(|s| s.weights);
            (rate / CAPACITY, used)
        };
        (0..20).map(round).collect()
    }

    const DISJOINT: &[&[u64]] = &[&[1], &[2, 3, 4], &[5, 6, 7]];

    #[test]
    fn a_hot_chunk_reaches_every_route_in_two_rounds_and_stays_there() {
        let three: &[&[u64]] = &[&[1], &[2, 3], &[4, 5], &[6, 7]];
        let copies: &[&[u64]] = &[&[1], &[2], &[3]];
        for routes in [DISJOINT, three, copies] {
            let rounds = simulate(routes, |_| f64::MAX, &[]);
            assert!(rounds[2].0 >= 0.93 * routes.len() as f64, "{rounds:?}");
            assert!(rounds[3..].iter().all(|round| round.1 == rounds[3].1), "{rounds:?}");
        }
    }

    #[test]
    fn routes_that_share_nodes_are_weighed_as_such() {
        let rounds = simulate(&[&[1], &[2, 3, 4], &[3, 4, 5]], |_| f64::MAX, &[]);
        assert!(rounds[3..].iter().all(|round| round.0 >= 1.9), "{rounds:?}");
        let rounds = simulate(&[&[1], &[2, 3], &[3, 4], &[4, 5]], |_| f64::MAX, &[]);
        assert!(rounds[3..].iter().all(|round| round.0 >= 2.8), "{rounds:?}");
    }

    #[test]
    fn groups_are_left_alone_unless_the_holder_is_the_bottleneck() {
        assert!(simulate(DISJOINT, |_| 800.0, &[]).iter().all(|round| round.1[0] == 1.0));
        let cooling = simulate(DISJOINT, |round| if round < 10 { 2000.0 } else { 300.0 }, &[]);
        assert!(cooling[9].1[0] < 0.4 && cooling[11].1[0] == 1.0, "{cooling:?}");
    }

    #[test]
    fn a_group_without_room_is_not_used() {
        let rounds = simulate(DISJOINT, |_| f64::MAX, &[(3, 800.0)]);
        assert!(rounds.iter().all(|round| round.1[1] == 0.0) && rounds[19].0 >= 1.9, "{rounds:?}");
        let everywhere: Vec<_> = (1..=10).map(|node| (node, 800.0)).collect();
        assert!(
            simulate(DISJOINT, |_| f64::MAX, &everywhere).iter().all(|round| round.1[0] == 1.0)
        );
    }

    #[test]
    fn noise_around_the_threshold_flips_nothing() {
        let rounds = simulate(DISJOINT, |round| [900.0, 780.0][round % 2], &[]);
        assert!(rounds[1..].iter().all(|round| (0.5..0.7).contains(&round.1[0])), "{rounds:?}");
    }

    #[test]
    fn a_hot_stripe_is_spread_over_all_nodes_at_no_extra_bytes() {
        let served = |node| if node > 4 { CAPACITY } else { 0.0 };
        let loads = (1..=10).map(|n| (node_id(n), load(served(n))));
        let subject = Subject {
            routes: (1..=10).map(|node| vec![node_id(node)]).collect(),
            direct: (4..10).collect(),
            width: 1,
            served: (1..=10).map(|node| (node_id(node), served(node))).collect(),
            spread: false,
        };
        let shares = plan(&loads.collect(), &[subject]).remove(0).unwrap();
        assert_eq!(shares.weights, [0.6; 10]);
    }

    /// The plan for a chunk whose holder is at its ceiling, when every other node has this load.
    fn at_a_ceiling(routes: &[&[u64]], served: f64, ceiling: f64) -> Option<Shares> {
        let mut loads = HashMap::from_iter(
            (2..=7).map(|n| (node_id(n), NodeLoad { served, capacity: 0.0, ceiling })),
        );
        loads.insert(node_id(1), NodeLoad { served: 1000.0, capacity: 0.0, ceiling: 1000.0 });
        let subject = Subject {
            routes: routes
                .iter()
                .map(|nodes| nodes.iter().copied().map(node_id).collect())
                .collect(),
            direct: vec![0],
            width: routes[1].len(),
            served: vec![(node_id(1), 1000.0)],
            spread: false,
        };
        plan(&loads, &[subject]).remove(0)
    }

    #[test]
    fn a_ceiling_opens_groups_tentatively_and_copies_outright() {
        let groups = at_a_ceiling(DISJOINT, 0.0, 0.0).unwrap();
        assert!(groups.tentative && groups.weights.iter().all(|&w| w > 0.2), "{groups:?}");
        assert!(!at_a_ceiling(&[&[1], &[2], &[3]], 0.0, 0.0).unwrap().tentative);
    }

    #[test]
    fn groups_are_closed_by_an_equal_load_and_not_by_a_slow_reader() {
        assert_eq!(at_a_ceiling(DISJOINT, 900.0, 900.0), None);
        assert!(at_a_ceiling(DISJOINT, 50.0, 50.0).is_some());
    }
}
