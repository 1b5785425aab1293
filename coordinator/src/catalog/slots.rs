//! Finding and changing the slots of packed versions, of which each row holds several.

use std::collections::BTreeMap;

use super::rows::Rows;
use super::tables::SLOTS;
use super::{Edit, Fault, Result};
use crate::ids::VersionId;
use crate::records::{Slot, Slots};

/// A row that has more than the most gives the usual number to a new row. Part of the format.
const USUAL_SLOTS: usize = 32;
const MOST_SLOTS: usize = 48;

/// The key of the row that takes the newest versions.
const LAST: VersionId = VersionId(u64::MAX);

pub fn get(rows: &dyn Rows, version: VersionId) -> Result<Option<Slot>> {
    let (from, to) = (SLOTS.at(&version), SLOTS.at(&()).past());
    let Some(row) = SLOTS.unparsed().values_between(rows, from, to, 1)?.pop() else {
        return Ok(None);
    };
    let found = row.each().find(|(id, _)| *id == version);
    found.map(|(_, slot)| slot.ok_or(Fault::Inconsistent('l'))).transpose()
}

/// Sets or removes slots, and writes each row once.
pub(super) fn set(edit: &mut Edit, changes: BTreeMap<VersionId, Option<Slot>>) -> Result<()> {
    let mut changes = changes.into_iter().peekable();
    while let Some((first, _)) = changes.peek() {
        let found = SLOTS.between(&edit.rows, SLOTS.at(first), SLOTS.at(&()).past())?.next();
        let (key, Slots(mut slots)) = found.transpose()?.unwrap_or((LAST, Slots::default()));
        while let Some((id, slot)) = changes.next_if(|(id, _)| *id <= key) {
            match slot {
                Some(slot) => slots.insert(id, slot),
                None => slots.remove(&id),
            };
        }
        split(edit, &mut slots)?;
        match slots.is_empty() {
            true => SLOTS.remove(&mut edit.rows, &key)?,
            false => SLOTS.put_parsed(&mut edit.rows, &key, Slots(slots))?,
        }
    }
    Ok(())
}

/// Moves the oldest slots into rows of their own, until few enough are left.
fn split(edit: &mut Edit, slots: &mut BTreeMap<VersionId, Slot>) -> Result<()> {
    while slots.len() > MOST_SLOTS {
        let oldest =
            BTreeMap::from_iter(std::iter::from_fn(|| slots.pop_first()).take(USUAL_SLOTS));
        let key = oldest.keys().last().copied().unwrap_or_default();
        SLOTS.put_parsed(&mut edit.rows, &key, Slots(oldest))?;
    }
    Ok(())
}
