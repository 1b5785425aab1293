//! The planners: plain functions from a snapshot of the cluster to what should be done.
//!
//! None does I/O or reads a clock, and randomness is an argument. Planning a settled cluster
//! yields nothing. Their cost follows the number of placement groups, never that of objects.

mod advice;
mod balance;
pub mod chains;
pub mod health;
mod hosts;
mod layouts;
pub mod moves;
pub mod placement;
pub mod reads;
pub mod restore;
mod safety;
#[cfg(test)]
mod tests;
pub mod transfer;
pub mod verify;

use std::collections::BTreeMap;

use binom_proto::v1::{Contact, Usage};
use binom_proto::{GroupId, NodeId};

use crate::records::{Group, Head, Member, Standing};

/// A node with less room than this is sent no more chunks.
pub const FULL_BELOW_BYTES: u64 = 4 << 20;

/// Whether a node answers, and if not, whether it is still waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Up,
    Awaited,
    Overdue,
}

/// A member, as the catalog and its heartbeats describe it.
#[derive(Clone, Debug)]
pub struct Node {
    pub member: Member,
    pub life: Life,
    /// Nodes in one failure domain have the same number. That is the node's zone, or else its host.
    pub zone: u64,
    /// Nodes on one host have the same number.
    pub host: u64,
    pub usage: Usage,
    /// The share of its read capacity that is in use.
    pub busy: f64,
}

impl Node {
    pub fn is_up(&self) -> bool {
        self.life == Life::Up
    }

    /// It is up and meant to hold data.
    pub fn is_serving(&self) -> bool {
        self.is_up() && self.member.standing() == Standing::Active
    }

    pub fn is_full(&self) -> bool {
        self.is_up() && self.usage.free_bytes < FULL_BELOW_BYTES
    }

    pub fn takes_chunks(&self) -> bool {
        self.is_serving() && !self.is_full()
    }

    /// It has been forgotten or replaced.
    pub fn is_gone(&self) -> bool {
        self.member.is_gone()
    }

    /// It has started since its chunks were last confirmed present.
    pub fn needs_check(&self) -> bool {
        self.is_up() && self.member.boot != self.member.checked_boot
    }

    fn capacity(&self) -> f64 {
        self.usage.capacity_bytes.max(1) as f64
    }
}

/// Everything that the planners know.
#[derive(Clone, Debug, Default)]
pub struct Cluster {
    pub head: Head,
    pub nodes: BTreeMap<NodeId, Node>,
    /// In order of id.
    pub groups: Vec<Group>,
}

impl Cluster {
    /// Joins the catalog's records with what `observe` knows of each node.
    pub fn new(
        head: Head,
        members: Vec<Member>,
        groups: Vec<Group>,
        mut observe: impl FnMut(NodeId) -> (Life, Usage, f64),
    ) -> Self {
        let domains = hosts::domains(&members);
        let node = |(member, (zone, host)): (Member, _)| {
            let (life, usage, busy) = observe(member.id);
            (member.id, Node { member, life, zone, host, usage, busy })
        };
        Self { head, nodes: members.into_iter().zip(domains).map(node).collect(), groups }
    }

    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.binary_search_by_key(&id, |group| group.id).ok().map(|at| &self.groups[at])
    }

    /// Whether the node is known and passes the test.
    pub fn is(&self, id: NodeId, test: impl FnOnce(&Node) -> bool) -> bool {
        self.nodes.get(&id).is_some_and(test)
    }

    /// Whether it is still open which of the catalog's chunks a node has. After a restore that
    /// includes those that it finds in its sweep.
    pub fn is_checking(&self, node: &Node) -> bool {
        node.needs_check() || (self.head.holding && node.is_up() && node.usage.sweeping)
    }

    pub fn name(&self, id: NodeId) -> &str {
        self.nodes.get(&id).map_or("no node", |node| &node.member.name)
    }

    /// The node that now goes by this name.
    pub fn named(&self, name: &str) -> Option<&Node> {
        self.nodes.values().find(|node| node.member.name == name && !node.is_gone())
    }

    /// How to reach these nodes, each once.
    pub fn contacts(&self, ids: impl IntoIterator<Item = NodeId>) -> Vec<Contact> {
        let ids: std::collections::BTreeSet<_> = ids.into_iter().collect();
        let nodes = ids.iter().filter_map(|id| self.nodes.get(id));
        nodes.map(|node| node.member.contact(node.is_up())).collect()
    }
}
