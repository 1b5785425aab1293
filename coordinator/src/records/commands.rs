//! Making commands for the log out of typed ids, and reading the ids back.

use binom_proto::ids::{NodeId, SessionId};
use binom_proto::v1::ChunkId;

use super::command::Action;
use super::{
    Command, Fence, FinishMove, Motive, PlacementGroup, PlacementGroups, Progress, Record,
    Relocation, Retarget, RetiredKey, Tally,
};
use crate::ids::{Position, Revision};

fn numbers(layout: &[NodeId]) -> Vec<u64> {
    layout.iter().map(|node| node.get()).collect()
}

impl Fence {
    pub fn new(sessions: &[SessionId]) -> Self {
        Self { sessions: sessions.iter().map(|session| session.0).collect() }
    }
}

impl PlacementGroups {
    pub fn new(pgs: Vec<PlacementGroup>) -> Self {
        Self { pgs: pgs.into_iter().map(Record::into_stored).collect() }
    }
}

impl Retarget {
    /// Begins a move, or with an empty `target` calls one off.
    pub fn new(pg: &PlacementGroup, target: &[NodeId], motive: Motive) -> Self {
        Self {
            pg: pg.id.0,
            generation: pg.generation,
            target: numbers(target),
            motive: motive.into(),
        }
    }
}

impl FinishMove {
    pub fn new(pg: &PlacementGroup, done_before: Position, former: &[NodeId]) -> Self {
        Self {
            pg: pg.id.0,
            generation: pg.generation,
            done_before: done_before.0,
            former: numbers(former),
        }
    }
}

impl Progress {
    /// An empty report on a placement group as it is now.
    pub fn new(pg: &PlacementGroup) -> Self {
        Self { pg: pg.id.0, generation: pg.generation, ..Self::default() }
    }
}

impl Relocation {
    /// The chunk that the catalog has on `from`, or nowhere, is intact on `to`.
    pub fn found(chunk: ChunkId, from: Option<NodeId>, to: NodeId) -> Self {
        Self { chunk: Some(chunk), from: NodeId::number(from), to: to.get(), distrusted: false }
    }

    /// The chunk's holder has no intact copy.
    pub fn lost(chunk: ChunkId, holder: NodeId) -> Self {
        Self { chunk: Some(chunk), from: holder.get(), to: NodeId::number(None), distrusted: false }
    }

    pub fn old_node(&self) -> Option<NodeId> {
        NodeId::new(self.from)
    }

    pub fn new_node(&self) -> Option<NodeId> {
        NodeId::new(self.to)
    }
}

impl RetiredKey {
    /// Names a row of the catalog's `RETIRED`.
    pub fn new(((for_backup, revision), index): ((bool, Revision), u32)) -> Self {
        Self { for_backup, revision: revision.0, index }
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

impl Command {
    /// A command for any epoch, which leaves the cluster's clock as it is.
    pub fn at(time_us: u64, action: Action) -> Self {
        Self { time_us, action: Some(action), ..Self::default() }
    }
}
