//! The nodes of a snapshot. Planners look one up for every label of every placement group, so that
//! must be quick, and they must go through them in the same order on every run.

use std::ops::Index;

use binom_proto::ids::NodeId;
use rustc_hash::FxHashMap;

use super::Node;

/// A map from id to node, in order of id.
#[derive(Clone, Debug, Default)]
pub struct Nodes {
    list: Vec<Node>,
    places: FxHashMap<NodeId, usize>,
}

impl Nodes {
    /// The nodes must be in order of id, as the catalog has them.
    pub fn new(list: Vec<Node>) -> Self {
        debug_assert!(list.is_sorted_by_key(|node| node.member.id));
        let places = list.iter().enumerate().map(|(place, node)| (node.member.id, place)).collect();
        Self { list, places }
    }

    #[inline]
    pub fn get(&self, id: &NodeId) -> Option<&Node> {
        self.list.get(*self.places.get(id)?)
    }

    pub fn get_mut(&mut self, id: &NodeId) -> Option<&mut Node> {
        self.list.get_mut(*self.places.get(id)?)
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &NodeId> {
        self.list.iter().map(|node| &node.member.id)
    }

    pub fn values(&self) -> std::slice::Iter<'_, Node> {
        self.list.iter()
    }
}

impl Index<&NodeId> for Nodes {
    type Output = Node;

    fn index(&self, id: &NodeId) -> &Node {
        &self.list[self.places[id]]
    }
}
