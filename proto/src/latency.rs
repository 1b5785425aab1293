//! How long requests took, as counts that can be added up across nodes.
//!
//! Percentiles cannot be added, so a node counts its requests by *step*, and the leader takes the
//! percentiles of the sum. Step n ends at 2^(n/4) microseconds, so a figure is at most 19% high.

use std::collections::BTreeMap;
use std::time::Duration;

const STEPS_PER_DOUBLING: f64 = 4.0;

/// It ends at four and a half minutes, and also takes whatever is slower.
const LAST_STEP: u32 = 112;

/// By step, the number of requests.
pub type Counts = BTreeMap<u32, u64>;

/// Counts one request.
pub fn count(counts: &mut Counts, took: Duration) {
    let step = (took.as_micros().max(1) as f64).log2() * STEPS_PER_DOUBLING;
    *counts.entry((step.ceil() as u32).min(LAST_STEP)).or_default() += 1;
}

/// Adds counts that another process has sent. The sum stays small, whatever they are.
pub fn add(sum: &mut Counts, more: &Counts) {
    for (&step, &requests) in more {
        let total = sum.entry(step.min(LAST_STEP)).or_default();
        *total = total.saturating_add(requests);
    }
}

/// The microseconds within which this many of every hundred requests ended, if there were any.
pub fn percentile(counts: &Counts, percent: u8) -> Option<u64> {
    let all: u128 = counts.values().map(|&requests| u128::from(requests)).sum();
    let (wanted, mut seen) = ((all * u128::from(percent)).div_ceil(100).max(1), 0);
    let (&step, _) = counts.iter().find(|&(_, &requests)| {
        seen += u128::from(requests);
        seen >= wanted
    })?;
    Some((f64::from(step) / STEPS_PER_DOUBLING).exp2().round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_of_all_nodes_together_and_at_most_a_step_high() {
        let (mut fast, mut slow, mut sum) = (Counts::new(), Counts::new(), Counts::new());
        assert_eq!(percentile(&sum, 50), None);
        (0..98).for_each(|_| count(&mut fast, Duration::from_millis(1)));
        (0..2).for_each(|_| count(&mut slow, Duration::from_millis(300)));
        add(&mut sum, &fast);
        add(&mut sum, &slow);
        assert!((1000..1190).contains(&percentile(&sum, 50).unwrap()));
        assert!((300_000..357_000).contains(&percentile(&sum, 99).unwrap()));

        add(&mut sum, &(200..5000).map(|step| (step, u64::MAX)).collect());
        assert_eq!((sum.len(), percentile(&sum, 50)), (3, Some(1 << 28)));
    }
}
