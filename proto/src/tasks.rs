//! How a repair task's sources reach its receiver. The coordinator and the node must agree on it.

use std::collections::BTreeSet;

use crate::ids::NodeId;
use crate::v1::{Source, Step, Task};

impl Step {
    /// The labels that the target is computed from, with or without factors.
    pub fn labels(&self) -> impl Iterator<Item = u32> {
        self.inputs.iter().copied().chain(self.terms.iter().map(|term| term.label))
    }

    /// Whether the label is one of those.
    pub fn needs(&self, label: u32) -> bool {
        self.labels().any(|other| other == label)
    }
}

impl Task {
    /// The steps that have a chain.
    pub fn chains(&self) -> impl Iterator<Item = &Step> {
        self.steps.iter().filter(|step| !step.chain.is_empty())
    }

    /// Whether each chain has only sources that its step needs, each once, and gives one target.
    pub fn has_sound_chains(&self) -> bool {
        let alone =
            |step: &Step| self.steps.iter().filter(|s| s.target == step.target).count() == 1;
        self.chains().all(|step| {
            let labels = BTreeSet::from_iter(&step.chain);
            let fits = |label: &&u32| self.source(**label).is_some() && step.inputs.contains(label);
            alone(step) && labels.len() == step.chain.len() && labels.iter().all(fits)
        })
    }

    /// The node that a label is read from, if it is a source.
    pub fn source(&self, label: u32) -> Option<NodeId> {
        self.sources
            .iter()
            .find(|source| source.label == label)
            .and_then(|source| NodeId::new(source.node))
    }

    /// The nodes of a step's chain in order, each with the labels that it adds. A hop has no node
    /// only if the chain is not sound.
    pub fn hops(&self, step: &Step) -> Vec<(Option<NodeId>, Vec<u32>)> {
        let node = |label: &u32| self.source(*label);
        let runs = step.chain.chunk_by(|a, b| node(a) == node(b));
        runs.map(|labels| (node(&labels[0]), labels.to_vec())).collect()
    }

    /// The sources that the receiver reads itself even when it uses the chains.
    pub fn unchained(&self) -> impl Iterator<Item = Source> {
        self.sources.iter().copied().filter(|Source { label, .. }| {
            let needs = |step: &Step| step.needs(*label) && !step.chain.contains(label);
            self.keep.contains(label) || self.steps.iter().any(needs)
        })
    }

    /// The chunks that cross the network for it, each time that one does.
    pub fn transfers(&self, receiver: NodeId, chained: bool) -> usize {
        let remote = |source: &Source| source.node != receiver.get();
        if !chained {
            return self.sources.iter().copied().filter(remote).count();
        }
        let same_node = |a: &u32, b: &u32| self.source(*a) == self.source(*b);
        let hops: usize = self.chains().map(|step| step.chain.chunk_by(same_node).count()).sum();
        hops + self.unchained().filter(remote).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn task(chain: &[u32]) -> Task {
        let source = |(label, node)| Source { label, node };
        Task {
            sources: [(1, 10), (2, 20), (3, 20), (4, 30)].map(source).into(),
            steps: vec![Step {
                target: 0,
                inputs: vec![1, 2, 3],
                local: true,
                chain: chain.into(),
                terms: Vec::new(),
            }],
            keep: vec![0, 4],
            ..Task::default()
        }
    }

    #[test]
    fn a_node_adds_all_its_labels_before_it_sends() {
        let task = task(&[1, 2, 3]);
        assert_eq!(
            task.hops(&task.steps[0]),
            [(NodeId::new(10), vec![1]), (NodeId::new(20), vec![2, 3])]
        );
        let receiver = NodeId::new(40).unwrap();
        assert_eq!([task.transfers(receiver, true), task.transfers(receiver, false)], [3, 4]);
    }

    #[test]
    fn the_terms_of_a_step_are_fetched_even_if_another_step_has_them_in_its_chain() {
        let mut task = task(&[1, 2, 3]);
        let terms = vec![crate::v1::Term { label: 2, factor: 7 }];
        task.steps.push(Step { target: 5, terms, ..Step::default() });
        assert_eq!(Vec::from_iter(task.unchained().map(|source| source.label)), [2, 4]);
        task.steps[1].chain = vec![2];
        assert!(!task.has_sound_chains());
    }

    #[test]
    fn a_chain_that_would_give_another_sum_is_unsound() {
        assert!(task(&[3, 1]).has_sound_chains());
        assert!(!task(&[1, 1, 2, 3]).has_sound_chains() && !task(&[1, 4]).has_sound_chains());
    }
}
