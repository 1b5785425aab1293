//! Who may read the disk, and when.
//!
//! Clients go first, repair and scrub fill the gaps, and a queue that has grown too long turns
//! newcomers away with an answer that invites a retry.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::blocking;
use binom_proto::v1::{Load, Reason, Refusal};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep_until, timeout};

use crate::heat::Subject;
use crate::meter::Meter;

/// Reads on the disk at once: enough to keep an SSD's queue busy.
pub const SLOTS: usize = 16;

/// Of those, the most that repair and scrub take.
const BACKGROUND_SLOTS: usize = 3;

/// The longest that background work yields, so that a busy node is still repaired from.
const BACKGROUND_PATIENCE: Duration = Duration::from_millis(200);

/// Calls with client reads that may wait.
const MAX_WAITING: u64 = 512;

/// Under a read limit, the longest queue, as the time that it takes to serve.
const MAX_BACKLOG: Duration = Duration::from_secs(2);

/// Unused time that a limited node may make up, since timers are coarser than small reads.
const BURST: Duration = Duration::from_millis(20);

/// What a read is for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// With the time that the reader's last reads took.
    Client(Subject, Duration),
    Repair,
    Scrub,
}

#[derive(Clone, Copy, Default)]
struct Waiting {
    reads: u64,
    bytes: u64,
}

pub struct Gate {
    limit: Option<u64>,
    /// The time up to which the limit has been spent. Its lock is the queue.
    spent_until: tokio::sync::Mutex<Instant>,
    slots: Arc<Semaphore>,
    background_slots: Arc<Semaphore>,
    waiting: watch::Sender<Waiting>,
    pub meter: Meter,
}

/// A client's place in the queue, given up however its wait ends.
struct Ticket<'a>(&'a watch::Sender<Waiting>, u64);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.send_if_modified(|waiting| {
            *waiting = Waiting { reads: waiting.reads - 1, bytes: waiting.bytes - self.1 };
            waiting.reads == 0
        });
    }
}

impl Gate {
    pub fn new(limit: Option<u64>) -> Self {
        Self {
            limit: limit.filter(|&limit| limit > 0),
            spent_until: tokio::sync::Mutex::new(Instant::now()),
            slots: Semaphore::new(SLOTS).into(),
            background_slots: Semaphore::new(BACKGROUND_SLOTS).into(),
            waiting: watch::Sender::default(),
            meter: Meter::default(),
        }
    }

    /// Counts a request that is turned away, and gives the answer for it.
    pub fn shed(&self) -> Refusal {
        self.meter.shed();
        Refusal::new(Reason::Busy, "the node is too busy")
    }

    /// Waits for its turn, then runs a read of `bytes` bytes off the async threads.
    pub async fn read<T: Send + 'static, E: Send + 'static>(
        &self,
        purpose: Purpose,
        bytes: u64,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> Result<Result<T, E>, Refusal> {
        let mut results = self.read_all(&[(purpose, bytes)], || vec![work()]).await?;
        Ok(results.swap_remove(0))
    }

    /// The same for reads that take one turn together, with a result for each.
    pub async fn read_all<T: Send + 'static, E: Send + 'static>(
        &self,
        reads: &[(Purpose, u64)],
        work: impl FnOnce() -> Vec<Result<T, E>> + Send + 'static,
    ) -> Result<Vec<Result<T, E>>, Refusal> {
        let bytes = reads.iter().map(|read| read.1).sum();
        let (ticket, background) = if reads.iter().any(|read| matches!(read.0, Purpose::Client(..)))
        {
            (Some(self.enqueue(bytes)?), None)
        } else {
            let slot = self.background_slots.clone().acquire_owned().await;
            let mut waiting = self.waiting.subscribe();
            let _ = timeout(BACKGROUND_PATIENCE, waiting.wait_for(|w| w.reads == 0)).await;
            (None, Some(slot))
        };
        self.pace(bytes).await;
        let slot = self.slots.clone().acquire_owned().await;
        drop(ticket);
        let (results, busy) = blocking(|| {
            // A read that is cancelled now still goes on, and so keeps its slots.
            let _slots = (slot, background);
            let began = Instant::now();
            (work(), began.elapsed())
        })
        .await;
        for (&(purpose, bytes), _) in
            reads.iter().zip(&results).filter(|(_, result)| result.is_ok())
        {
            self.meter.read(purpose, bytes, busy / reads.len() as u32);
        }
        Ok(results)
    }

    fn enqueue(&self, bytes: u64) -> Result<Ticket<'_>, Refusal> {
        let backlog = self.limit.map_or(u64::MAX, |l| l.saturating_mul(MAX_BACKLOG.as_secs()));
        let mut admitted = false;
        self.waiting.send_if_modified(|waiting| {
            admitted = waiting.reads < MAX_WAITING && waiting.bytes < backlog;
            if admitted {
                *waiting = Waiting { reads: waiting.reads + 1, bytes: waiting.bytes + bytes };
            }
            false
        });
        if admitted { Ok(Ticket(&self.waiting, bytes)) } else { Err(self.shed()) }
    }

    /// A read that is cancelled while it waits spends nothing.
    async fn pace(&self, bytes: u64) {
        let Some(limit) = self.limit.filter(|_| bytes > 0) else { return };
        let mut spent_until = self.spent_until.lock().await;
        let now = Instant::now();
        let from = (*spent_until).max(now.checked_sub(BURST).unwrap_or(now));
        let until = from + Duration::from_secs_f64(bytes as f64 / limit as f64);
        if until > now {
            sleep_until(until).await;
        }
        *spent_until = until;
    }

    /// The load since the last call.
    pub fn take_load(&self) -> Load {
        self.meter.take_load(self.limit)
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::{StripeId, Usage};
    use futures::FutureExt;
    use futures::future::{join, join_all};
    use parking_lot::Mutex;

    use super::*;

    const CLIENT: Purpose =
        Purpose::Client((StripeId { session: 1, blob: 1, index: 0 }, Some(4)), Duration::ZERO);

    #[tokio::test(start_paused = true)]
    async fn a_long_queue_is_shed_and_the_rest_is_served_at_the_limit() {
        let gate = Gate::new(Some(1000));
        let began = Instant::now();
        let reads = (0..30).map(|_| gate.read(CLIENT, 100, || Ok::<_, ()>(())));
        let answers = join_all(reads).await;
        assert_eq!(answers.iter().filter(|answer| answer.is_ok()).count(), 20);
        assert!(
            answers.iter().filter_map(|a| a.as_ref().err()).all(|r| r.reason() == Reason::Busy)
        );
        // The clock is simulated.
        assert_eq!(began.elapsed().as_secs(), 2);
        let totals = gate.meter.totals(Usage::default());
        assert_eq!((totals.served_bytes, totals.shed_requests), (2000, 10));
    }

    #[tokio::test(start_paused = true)]
    async fn clients_that_come_later_still_go_before_repair() {
        let gate = Gate::new(Some(1000));
        let order = Arc::new(Mutex::new(String::new()));
        let read = |purpose, mark| {
            let order = order.clone();
            gate.read(purpose, 30, move || {
                order.lock().push(mark);
                Ok::<_, ()>(())
            })
        };
        let early = join(read(CLIENT, 'c'), read(Purpose::Repair, 'r'));
        let _ = join(early, join(read(CLIENT, 'c'), read(CLIENT, 'c'))).await;
        assert_eq!(*order.lock(), "cccr");
    }

    #[tokio::test(start_paused = true)]
    async fn a_cancelled_read_gives_up_its_place() {
        let gate = Gate::new(Some(1000));
        for _ in 0..100 {
            assert!(gate.read(CLIENT, 1000, || Ok::<_, ()>(())).now_or_never().is_none());
        }
        assert_eq!(gate.waiting.borrow().reads, 0);
        assert_eq!(gate.meter.totals(Usage::default()).shed_requests, 0);
    }

    #[tokio::test]
    async fn a_cancelled_read_keeps_its_slot_until_the_disk_is_done() {
        let (gate, (finish, finished)) = (Gate::new(None), std::sync::mpsc::channel::<()>());
        assert!(gate.read(CLIENT, 1, move || finished.recv()).now_or_never().is_none());
        assert_eq!(gate.slots.available_permits(), SLOTS - 1);
        drop(finish);
        drop(gate.slots.acquire_many(SLOTS as u32).await.unwrap());
    }
}
