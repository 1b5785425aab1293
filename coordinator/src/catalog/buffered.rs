//! Sparing the stored tree the searches and writes that a batch of commands would repeat.
//!
//! A put reads its session, its bucket and its key several times, looks into tables that are nearly
//! always empty, and changes the head, a ledger and a placement group. Each of those is a search of the
//! tree. None of this changes what a command sees, or the rows that a batch leaves.

use std::cell::RefCell;
use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::Result;
use super::rows::{Row, Rows, RowsMut, Scan, Visitor};
use super::tables::{
    BUCKETS, HEAD, HISTORY, LEDGERS, OBJECTS, PENDING, PGS, SESSIONS, STRIPES, TWINS, UNREFERENCED,
};

/// The most rows that are remembered at a time.
const MOST_KNOWN: usize = 1024;

/// Rows whose changes to the head, the ledgers and the placement groups wait for [`Buffered::flush`].
pub struct Buffered<'a> {
    rows: &'a mut dyn RowsMut,
    waiting: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// What some keys hold in `rows`.
    known: RefCell<FxHashMap<Vec<u8>, Option<Vec<u8>>>>,
    /// By prefix, whether a table is known to be empty there.
    empty: RefCell<FxHashMap<u8, bool>>,
}

fn waits(key: &[u8]) -> bool {
    HEAD.owns(key) || LEDGERS.owns(key) || PGS.owns(key)
}

fn is_read_again(key: &[u8]) -> bool {
    BUCKETS.owns(key) || SESSIONS.owns(key) || OBJECTS.owns(key) || STRIPES.owns(key)
}

fn is_often_empty(key: &[u8]) -> bool {
    PENDING.owns(key) || UNREFERENCED.owns(key) || HISTORY.owns(key) || TWINS.owns(key)
}

impl<'a> Buffered<'a> {
    pub fn new(rows: &'a mut dyn RowsMut) -> Self {
        let (waiting, known, empty) = Default::default();
        Self { rows, waiting, known, empty }
    }

    pub fn flush(self) -> Result<()> {
        for (key, value) in self.waiting {
            self.rows.replace(&key, value.as_deref())?;
        }
        Ok(())
    }

    /// Whether a key's table is known to have no rows.
    fn is_empty(&self, key: &[u8]) -> Result<bool> {
        let Some(&table) = key.first().filter(|_| is_often_empty(key)) else { return Ok(false) };
        if let Some(&is_empty) = self.empty.borrow().get(&table) {
            return Ok(is_empty);
        }
        let is_empty = self.rows.scan(&[table], &[table + 1])?.next().transpose()?.is_none();
        self.empty.borrow_mut().insert(table, is_empty);
        Ok(is_empty)
    }

    fn remember(&self, key: &[u8], value: Option<&[u8]>) {
        let mut known = self.known.borrow_mut();
        if known.len() == MOST_KNOWN {
            known.clear();
        }
        known.insert(key.to_vec(), value.map(<[u8]>::to_vec));
    }
}

/// No scan goes beyond the table in which it begins.
impl Rows for Buffered<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if waits(key) {
            return self.waiting.get(key).map_or_else(|| self.rows.get(key), |it| Ok(it.clone()));
        } else if !is_read_again(key) {
            return if self.is_empty(key)? { Ok(None) } else { self.rows.get(key) };
        } else if let Some(value) = self.known.borrow().get(key) {
            return Ok(value.clone());
        }
        let value = self.rows.get(key)?;
        self.remember(key, value.as_deref());
        Ok(value)
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>> {
        if self.is_empty(from)? {
            return Ok(Box::new(std::iter::empty()));
        } else if !waits(from) {
            return self.rows.scan(from, to);
        }
        let mut rows = self.rows.scan(from, to)?.collect::<Result<BTreeMap<_, _>>>()?;
        for (key, value) in self.waiting.range(from.to_vec()..to.to_vec()) {
            match value {
                Some(value) => rows.insert(key.clone(), value.clone()),
                None => rows.remove(key),
            };
        }
        Ok(Box::new(rows.into_iter().map(Ok)))
    }

    fn visit(&self, from: &[u8], to: &[u8], visit: Visitor) -> Result<()> {
        if !waits(from) {
            return self.rows.visit(from, to, visit);
        }
        for row in self.scan(from, to)? {
            if !visit(&row?.1)? {
                break;
            }
        }
        Ok(())
    }
}

impl RowsMut for Buffered<'_> {
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        if waits(key) {
            let earlier = self.waiting.insert(key.to_vec(), value.map(<[u8]>::to_vec));
            return earlier.map_or_else(|| self.rows.get(key), Ok);
        } else if is_read_again(key) {
            self.remember(key, value);
        } else if value.is_none() && self.is_empty(key)? {
            return Ok(None);
        } else if is_often_empty(key) {
            self.empty.get_mut().insert(key[0], false);
        }
        self.rows.replace(key, value)
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use proptest::prelude::*;

    use super::*;
    use crate::simulate::memory::Memory;

    proptest! {
        #[test]
        fn a_batch_sees_and_leaves_the_same_rows_as_without_it(
            batches in prop::collection::vec(prop::collection::vec((0..4, 0..5usize, 0..3u8, any::<u8>()), 0..40), 1..4),
        ) {
            let (mut plain, mut behind) = (Memory::default(), Memory::default());
            for batch in batches {
                let mut buffered = Buffered::new(&mut behind);
                for (step, table, row, value) in batch {
                    let key = [b"Gondp"[table], row];
                    let seen = [&mut plain as &mut dyn RowsMut, &mut buffered].map(|rows| match step {
                        0 => Vec::from_iter(rows.get(&key).unwrap()),
                        1 => Vec::from_iter(rows.replace(&key, Some(&[value])).unwrap()),
                        2 => Vec::from_iter(rows.replace(&key, None).unwrap()),
                        _ => rows.scan(&key, &[key[0] + 1]).unwrap().map_ok(|(key, value)| [key, value].concat()).try_collect().unwrap(),
                    });
                    prop_assert_eq!(&seen[0], &seen[1]);
                }
                buffered.flush().unwrap();
                prop_assert_eq!(&plain.rows, &behind.rows);
            }
        }
    }
}
