//! Placement groups and their stripes.
//!
//! A stripe lies where its group says, apart from its exceptions: chunks that a write missed or
//! put elsewhere, or that were found bad. A group moves by naming a target, having the chunks
//! built there, and then switching in one step; no stripe's record is rewritten for that, unless
//! it could not come along.

use binom_proto::v1::{Reason, Refusal, StripeId, WrittenStripe};
use binom_proto::{GroupId, NO_NODE, NodeId};

use super::rows::{Rows, Table};
use super::tables::{BY_GROUP, DISPUTED, GROUPS, MEMBERS, Position, STRAYS, STRIPES};
use super::{Edit, Result};
use crate::records::{
    Adopt, Class, Exception, FinishMove, Group, Progress, Relocation, Retarget, Scrubbed, Stripe,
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
    for label in stripe.geometry()?.stored() {
        let mut nodes = keepers(&group, stripe, label).collect::<Vec<_>>();
        nodes.dedup();
        edit.vacated.extend(nodes.into_iter().map(|node| (node, id)));
    }
    leave(edit, &mut group, id, stripe)?;
    BY_GROUP.remove(&mut edit.rows, &(group.id, stripe.position))?;
    STRIPES.remove(&mut edit.rows, &id)?;
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

/// The nodes that may keep a chunk: its holder, and any that the catalog could come to count on.
pub fn keepers(group: &Group, stripe: &Stripe, label: usize) -> impl Iterator<Item = NodeId> {
    let maps = [&group.nodes, &group.target, &group.former];
    std::iter::once(group.holder(label, &stripe.exceptions))
        .chain(maps.into_iter().filter_map(move |map| map.get(label).copied()))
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
    let mut group = at_epoch(edit, retarget.group, retarget.epoch)?;
    group.target.clone_from(&retarget.target);
    group.motive = retarget.motive;
    group.epoch += 1;
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

pub fn progress(edit: &mut Edit, progress: &Progress) -> Result<()> {
    // The epoch matters only to claims that a chunk is somewhere: after a change of target, the
    // node may have been told that it is garbage.
    let claims = progress.relocations.iter().any(|relocation| relocation.to != NO_NODE);
    let mut group = match claims || !progress.left_behind.is_empty() {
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
        } else if applied && ![NO_NODE, relocation.to].contains(&relocation.from) {
            edit.vacated.push((relocation.from, id));
        }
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

/// Takes a node's word that it has chunks. That is safe only while nothing is being collected.
pub fn adopt(edit: &mut Edit, adopt: &Adopt) -> Result<()> {
    for chunk in adopt.chunks.iter().filter(|_| edit.head.holding).collect::<Vec<_>>() {
        let Some(stripe) = STRIPES.get(&edit.rows, &chunk.stripe_id())? else { continue };
        let mut group = GROUPS.require(&edit.rows, &stripe.group)?;
        amend(edit, &mut group, chunk.stripe_id(), |_, stripe| {
            stripe.exceptions.retain(|exception| exception.label != chunk.label);
            stripe.exceptions.push(Exception {
                label: chunk.label,
                node: adopt.node,
                distrusted: false,
            });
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
    group.nodes = std::mem::take(&mut group.target);
    group.former.clone_from(&finish.former);
    group.epoch += 1;
    GROUPS.put(&mut edit.rows, &group.id, &group)
}

pub fn scrubbed(edit: &mut Edit, scrubbed: &Scrubbed) -> Result<()> {
    let group = GROUPS.require(&edit.rows, &scrubbed.group)?;
    GROUPS.put(&mut edit.rows, &scrubbed.group, &Group { scrubbed: scrubbed.began, ..group })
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
