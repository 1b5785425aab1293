//! Finding and changing the needles of packed versions, of which each row holds several.

use std::collections::BTreeMap;

use super::rows::Rows;
use super::tables::NEEDLES;
use super::{Edit, Fault, Result};
use crate::ids::VersionId;
use crate::records::{Needle, Needles};

/// A row that has more than the most gives the usual number to a new row. Part of the format.
const USUAL_NEEDLES: usize = 32;
const MOST_NEEDLES: usize = 48;

/// The key of the row that takes the newest versions.
const LAST: VersionId = VersionId(u64::MAX);

pub fn get(rows: &dyn Rows, version: VersionId) -> Result<Option<Needle>> {
    let (from, to) = (NEEDLES.at(&version), NEEDLES.at(&()).past());
    let Some(row) = NEEDLES.unparsed().values_between(rows, from, to, 1)?.pop() else {
        return Ok(None);
    };
    let found = row.each().find(|(id, _)| *id == version);
    found.map(|(_, needle)| needle.ok_or(Fault::Inconsistent('l'))).transpose()
}

/// Sets or removes needles, and writes each row once.
pub(super) fn set(edit: &mut Edit, changes: BTreeMap<VersionId, Option<Needle>>) -> Result<()> {
    let mut changes = changes.into_iter().peekable();
    while let Some((first, _)) = changes.peek() {
        let found = NEEDLES.between(&edit.rows, NEEDLES.at(first), NEEDLES.at(&()).past())?.next();
        let (key, Needles(mut needles)) = found.transpose()?.unwrap_or((LAST, Needles::default()));
        while let Some((id, needle)) = changes.next_if(|(id, _)| *id <= key) {
            match needle {
                Some(needle) => needles.insert(id, needle),
                None => needles.remove(&id),
            };
        }
        split(edit, &mut needles)?;
        match needles.is_empty() {
            true => NEEDLES.remove(&mut edit.rows, &key)?,
            false => NEEDLES.put_parsed(&mut edit.rows, &key, Needles(needles))?,
        }
    }
    Ok(())
}

/// Moves the oldest needles into rows of their own, until few enough are left.
fn split(edit: &mut Edit, needles: &mut BTreeMap<VersionId, Needle>) -> Result<()> {
    while needles.len() > MOST_NEEDLES {
        let oldest =
            BTreeMap::from_iter(std::iter::from_fn(|| needles.pop_first()).take(USUAL_NEEDLES));
        let key = oldest.keys().last().copied().unwrap_or_default();
        NEEDLES.put_parsed(&mut edit.rows, &key, Needles(oldest))?;
    }
    Ok(())
}
