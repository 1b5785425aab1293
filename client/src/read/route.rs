//! Which chunks to read for a piece of a stripe. Pure decisions; `fetch` acts on them.
//!
//! Many sets of chunks give the same bytes, and the best one changes as answers arrive or fail to.
//! So a read follows no fixed plan. A `Situation` says what is known now, and turns that into a
//! price for each chunk: nothing for one in hand, little for one under way, and more for one in
//! another zone. The code's planner then looks for the cheapest set. Failed chunks are left out. So
//! are late and suspect ones, unless the piece cannot be had without them.
//!
//! Hot data enters as one more preference. `steer_chunk` and `steer_stripe` draw chunks by the
//! coordinator's weights, and that `Steering` is the first thing given up when it stands in the
//! way.

use binom_code::{Labels, Plan};
use binom_proto::Geometry;
use binom_proto::v1::Routes;

use crate::queue::Length;

/// Prices for the code's planner.
const IN_FLIGHT: u32 = 1;
const PREFERRED: u32 = 50;
const ORDINARY: u32 = 100;
const FAR: u32 = 105;

/// A route that takes more bytes across zones than another gets this share of the other's queue.
const FAR_WEIGHT: f64 = 0.125;

/// What a read would rather do, to spread load.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Steering {
    pub away: Labels,
    pub towards: Labels,
}

/// The weights of some routes, tentative or not.
pub fn weights_of(routes: &Routes) -> &[f32] {
    if routes.weights.is_empty() { &routes.tentative } else { &routes.weights }
}

/// The coordinator's advice for something hot.
pub struct Advice {
    weights: Vec<f64>,
    pub certain: bool,
}

impl Advice {
    fn find(routes: &[Routes], wanted: Option<usize>, count: usize) -> Option<Self> {
        let routes = routes.iter().find(|routes| routes.wanted.map(|l| l as usize) == wanted)?;
        let (weights, certain) = (weights_of(routes), routes.tentative.is_empty());
        let sane = weights.len() == count && weights.iter().all(|w| (0.0..=1.0).contains(w));
        sane.then(|| Self { weights: weights.iter().map(|&w| w.into()).collect(), certain })
    }

    pub fn for_chunk(geometry: Geometry, routes: &[Routes], label: usize) -> Option<Self> {
        Self::find(routes, Some(label), 1 + geometry.code.t())
    }
}

/// Picks one of a hot chunk's routes. `draw` is in [0, 1).
///
/// The coordinator's weights assume that all nodes are alike, and are a second old. So each is divided by
/// the wait that a read would now have there, which keeps fast and slow routes equally busy.
pub fn steer_chunk(
    geometry: Geometry,
    (label, advice): (usize, &Advice),
    far: Labels,
    queue: impl Fn(usize) -> Length,
    draw: f64,
) -> Steering {
    let own = Labels::single(label);
    let routes = [vec![own], geometry.code.groups(geometry.form, label)].concat();
    let queues = Vec::from_iter(routes.iter().map(|r| Vec::from_iter(r.iter().map(&queue))));
    let quickest = queues.iter().flatten().filter_map(|queue| queue.turn).min();
    let wait = |queue: &Length| {
        let turn = queue.turn.or(quickest).unwrap_or_default().as_secs_f64().max(1e-6);
        turn * f64::from(queue.in_flight + 1)
    };
    let open = || routes.iter().zip(&advice.weights).filter(|(_, weight)| **weight > 0.0);
    // The holder is weighed against groups by its load alone.
    let is_farther = |route: Labels| {
        let mut rivals = open().map(|(other, _)| *other).filter(|other| other.len() == route.len());
        rivals.any(|other| (other & far).len() < (route & far).len())
    };
    let weight = |((route, queues), weight): ((&Labels, &Vec<Length>), &f64)| {
        let weight = weight * if is_farther(*route) { FAR_WEIGHT } else { 1.0 };
        weight / queues.iter().map(wait).fold(1e-6, f64::max)
    };
    let weights = Vec::from_iter(routes.iter().zip(&queues).zip(&advice.weights).map(weight));
    let mut left = draw * weights.iter().sum::<f64>();
    let route = weights.iter().position(|weight| {
        left -= weight;
        left < 0.0
    });
    let group = route.filter(|&route| route > 0).map(|route| routes[route]);
    group.map_or_else(Steering::default, |towards| Steering { away: own, towards })
}

/// Picks k chunks of a hot stripe that determine it, each about as often as its weight says.
pub fn steer_stripe(
    geometry: Geometry,
    routes: &[Routes],
    avoided: Labels,
    mut draw: impl FnMut() -> f64,
) -> Steering {
    let Geometry { code, form, .. } = geometry;
    let Some(Advice { weights, .. }) = Advice::find(routes, None, code.n()) else {
        return Steering::default();
    };
    // Ranking by the odds of a draw against the odds of the weight is Pareto sampling.
    let odds = |p: f64| p.clamp(1e-6, 1.0 - 1e-6) / (1.0 - p).max(1e-6);
    let mut ranked: Vec<_> = weights.iter().map(|&w| odds(draw()) / odds(w)).zip(0..).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut away = avoided;
    for (_, label) in ranked {
        if away.len() < code.n() - code.k() && code.recoverable(form, away | Labels::single(label))
        {
            away.insert(label);
        }
    }
    Steering { away, towards: Labels::EMPTY }
}

/// What is known about the chunks of a stripe while a piece of it is read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Situation {
    pub in_hand: Labels,
    pub in_flight: Labels,
    /// They are nowhere, or their read has failed.
    pub failed: Labels,
    /// Their nodes seem to be down or frozen.
    pub suspect: Labels,
    /// Their reads are being raced.
    pub late: Labels,
    /// Their nodes are in another zone than the client.
    pub far: Labels,
    pub steering: Steering,
    /// More reads were started while one that was given up on was still under way.
    pub raced: bool,
}

impl Situation {
    fn plan_without(&self, geometry: Geometry, want: Labels, avoided: Labels) -> Option<Plan> {
        let price = |label| match label {
            _ if self.in_hand.contains(label) => Some(0),
            _ if avoided.contains(label) => None,
            _ if self.in_flight.contains(label) => Some(IN_FLIGHT),
            _ if self.steering.towards.contains(label) => Some(PREFERRED),
            _ if self.far.contains(label) => Some(FAR),
            _ => Some(ORDINARY),
        };
        let prices: Vec<_> = (0..geometry.code.n()).map(price).collect();
        geometry.code.plan(geometry.form, want, &prices).ok()
    }

    /// The plan that needs no more reads, if there is one.
    pub fn finish(&self, geometry: Geometry, want: Labels) -> Option<Plan> {
        self.plan_without(geometry, want, geometry.stored())
    }

    /// The chunks to ask for now, or `None` if the piece cannot be had. Preferences are dropped
    /// one by one until it can. When only suspects can help, one plan is tried, and then all of them.
    pub fn next_reads(&self, geometry: Geometry, want: Labels) -> Option<Labels> {
        let hopeless = self.failed | self.suspect;
        // Reads that are under way and will do are not added to, whatever has changed since.
        let unasked = geometry.stored() - self.in_flight;
        if !self.in_flight.is_empty()
            && self.plan_without(geometry, want, unasked | hopeless | self.late).is_some()
        {
            return Some(Labels::EMPTY);
        }
        let choices = [hopeless | self.late | self.steering.away, hopeless | self.late, hopeless];
        let reads =
            match choices.iter().find_map(|&avoided| self.plan_without(geometry, want, avoided)) {
                Some(plan) => plan.reads,
                None => {
                    let plan = self.plan_without(geometry, want, self.failed)?;
                    let waiting = !(self.suspect & self.in_flight).is_empty();
                    if waiting { geometry.stored() - self.failed } else { plan.reads }
                }
            };
        Some(reads - self.in_hand - self.in_flight)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use binom_code::{Code, Form, Spec};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn geometry() -> Geometry {
        Geometry { code: Code::shared(Spec::default()).unwrap(), form: Form::Full, chunk_bytes: 1 }
    }

    #[test]
    fn a_late_chunk_is_raced_by_one_group_and_a_late_group_by_the_other() {
        let (geometry, want) = (geometry(), Labels::single(5));
        let groups = geometry.code.groups(Form::Full, 5);
        let mut situation = Situation::default();
        assert_eq!(situation.next_reads(geometry, want), Some(want));
        (situation.in_flight, situation.late) = (want, want);
        let first = situation.next_reads(geometry, want).unwrap();
        situation.in_flight |= first;
        assert_eq!(situation.next_reads(geometry, want), Some(Labels::EMPTY));
        situation.suspect = first.iter().take(1).collect();
        let second = situation.next_reads(geometry, want).unwrap();
        assert!(groups.contains(&first) && groups.contains(&second) && first != second);
    }

    #[test]
    fn a_late_chunk_of_a_whole_stripe_costs_one_more_read() {
        let geometry = geometry();
        let want: Labels = geometry.data().iter().copied().collect();
        let late = Labels::single(5);
        let situation =
            Situation { in_hand: want - late, in_flight: late, late, ..Situation::default() };
        let more = situation.next_reads(geometry, want).unwrap();
        assert!((1..=2).contains(&more.len()), "{more:?}");
        assert!(
            Situation { in_hand: (want - late) | more, ..situation }
                .finish(geometry, want)
                .is_some()
        );
    }

    #[test]
    fn a_holder_that_turns_out_alive_is_not_read_beside_the_group_under_way() {
        let in_flight = geometry().code.groups(Form::Full, 5)[0];
        let situation = Situation { in_flight, ..Situation::default() };
        assert_eq!(situation.next_reads(geometry(), Labels::single(5)), Some(Labels::EMPTY));
    }

    #[test]
    fn suspects_are_asked_before_a_piece_is_given_up() {
        let (geometry, want) = (geometry(), Labels::single(4));
        let triangle: Labels = [0, 1, 4].into_iter().collect();
        let suspected = Situation { suspect: triangle, ..Situation::default() };
        assert_eq!(suspected.next_reads(geometry, want), Some(want));
        let rest = Situation { in_flight: want, ..suspected }.next_reads(geometry, want).unwrap();
        assert!((triangle - want).is_subset(rest));
        assert_eq!(Situation { failed: triangle, ..suspected }.next_reads(geometry, want), None);
    }

    /// The shares of label 5's three routes.
    fn shares(weights: [f32; 3], far: Labels, queue: impl Fn(usize) -> Length) -> [usize; 3] {
        let routes = [Routes { wanted: Some(5), weights: weights.into(), ..Routes::default() }];
        assert!(Advice::for_chunk(geometry(), &routes, 6).is_none());
        let advice = Advice::for_chunk(geometry(), &routes, 5).unwrap();
        let steer =
            |at| steer_chunk(geometry(), (5, &advice), far, &queue, (f64::from(at) + 0.5) / 100.0);
        let count = |towards| (0..100).filter(|&at| steer(at).towards == towards).count();
        [Labels::EMPTY, group(0), group(1)].map(count)
    }

    fn group(index: usize) -> Labels {
        geometry().code.groups(Form::Full, 5)[index]
    }

    #[test]
    fn routes_are_taken_by_their_weights() {
        assert_eq!(shares([0.5, 0.0, 0.5], Labels::EMPTY, |_| Length::default()), [50, 0, 50]);
    }

    #[test]
    fn a_route_with_a_slow_node_or_a_long_queue_gets_less() {
        let slow = group(0).iter().next().unwrap();
        let queue = |in_flight, ms| Length { in_flight, turn: Some(Duration::from_millis(ms)) };
        for worse in [queue(1, 16), queue(3, 8)] {
            let queues = |label| if label == slow { worse } else { queue(1, 8) };
            assert_eq!(shares([0.3; 3], Labels::EMPTY, queues), [40, 20, 40]);
        }
    }

    #[test]
    fn the_group_that_crosses_fewest_zones_is_preferred() {
        let far = group(0) | group(1).iter().take(2).collect() | Labels::single(5);
        assert_eq!(shares([0.1, 0.8, 0.8], far, |_| Length::default()), [10, 10, 80]);
        for (near, other) in [(group(0), group(1)), (group(1), group(0))] {
            let situation =
                Situation { failed: Labels::single(5), far: other, ..Situation::default() };
            assert_eq!(situation.next_reads(geometry(), Labels::single(5)), Some(near));
        }
    }

    #[test]
    fn a_hot_stripe_reads_k_chunks_and_all_labels_alike() {
        let geometry = geometry();
        let want: Labels = geometry.data().iter().copied().collect();
        let routes = [Routes { wanted: None, weights: vec![0.6; 10], ..Routes::default() }];
        let (mut random, mut reads) = (StdRng::seed_from_u64(1), [0; 10]);
        for _ in 0..2000 {
            let steering = steer_stripe(geometry, &routes, Labels::EMPTY, || random.random());
            let read =
                Situation { steering, ..Situation::default() }.next_reads(geometry, want).unwrap();
            assert_eq!(read.len(), 6);
            read.iter().for_each(|label| reads[label] += 1);
        }
        assert!(reads.iter().all(|count| (1100..1300).contains(count)), "{reads:?}");
    }
}
