//! The stored records, and what can be read off one of them alone.

#![allow(clippy::large_enum_variant, clippy::enum_variant_names)]

use binom_code::{Code, Form};
use binom_proto::level::{self, Level};
use binom_proto::v1::{BlobId, Contact, Refusal};
use binom_proto::{Geometry, NO_NODE, NodeId};

include!(concat!(env!("OUT_DIR"), "/binom.records.rs"));

const PAGE_CHUNKS: usize = 5000;

impl Head {
    pub fn level(&self) -> Level {
        self.level.max(level::FIRST)
    }
}

impl Group {
    pub fn code(&self) -> Result<&'static Code, Refusal> {
        Code::from_id(self.code).map_err(Refusal::invalid)
    }

    /// The most stripes that are worked on at once, so that the news of them fits in one command.
    pub fn page_stripes(&self) -> usize {
        PAGE_CHUNKS / self.nodes.len().max(1)
    }

    pub fn is_moving(&self) -> bool {
        !self.target.is_empty()
    }

    /// The nodes that its layouts give a label to: the present, the next and the former one.
    pub fn keepers(&self, label: usize) -> impl Iterator<Item = NodeId> {
        let layouts = [&self.nodes, &self.target, &self.former];
        layouts.into_iter().filter_map(move |layout| layout.get(label).copied())
    }

    /// Where its chunks belong once any move is over.
    pub fn destination(&self) -> &[NodeId] {
        if self.is_moving() { &self.target } else { &self.nodes }
    }

    /// By label, where the chunks of a stripe with these exceptions are.
    pub fn holders(&self, code: &Code, form: Form, exceptions: &[Exception]) -> Vec<NodeId> {
        let mut holders = vec![NO_NODE; code.n()];
        for label in code.stored(form) {
            holders[label] = self.holder(label, exceptions);
        }
        holders
    }

    pub fn holder(&self, label: usize, exceptions: &[Exception]) -> NodeId {
        match exceptions.iter().find(|exception| exception.label as usize == label) {
            Some(exception) => exception.node,
            None => self.nodes.get(label).copied().unwrap_or(NO_NODE),
        }
    }

    /// Every node that it names, some more than once.
    pub fn all_nodes(&self) -> impl Iterator<Item = NodeId> {
        let exceptions = self.classes.iter().flat_map(|class| &class.exceptions);
        (self.nodes.iter().chain(&self.target).copied())
            .chain(exceptions.map(|exception| exception.node))
            .filter(|&node| node != NO_NODE)
    }
}

impl Class {
    pub fn form(&self) -> Form {
        self.short.map_or(Form::Full, |index| Form::Short(index as usize))
    }
}

impl Stripe {
    pub fn geometry(&self) -> Result<Geometry, Refusal> {
        self.shape.unwrap_or_default().geometry()
    }

    pub fn distrusts(&self, label: usize) -> bool {
        self.exceptions.iter().any(|e| e.label as usize == label && e.distrusted)
    }
}

impl Tally {
    /// Counts stop at their maximum: they come from peers, and applying them must not fail.
    pub fn add(&mut self, other: &Self) {
        for (count, more) in [
            (&mut self.local, other.local),
            (&mut self.global, other.global),
            (&mut self.bytes_rebuilt, other.bytes_rebuilt),
            (&mut self.bytes_read, other.bytes_read),
            (&mut self.chunks_moved, other.chunks_moved),
            (&mut self.bytes_moved, other.bytes_moved),
            (&mut self.chunks_checked, other.chunks_checked),
            (&mut self.bytes_checked, other.bytes_checked),
            (&mut self.chunks_bad, other.chunks_bad),
            (&mut self.network_bytes, other.network_bytes),
            (&mut self.chunks_chained, other.chunks_chained),
        ] {
            *count = count.saturating_add(more);
        }
    }
}

impl Member {
    /// It has been forgotten or replaced.
    pub fn is_gone(&self) -> bool {
        matches!(self.standing(), Standing::Replaced | Standing::Forgotten)
    }

    pub fn contact(&self, up: bool) -> Contact {
        let (name, address) = (self.name.clone(), self.address.clone());
        Contact { id: self.id, name, address, up, zone: self.zone.clone() }
    }
}

impl Part {
    pub fn blob_id(&self) -> BlobId {
        self.blob.and_then(|blob| blob.id).unwrap_or_default()
    }
}
