//! How many more nodes and zones a layout can lose on this cluster now.
//!
//! The code works that out from the rank of what would be left, which is slow. But the answer
//! depends only on which labels share a node or a zone, and few such patterns occur, so it is
//! cached by pattern.

use std::hash::Hash;
use std::sync::LazyLock;

use binom_code::{Code, Form, Safety};
use binom_proto::Geometry;
use binom_proto::ids::NodeId;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::{Cluster, Node};
use crate::records::{Class, PlacementGroup, Stripe};

/// The answers of a pure function, up to a bound at which it starts afresh.
pub struct Memo<K, V>(LazyLock<Mutex<FxHashMap<K, V>>>);

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    const LIMIT: usize = 8192;

    pub const fn new() -> Self {
        Self(LazyLock::new(Mutex::default))
    }

    pub fn get(&self, key: K, compute: impl FnOnce(&K) -> V) -> V {
        if let Some(known) = self.0.lock().get(&key) {
            return known.clone();
        }
        let value = compute(&key);
        let mut known = self.0.lock();
        if known.len() >= Self::LIMIT {
            known.clear();
        }
        known.insert(key, value.clone());
        value
    }
}

/// Numbers ids in the order in which they are first seen, so that alike patterns become equal.
pub struct Renumber(Vec<u64>);

impl Renumber {
    pub fn with_capacity(ids: usize) -> Self {
        Self(Vec::with_capacity(ids))
    }

    pub fn of(&mut self, id: u64) -> u16 {
        let known = self.0.iter().position(|&seen| seen == id);
        known.unwrap_or_else(|| {
            self.0.push(id);
            self.0.len() - 1
        }) as u16
    }
}

/// An entry of a list by label. In a layout it is a node, and among a stripe's holders a node or
/// none.
pub trait Holder: Copy + Into<Option<NodeId>> {}

impl Holder for NodeId {}
impl Holder for Option<NodeId> {}

/// A code, a form, and for each label the number of its node above that of its zone, or [`LOST`].
/// A list of plain numbers is hashed and compared in one go.
type Pattern = (u32, Form, Vec<u32>);

const LOST: u32 = u32::MAX;

static SAFETY: Memo<Pattern, Option<Safety>> = Memo::new();

fn safety_of(pattern: Pattern, code: &Code) -> Option<Safety> {
    SAFETY.get(pattern, |(_, form, places)| {
        let widen = |&place: &u32| {
            (place != LOST).then_some((u64::from(place >> 16), u64::from(place & 0xffff)))
        };
        code.safety(*form, &Vec::from_iter(places.iter().map(widen)))
    })
}

impl Cluster {
    /// The safety of chunks on `holders`, counting only the nodes that pass a test.
    /// `None` means that the data cannot be recovered from them.
    pub fn safety_among(
        &self,
        code: &Code,
        form: Form,
        holders: &[impl Holder],
        counts: impl Fn(&Node) -> bool,
    ) -> Option<Safety> {
        self.safety_by(code, form, holders.iter().map(|&holder| holder.into()), |node| {
            counts(node).then_some(node.zone)
        })
    }

    /// How many more hosts can be lost, with the nodes that are down counted as lost already.
    pub fn host_tolerance(
        &self,
        code: &Code,
        form: Form,
        holders: &[impl Holder],
    ) -> Option<usize> {
        Some(
            self.safety_by(code, form, holders.iter().map(|&holder| holder.into()), |node| {
                node.is_up().then_some(node.host)
            })?
            .zones,
        )
    }

    /// The safety of chunks on the nodes that are given a `domain`. That is called once for each
    /// holder that is a known node.
    pub fn safety_by(
        &self,
        code: &Code,
        form: Form,
        holders: impl Iterator<Item = Option<NodeId>>,
        mut domain: impl FnMut(&Node) -> Option<u64>,
    ) -> Option<Safety> {
        let (mut nodes, mut zones) =
            (Renumber::with_capacity(code.n()), Renumber::with_capacity(code.n()));
        let mut places = Vec::with_capacity(code.n());
        for holder in holders {
            let place = self.node(holder).and_then(|node| Some((node.member.id, domain(node)?)));
            places.push(place.map_or(LOST, |(id, domain)| {
                u32::from(nodes.of(id.get())) << 16 | u32::from(zones.of(domain))
            }));
        }
        safety_of((code.id(), form, places), code)
    }

    /// The safety of chunks on `holders`, with the nodes that are down counted as lost.
    pub fn safety(&self, code: &Code, form: Form, holders: &[impl Holder]) -> Option<Safety> {
        self.safety_among(code, form, holders, Node::is_up)
    }

    pub fn class_safety(&self, pg: &PlacementGroup, class: &Class) -> Option<Safety> {
        let code = pg.code().ok()?;
        self.safety(code, class.form(), &pg.holders(code, class.form(), &class.exceptions))
    }

    pub fn stripe_safety(&self, pg: &PlacementGroup, stripe: &Stripe) -> Option<Safety> {
        let Geometry { code, form, .. } = stripe.geometry().ok()?;
        self.safety(code, form, &pg.holders(code, form, &stripe.exceptions))
    }

    /// The placement group's stripes that cannot be recovered from the nodes that are up.
    pub fn unreadable<'a>(&'a self, pg: &'a PlacementGroup) -> impl Iterator<Item = &'a Class> {
        pg.classes.iter().filter(|class| self.class_safety(pg, class).is_none())
    }

    /// The safety of the placement group's least safe stripe that can still be recovered, if it has
    /// any.
    pub fn urgency(&self, pg: &PlacementGroup) -> Option<Safety> {
        pg.classes.iter().filter_map(|class| self.class_safety(pg, class)).min()
    }
}
