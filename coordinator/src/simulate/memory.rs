//! The catalog's rows in memory, counting how many are read.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

use crate::catalog::Result;
use crate::catalog::rows::{Row, Rows, RowsMut, Scan, Visitor};

#[derive(Clone, Default)]
pub struct Memory {
    pub rows: BTreeMap<Vec<u8>, Vec<u8>>,
    pub reads: Cell<u64>,
}

impl Rows for Memory {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.reads.update(|reads| reads + 1);
        Ok(self.rows.get(key).cloned())
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>> {
        Ok(Box::new(self.rows.range::<[u8], _>((Included(from), Excluded(to))).map(
            |(key, value)| {
                self.reads.update(|reads| reads + 1);
                Ok((key.clone(), value.clone()))
            },
        )))
    }

    fn visit(&self, from: &[u8], to: &[u8], visit: Visitor) -> Result<()> {
        for (_, value) in self.rows.range::<[u8], _>((Included(from), Excluded(to))) {
            self.reads.update(|reads| reads + 1);
            if !visit(value)? {
                break;
            }
        }
        Ok(())
    }
}

impl RowsMut for Memory {
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        Ok(match value {
            Some(value) => self.rows.insert(key.to_vec(), value.to_vec()),
            None => self.rows.remove(key),
        })
    }
}
