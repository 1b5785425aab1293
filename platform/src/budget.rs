//! One bound on the memory of all of a process's transfers.
//!
//! A buffer is paid for with a lease before it is filled. Each use of memory may begin only while
//! the budget is less full than its own threshold. So as memory gets short, read-ahead stops first,
//! then new transfers wait, and those under way can always get what they need to finish.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The smallest budget. One lease can overshoot its threshold by a stripe's data, so the gap
/// between two thresholds must be at least that.
pub const LEAST_BYTES: usize = 64 << 20;

/// Up to this, a buffer is [`Use::Small`].
pub const SMALL_BYTES: usize = 256 << 10;

/// How long a lease is waited for.
pub const MAX_WAIT: Duration = Duration::from_secs(10);

/// What memory is for. The number is its threshold, in eighths of the budget.
#[derive(Clone, Copy, Debug)]
pub enum Use {
    /// What a download can do without. It is given up as soon as anybody waits.
    ReadAhead = 3,
    /// The start of a long upload.
    Starting = 4,
    /// A whole stripe's data on its way in.
    Receiving = 5,
    /// The next piece of a long download.
    Sending = 6,
    /// A stripe's parity and messages, after which its data is freed too.
    Storing = 7,
    /// All that a short request needs.
    Small = 8,
}

/// No memory came free in time.
#[derive(Debug, thiserror::Error)]
#[error("too many transfers are in progress for the memory that they may take")]
pub struct Exhausted;

#[derive(Default)]
struct State {
    used: usize,
    waiting: VecDeque<(Use, usize, oneshot::Sender<Lease>)>,
}

/// Its clones share one bound.
#[derive(Clone)]
pub struct Budget {
    bytes: usize,
    state: Arc<Mutex<State>>,
}

/// Memory that counts as taken until this is dropped.
pub struct Lease {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    /// A budget of so many bytes.
    pub fn new(bytes: usize) -> Self {
        Self { bytes, state: Arc::default() }
    }

    fn grant(&self, used: &mut usize, purpose: Use, bytes: usize) -> Option<Lease> {
        (*used < self.bytes / 8 * purpose as usize).then(|| {
            *used += bytes;
            Lease { budget: self.clone(), bytes }
        })
    }

    /// A lease, if one is to be had at once.
    pub fn try_take(&self, purpose: Use, bytes: usize) -> Option<Lease> {
        self.grant(&mut self.state.lock().used, purpose, bytes)
    }

    /// Waits for a lease, in turn.
    pub async fn take(&self, purpose: Use, bytes: usize) -> Result<Lease, Exhausted> {
        let granted = {
            let mut state = self.state.lock();
            if let Some(lease) = self.grant(&mut state.used, purpose, bytes) {
                return Ok(lease);
            }
            let (sender, granted) = oneshot::channel();
            state.waiting.retain(|(.., sender)| !sender.is_closed());
            state.waiting.push_back((purpose, bytes, sender));
            granted
        };
        tokio::time::timeout(MAX_WAIT, granted).await.ok().and_then(Result::ok).ok_or(Exhausted)
    }

    /// Whether somebody is waiting.
    pub fn is_pressed(&self) -> bool {
        self.state.lock().waiting.iter().any(|(.., sender)| !sender.is_closed())
    }

    /// The bytes that are leased.
    pub fn used(&self) -> usize {
        self.state.lock().used
    }

    fn release(&self, bytes: usize) {
        let mut granted = Vec::new();
        {
            let State { used, waiting } = &mut *self.state.lock();
            *used -= bytes;
            for (purpose, bytes, sender) in std::mem::take(waiting) {
                if sender.is_closed() {
                    continue;
                }
                match self.grant(used, purpose, bytes) {
                    Some(lease) => granted.push((sender, lease)),
                    None => waiting.push_back((purpose, bytes, sender)),
                }
            }
        }
        // A lease that nobody takes is dropped, which needs the lock.
        granted.into_iter().for_each(|(sender, lease)| drop(sender.send(lease)));
    }
}

impl Lease {
    /// Gives back all but so many bytes.
    pub fn shrink_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        self.bytes -= freed;
        self.budget.release(freed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn read_ahead_stops_first_then_transfers_wait_then_they_are_refused() {
        let budget = Budget::new(800);
        let mut leases =
            Vec::from_iter(std::iter::from_fn(|| budget.try_take(Use::ReadAhead, 100)));
        assert_eq!(budget.used(), 300);
        leases.extend(std::iter::from_fn(|| budget.try_take(Use::Sending, 100)));
        let mut waiting = Box::pin(budget.take(Use::Sending, 100));
        assert!(waiting.as_mut().now_or_never().is_none() && budget.is_pressed());
        assert!(budget.take(Use::Small, 10).await.is_ok());
        leases[0].shrink_to(50);
        let _granted = waiting.await.unwrap();
        assert!(budget.take(Use::Sending, 100).await.is_err() && !budget.is_pressed());
        leases.clear();
        assert_eq!(budget.used(), 100);
    }

    #[tokio::test]
    async fn a_lease_for_one_who_has_left_is_given_back() {
        let budget = Budget::new(8);
        let all = budget.try_take(Use::Small, 8);
        let mut waiting = Box::pin(budget.take(Use::Small, 8));
        assert!(waiting.as_mut().now_or_never().is_none());
        drop(all);
        drop(waiting);
        assert_eq!(budget.used(), 0);
    }
}
