//! The hottest things that a node serves, found in bounded memory (Misra and Gries's summary).

use std::collections::HashMap;

use binom_proto::v1::{Heat, StripeId};

/// No count is too low by more than the total divided by this.
const COUNTERS: usize = 128;

/// The most that one heartbeat names.
const REPORTED: usize = 24;

/// A stripe, and the label that the reader is after, or none if it is after them all.
pub type Subject = (StripeId, Option<u32>);

#[derive(Default)]
pub struct HeatMap {
    bytes: HashMap<Subject, u64>,
}

impl HeatMap {
    pub fn add(&mut self, subject: Subject, bytes: u64) {
        *self.bytes.entry(subject).or_default() += bytes;
        if self.bytes.len() > COUNTERS {
            let least = self.bytes.values().copied().min().unwrap_or(0);
            self.bytes.retain(|_, count| {
                *count -= least;
                *count > 0
            });
        }
    }

    /// The hottest, as rates over an interval of `seconds`.
    pub fn hottest(self, seconds: f64) -> Vec<Heat> {
        let mut all: Vec<_> = self.bytes.into_iter().collect();
        all.sort_unstable_by_key(|&(subject, bytes)| (std::cmp::Reverse(bytes), subject));
        all.truncate(REPORTED);
        let heat = |((stripe, wanted), bytes): (Subject, u64)| Heat {
            stripe: Some(stripe),
            wanted,
            served: (bytes as f64 / seconds) as u64,
        };
        all.into_iter().map(heat).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hot_chunk_stands_out_from_many_cold_ones_in_bounded_memory() {
        let subject = |blob| (StripeId { session: 1, blob, index: 0 }, Some(4));
        let mut map = HeatMap::default();
        for blob in 1..=100_000 {
            map.add(subject(if blob % 10 == 0 { 0 } else { blob }), 100);
            assert!(map.bytes.len() <= COUNTERS);
        }
        let hottest = map.hottest(2.0);
        assert_eq!(hottest[0].stripe, Some(subject(0).0));
        assert!((460_000..=500_000).contains(&hottest[0].served), "{}", hottest[0].served);
        assert!(hottest.len() <= REPORTED);
    }
}
