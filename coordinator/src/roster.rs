//! The roster: which nodes are up, and what they last reported.
//!
//! This is soft state, which each leader rebuilds from heartbeats. The exception is the *notes*:
//! the few facts about each node and coordinator that heartbeats cannot tell the next leader, such
//! as since when a node has been down. Those are saved in the catalog.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use binom_proto::ids::NodeId;
use binom_proto::level::{self, Level};
use binom_proto::limits::{AT_WORK_BYTES, MAX_PAGE, check_name};
use binom_proto::v1::{Build, Hello, Load, Mark, Mounting, Refusal, Usage};
use tokio::time::Instant;

use crate::ids::{DirectoryId, Revision};
use crate::plan::{FULL_BELOW_BYTES, Life};
use crate::records::Notes;

/// A node whose call is open is down after this long without a heartbeat: seven missed in a row.
pub const SILENCE: Duration = Duration::from_secs(3);

/// How long `status` mentions a node that was turned away.
const REFUSAL_SHOWN: Duration = Duration::from_secs(10);

/// How long it mentions a directory that took another's place.
const TAKEOVER_SHOWN: Duration = Duration::from_secs(86_400);

/// The time since which a node counts as down, once an operator has stopped waiting for it.
const LONG_AGO_US: u64 = 1;

/// How far one leader's clock may be behind the last one's. Maintenance that seems to begin later
/// than this is void, so that a clock which is set back cannot prolong it.
const CLOCK_SKEW_US: u64 = 600_000_000;

/// The cluster is idle once clients have not been at work for this long.
const IDLE_AFTER: Duration = Duration::from_secs(3);

/// Tells one call of a node from the next.
pub type Call = u64;

/// What a node says of itself when it calls: its [`Hello`], with the id and the names checked.
#[derive(Clone)]
pub struct Introduction {
    pub node: NodeId,
    pub name: String,
    pub address: String,
    pub zone: String,
    /// New each time that the node starts.
    pub boot: u64,
    /// Unless zero, the boot at whose end its disk was as it is now.
    pub resumes: u64,
    /// The latest point of the catalog's history that it has seen, if it has ever joined.
    pub seen: Option<Mark>,
    pub build: Build,
    pub mounting: Option<Mounting>,
    /// The operator says that its directory replaces the one that has its name.
    pub replace: bool,
    /// How far this process has been told where to look for garbage.
    pub ordered_through: Option<Revision>,
    /// Where its last leader had its directory.
    pub last_leader: Option<Mounting>,
}

impl Introduction {
    pub fn parse(hello: Hello) -> Result<Self, Refusal> {
        check_name("node", &hello.name)?;
        if !hello.zone.is_empty() {
            check_name("zone", &hello.zone)?;
        }
        let node =
            NodeId::new(hello.node).ok_or_else(|| Refusal::invalid("the node has no identity"))?;
        Ok(Self {
            node,
            name: hello.name,
            address: hello.address,
            zone: hello.zone,
            boot: hello.boot,
            resumes: hello.resumes,
            seen: hello.seen,
            build: Build::reported(hello.build),
            mounting: hello.mounting,
            replace: hello.replace,
            ordered_through: hello.ordered_through.map(Revision),
            last_leader: hello.coordinator,
        })
    }
}

/// What a heartbeat says.
#[derive(Default)]
pub struct Report {
    pub usage: Usage,
    pub load: Load,
    pub failing: Vec<String>,
}

struct Presence {
    name: String,
    boot: u64,
    build: Build,
    call: Option<Call>,
    last_beat: Instant,
    down_since: Option<Instant>,
    report: Report,
}

pub struct Roster {
    /// When the term began, by both clocks.
    began: (Instant, u64),
    nodes: HashMap<NodeId, Presence>,
    notes: BTreeMap<DirectoryId, Notes>,
    /// Whose notes differ from the catalog's.
    unsaved: BTreeSet<DirectoryId>,
    /// Nodes that went down before this moment are not waited for.
    given_up_at: Option<Instant>,
    refusals: BTreeMap<String, Instant>,
    calls: Call,
    clients_at_work: Option<Instant>,
    /// Rises whenever a node comes, goes, fills up or has room again.
    pub change_count: u64,
}

impl Roster {
    pub fn new(notes: Vec<Notes>, now: Instant, now_us: u64) -> Self {
        Self {
            began: (now, now_us),
            nodes: HashMap::new(),
            notes: notes.into_iter().map(|notes| (DirectoryId(notes.id), notes)).collect(),
            unsaved: BTreeSet::new(),
            given_up_at: None,
            refusals: BTreeMap::new(),
            calls: 0,
            clients_at_work: None,
            change_count: 0,
        }
    }

    fn up(&self) -> impl Iterator<Item = (NodeId, &Presence)> {
        self.nodes
            .iter()
            .filter(|(_, node)| node.down_since.is_none())
            .map(|(&id, node)| (id, node))
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        self.boot(id).is_some()
    }

    /// The boot of a node that is up.
    pub fn boot(&self, id: NodeId) -> Option<u64> {
        self.nodes.get(&id).filter(|node| node.down_since.is_none()).map(|node| node.boot)
    }

    /// When another process that is up under this id or this name was last heard from. A call that
    /// the same process has given up may still be open, and is no rival.
    pub fn rival(&self, hello: &Introduction) -> Option<Instant> {
        let is_rival = |(id, node): &(NodeId, &Presence)| match *id == hello.node {
            true => node.boot != hello.boot,
            false => node.name == hello.name,
        };
        self.up().filter(is_rival).map(|(_, node)| node.last_beat).max()
    }

    /// Begins a node's call, and ends any other under its name.
    pub fn admit(&mut self, hello: &Introduction, usage: Usage, now: Instant) -> Call {
        let Introduction { node: id, ref name, boot, .. } = *hello;
        self.nodes.values_mut().filter(|node| node.name == *name).for_each(|node| node.call = None);
        self.calls += 1;
        self.change_count += 1;
        let presence = Presence {
            name: name.clone(),
            boot,
            build: hello.build.clone(),
            call: Some(self.calls),
            last_beat: now,
            down_since: None,
            report: Report { usage, ..Report::default() },
        };
        self.nodes.insert(id, presence);
        self.note(id.into(), |notes| {
            (notes.down_since_us, notes.mounting) = (0, hello.mounting.clone())
        });
        self.calls
    }

    /// Notes a heartbeat, and says whether the call should go on.
    pub fn beat(&mut self, (id, call): (NodeId, Call), report: Report, now: Instant) -> bool {
        let Some(node) = self.nodes.get_mut(&id).filter(|node| node.call == Some(call)) else {
            return false;
        };
        let full = |report: &Report| report.usage.free_bytes < FULL_BELOW_BYTES;
        self.change_count += u64::from(full(&node.report) != full(&report));
        // A node of the first release does not report its clients, so it counts as busy.
        if report.load.clients >= AT_WORK_BYTES || node.build.level < level::SECOND {
            self.clients_at_work = Some(now);
        }
        (node.last_beat, node.report) = (now, report);
        true
    }

    /// Whether clients have lately left all nodes alone, or nearly.
    pub fn is_idle(&self, now: Instant) -> bool {
        self.clients_at_work.is_none_or(|at| now - at >= IDLE_AFTER)
    }

    /// Ends a call, and returns the node's name if it was up until now.
    pub fn leave(&mut self, (id, call): (NodeId, Call), now: Instant) -> Option<String> {
        let node = self.nodes.get_mut(&id).filter(|node| node.call == Some(call))?;
        (node.call, node.down_since) = (None, Some(now));
        node.report = Report { usage: node.report.usage, ..Report::default() };
        self.change_count += 1;
        Some(node.name.clone())
    }

    pub fn give_up_waiting(&mut self, now: Instant) {
        self.given_up_at = Some(now);
    }

    /// For how long a node has been down, if it is. Earlier terms count by the wall clock.
    fn downtime(&self, id: NodeId, now: Instant) -> Option<Duration> {
        let (began, began_us) = self.began;
        let (since, before) = match (self.nodes.get(&id), self.notes.get(&id.into())) {
            (Some(node), _) => (node.down_since?, 0),
            (None, Some(notes)) if notes.down_since_us != 0 => {
                (began, began_us.saturating_sub(notes.down_since_us))
            }
            (None, _) => (began, 0),
        };
        Some(match Some(since) <= self.given_up_at {
            true => Duration::MAX,
            false => now - since + Duration::from_micros(before),
        })
    }

    /// A node's life, its last report, and the share of its read capacity that is in use.
    pub fn observe(&self, id: NodeId, repair_after: Duration, now: Instant) -> (Life, Usage, f64) {
        let life = match self.downtime(id, now) {
            None => Life::Up,
            Some(time) if time >= repair_after => Life::Overdue,
            Some(_) => Life::Awaited,
        };
        let report = self.nodes.get(&id).map(|node| &node.report);
        let load = report.map(|report| &report.load).filter(|load| load.capacity > 0);
        let busy = load.map_or(0.0, |load| load.served as f64 / load.capacity as f64);
        (life, report.map(|report| report.usage).unwrap_or_default(), busy)
    }

    /// The loads of the nodes that are up.
    pub fn loads(&self) -> impl Iterator<Item = (NodeId, &Load)> {
        self.up().map(|(id, node)| (id, &node.report.load))
    }

    /// What the nodes that have called in this term run.
    pub fn builds(&self) -> BTreeMap<NodeId, Build> {
        self.nodes.iter().map(|(&id, node)| (id, node.build.clone())).collect()
    }

    /// The nodes that are up and speak a level.
    pub fn at_least(&self, level: Level) -> BTreeSet<NodeId> {
        self.up().filter(|(_, node)| node.build.level >= level).map(|(id, _)| id).collect()
    }

    /// The work that keeps failing on the nodes that are up.
    pub fn failing(&self) -> BTreeSet<String> {
        let lines = self.up().flat_map(|(_, node)| {
            node.report.failing.iter().map(|line| format!("on {}, {line}", node.name))
        });
        lines.collect()
    }

    pub fn notes(&self, id: DirectoryId) -> Option<&Notes> {
        self.notes.get(&id)
    }

    /// Changes the notes on a node or coordinator.
    pub fn note(&mut self, id: DirectoryId, change: impl FnOnce(&mut Notes)) {
        let notes = self.notes.entry(id).or_insert_with(|| Notes { id: id.0, ..Notes::default() });
        let before = notes.clone();
        change(notes);
        self.unsaved.extend((*notes != before).then_some(id));
    }

    /// For each of these nodes that is down, notes since when.
    pub fn note_absences(&mut self, ids: impl Iterator<Item = NodeId>, now: Instant, now_us: u64) {
        for id in ids {
            let Some(time) = self.downtime(id, now) else { continue };
            let time_us = u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
            let since_us = now_us.saturating_sub(time_us).max(LONG_AGO_US);
            // A time in the future is what a clock that was set back leaves.
            self.note(id.into(), |notes| {
                if since_us == LONG_AGO_US || !(1..=now_us).contains(&notes.down_since_us) {
                    notes.down_since_us = since_us;
                }
            });
        }
    }

    pub fn unsaved_notes(&self) -> Vec<Notes> {
        self.unsaved.iter().filter_map(|id| self.notes.get(id)).take(MAX_PAGE).cloned().collect()
    }

    pub fn is_unsaved(&self, id: DirectoryId) -> bool {
        self.unsaved.contains(&id)
    }

    /// The nodes that are under maintenance, each with the time that is left.
    pub fn maintenance(&self, now_us: u64) -> impl Iterator<Item = (NodeId, Duration)> {
        self.notes.values().filter_map(move |notes| {
            let (from, until) = (notes.maintenance_from_us, notes.maintenance_until_us);
            let holds = (from.saturating_sub(CLOCK_SKEW_US)..until).contains(&now_us);
            let id = NodeId::new(notes.id).filter(|_| holds)?;
            Some((id, Duration::from_micros(until - now_us)))
        })
    }

    pub fn saved(&mut self, notes: &Notes) {
        if self.notes.get(&DirectoryId(notes.id)) == Some(notes) {
            self.unsaved.remove(&DirectoryId(notes.id));
        }
    }

    /// The nodes and coordinators that have lately taken another directory's place.
    pub fn takeovers(&self, now_us: u64) -> BTreeSet<DirectoryId> {
        let shown_us = TAKEOVER_SHOWN.as_micros() as u64;
        let recent = |notes: &&Notes| {
            notes.took_over_us != 0 && now_us.abs_diff(notes.took_over_us) < shown_us
        };
        self.notes.values().filter(recent).map(|notes| DirectoryId(notes.id)).collect()
    }

    /// Notes why a node or coordinator was turned away, and says whether that is news.
    pub fn refuse(&mut self, why: &str, now: Instant) -> bool {
        self.refusals.retain(|_, at| now - *at < REFUSAL_SHOWN);
        self.refusals.len() < MAX_PAGE && self.refusals.insert(why.to_owned(), now).is_none()
    }

    pub fn refusals(&self, now: Instant) -> Vec<String> {
        let recent = self.refusals.iter().filter(|(_, at)| now - **at < REFUSAL_SHOWN);
        recent.map(|(why, _)| why.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::node_id;

    #[test]
    fn a_process_takes_over_its_own_call_and_any_other_is_a_rival() {
        let hello = |node, boot| {
            Introduction::parse(Hello { node, boot, name: "node".into(), ..Hello::default() })
                .unwrap()
        };
        let (now, mut roster) = (Instant::now(), Roster::new(Vec::new(), Instant::now(), 0));
        let first = roster.admit(&hello(1, 1), Usage::default(), now);
        let rivals = [hello(1, 1), hello(1, 2), hello(2, 1)].map(|hello| roster.rival(&hello));
        assert_eq!(rivals, [None, Some(now), Some(now)]);
        roster.admit(&hello(1, 1), Usage::default(), now);
        assert!(roster.leave((node_id(1), first), now).is_none() && roster.is_up(node_id(1)));
    }

    #[test]
    fn maintenance_ends_on_time_and_a_clock_that_is_set_back_does_not_prolong_it() {
        let hour = 3_600_000_000;
        let period = Notes {
            id: 1,
            maintenance_from_us: 9 * hour,
            maintenance_until_us: 10 * hour,
            ..Notes::default()
        };
        let roster = Roster::new(vec![period], Instant::now(), 0);
        let left = |now_us| roster.maintenance(now_us).next().map(|(_, left)| left.as_secs());
        let times = [8 * hour, 9 * hour - 1, 9 * hour + hour / 2, 10 * hour];
        assert_eq!(times.map(left), [None, Some(3600), Some(1800), None]);
    }

    #[test]
    fn the_next_leader_goes_on_counting_a_nodes_absence() {
        let (start, minute) = (Instant::now(), Duration::from_secs(60));
        let at = |minutes: u32| (start + minute * minutes, 60_000_000 * u64::from(1000 + minutes));
        let mut first = Roster::new(Vec::new(), at(0).0, at(0).1);
        first.note_absences([node_id(1)].into_iter(), at(1).0, at(1).1);
        let mut second = Roster::new(first.unsaved_notes(), at(6).0, at(6).1);
        let life = |roster: &Roster, id, minutes| {
            roster.observe(node_id(id), 10 * minute, at(minutes).0).0
        };
        assert_eq!([life(&second, 1, 9), life(&second, 1, 10)], [Life::Awaited, Life::Overdue]);
        assert_eq!(life(&second, 2, 10), Life::Awaited);

        second.give_up_waiting(at(10).0);
        second.note_absences([node_id(2)].into_iter(), at(10).0, at(10).1);
        let third = Roster::new(second.unsaved_notes(), at(11).0, at(11).1);
        assert_eq!(life(&third, 2, 11), Life::Overdue);
    }
}
