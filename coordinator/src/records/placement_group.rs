//! A placement group, and where it says that the chunks of its stripes are.

use binom_code::{Code, Form};
use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::Refusal;

use super::{Bookmark, Motive, Record, parse_all, stored};
use crate::ids::{Position, Revision};

const PAGE_CHUNKS: usize = 5000;

/// Enough for the codes that most clusters use.
const USUAL_LABELS: usize = 16;

/// Reads a layout, which gives every label a node.
pub fn parse_layout(numbers: Vec<u64>) -> Option<Vec<NodeId>> {
    let mut layout = Vec::with_capacity(numbers.len());
    for number in numbers {
        layout.push(NodeId::new(number)?);
    }
    Some(layout)
}

/// Many stripes that share one layout, and are repaired and moved together.
#[derive(Clone, Debug, PartialEq)]
pub struct PlacementGroup {
    pub id: PgId,
    pub code: u32,
    /// Its layout: the node of each label.
    pub nodes: Vec<NodeId>,
    /// The layout that it is moving to, or empty.
    pub target: Vec<NodeId>,
    /// Why it moves: a [`Motive`] as stored, so that a value of a newer binom is passed on.
    pub motive: i32,
    /// Rises whenever `nodes` or `target` changes.
    pub generation: u64,
    /// A safer layout that it left only because nodes were down, or empty. They keep their chunks.
    pub former: Vec<NodeId>,
    /// The position that its next stripe will get.
    pub positions: Position,
    pub classes: Vec<Class>,
    /// When its last complete scrub began.
    pub scrubbed: Revision,
    /// How far its move has come.
    pub moved: Option<Bookmark>,
    /// How far a scrub has come.
    pub scrubbing: Option<Bookmark>,
}

impl Record for PlacementGroup {
    type Stored = stored::PlacementGroup;

    /// Every snapshot decodes all of them, and a layout would otherwise grow a node at a time.
    fn blank() -> stored::PlacementGroup {
        stored::PlacementGroup { nodes: Vec::with_capacity(USUAL_LABELS), ..Default::default() }
    }

    fn parse(stored: stored::PlacementGroup) -> Option<Self> {
        Some(Self {
            id: PgId(stored.id),
            code: stored.code,
            nodes: parse_layout(stored.nodes)?,
            target: parse_layout(stored.target)?,
            motive: stored.motive,
            generation: stored.generation,
            former: parse_layout(stored.former)?,
            positions: Position(stored.positions),
            classes: parse_all(stored.classes)?,
            scrubbed: Revision(stored.scrubbed),
            moved: stored.moved,
            scrubbing: stored.scrubbing,
        })
    }

    fn into_stored(self) -> stored::PlacementGroup {
        stored::PlacementGroup {
            id: self.id.0,
            code: self.code,
            nodes: self.nodes.into_iter().map(NodeId::get).collect(),
            target: self.target.into_iter().map(NodeId::get).collect(),
            motive: self.motive,
            generation: self.generation,
            former: self.former.into_iter().map(NodeId::get).collect(),
            positions: self.positions.0,
            classes: self.classes.into_iter().map(Record::into_stored).collect(),
            scrubbed: self.scrubbed.0,
            moved: self.moved,
            scrubbing: self.scrubbing,
        }
    }
}

impl PlacementGroup {
    /// One without stripes. The catalog gives it its id when it is added.
    pub fn new(code: &Code, nodes: Vec<NodeId>) -> Self {
        Self {
            id: PgId(0),
            code: code.id(),
            nodes,
            target: Vec::new(),
            motive: Motive::default().into(),
            generation: 0,
            former: Vec::new(),
            positions: Position::FIRST,
            classes: Vec::new(),
            scrubbed: Revision::NONE,
            moved: None,
            scrubbing: None,
        }
    }

    pub fn code(&self) -> Result<&'static Code, Refusal> {
        Code::from_id(self.code).map_err(Refusal::invalid)
    }

    pub fn motive(&self) -> Motive {
        Motive::try_from(self.motive).unwrap_or_default()
    }

    /// The most stripes that are worked on at once, so that a report on them fits in one command.
    pub fn page_stripes(&self) -> usize {
        PAGE_CHUNKS / self.nodes.len().max(1)
    }

    pub fn is_moving(&self) -> bool {
        !self.target.is_empty()
    }

    /// The nodes that have a label in its present, its next and its former layout.
    pub fn keepers(&self, label: usize) -> impl Iterator<Item = NodeId> {
        let layouts = [&self.nodes, &self.target, &self.former];
        layouts.into_iter().filter_map(move |layout| layout.get(label).copied())
    }

    /// Where its chunks belong once any move is over.
    pub fn destination(&self) -> &[NodeId] {
        if self.is_moving() { &self.target } else { &self.nodes }
    }

    /// By label, where the chunks of a stripe with these exceptions are.
    pub fn holders(
        &self,
        code: &Code,
        form: Form,
        exceptions: &[Exception],
    ) -> Vec<Option<NodeId>> {
        if form == Form::Full && exceptions.is_empty() && self.nodes.len() == code.n() {
            return self.nodes.iter().copied().map(Some).collect();
        }
        let mut holders = vec![None; code.n()];
        for label in code.stored(form) {
            holders[label] = self.holder(label, exceptions);
        }
        holders
    }

    /// Where one of those chunks is, unless it is missing.
    pub fn holder(&self, label: usize, exceptions: &[Exception]) -> Option<NodeId> {
        match exceptions.iter().find(|exception| exception.label as usize == label) {
            Some(exception) => exception.node,
            None => self.nodes.get(label).copied(),
        }
    }

    /// Every node that it names, some more than once.
    pub fn all_nodes(&self) -> impl Iterator<Item = NodeId> {
        let exceptions = self.classes.iter().flat_map(|class| &class.exceptions);
        let layouts = self.nodes.iter().chain(&self.target).copied();
        layouts.chain(exceptions.filter_map(|exception| exception.node))
    }
}

/// The stripes of a placement group that lie exactly alike. Planners and status need only these.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Class {
    /// For shortened stripes, which data chunk they store.
    pub short: Option<u32>,
    pub exceptions: Vec<Exception>,
    pub stripes: u64,
    /// The lengths of one chunk of each stripe, added up.
    pub chunk_bytes: u64,
}

impl Record for Class {
    type Stored = stored::Class;

    fn parse(stored: stored::Class) -> Option<Self> {
        Some(Self {
            short: stored.short,
            exceptions: parse_all(stored.exceptions)?,
            stripes: stored.stripes,
            chunk_bytes: stored.chunk_bytes,
        })
    }

    fn into_stored(self) -> stored::Class {
        stored::Class {
            short: self.short,
            exceptions: self.exceptions.into_iter().map(Record::into_stored).collect(),
            stripes: self.stripes,
            chunk_bytes: self.chunk_bytes,
        }
    }
}

impl Class {
    pub fn form(&self) -> Form {
        self.short.map_or(Form::Full, |index| Form::Short(index as usize))
    }
}

/// A chunk that is not where its placement group says.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exception {
    pub label: u32,
    /// Where it is instead, unless it is missing.
    pub node: Option<NodeId>,
    /// A copy that passes its checksums may still be wrong.
    pub distrusted: bool,
}

impl Record for Exception {
    type Stored = stored::Exception;

    fn parse(stored: stored::Exception) -> Option<Self> {
        Some(Self {
            label: stored.label,
            node: NodeId::new(stored.node),
            distrusted: stored.distrusted,
        })
    }

    fn into_stored(self) -> stored::Exception {
        stored::Exception {
            label: self.label,
            node: NodeId::number(self.node),
            distrusted: self.distrusted,
        }
    }
}
