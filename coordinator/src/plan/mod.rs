//! The planners: plain functions from a snapshot of the cluster to what should be done.
//!
//! Deciding where chunks belong is the subtlest part of the coordinator, so it is kept apart from
//! carrying the decisions out. A planner is given a [`Cluster`]: the catalog's nodes and placement
//! groups, joined with what the heartbeats say. None does I/O or reads a clock, and randomness is
//! an argument, so tests run them on thousands of simulated stripes.
//!
//! They plan for placement groups, not for stripes. A stripe's chunks are told apart by their
//! *labels*, a *layout* gives each label a node, and a *placement group* is many stripes that share
//! one layout. Its stripes that lie exactly alike are counted together as a *class*. So the cost of
//! deciding what to work on follows the number of placement groups, never that of objects.
//!
//! - [`safety`] says how many more nodes and zones a layout can lose, and [`layouts`] searches for
//!   the safest one. [`hosts`] says which nodes fail together.
//! - [`placement`] makes placement groups, and offers them to writers.
//! - [`moves`] gives a placement group a *target* layout when a node is lost or drained, or when a
//!   safer one has become possible. If nothing of that kind is left, [`balance`] evens out the
//!   nodes, with the help of [`relief`] where their disks are unequal.
//! - [`space`] says how much room is left, and [`maintenance`] whether some nodes can be stopped.
//! - [`shifts`] finds the chunks that are not where they belong. [`transfer`] chooses the sources
//!   to copy or rebuild each from, [`chains`] whether to sum them on the way, and [`repair`] turns
//!   a page of stripes into tasks for nodes, and their results into a command.
//! - [`verify`] finds the wrong chunk in a stripe whose chunks disagree.
//! - [`mirror`] chooses the nodes that hold the catalog's mirror.
//! - [`packing`] says when small objects make a pack, and where it goes.
//! - [`recoding`] says what a change of a bucket's code costs, and where the new stripes go.
//! - [`reads`] shares out the reads of hot data.
//! - [`survey`], [`health`], [`advice`] and [`growth`] make the report that `binom status` shows.
//!
//! Two things must hold. No move lowers the number of nodes that can be lost. And planning a
//! settled cluster yields nothing, so that the planners come to rest.
//!
//! When to plan, calling nodes and recording the results are left to `work` and `service`.

mod advice;
mod balance;
pub mod chains;
mod growth;
pub mod health;
mod hosts;
mod layouts;
pub mod maintenance;
pub mod mirror;
pub mod moves;
mod nodes;
pub mod packing;
pub mod placement;
pub mod reads;
pub mod recoding;
mod relief;
pub mod repair;
mod safety;
pub mod shifts;
mod space;
#[cfg(test)]
mod space_tests;
pub mod survey;
#[cfg(test)]
mod tests;
pub mod transfer;
pub mod verify;
pub mod wording;

use std::time::Duration;

use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{Contact, Usage};

use crate::records::{Head, Member, MemberState, PlacementGroup};
use nodes::Nodes;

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
    /// For how much longer it is under maintenance.
    pub maintenance: Option<Duration>,
}

impl Node {
    pub fn is_up(&self) -> bool {
        self.life == Life::Up
    }

    /// It is up and meant to hold data.
    pub fn is_serving(&self) -> bool {
        self.is_up() && self.member.state() == MemberState::Active
    }

    pub fn is_full(&self) -> bool {
        self.is_up() && self.usage.free_bytes < FULL_BELOW_BYTES
    }

    pub fn takes_chunks(&self) -> bool {
        self.is_serving() && !self.is_full()
    }

    /// It is under maintenance.
    pub fn is_held(&self) -> bool {
        self.maintenance.is_some()
    }

    /// It has been forgotten or replaced.
    pub fn is_gone(&self) -> bool {
        self.member.is_gone()
    }

    /// It has started since its chunks were last confirmed present.
    pub fn needs_check(&self) -> bool {
        self.is_up() && self.member.boot != self.member.checked_boot
    }

    /// It is up, and did not come back on an older copy of its disk, or the catalog knows what it lacks.
    pub fn is_confirmed(&self) -> bool {
        self.is_up() && !self.needs_check()
    }

    /// Whether both name the same zone, or neither names one.
    fn shares_named_zone(&self, other: &Self) -> bool {
        match (self.member.zone.is_empty(), other.member.zone.is_empty()) {
            (false, false) => self.zone == other.zone,
            (one, other) => one == other,
        }
    }

    fn capacity(&self) -> f64 {
        self.usage.capacity_bytes.max(1) as f64
    }
}

/// Everything that the planners know.
#[derive(Clone, Debug, Default)]
pub struct Cluster {
    pub head: Head,
    pub nodes: Nodes,
    /// In order of id.
    pub pgs: Vec<PlacementGroup>,
}

impl Cluster {
    /// Joins the catalog's records with what `observe` knows of each node.
    pub fn new(
        head: Head,
        members: Vec<Member>,
        pgs: Vec<PlacementGroup>,
        mut observe: impl FnMut(NodeId) -> (Life, Usage, f64),
    ) -> Self {
        let domains = hosts::domains(&members);
        let node = |(member, (zone, host)): (Member, _)| {
            let (life, usage, busy) = observe(member.id);
            Node { member, life, zone, host, usage, busy, maintenance: None }
        };
        Self { head, nodes: Nodes::new(members.into_iter().zip(domains).map(node).collect()), pgs }
    }

    pub fn pg(&self, id: PgId) -> Option<&PlacementGroup> {
        self.pgs.binary_search_by_key(&id, |pg| pg.id).ok().map(|at| &self.pgs[at])
    }

    /// The node with this id, if an id is given and the node is known.
    pub fn node(&self, id: impl Into<Option<NodeId>>) -> Option<&Node> {
        self.nodes.get(&id.into()?)
    }

    /// Whether there is such a node and it passes the test.
    pub fn is(&self, id: impl Into<Option<NodeId>>, test: impl FnOnce(&Node) -> bool) -> bool {
        self.node(id).is_some_and(test)
    }

    /// Whether it is not yet known which chunks a node has. After a restore that lasts until its
    /// sweep is over, since the sweep may find chunks to adopt.
    pub fn is_checking(&self, node: &Node) -> bool {
        node.needs_check() || (self.head.collection_paused && node.is_up() && node.usage.sweeping)
    }

    pub fn name(&self, id: impl Into<Option<NodeId>>) -> &str {
        self.node(id).map_or("no node", |node| &node.member.name)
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
