//! Placement groups and their stripes.
//!
//! A stripe lies where its placement group says, apart from its exceptions: chunks that a write
//! missed or put elsewhere, or that were found bad. A placement group moves by naming a target,
//! having the chunks built there, and then switching in one step; no stripe's record is rewritten
//! for that, unless it could not come along.

use binom_proto::ids::{NodeId, PgId, required};
use binom_proto::v1::{Reason, Refusal, StripeId, WrittenStripe};
use itertools::Itertools;

use super::hints::GarbageHint;
use super::rows::{Rows, Table};
use super::tables::{BY_PG, DEGRADED, DISPUTED, MEMBERS, PGS, STRIPES};
use super::{Edit, Result};
use crate::ids::{Position, Revision};
use crate::records::{
    Adopt, Class, Exception, FinishMove, Motive, PlacementGroup, Progress, Record, Relocation,
    RemovePool, Retarget, Scrubbed, Stripe, TakeBack, parse_layout, stored,
};
use crate::sorting::Arrange;

pub fn add(edit: &mut Edit, pgs: &[stored::PlacementGroup]) -> Result<()> {
    for pg in pgs {
        let pg = required(PlacementGroup::parse(pg.clone()), "node id")?;
        edit.head.pgs += 1;
        save(edit, PlacementGroup { id: PgId(edit.head.pgs), scrubbed: edit.head.revision, ..pg })?;
    }
    Ok(())
}

pub fn remove_pool(edit: &mut Edit, pool: &RemovePool) -> Result<()> {
    let mut pgs = PGS.values(&edit.rows)?;
    pgs.retain(|pg| pg.code == pool.code);
    let mut is_used = edit.head.buckets_changed != Revision(pool.buckets_changed);
    for pg in &pgs {
        is_used |= BY_PG.has_any(&edit.rows, &pg.id)?;
    }
    if is_used {
        return Err(Refusal::new(Reason::Stale, "the code may be in use again").into());
    }
    pgs.iter().try_for_each(|pg| PGS.remove(&mut edit.rows, &pg.id))
}

/// A placement group that a plan names. Unlike one that a stripe names, it may have been removed.
pub fn planned(rows: &dyn Rows, id: PgId) -> Result<PlacementGroup> {
    let gone = || Refusal::new(Reason::Stale, "the placement group has been removed").into();
    PGS.get(rows, &id)?.ok_or_else(gone)
}

pub(super) fn save(edit: &mut Edit, pg: PlacementGroup) -> Result<()> {
    let id = pg.id;
    PGS.put_parsed(&mut edit.rows, &id, pg)
}

pub fn insert_stripe(edit: &mut Edit, id: StripeId, written: &WrittenStripe) -> Result<()> {
    let shape = written.shape.unwrap_or_default();
    let geometry = shape.geometry()?;
    let mut pg = (PGS.get(&edit.rows, &PgId(written.group))?)
        .filter(|pg| pg.code == shape.code && pg.nodes.len() == written.nodes.len())
        .ok_or_else(|| Refusal::invalid("the stripe does not fit its placement group"))?;
    let mut exceptions = Vec::new();
    for label in geometry.stored() {
        let node = NodeId::new(written.nodes[label]);
        if node != Some(pg.nodes[label]) {
            if let Some(node) = node
                && !MEMBERS.has_any(&edit.rows, &node)?
            {
                return Err(Refusal::invalid("the stripe names an unknown node").into());
            }
            exceptions.push(Exception { label: label as u32, node, distrusted: false });
        }
    }
    let stripe = Stripe { pg: pg.id, position: pg.positions, shape, exceptions, disputed: false };
    pg.positions = pg.positions.next();
    BY_PG.put(&mut edit.rows, &(pg.id, stripe.position), &id)?;
    enter(edit, &mut pg, id, stripe)?;
    save(edit, pg)
}

pub fn remove_stripe(edit: &mut Edit, id: StripeId, stripe: &Stripe) -> Result<()> {
    let mut pg = PGS.require(&edit.rows, &stripe.pg)?;
    let labels = stripe.geometry()?.stored();
    let nodes = labels.iter().flat_map(|label| keepers(&pg, stripe, label)).unique().collect();
    edit.hints.push(GarbageHint::Purged { pg: pg.id, stripe: id, nodes });
    leave(edit, &mut pg, id, stripe)?;
    BY_PG.remove(&mut edit.rows, &(pg.id, stripe.position))?;
    STRIPES.remove(&mut edit.rows, &id)?;
    save(edit, pg)
}

/// The nodes that may keep a chunk: its holder, and any that the catalog could come to count on.
pub fn keepers(pg: &PlacementGroup, stripe: &Stripe, label: usize) -> impl Iterator<Item = NodeId> {
    pg.holder(label, &stripe.exceptions).into_iter().chain(pg.keepers(label))
}

fn class_of<'a>(pg: &'a mut PlacementGroup, stripe: &Stripe) -> &'a mut Class {
    let short = stripe.shape.short;
    let alike = |class: &Class| class.short == short && class.exceptions == stripe.exceptions;
    let index = pg.classes.iter().position(alike).unwrap_or_else(|| {
        pg.classes.push(Class { short, exceptions: stripe.exceptions.clone(), ..Class::default() });
        pg.classes.len() - 1
    });
    &mut pg.classes[index]
}

/// Stores a stripe, and counts it in its class and in the repair queue.
fn enter(edit: &mut Edit, pg: &mut PlacementGroup, id: StripeId, stripe: Stripe) -> Result<()> {
    let class = class_of(pg, &stripe);
    class.stripes += 1;
    class.chunk_bytes += stripe.geometry()?.chunk_bytes as u64;
    if !stripe.exceptions.is_empty() {
        DEGRADED.put(&mut edit.rows, &(pg.id, stripe.position), &id)?;
    }
    if stripe.disputed {
        DISPUTED.put(&mut edit.rows, &id, &())?;
        edit.head.disputed += 1;
    }
    STRIPES.put_parsed(&mut edit.rows, &id, stripe)
}

/// Undoes the counting of [`enter`].
fn leave(edit: &mut Edit, pg: &mut PlacementGroup, id: StripeId, stripe: &Stripe) -> Result<()> {
    let class = class_of(pg, stripe);
    class.stripes = class.stripes.saturating_sub(1);
    class.chunk_bytes = class.chunk_bytes.saturating_sub(stripe.geometry()?.chunk_bytes as u64);
    pg.classes.retain(|class| class.stripes > 0);
    if !stripe.exceptions.is_empty() {
        DEGRADED.remove(&mut edit.rows, &(pg.id, stripe.position))?;
    }
    if stripe.disputed {
        DISPUTED.remove(&mut edit.rows, &id)?;
        edit.head.disputed -= 1;
    }
    Ok(())
}

/// Changes a stripe's exceptions, unless it has been deleted meanwhile.
fn amend(
    edit: &mut Edit,
    pg: &mut PlacementGroup,
    id: StripeId,
    change: &mut dyn FnMut(&PlacementGroup, &mut Stripe) -> Result<()>,
) -> Result<()> {
    let Some(old) = STRIPES.get(&edit.rows, &id)?.filter(|stripe| stripe.pg == pg.id) else {
        return Ok(());
    };
    let mut new = old.clone();
    change(pg, &mut new)?;
    new.exceptions.arrange_by_key(|exception| exception.label);
    if new != old {
        leave(edit, pg, id, &old)?;
        enter(edit, pg, id, new)?;
    }
    Ok(())
}

/// A placement group, unless its layouts have changed since the command was planned.
fn at_generation(edit: &Edit, id: PgId, generation: u64) -> Result<PlacementGroup> {
    let pg = planned(&edit.rows, id)?;
    match pg.generation == generation {
        true => Ok(pg),
        false => Err(Refusal::new(Reason::Stale, "the placement group has changed").into()),
    }
}

pub fn retarget(edit: &mut Edit, retarget: &Retarget) -> Result<()> {
    let old = at_generation(edit, PgId(retarget.pg), retarget.generation)?;
    let target = required(parse_layout(retarget.target.clone()), "node id")?;
    let new = PlacementGroup { target, motive: retarget.motive, ..old.clone() };
    change_layout(edit, &old, new)
}

/// Begins a placement group's next generation, and notes the nodes that it no longer counts on.
fn change_layout(edit: &mut Edit, old: &PlacementGroup, new: PlacementGroup) -> Result<()> {
    let dropped = |label| {
        let kept = Vec::from_iter(new.keepers(label));
        old.keepers(label).filter(move |node| !kept.contains(node))
    };
    let nodes = Vec::from_iter((0..old.nodes.len()).flat_map(dropped).unique());
    if !nodes.is_empty() && ![old.motive(), new.motive()].contains(&Motive::Adoption) {
        edit.hints.push(GarbageHint::PlacementGroup { pg: old.id, nodes });
    }
    save(edit, PlacementGroup { generation: old.generation + 1, moved: None, ..new })
}

pub fn progress(edit: &mut Edit, progress: &Progress) -> Result<()> {
    // The generation matters only to claims that a chunk is somewhere: after a change of target,
    // the node may have been told that it is garbage.
    let claims = progress.relocations.iter().any(|relocation| relocation.new_node().is_some());
    let mut pg = match claims || !progress.left_behind.is_empty() || progress.moved.is_some() {
        true => at_generation(edit, PgId(progress.pg), progress.generation)?,
        false => planned(&edit.rows, PgId(progress.pg))?,
    };
    let mut tally = progress.tally.unwrap_or_default();
    for relocation in &progress.relocations {
        let Some(chunk) = relocation.chunk else { continue };
        let (id, mut applied) = (chunk.stripe_id(), false);
        amend(edit, &mut pg, id, &mut |pg, stripe| {
            applied = relocate(pg, stripe, chunk.label, relocation)?;
            Ok(())
        })?;
        if applied && relocation.new_node().is_none() {
            tally.chunks_bad = tally.chunks_bad.saturating_add(1);
        }
        edit.hints.extend(left_on_old_holder(relocation).filter(|_| applied));
    }
    for &id in &progress.left_behind {
        amend(edit, &mut pg, id, &mut leave_behind)?;
    }
    for (ids, disputed) in [(&progress.disputed, true), (&progress.settled, false)] {
        for &id in ids {
            amend(edit, &mut pg, id, &mut |_, stripe| {
                stripe.disputed = disputed;
                Ok(())
            })?;
        }
    }
    edit.head.tally.get_or_insert_default().add(&tally);
    pg.moved = progress.moved.or(pg.moved);
    pg.scrubbing = progress.scrubbing.or(pg.scrubbing);
    save(edit, pg)
}

fn left_on_old_holder(relocation: &Relocation) -> Option<GarbageHint> {
    let node = relocation.old_node().filter(|&old| Some(old) != relocation.new_node())?;
    Some(GarbageHint::Stripe { stripe: relocation.chunk?.stripe_id(), node })
}

/// Records a chunk's holder as an exception, even if that is the placement group's own node. A move
/// may already be past this stripe, and its switch must not then count the chunk as moved.
fn name_holder(stripe: &mut Stripe, label: u32, node: Option<NodeId>) {
    stripe.exceptions.retain(|exception| exception.label != label);
    stripe.exceptions.push(Exception { label, node, distrusted: false });
}

pub fn take_back(edit: &mut Edit, chunks: &TakeBack) -> Result<()> {
    let mut pg = planned(&edit.rows, PgId(chunks.pg))?;
    for relocation in &chunks.relocations {
        let Some(chunk) = relocation.chunk else { continue };
        let mut applied = false;
        amend(edit, &mut pg, chunk.stripe_id(), &mut |pg, stripe| {
            let label = chunk.label as usize;
            applied = stripe.geometry()?.stored().contains(label)
                && pg.holder(label, &stripe.exceptions) == relocation.old_node()
                && !stripe.distrusts(label);
            if applied {
                name_holder(stripe, chunk.label, relocation.new_node());
            }
            Ok(())
        })?;
        edit.hints.extend(left_on_old_holder(relocation).filter(|_| applied));
    }
    save(edit, pg)
}

fn relocate(
    pg: &PlacementGroup,
    stripe: &mut Stripe,
    label: u32,
    relocation: &Relocation,
) -> Result<bool> {
    let (index, to) = (label as usize, relocation.new_node());
    if !stripe.geometry()?.stored().contains(index)
        || pg.holder(index, &stripe.exceptions) != relocation.old_node()
        || to.is_some_and(|to| to != pg.destination()[index])
    {
        return Ok(false);
    }
    stripe.exceptions.retain(|exception| exception.label != label);
    if to != Some(pg.nodes[index]) {
        stripe.exceptions.push(Exception { label, node: to, distrusted: relocation.distrusted });
    }
    Ok(true)
}

/// Adoption as the first release did it, whose logs must replay to the same state.
pub fn adopt(edit: &mut Edit, adopt: &Adopt) -> Result<()> {
    for chunk in adopt.chunks.iter().filter(|_| edit.head.collection_paused).collect::<Vec<_>>() {
        let Some(stripe) = STRIPES.get(&edit.rows, &chunk.stripe_id())? else { continue };
        let mut pg = PGS.require(&edit.rows, &stripe.pg)?;
        amend(edit, &mut pg, chunk.stripe_id(), &mut |_, stripe| {
            name_holder(stripe, chunk.label, NodeId::new(adopt.node));
            Ok(())
        })?;
        save(edit, pg)?;
    }
    Ok(())
}

/// Makes an exception of each chunk that is about to move, so that it stays where it is.
fn leave_behind(pg: &PlacementGroup, stripe: &mut Stripe) -> Result<()> {
    for label in stripe.geometry()?.stored() {
        let named = stripe.exceptions.iter().any(|exception| exception.label as usize == label);
        if !named && pg.nodes[label] != pg.destination()[label] {
            let node = Some(pg.nodes[label]);
            stripe.exceptions.push(Exception { label: label as u32, node, distrusted: false });
        }
    }
    Ok(())
}

pub fn finish_move(edit: &mut Edit, finish: &FinishMove) -> Result<()> {
    let mut pg = at_generation(edit, PgId(finish.pg), finish.generation)?;
    if !pg.is_moving() {
        return Err(Refusal::new(Reason::Stale, "the placement group is not moving").into());
    }
    for (id, _) in page(&edit.rows, &BY_PG, pg.id, Position(finish.done_before), usize::MAX)? {
        amend(edit, &mut pg, id, &mut leave_behind)?;
    }
    let nodes = pg.target.clone();
    let former = required(parse_layout(finish.former.clone()), "node id")?;
    change_layout(edit, &pg, PlacementGroup { nodes, target: Vec::new(), former, ..pg.clone() })
}

pub fn scrubbed(edit: &mut Edit, scrubbed: &Scrubbed) -> Result<()> {
    let Some(pg) = PGS.get(&edit.rows, &PgId(scrubbed.pg))? else { return Ok(()) };
    save(edit, PlacementGroup { scrubbed: Revision(scrubbed.began), scrubbing: None, ..pg })
}

/// Up to `limit` of a placement group's stripes from a position on, out of `BY_PG` or `DEGRADED`.
pub fn page(
    rows: &dyn Rows,
    index: &Table<(PgId, Position), StripeId>,
    pg: PgId,
    from: Position,
    limit: usize,
) -> Result<Vec<(StripeId, Stripe)>> {
    let ids = index.values_between(rows, index.at(&(pg, from)), index.at(&pg).past(), limit)?;
    let mut page = Vec::with_capacity(ids.len());
    for id in ids {
        page.push((id, STRIPES.require(rows, &id)?));
    }
    Ok(page)
}
