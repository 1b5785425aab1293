//! How a repair task's sources reach its receiver. The coordinator and the node must agree on it.

use crate::v1::{Source, Step, Task};
use crate::{NO_NODE, NodeId};

impl Task {
    /// The steps that have a chain.
    pub fn chains(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().filter(|step| !step.chain.is_empty())
    }

    /// The node that a label is read from, if it is a source.
    pub fn source(&self, label: u32) -> Option<NodeId> {
        self.sources.iter().find(|source| source.label == label).map(|source| source.node)
    }

    /// The nodes of a step's chain in order, each with the labels that it adds.
    pub fn hops(&self, step: &Step) -> Vec<(NodeId, Vec<u32>)> {
        let node = |label: &u32| self.source(*label).unwrap_or(NO_NODE);
        let runs = step.chain.chunk_by(|a, b| node(a) == node(b));
        runs.map(|labels| (node(&labels[0]), labels.to_vec())).collect()
    }

    /// The sources that the receiver reads itself even when it uses the chains.
    pub fn unchained(&self) -> impl Iterator<Item = Source> {
        self.sources.iter().copied().filter(|Source { label, .. }| {
            let needs = |step: &Step| step.inputs.contains(label) && !step.chain.contains(label);
            self.keep.contains(label) || self.steps.iter().any(needs)
        })
    }

    /// The chunks that cross the network for it, each time that one does.
    pub fn transfers(&self, receiver: NodeId, chained: bool) -> usize {
        let remote = |source: &Source| source.node != receiver;
        if !chained {
            return self.sources.iter().copied().filter(remote).count();
        }
        let hops: usize = self.chains().map(|step| self.hops(step).len()).sum();
        hops + self.unchained().filter(remote).count()
    }
}
