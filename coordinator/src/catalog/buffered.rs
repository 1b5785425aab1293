//! Writing the rows that nearly every command changes only once for a whole batch of commands.

use std::collections::BTreeMap;

use super::Result;
use super::rows::{Row, Rows, RowsMut, Scan, Visitor};
use super::tables::{HEAD, LEDGERS, PGS};

/// Rows whose changes to the head, the ledgers and the placement groups wait for [`Buffered::flush`].
pub struct Buffered<'a> {
    rows: &'a mut dyn RowsMut,
    waiting: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

fn waits(key: &[u8]) -> bool {
    HEAD.owns(key) || LEDGERS.owns(key) || PGS.owns(key)
}

impl<'a> Buffered<'a> {
    pub fn new(rows: &'a mut dyn RowsMut) -> Self {
        Self { rows, waiting: BTreeMap::new() }
    }

    pub fn flush(self) -> Result<()> {
        for (key, value) in self.waiting {
            self.rows.replace(&key, value.as_deref())?;
        }
        Ok(())
    }
}

impl Rows for Buffered<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.waiting.get(key).map_or_else(|| self.rows.get(key), |value| Ok(value.clone()))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>> {
        if !waits(from) {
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
        if !waits(key) {
            return self.rows.replace(key, value);
        }
        let earlier = self.waiting.insert(key.to_vec(), value.map(<[u8]>::to_vec));
        earlier.map_or_else(|| self.rows.get(key), Ok)
    }
}
