//! The log's newest entries, in memory. Each is read again soon after it is written: to be applied,
//! and to be sent to each follower.

use std::collections::VecDeque;
use std::ops::Range;

use openraft::EntryPayload;
use prost::Message;

use super::Entry;

const MOST_ENTRIES: usize = 64;
const MOST_BYTES: usize = 256 << 10;

/// Consecutive entries, all of which are in the log's file too.
#[derive(Default)]
pub struct Tail {
    /// Each with its encoded length.
    entries: VecDeque<(Entry, usize)>,
    bytes: usize,
}

impl Tail {
    /// Adds an entry that has been synced.
    pub fn push(&mut self, entry: Entry) {
        if self.entries.back().is_some_and(|(last, _)| last.log_id.index + 1 != entry.log_id.index)
        {
            self.clear();
        }
        let bytes = match &entry.payload {
            EntryPayload::Normal(batch) => batch.encoded_len(),
            _ => 0,
        };
        self.bytes += bytes;
        self.entries.push_back((entry, bytes));
        while self.entries.len() > MOST_ENTRIES || self.bytes > MOST_BYTES {
            self.bytes -= self.entries.pop_front().map_or(0, |(_, bytes)| bytes);
        }
    }

    /// To be called before any entry is removed from the file.
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// The entries with these indexes, if it has them all.
    pub fn get(&self, indexes: Range<u64>) -> Option<Vec<Entry>> {
        let first = self.entries.front()?.0.log_id.index;
        let place = |index: u64| usize::try_from(index.checked_sub(first)?).ok();
        let (start, end) = (place(indexes.start)?, place(indexes.end)?);
        let entries =
            (start <= end && end <= self.entries.len()).then(|| self.entries.range(start..end))?;
        Some(entries.map(|(entry, _)| entry.clone()).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::LogId;

    #[test]
    fn it_answers_only_for_entries_that_it_has_without_a_gap() {
        let mut tail = Tail::default();
        let push = |tail: &mut Tail, index| {
            let log_id = LogId { term: 1, leader: 1, index }.into();
            tail.push(Entry { log_id, payload: EntryPayload::Blank });
        };
        let get = |tail: &Tail, indexes| {
            Some(Vec::from_iter(tail.get(indexes)?.into_iter().map(|entry| entry.log_id.index)))
        };
        (0..100).for_each(|index| push(&mut tail, index));
        assert_eq!(get(&tail, 97..100), Some(vec![97, 98, 99]));
        assert_eq!([get(&tail, 97..101), get(&tail, 35..38)], [None, None]);
        for index in [99, 200] {
            push(&mut tail, index);
            assert_eq!(get(&tail, 98..100), None);
            assert_eq!(get(&tail, index..index + 1), Some(vec![index]));
        }
    }
}
