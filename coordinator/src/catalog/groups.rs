//! Placement groups and their stripes.
//!
//! A stripe lies where its group says, apart from its exceptions: chunks that a write missed or
//! put elsewhere, or that were found bad. A group moves by naming a target, having the chunks
//! built there, and then switching in one step; no stripe's record is rewritten for that, unless
//! it could not come along.

use binom_proto::v1::{Reason, Refusal, StripeId, WrittenStripe};
use binom_proto::{GroupId, NO_NODE, NodeId};
use itertools::Itertools;

use super::garbage::Litter;
use super::rows::{Rows, Table};
use super::tables::{BY_GROUP, DISPUTED, GROUPS, MEMBERS, Position, STRAYS, STRIPES};
use super::{Edit, Result};
use crate::records::{
    Adopt, Class, Exception, FinishMove, Group, Motive, Progress, Relocation, Retarget, Scrubbed,
    Stripe, TakeBack,
};

pub fn add(edit: &mut Edit, groups: &[Group]) -> Result<()> {
    for group in groups {
        edit.head.groups += 1;
        let group = Group { id: edit.head.groups, scrubbed: edit.head.revision, ..group.clone() };
        GROUPS.put(&mut edit.rows, &group.id, &group)?;
    }
    Ok(())
}

pub fn insert_stripe(edit: &mut Edit, id: StripeId, written: &WrittenStripe) -> Result<()> {
    let shape = written.shape.unwrap_or_default();
    let geometry = shape.geometry()?;
    let mut group = (GROUPS.get(&edit.rows, &written.group)?)
        .filter(|group| group.code == shape.code && group.nodes.len() == written.nodes.len())
        .ok_or_else(|| Refusal::invalid("the stripe does not fit its placement group"))?;
    let mut exceptions = Vec::new();
    for label in geometry.stored() {
        let node = written.nodes[label];
        if node != NO_NODE && node != group.nodes[label] && !MEMBERS.has_any(&edit.rows, &node)? {
            return Err(Refusal::invalid("the stripe names an unknown node").into());
        }
        if node != group.nodes[label] {
            exceptions.push(Exception { label: label as u32, node, distrusted: false });
        }
    }
    let stripe = Stripe {
        group: group.id,
        position: group.positions,
        shape: Some(shape),
        exceptions,
        disputed: false,
    };
    group.positions += 1;
    BY_GROUP.put(&mut edit.rows, &(group.id, stripe.position), &id)?;
    enter(edit, &mut group, id, &stripe)?;
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

pub fn remove_stripe(edit: &mut Edit, id: StripeId, stripe: &Stripe) -> Result<()> {
    let mut group = GROUPS.require(&edit.rows, &stripe.group)?;
    let labels = stripe.geometry()?.stored();
    let nodes = labels.iter().flat_map(|label| keepers(&group, stripe, label)).unique().collect();
    edit.litter.push(Litter::Purged { group: group.id, stripe: id, nodes });
    leave(edit, &mut group, id, stripe)?;
    BY_GROUP.remove(&mut edit.rows, &(group.id, stripe.position))?;
    STRIPES.remove(&mut edit.rows, &id)?;
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

/// The nodes that may keep a chunk: its holder, and any that the catalog could come to count on.
pub fn keepers(group: &Group, stripe: &Stripe, label: usize) -> impl Iterator<Item = NodeId> {
    std::iter::once(group.holder(label, &stripe.exceptions))
        .chain(group.keepers(label))
        .filter(|&node| node != NO_NODE)
}

fn class_of<'a>(group: &'a mut Group, stripe: &Stripe) -> &'a mut Class {
    let short = stripe.shape.and_then(|shape| shape.short);
    let alike = |class: &Class| class.short == short && class.exceptions == stripe.exceptions;
    let index = group.classes.iter().position(alike).unwrap_or_else(|| {
        group.classes.push(Class {
            short,
            exceptions: stripe.exceptions.clone(),
            ..Class::default()
        });
        group.classes.len() - 1
    });
    &mut group.classes[index]
}

/// Stores a stripe, and counts it in its class and in the repair queue.
fn enter(edit: &mut Edit, group: &mut Group, id: StripeId, stripe: &Stripe) -> Result<()> {
    let class = class_of(group, stripe);
    class.stripes += 1;
    class.chunk_bytes += stripe.geometry()?.chunk_bytes as u64;
    if !stripe.exceptions.is_empty() {
        STRAYS.put(&mut edit.rows, &(group.id, stripe.position), &id)?;
    }
    if stripe.disputed {
        DISPUTED.put(&mut edit.rows, &id, &())?;
        edit.head.disputed += 1;
    }
    STRIPES.put(&mut edit.rows, &id, stripe)
}

/// Undoes the counting of [`enter`].
fn leave(edit: &mut Edit, group: &mut Group, id: StripeId, stripe: &Stripe) -> Result<()> {
    let class = class_of(group, stripe);
    class.stripes = class.stripes.saturating_sub(1);
    class.chunk_bytes = class.chunk_bytes.saturating_sub(stripe.geometry()?.chunk_bytes as u64);
    group.classes.retain(|class| class.stripes > 0);
    if !stripe.exceptions.is_empty() {
        STRAYS.remove(&mut edit.rows, &(group.id, stripe.position))?;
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
    group: &mut Group,
    id: StripeId,
    change: impl FnOnce(&Group, &mut Stripe) -> Result<()>,
) -> Result<()> {
    let Some(old) = STRIPES.get(&edit.rows, &id)?.filter(|stripe| stripe.group == group.id) else {
        return Ok(());
    };
    let mut new = old.clone();
    change(group, &mut new)?;
    new.exceptions.sort_by_key(|exception| exception.label);
    if new != old {
        leave(edit, group, id, &old)?;
        enter(edit, group, id, &new)?;
    }
    Ok(())
}

fn at_epoch(edit: &Edit, id: GroupId, epoch: u64) -> Result<Group> {
    let group = GROUPS.require(&edit.rows, &id)?;
    match group.epoch == epoch {
        true => Ok(group),
        false => Err(Refusal::new(Reason::Stale, "the placement group has changed").into()),
    }
}

pub fn retarget(edit: &mut Edit, retarget: &Retarget) -> Result<()> {
    let old = at_epoch(edit, retarget.group, retarget.epoch)?;
    let new = Group { target: retarget.target.clone(), motive: retarget.motive, ..old.clone() };
    change_layout(edit, &old, new)
}

/// Begins a group's next epoch, and notes the nodes that it no longer counts on.
fn change_layout(edit: &mut Edit, old: &Group, new: Group) -> Result<()> {
    let dropped = |label| {
        let kept = Vec::from_iter(new.keepers(label));
        old.keepers(label).filter(move |node| !kept.contains(node))
    };
    let nodes = Vec::from_iter((0..old.nodes.len()).flat_map(dropped).unique());
    if !nodes.is_empty() && ![old.motive(), new.motive()].contains(&Motive::Adoption) {
        edit.litter.push(Litter::Group { group: old.id, nodes });
    }
    GROUPS.put(&mut edit.rows, &old.id, &Group { epoch: old.epoch + 1, moved: None, ..new })
}

pub fn progress(edit: &mut Edit, progress: &Progress) -> Result<()> {
    // The epoch matters only to claims that a chunk is somewhere: after a change of target, the
    // node may have been told that it is garbage.
    let claims = progress.relocations.iter().any(|relocation| relocation.to != NO_NODE);
    let mut group = match claims || !progress.left_behind.is_empty() || progress.moved.is_some() {
        true => at_epoch(edit, progress.group, progress.epoch)?,
        false => GROUPS.require(&edit.rows, &progress.group)?,
    };
    let mut tally = progress.tally.unwrap_or_default();
    for relocation in &progress.relocations {
        let id = relocation.chunk.unwrap_or_default().stripe_id();
        let mut applied = false;
        amend(edit, &mut group, id, |group, stripe| {
            applied = relocate(group, stripe, relocation)?;
            Ok(())
        })?;
        if applied && relocation.to == NO_NODE {
            tally.chunks_bad = tally.chunks_bad.saturating_add(1);
        }
        edit.litter.extend(relocation.litter().filter(|_| applied));
    }
    for &id in &progress.left_behind {
        amend(edit, &mut group, id, leave_behind)?;
    }
    for (ids, disputed) in [(&progress.disputed, true), (&progress.settled, false)] {
        for &id in ids {
            amend(edit, &mut group, id, |_, stripe| {
                stripe.disputed = disputed;
                Ok(())
            })?;
        }
    }
    edit.head.tally.get_or_insert_default().add(&tally);
    group.moved = progress.moved.or(group.moved);
    group.scrubbing = progress.scrubbing.or(group.scrubbing);
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

impl Relocation {
    fn litter(&self) -> Option<Litter> {
        let stripe = self.chunk.unwrap_or_default().stripe_id();
        (![NO_NODE, self.to].contains(&self.from))
            .then_some(Litter::Stripe { stripe, node: self.from })
    }
}

/// Names a chunk's holder, even if that is the group's own node: a move that has passed the stripe
/// by must not then take it along.
fn name_holder(stripe: &mut Stripe, label: u32, node: NodeId) {
    stripe.exceptions.retain(|exception| exception.label != label);
    stripe.exceptions.push(Exception { label, node, distrusted: false });
}

pub fn take_back(edit: &mut Edit, chunks: &TakeBack) -> Result<()> {
    let mut group = GROUPS.require(&edit.rows, &chunks.group)?;
    for relocation in &chunks.relocations {
        let (chunk, mut applied) = (relocation.chunk.unwrap_or_default(), false);
        amend(edit, &mut group, chunk.stripe_id(), |group, stripe| {
            let label = chunk.label as usize;
            applied = stripe.geometry()?.stored().contains(label)
                && group.holder(label, &stripe.exceptions) == relocation.from
                && !stripe.distrusts(label);
            if applied {
                name_holder(stripe, chunk.label, relocation.to);
            }
            Ok(())
        })?;
        edit.litter.extend(relocation.litter().filter(|_| applied));
    }
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

fn relocate(group: &Group, stripe: &mut Stripe, relocation: &Relocation) -> Result<bool> {
    let label = relocation.chunk.unwrap_or_default().label;
    let (index, to) = (label as usize, relocation.to);
    if !stripe.geometry()?.stored().contains(index)
        || group.holder(index, &stripe.exceptions) != relocation.from
        || (to != NO_NODE && to != group.destination()[index])
    {
        return Ok(false);
    }
    stripe.exceptions.retain(|exception| exception.label != label);
    if to != group.nodes[index] {
        stripe.exceptions.push(Exception { label, node: to, distrusted: relocation.distrusted });
    }
    Ok(true)
}

/// Adoption as the first release did it, whose logs must replay to the same state.
pub fn adopt(edit: &mut Edit, adopt: &Adopt) -> Result<()> {
    for chunk in adopt.chunks.iter().filter(|_| edit.head.holding).collect::<Vec<_>>() {
        let Some(stripe) = STRIPES.get(&edit.rows, &chunk.stripe_id())? else { continue };
        let mut group = GROUPS.require(&edit.rows, &stripe.group)?;
        amend(edit, &mut group, chunk.stripe_id(), |_, stripe| {
            name_holder(stripe, chunk.label, adopt.node);
            Ok(())
        })?;
        GROUPS.put(&mut edit.rows, &group.id, &group)?;
    }
    Ok(())
}

/// Names the present holder of each chunk that is about to move, so that the move passes it by.
fn leave_behind(group: &Group, stripe: &mut Stripe) -> Result<()> {
    for label in stripe.geometry()?.stored() {
        let named = stripe.exceptions.iter().any(|exception| exception.label as usize == label);
        if !named && group.nodes[label] != group.destination()[label] {
            let node = group.nodes[label];
            stripe.exceptions.push(Exception { label: label as u32, node, distrusted: false });
        }
    }
    Ok(())
}

pub fn finish_move(edit: &mut Edit, finish: &FinishMove) -> Result<()> {
    let mut group = at_epoch(edit, finish.group, finish.epoch)?;
    if !group.is_moving() {
        return Err(Refusal::new(Reason::Stale, "the placement group is not moving").into());
    }
    for (id, _) in page(&edit.rows, &BY_GROUP, group.id, finish.done_before, usize::MAX)? {
        amend(edit, &mut group, id, leave_behind)?;
    }
    let (nodes, former) = (group.target.clone(), finish.former.clone());
    change_layout(edit, &group, Group { nodes, target: Vec::new(), former, ..group.clone() })
}

pub fn scrubbed(edit: &mut Edit, scrubbed: &Scrubbed) -> Result<()> {
    let group = GROUPS.require(&edit.rows, &scrubbed.group)?;
    let group = Group { scrubbed: scrubbed.began, scrubbing: None, ..group };
    GROUPS.put(&mut edit.rows, &scrubbed.group, &group)
}

/// Up to `limit` of a group's stripes from a position on, out of `BY_GROUP` or `STRAYS`.
pub fn page(
    rows: &dyn Rows,
    index: &Table<(GroupId, Position), StripeId>,
    group: GroupId,
    from: Position,
    limit: usize,
) -> Result<Vec<(StripeId, Stripe)>> {
    let ids = index.between(rows, index.at(&(group, from)), index.at(&group).past())?;
    ids.take(limit)
        .map(|row| row.and_then(|(_, id)| Ok((id, STRIPES.require(rows, &id)?))))
        .collect()
}
