//! The cluster's clock, by which retentions end and things expire.
//!
//! No one machine's clock may end a retention early. So the leader takes the time from the catalog,
//! counts on from there with its monotonic clock, and moves it forward only to a time that most of
//! the hosts with nodes have reached. Nodes report a *steady* time, which leaves out any jump since
//! they started, so that even a time server that misleads all hosts at once moves nothing.
//!
//! It never goes back by itself, and follows no gap of more than a few minutes while anything
//! depends on it: hosts may share one clock, or all start with a wrong one. Such a difference stays
//! until an operator accepts it. New records never get an earlier time than this clock has, so a
//! clock that is set back does not make them old.
//!
//! The error is always towards keeping things longer. What is not yet due can still be removed later.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_proto::ids::NodeId;
use binom_proto::v1::{ClockReading, ClusterStatus};
use itertools::Itertools;
use tokio::time::Instant;

use crate::sorting::sorted;

/// A lesser difference between two clocks may be no more than a heartbeat that was held up.
const NOTABLE_MS: u64 = 60_000;

/// The longest gap that is followed unasked. The catalog is told the time more often.
const GAP_MS: u64 = 15 * 60_000;

/// A time, and the moment at which it held.
#[derive(Clone, Copy)]
struct Running(u64, Instant);

impl Running {
    fn at(self, now: Instant) -> u64 {
        self.0.saturating_add((now - self.1).as_millis() as u64)
    }
}

#[derive(Default)]
pub struct Clock {
    agreed: Option<Running>,
    /// Each node's wall clock and steady clock.
    heard: BTreeMap<NodeId, [Running; 2]>,
    /// The two middle ones of the nodes' wall clocks, which are one if their number is odd.
    common: Option<[Running; 2]>,
    /// The wall time that most hosts have reached, while most are heard.
    claimed: Option<Running>,
    /// The cluster's level lets commands carry the time.
    pub is_recorded: bool,
    /// There are locks, lifecycle rules or unfinished uploads.
    pub is_needed: bool,
}

impl Clock {
    /// It goes on from the time that the catalog has, if that is not zero.
    pub fn resume(recorded_ms: u64, is_recorded: bool, now: Instant) -> Self {
        let agreed = (recorded_ms != 0).then_some(Running(recorded_ms, now));
        Self { agreed, is_recorded, ..Self::default() }
    }

    /// Zero while it is not known.
    pub fn now_ms(&self, now: Instant) -> u64 {
        self.agreed.map_or(0, |time| time.at(now))
    }

    /// The time for a new record. It must not be too early, or the record would expire too soon.
    pub fn stamp_ms(&self, wall_ms: u64, now: Instant) -> u64 {
        let common =
            self.common.map_or(wall_ms, |[low, high]| wall_ms.clamp(low.at(now), high.at(now)));
        let is_plausible = wall_ms <= common.saturating_add(NOTABLE_MS);
        common.max(self.now_ms(now)).max(if is_plausible { wall_ms } else { 0 })
    }

    /// Adds it to a status, with advice if it is far from the nodes' clocks.
    pub fn describe(&self, status: &mut ClusterStatus, now: Instant) {
        let own = self.now_ms(now);
        let claimed = self.claimed.map_or(own, |time| time.at(now));
        let gap = Some(own.abs_diff(claimed)).filter(|&gap| gap > NOTABLE_MS).unwrap_or(0);
        status.clock_ms = own;
        (status.clock_behind_ms, status.clock_ahead_ms) =
            if own < claimed { (gap, 0) } else { (0, gap) };
        let effect = match own < claimed {
            _ if gap == 0 => return,
            true if !self.is_needed => return,
            true => "ahead of the cluster's, so retentions end and objects expire that much later",
            false => "behind the cluster's, whose time new objects get",
        };
        let gap = humantime::format_duration(Duration::from_secs(gap / 60_000 * 60));
        status.advice.push(format!(
            "The nodes' clocks are {gap} {effect}. If their time is right, run `binom clock accept`."
        ));
    }

    pub fn hear(&mut self, node: NodeId, reading: ClockReading, now: Instant) {
        let clocks = [reading.wall_ms, reading.steady_ms].map(|time| Running(time, now));
        if self.heard.insert(node, clocks).is_none() {
            self.find_common(now);
        }
    }

    fn find_common(&mut self, now: Instant) {
        let walls = sorted(self.heard.values().map(|[wall, _]| wall.at(now)));
        let middle = |last: usize| [last / 2, last.div_ceil(2)].map(|at| Running(walls[at], now));
        self.common = walls.len().checked_sub(1).map(middle);
    }

    /// Follows the nodes, which are given by host.
    pub fn follow(&mut self, hosts: &[Vec<NodeId>], is_up: impl Fn(NodeId) -> bool, now: Instant) {
        self.heard.retain(|&node, _| is_up(node));
        self.find_common(now);
        // A host has reached a time if most of its nodes have.
        let voices = |clock: usize| {
            let voice = |nodes: &Vec<NodeId>| {
                let times =
                    nodes.iter().filter_map(|node| Some(self.heard.get(node)?[clock].at(now)));
                let times = sorted(times).into_iter().rev().collect_vec();
                times.get(times.len() / 2).copied()
            };
            sorted(hosts.iter().filter_map(voice))
        };
        // The latest time that most hosts have reached.
        let reached = |times: &[u64]| times.iter().rev().nth(hosts.len() / 2).copied();
        let (walls, own) = (voices(0), self.now_ms(now));
        // While some hosts are silent, that can be the time of one host that is far behind. A clock
        // that began there would never catch up.
        let is_shared = |time: &u64| {
            let near = walls.iter().filter(|wall| wall.abs_diff(*time) <= GAP_MS).count();
            near > hosts.len() / 2 || walls.len() == hosts.len()
        };
        let wall = reached(&walls).filter(|time| own != 0 || is_shared(time));
        let steady = reached(&voices(1));
        self.claimed = wall.map(|time| Running(time, now));
        let Some((wall, steady)) = wall.zip(steady) else { return };
        if own == 0 {
            self.agreed = Some(Running(wall, now));
        } else if steady > own && (steady - own <= GAP_MS || !self.is_needed) {
            self.agreed = Some(Running(steady, now));
        }
    }

    /// Takes the nodes' time. Returns false if too few are heard.
    pub fn accept(&mut self) -> bool {
        self.agreed = self.claimed.or(self.agreed);
        self.claimed.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::node_id;

    const NOW: u64 = 1_800_000_000_000;
    const YEAR: u64 = 31_536_000_000;

    /// A clock that stood at `NOW`, after it has followed hosts with these wall and steady times.
    fn followed(hosts: &[&[Option<(u64, u64)>]], now: Instant) -> Clock {
        followed_from(NOW, hosts, now)
    }

    fn followed_from(recorded_ms: u64, hosts: &[&[Option<(u64, u64)>]], now: Instant) -> Clock {
        let (mut clock, mut ids) = (Clock::resume(recorded_ms, true, now), (1..).map(node_id));
        let mut hear = |times: &Option<(u64, u64)>| {
            let id = ids.next().unwrap();
            times.inspect(|&(wall_ms, steady_ms)| {
                clock.hear(id, ClockReading { wall_ms, steady_ms }, now)
            });
            id
        };
        let hosts = hosts.iter().map(|nodes| nodes.iter().map(&mut hear).collect()).collect_vec();
        clock.is_needed = true;
        clock.follow(&hosts, |_| true, now);
        clock
    }

    /// The time, how far it is behind and ahead, and the lines of advice.
    fn shown(clock: &Clock, now: Instant) -> [u64; 4] {
        let mut status = ClusterStatus::default();
        clock.describe(&mut status, now);
        [status.clock_ms, status.clock_behind_ms, status.clock_ahead_ms, status.advice.len() as u64]
    }

    #[test]
    fn it_moves_forward_only_with_most_hosts() {
        let now = Instant::now();
        let time = |hosts: &[&[_]]| followed(hosts, now).now_ms(now);
        let (right, ahead) = (Some((NOW, NOW)), Some((NOW + GAP_MS, NOW + GAP_MS)));
        assert_eq!(time(&[&[ahead; 5], &[right], &[right]]), NOW);
        assert_eq!(time(&[&[ahead], &[right]]), NOW);
        assert_eq!(time(&[&[ahead], &[None], &[None]]), NOW);
        assert_eq!(time(&[&[ahead], &[ahead], &[None]]), NOW + GAP_MS);
        assert_eq!(time(&[&[Some((NOW + GAP_MS, NOW))]]), NOW);
    }

    #[test]
    fn it_does_not_begin_at_the_time_of_one_host_that_is_behind() {
        let now = Instant::now();
        let begun = |hosts: &[&[_]]| shown(&followed_from(0, hosts, now), now);
        let (right, behind) = ([Some((NOW, NOW))], [Some((NOW - YEAR, NOW - YEAR))]);
        assert_eq!(begun(&[&behind, &right, &right, &[None], &[None]]), [0; 4]);
        assert_eq!(begun(&[&behind, &right, &right, &right, &[None]]), [NOW, 0, 0, 0]);
        assert_eq!(begun(&[&right, &right, &[None]]), [NOW, 0, 0, 0]);
        // Nobody is left to wait for.
        assert_eq!(begun(&[&behind, &right]), [NOW - YEAR, 0, 0, 0]);
    }

    #[test]
    fn one_node_of_two_does_not_date_new_records() {
        let now = Instant::now();
        let clock = followed(&[&[Some((NOW, NOW))], &[Some((NOW + YEAR, NOW))]], now);
        assert_eq!([NOW, NOW - YEAR].map(|wall_ms| clock.stamp_ms(wall_ms, now)), [NOW; 2]);
    }

    #[test]
    fn a_jump_of_all_clocks_waits_for_an_operator_even_after_a_restart() {
        let now = Instant::now();
        for host in [[Some((NOW + YEAR, NOW))], [Some((NOW + YEAR, NOW + YEAR))]] {
            let mut clock = followed(&[&host, &host, &host], now);
            assert_eq!(shown(&clock, now), [NOW, YEAR, 0, 1]);
            assert_eq!(clock.now_ms(now + Duration::from_secs(1)), NOW + 1000);
            assert!(clock.accept());
            assert_eq!(shown(&clock, now), [NOW + YEAR, 0, 0, 0]);
        }
    }

    #[test]
    fn no_clock_that_is_set_back_makes_a_record_old() {
        let now = Instant::now();
        let clock = followed(&[&[Some((NOW, NOW))]], now);
        let stamps =
            [NOW - YEAR, NOW - 5, NOW + 5, NOW + YEAR].map(|wall| clock.stamp_ms(wall, now));
        assert_eq!(stamps, [NOW, NOW, NOW + 5, NOW]);
        let mut clock = followed(&[&[Some((NOW - YEAR, NOW - YEAR))]], now);
        assert_eq!((clock.stamp_ms(NOW - YEAR, now), shown(&clock, now)), (NOW, [NOW, 0, YEAR, 1]));
        assert!(clock.accept());
        assert_eq!(clock.stamp_ms(NOW - YEAR, now), NOW - YEAR);
    }
}
