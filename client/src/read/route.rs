//! Which chunks to read for a piece of a stripe. Pure decisions; `fetch` acts on them.

use binom_code::{Labels, Plan};
use binom_proto::Geometry;
use binom_proto::v1::Routes;

/// Prices for the code's planner.
const IN_FLIGHT: u32 = 1;
const PREFERRED: u32 = 50;
const ORDINARY: u32 = 100;

/// What a read would rather do, to spread load.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Steering {
    pub away: Labels,
    pub towards: Labels,
}

fn weights(routes: &[Routes], wanted: Option<usize>, count: usize) -> Option<Vec<f64>> {
    let routes = routes.iter().find(|routes| routes.wanted.map(|l| l as usize) == wanted)?;
    let sane =
        routes.weights.len() == count && routes.weights.iter().all(|w| (0.0..=1.0).contains(w));
    sane.then(|| routes.weights.iter().map(|&weight| weight.into()).collect())
}

/// Picks one of a hot chunk's routes by their weights. `draw` is in [0, 1).
pub fn steer_chunk(geometry: Geometry, routes: &[Routes], label: usize, draw: f64) -> Steering {
    let Some(weights) = weights(routes, Some(label), 1 + geometry.code.t()) else {
        return Steering::default();
    };
    let mut left = draw * weights.iter().sum::<f64>();
    let route = weights.iter().position(|weight| {
        left -= weight;
        left < 0.0
    });
    let group = route.and_then(|route| route.checked_sub(1));
    let group =
        group.and_then(|group| geometry.code.groups(geometry.form, label).get(group).copied());
    group
        .map_or_else(Steering::default, |towards| Steering { away: Labels::single(label), towards })
}

/// Picks k chunks of a hot stripe that determine it, each about as often as its weight says.
pub fn steer_stripe(
    geometry: Geometry,
    routes: &[Routes],
    shunned: Labels,
    mut draw: impl FnMut() -> f64,
) -> Steering {
    let Geometry { code, form, .. } = geometry;
    let Some(weights) = weights(routes, None, code.n()) else { return Steering::default() };
    // Ranking by the odds of a draw against the odds of the weight is Pareto sampling.
    let odds = |p: f64| p.clamp(1e-6, 1.0 - 1e-6) / (1.0 - p).max(1e-6);
    let mut ranked: Vec<_> = weights.iter().map(|&w| odds(draw()) / odds(w)).zip(0..).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut away = shunned;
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
    pub steering: Steering,
    /// More reads were started while one that was given up on was still under way.
    pub raced: bool,
}

impl Situation {
    fn plan_without(&self, geometry: Geometry, want: Labels, shunned: Labels) -> Option<Plan> {
        let price = |label| match label {
            _ if self.in_hand.contains(label) => Some(0),
            _ if shunned.contains(label) => None,
            _ if self.in_flight.contains(label) => Some(IN_FLIGHT),
            _ if self.steering.towards.contains(label) => Some(PREFERRED),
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
            match choices.iter().find_map(|&shunned| self.plan_without(geometry, want, shunned)) {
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

    #[test]
    fn routes_are_taken_by_their_weights() {
        let routes = [Routes { wanted: Some(5), weights: vec![0.5, 0.0, 0.5] }];
        let second = geometry().code.groups(Form::Full, 5)[1];
        assert_eq!(steer_chunk(geometry(), &routes, 5, 0.49), Steering::default());
        assert_eq!(steer_chunk(geometry(), &routes, 5, 0.51).towards, second);
        assert_eq!(steer_chunk(geometry(), &routes, 6, 0.99), Steering::default());
    }

    #[test]
    fn a_hot_stripe_reads_k_chunks_and_all_labels_alike() {
        let geometry = geometry();
        let want: Labels = geometry.data().iter().copied().collect();
        let routes = [Routes { wanted: None, weights: vec![0.6; 10] }];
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
