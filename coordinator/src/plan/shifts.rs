//! Which chunks are not where they belong, and so which placement groups have work waiting.

use binom_code::Form;
use binom_proto::ids::{NodeId, PgId};

use super::{Cluster, Node};
use crate::records::{Exception, PlacementGroup};
use crate::sorting::Arrange;

/// A chunk that is not where it belongs, or not recorded as being there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shift {
    pub label: usize,
    /// Its recorded holder, if it has one.
    pub from: Option<NodeId>,
    pub to: NodeId,
}

impl Shift {
    /// Whether a node has to receive the chunk. Otherwise only the record needs tidying.
    pub fn is_transfer(&self) -> bool {
        self.from != Some(self.to)
    }
}

/// The shifts that can be made now for the stripes that have this form and these exceptions.
pub fn needed(
    cluster: &Cluster,
    pg: &PlacementGroup,
    form: Form,
    exceptions: &[Exception],
) -> Vec<Shift> {
    let Ok(code) = pg.code() else { return Vec::new() };
    let holders = pg.holders(code, form, exceptions);
    let now = cluster.safety(code, form, &holders);
    let named = |label| exceptions.iter().any(|exception| exception.label as usize == label);
    // A draining node still gets its missing chunks back, since the drain may wait long for a new
    // node.
    let accepts =
        |node: &Node, from: Option<NodeId>| match pg.is_moving() || cluster.is(from, Node::is_up) {
            true => node.takes_chunks(),
            false => node.is_up() && !node.is_full() && !node.is_gone(),
        };
    let mut shifts: Vec<Shift> = (code.stored(form).iter())
        .map(|label| Shift { label, from: holders[label], to: pg.destination()[label] })
        .filter(|&Shift { label, from, to }| match from == Some(to) {
            // Only the record needs tidying.
            true => named(label) && !pg.is_moving(),
            false => now.is_some() && cluster.is(to, |node| accepts(node, from)),
        })
        .collect();
    // While some of the placement group's nodes are away, handoff nodes may be safer than the rest
    // of them.
    let mut after = holders.clone();
    shifts.iter().for_each(|shift| after[shift.label] = Some(shift.to));
    let then = cluster.safety(code, form, &after);
    // Once they are back, a stripe goes home even if it happened to lie in more zones than the
    // others.
    let home = pg.destination().iter().all(|&id| cluster.is(id, Node::takes_chunks));
    if then < now && !(home && then.map(|safety| safety.nodes) >= now.map(|safety| safety.nodes)) {
        shifts.retain(|shift| !shift.is_transfer() || !cluster.is(shift.from, Node::is_up));
    }
    shifts
}

/// The placement groups that have work waiting, those closest to losing data first.
pub fn due(cluster: &Cluster) -> Vec<PgId> {
    let has_work = |pg: &&PlacementGroup| {
        let mut degraded = pg.classes.iter().filter(|class| !class.exceptions.is_empty());
        pg.is_moving()
            || degraded
                .any(|class| !needed(cluster, pg, class.form(), &class.exceptions).is_empty())
    };
    let mut due: Vec<&PlacementGroup> = cluster.pgs.iter().filter(has_work).collect();
    due.arrange_by_key(|pg| cluster.urgency(pg));
    due.into_iter().map(|pg| pg.id).collect()
}
