//! Who is up, and what they last reported. Soft state: it is rebuilt from heartbeats.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use binom_proto::NodeId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkRange, Hello, Load, Usage};
use tokio::time::Instant;

use crate::plan::{FULL_BELOW_BYTES, Life};

/// A node whose call is open is down after this long without a heartbeat: seven missed in a row.
pub const SILENCE: Duration = Duration::from_secs(3);

/// Ranges that may wait for one node. Past this it is told to sweep everything.
const MAX_SWEEPS: usize = 100 * MAX_PAGE;

/// Sent with one answer to a heartbeat.
const SWEEPS_PER_BEAT: usize = 10 * MAX_PAGE;

/// How long `status` mentions a node that was turned away.
const REFUSAL_SHOWN: Duration = Duration::from_secs(10);

/// Tells one call of a node from the next.
pub type Call = u64;

struct Presence {
    name: String,
    boot: u64,
    call: Option<Call>,
    last_beat: Instant,
    down_since: Option<Instant>,
    usage: Usage,
    load: Load,
    sweep: Vec<ChunkRange>,
}

pub struct Roster {
    /// Nodes that have not been heard from count as down since this moment.
    began: Instant,
    nodes: HashMap<NodeId, Presence>,
    /// Nodes that went down before this moment are not waited for.
    given_up_at: Option<Instant>,
    refusals: BTreeMap<String, Instant>,
    calls: Call,
    /// Rises whenever a node comes, goes, fills up or has room again.
    pub generation: u64,
}

impl Roster {
    pub fn new(now: Instant) -> Self {
        let (nodes, refusals) = Default::default();
        Self { began: now, nodes, given_up_at: None, refusals, calls: 0, generation: 0 }
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        self.nodes.get(&id).is_some_and(|node| node.down_since.is_none())
    }

    /// When another process that is up under this id or this name was last heard from. A call that
    /// the same process has given up may still be open, and is no rival.
    pub fn rival(&self, hello: &Hello) -> Option<Instant> {
        let is_rival = |id: NodeId, node: &Presence| match id == hello.node {
            true => node.boot != hello.boot,
            false => node.name == hello.name,
        };
        let up = self.nodes.iter().filter(|(_, node)| node.down_since.is_none());
        up.filter(|(id, node)| is_rival(**id, node)).map(|(_, node)| node.last_beat).max()
    }

    /// Begins a node's call, and ends any other under its name.
    pub fn admit(&mut self, hello: &Hello, usage: Usage, now: Instant) -> Call {
        let Hello { node: id, ref name, boot, .. } = *hello;
        self.nodes.values_mut().filter(|node| node.name == *name).for_each(|node| node.call = None);
        self.calls += 1;
        self.generation += 1;
        let presence = Presence {
            name: name.clone(),
            boot,
            call: Some(self.calls),
            last_beat: now,
            down_since: None,
            usage,
            load: Load::default(),
            sweep: Vec::new(),
        };
        self.nodes.insert(id, presence);
        self.calls
    }

    /// Notes a heartbeat, and returns ranges to sweep. `None` means that the call should end.
    pub fn beat(
        &mut self,
        (id, call): (NodeId, Call),
        usage: Usage,
        load: Load,
        now: Instant,
    ) -> Option<Vec<ChunkRange>> {
        let node = self.nodes.get_mut(&id).filter(|node| node.call == Some(call))?;
        let full = |usage: &Usage| usage.free_bytes < FULL_BELOW_BYTES;
        self.generation += u64::from(full(&node.usage) != full(&usage));
        (node.last_beat, node.usage, node.load) = (now, usage, load);
        Some(node.sweep.split_off(node.sweep.len().saturating_sub(SWEEPS_PER_BEAT)))
    }

    /// Ends a call, and returns the node's name if it was up until now.
    pub fn leave(&mut self, (id, call): (NodeId, Call), now: Instant) -> Option<String> {
        let node = self.nodes.get_mut(&id).filter(|node| node.call == Some(call))?;
        (node.call, node.down_since) = (None, Some(now));
        (node.load, node.sweep) = Default::default();
        self.generation += 1;
        Some(node.name.clone())
    }

    pub fn give_up_waiting(&mut self, now: Instant) {
        self.given_up_at = Some(now);
    }

    /// A node's life, its last report, and the share of its read capacity that is in use.
    pub fn observe(&self, id: NodeId, patience: Duration, now: Instant) -> (Life, Usage, f64) {
        let node = self.nodes.get(&id);
        let life = match node.map_or(Some(self.began), |node| node.down_since) {
            None => Life::Up,
            Some(since) if now - since >= patience || Some(since) <= self.given_up_at => {
                Life::Overdue
            }
            Some(_) => Life::Awaited,
        };
        let load = node.map(|node| &node.load).filter(|load| load.capacity > 0);
        let busy = load.map_or(0.0, |load| load.served as f64 / load.capacity as f64);
        (life, node.map(|node| node.usage).unwrap_or_default(), busy)
    }

    /// The loads of the nodes that are up.
    pub fn loads(&self) -> impl Iterator<Item = (NodeId, &Load)> {
        let up = self.nodes.iter().filter(|(_, node)| node.down_since.is_none());
        up.map(|(&id, node)| (id, &node.load))
    }

    /// Tells a node where to look for garbage. One that is down sweeps everything when it returns.
    pub fn suggest_sweep(&mut self, id: NodeId, range: ChunkRange) {
        if let Some(node) = self.nodes.get_mut(&id).filter(|node| node.call.is_some()) {
            node.sweep.push(range);
            if node.sweep.len() > MAX_SWEEPS {
                node.sweep = vec![ChunkRange::all()];
            }
        }
    }

    pub fn suggest_sweep_to_all(&mut self, range: ChunkRange) {
        for id in Vec::from_iter(self.nodes.keys().copied()) {
            self.suggest_sweep(id, range);
        }
    }

    /// Notes why a node was turned away, and says whether that is news.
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

    #[test]
    fn a_process_takes_over_its_own_call_and_any_other_is_a_rival() {
        let hello = |node, boot| Hello { node, boot, name: "node".into(), ..Hello::default() };
        let (now, mut roster) = (Instant::now(), Roster::new(Instant::now()));
        let first = roster.admit(&hello(1, 1), Usage::default(), now);
        let rivals = [hello(1, 1), hello(1, 2), hello(2, 1)].map(|hello| roster.rival(&hello));
        assert_eq!(rivals, [None, Some(now), Some(now)]);
        roster.admit(&hello(1, 1), Usage::default(), now);
        assert!(roster.leave((1, first), now).is_none() && roster.is_up(1));
    }
}
