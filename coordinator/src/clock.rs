//! The cluster's clock, by which retentions end and things expire.
//!
//! No one machine's clock may end a retention early. So the leader takes the time from the catalog,
//! counts on from there with its monotonic clock, and moves it forward only to a time that most of
//! the hosts with nodes have reached. Nodes report a *steady* time, which leaves out any jump since
//! they started, so that even a time server that misleads all hosts at once moves nothing.
//!
//! Where that cannot work, the clock stays behind until an operator accepts the gap: after a true
//! correction of all clocks, and after a long stop of a cluster that has only one host.
//!
//! The error is always towards keeping things longer. What is not yet due can still be removed later.

use std::collections::BTreeMap;

use binom_proto::ids::NodeId;
use binom_proto::v1::ClockReading;
use itertools::Itertools;
use tokio::time::Instant;

/// A leader whose clock is further than this from the nodes' gives records their time, and not its own.
const OFF_MS: u64 = 2000;

/// A lesser difference between the cluster's clock and the nodes' is not worth a word.
const NOTABLE_MS: u64 = 60_000;

/// One host's word is taken for a gap of up to this. The catalog is told the time more often.
const LONE_GAP_MS: u64 = 15 * 60_000;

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
    /// The median of the nodes' wall clocks.
    common: Option<Running>,
    /// The wall time that most hosts have reached, while most are heard.
    claimed: Option<Running>,
    /// The cluster's level lets commands carry the time.
    pub is_recorded: bool,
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
        let common = self.common.map(|time| time.at(now));
        common
            .filter(|common| common.abs_diff(wall_ms) > OFF_MS)
            .unwrap_or(wall_ms)
            .max(self.now_ms(now))
    }

    /// How far it is behind the nodes, if that is notable. Else zero.
    pub fn behind_ms(&self, now: Instant) -> u64 {
        let gap = self.claimed.map_or(0, |time| time.at(now)).saturating_sub(self.now_ms(now));
        if gap > NOTABLE_MS { gap } else { 0 }
    }

    pub fn hear(&mut self, node: NodeId, reading: ClockReading, now: Instant) {
        let clocks = [reading.wall_ms, reading.steady_ms].map(|time| Running(time, now));
        if self.heard.insert(node, clocks).is_none() {
            self.find_common(now);
        }
    }

    fn find_common(&mut self, now: Instant) {
        let walls = self.heard.values().map(|[wall, _]| wall.at(now)).sorted().collect_vec();
        self.common = walls.get(walls.len() / 2).map(|&time| Running(time, now));
    }

    /// Follows the nodes, which are given by host. With `trusting`, it follows any gap.
    pub fn follow(
        &mut self,
        hosts: &[Vec<NodeId>],
        is_up: impl Fn(NodeId) -> bool,
        trusting: bool,
        now: Instant,
    ) {
        self.heard.retain(|&node, _| is_up(node));
        self.find_common(now);
        // The latest time that most hosts have reached. A host has if most of its nodes have.
        let reached = |clock: usize| {
            let voice = |nodes: &Vec<NodeId>| {
                let times =
                    nodes.iter().filter_map(|node| Some(self.heard.get(node)?[clock].at(now)));
                let times = times.sorted().rev().collect_vec();
                times.get(times.len() / 2).copied()
            };
            hosts.iter().filter_map(voice).sorted().rev().nth(hosts.len() / 2)
        };
        let (wall, steady, own) = (reached(0), reached(1), self.now_ms(now));
        self.claimed = wall.map(|time| Running(time, now));
        let Some((wall, steady)) = wall.zip(steady) else { return };
        let time = match () {
            _ if wall.saturating_add(NOTABLE_MS) < own => wall,
            _ if trusting || own == 0 => wall.max(own),
            _ if hosts.len() > 1 || steady <= own.saturating_add(LONE_GAP_MS) => steady.max(own),
            _ => own,
        };
        if time != own {
            self.agreed = Some(Running(time, now));
        }
    }

    /// Takes the nodes' time. Returns false if too few are heard.
    pub fn accept(&mut self) -> bool {
        self.agreed = self.claimed.or(self.agreed);
        self.claimed.is_some()
    }
}

/// What to tell an operator about a clock that is behind.
pub fn advice(behind_ms: u64) -> Option<String> {
    let gap = humantime::format_duration(std::time::Duration::from_secs(behind_ms / 60_000 * 60));
    (behind_ms > 0).then(|| {
        format!(
            "The nodes' clocks are {gap} ahead of the cluster's, so retentions end and objects expire that \
             much later. If their time is right, run `binom clock accept`."
        )
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::simulate::node_id;

    const NOW: u64 = 1_800_000_000_000;
    const YEAR: u64 = 31_536_000_000;

    /// A clock that stood at `NOW`, after it has followed hosts with these wall and steady times.
    fn followed(hosts: &[&[Option<(u64, u64)>]], now: Instant) -> Clock {
        let (mut clock, mut ids) = (Clock::resume(NOW, true, now), (1..).map(node_id));
        let mut hear = |times: &Option<(u64, u64)>| {
            let id = ids.next().unwrap();
            times.inspect(|&(wall_ms, steady_ms)| {
                clock.hear(id, ClockReading { wall_ms, steady_ms }, now)
            });
            id
        };
        let hosts = hosts.iter().map(|nodes| nodes.iter().map(&mut hear).collect()).collect_vec();
        clock.follow(&hosts, |_| true, false, now);
        clock
    }

    #[test]
    fn it_moves_forward_only_with_most_hosts() {
        let now = Instant::now();
        let time = |hosts: &[&[_]]| followed(hosts, now).now_ms(now);
        let (right, ahead) = (Some((NOW, NOW)), Some((NOW + YEAR, NOW + YEAR)));
        assert_eq!(time(&[&[ahead; 5], &[right], &[right]]), NOW);
        assert_eq!(time(&[&[ahead], &[right]]), NOW);
        assert_eq!(time(&[&[ahead], &[None], &[None]]), NOW);
        assert_eq!(time(&[&[ahead], &[ahead], &[None]]), NOW + YEAR);
    }

    #[test]
    fn a_jump_of_all_clocks_and_a_lone_hosts_long_gap_wait_for_an_operator() {
        let now = Instant::now();
        let (jumped, restarted) = ([Some((NOW + YEAR, NOW))], [Some((NOW + YEAR, NOW + YEAR)); 5]);
        for mut clock in [followed(&[&jumped, &jumped, &jumped], now), followed(&[&restarted], now)]
        {
            assert_eq!((clock.now_ms(now), clock.behind_ms(now)), (NOW, YEAR));
            assert_eq!(clock.now_ms(now + Duration::from_secs(1)), NOW + 1000);
            assert!(clock.accept());
            assert_eq!((clock.now_ms(now), clock.behind_ms(now)), (NOW + YEAR, 0));
        }
        let soon = NOW + LONE_GAP_MS;
        assert_eq!(followed(&[&[Some((soon, soon))]], now).now_ms(now), soon);
    }

    #[test]
    fn records_get_the_nodes_time_from_a_leader_that_is_off_and_a_wrong_time_is_taken_back() {
        let now = Instant::now();
        let clock = followed(&[&[Some((NOW, NOW))]], now);
        let stamps =
            [NOW - YEAR, NOW - 5, NOW + 5, NOW + YEAR].map(|wall| clock.stamp_ms(wall, now));
        assert_eq!(stamps, [NOW, NOW, NOW + 5, NOW]);
        assert_eq!(followed(&[&[Some((NOW - YEAR, NOW - YEAR))]], now).now_ms(now), NOW - YEAR);
    }
}
