//! Hedging: when a read counts as late, and how much may be spent on racing late ones.
//!
//! A read is late when it has taken several times as long as is usual for its size. Racing it costs
//! extra bytes, and in an overload every read is late. So races are paid from a budget, which
//! ordinary reads fill.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

/// Recent reads that are remembered for each size.
const SAMPLES: usize = 63;

/// Reads within a factor of four in length count as one size.
const SIZES: usize = 11;

/// A read is late at this many times the median. Queues alone seldom do that.
const LATE_AT: u32 = 5;

/// Below this, lateness is the operating system's doing more often than the node's.
const EARLIEST: Duration = Duration::from_millis(10);

/// With too few samples: a round trip and a seek, and the bytes at a slow disk's rate.
const UNKNOWN_LATENCY: Duration = Duration::from_millis(40);
const UNKNOWN_BYTES_PER_SECOND: f64 = 20e6;
const FEWEST_SAMPLES: usize = 5;

/// Each byte read earns this much for hedging, so hedges add little to an overload.
const EARNED: f64 = 0.02;

/// What may be saved up or owed: one race for a whole chunk. A new client is given as much.
const SAVINGS_BYTES: f64 = (3 << 20) as f64;

/// A race takes at least this from what a new client is given, so that cannot pay for a burst of
/// short ones.
const LEAST_GIVEN_BYTES: f64 = (1 << 20) as f64;

/// In bytes.
struct Budget {
    /// What is left of the amount that a new client starts with.
    given: f64,
    /// By reading. It is negative while the client is in debt.
    earned: f64,
}

#[derive(Default)]
struct Samples {
    by_age: VecDeque<Duration>,
    sorted: Vec<Duration>,
    median: Option<Duration>,
}

impl Samples {
    fn add(&mut self, took: Duration) {
        if self.by_age.len() == SAMPLES
            && let Some(oldest) = self.by_age.pop_front()
        {
            self.sorted.remove(self.sorted.partition_point(|&other| other < oldest));
        }
        self.by_age.push_back(took);
        self.sorted.insert(self.sorted.partition_point(|&other| other < took), took);
        self.median =
            (self.sorted.len() >= FEWEST_SAMPLES).then(|| self.sorted[self.sorted.len() / 2]);
    }
}

pub struct Hedging {
    samples: Mutex<[Samples; SIZES]>,
    budget: Mutex<Budget>,
    turn: AtomicU32,
}

impl Default for Hedging {
    fn default() -> Self {
        Self {
            samples: Mutex::default(),
            budget: Budget { given: SAVINGS_BYTES, earned: 0.0 }.into(),
            turn: rand::random::<u32>().into(),
        }
    }
}

fn size_of(bytes: usize) -> usize {
    (bytes.max(1).ilog2() as usize / 2).min(SIZES - 1)
}

impl Hedging {
    pub fn record(&self, bytes: usize, took: Duration) {
        let samples = &mut self.samples.lock()[size_of(bytes)];
        samples.add(took);
        let mut budget = self.budget.lock();
        budget.earned = SAVINGS_BYTES.min(budget.earned + EARNED * bytes as f64);
    }

    /// How long reads of this length take, if there have been enough to tell.
    pub fn median(&self, bytes: usize) -> Option<Duration> {
        self.samples.lock()[size_of(bytes)].median
    }

    /// How long a read of this length may take before it is late.
    pub fn late_after(&self, bytes: usize) -> Duration {
        let unknown =
            || UNKNOWN_LATENCY + Duration::from_secs_f64(bytes as f64 / UNKNOWN_BYTES_PER_SECOND);
        self.median(bytes).map_or_else(unknown, |median| EARLIEST.max(median * LATE_AT))
    }

    /// Takes `bytes` from the budget for hedging, if it has them.
    pub fn spend(&self, bytes: usize) -> bool {
        let (Budget { given, earned }, bytes) = (&mut *self.budget.lock(), bytes as f64);
        let price_if_given = bytes.max(LEAST_GIVEN_BYTES);
        if *earned >= bytes {
            *earned -= bytes;
        } else if *given >= price_if_given {
            *given -= price_if_given;
        } else {
            return false;
        }
        true
    }

    /// Takes `bytes` that are read whether or not the budget has them.
    pub fn charge(&self, bytes: usize) {
        let mut budget = self.budget.lock();
        budget.earned = (budget.earned - bytes as f64).max(-SAVINGS_BYTES);
    }

    /// A number in [0, 1). Successive ones step by the golden ratio, so they follow any weights
    /// more evenly than random ones would, and queues stay shorter.
    pub fn draw(&self) -> f64 {
        f64::from(self.turn.fetch_add(0x9e37_79b9, Relaxed)) / 2f64.powi(32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lateness_follows_recent_reads_of_the_same_size() {
        let hedging = Hedging::default();
        let unknown = hedging.late_after(1 << 20);
        for took in [20, 21, 19, 900, 20] {
            hedging.record(4096, Duration::from_millis(took));
        }
        assert_eq!(hedging.late_after(5000), Duration::from_millis(100));
        assert_eq!(hedging.late_after(1 << 20), unknown);
        (0..SAMPLES).for_each(|_| hedging.record(4096, Duration::from_micros(100)));
        assert_eq!(hedging.late_after(4096), EARLIEST);
    }

    #[test]
    fn a_new_client_races_only_a_few_short_reads_and_pays_off_what_it_read_around() {
        let hedging = Hedging::default();
        assert_eq!((0..100).filter(|_| hedging.spend(1000)).count(), 3);
        hedging.charge(1000);
        hedging.record(60_000, Duration::ZERO);
        assert!(!hedging.spend(1000) && hedging.spend(100));
    }

    #[test]
    fn hedges_stay_within_a_share_of_the_bytes_read() {
        let hedging = Hedging::default();
        let mut hedged = 0;
        for _ in 0..10_000 {
            hedging.record(1 << 20, Duration::from_millis(1));
            hedged += if hedging.spend(3 << 20) { 3 } else { 0 };
        }
        assert!((190..=203).contains(&hedged), "{hedged}");
    }
}
