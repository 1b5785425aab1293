//! The read scheduler: which read may use the disk next.
//!
//! A fixed number of reads are on the disk at once. Clients go first, and repair and scrub fill the
//! gaps. When the clients' queue has grown too long, new reads are *shed*: refused as busy, which
//! tells the client to try again after a pause.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::blocking;
use binom_proto::v1::{Load, Reason, Refusal};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep_until, timeout};

use crate::meter::{Meter, Purpose};

/// Reads on the disk at once: enough to keep an SSD's queue busy.
const SLOTS: usize = 16;

/// Of those, the most that repair and scrub take.
const BACKGROUND_SLOTS: usize = 3;

/// The longest that background work yields to clients, so that repair can read from a busy node too.
const LONGEST_YIELD: Duration = Duration::from_millis(200);

/// Calls with client reads that may wait.
const MAX_WAITING: u64 = 512;

/// Under a read limit, the longest queue, as the time that it takes to serve.
const MAX_BACKLOG: Duration = Duration::from_secs(2);

/// Unused time that a limited node may make up, since timers are coarser than small reads.
const BURST: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Default)]
struct Waiting {
    reads: u64,
    bytes: u64,
}

pub struct ReadScheduler {
    /// In bytes a second.
    limit: Option<u64>,
    /// The time up to which the limit has been spent. Throttled reads queue for its lock.
    spent_until: tokio::sync::Mutex<Instant>,
    slots: Arc<Semaphore>,
    background_slots: Arc<Semaphore>,
    waiting: watch::Sender<Waiting>,
    pub meter: Meter,
}

/// A client's place in the queue, given up however its wait ends.
struct Ticket<'a> {
    waiting: &'a watch::Sender<Waiting>,
    bytes: u64,
}

/// The time in which some reads may use the disk.
pub struct Turn<'a> {
    meter: &'a Meter,
    reads: &'a [(Purpose, u64)],
    asked: Instant,
    began: Instant,
    /// One of all the slots, and one of those for background work.
    slots: Option<(OwnedSemaphorePermit, Option<OwnedSemaphorePermit>)>,
}

impl Turn<'_> {
    /// Runs the reads off the async threads, and ends the turn.
    pub async fn block<T: Send + 'static, E: Send + 'static>(
        mut self,
        work: impl FnOnce() -> Vec<Result<T, E>> + Send + 'static,
    ) -> Vec<Result<T, E>> {
        let slots = self.slots.take();
        let (results, busy) = blocking(|| {
            // A read that is cancelled now still goes on, and so keeps its slots.
            let (_slots, began) = (slots, Instant::now());
            (work(), began.elapsed())
        })
        .await;
        self.count(results, busy)
    }

    /// Ends the turn, given a result for each read.
    pub fn end<T, E>(self, results: Vec<Result<T, E>>) -> Vec<Result<T, E>> {
        self.count(results, self.began.elapsed())
    }

    fn count<T, E>(&self, results: Vec<Result<T, E>>, busy: Duration) -> Vec<Result<T, E>> {
        let took = self.asked.elapsed();
        for (&(purpose, bytes), _) in self.reads.iter().zip(&results).filter(|(_, it)| it.is_ok()) {
            self.meter.read(purpose, bytes, busy / self.reads.len() as u32);
            if matches!(purpose, Purpose::Client(..)) {
                self.meter.answered(took);
            }
        }
        results
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.waiting.send_if_modified(|waiting| {
            *waiting = Waiting { reads: waiting.reads - 1, bytes: waiting.bytes - self.bytes };
            waiting.reads == 0
        });
    }
}

async fn take_slot(slots: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    slots.clone().acquire_owned().await.expect("the slots are never closed")
}

impl ReadScheduler {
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
        let reads = [(purpose, bytes)];
        Ok(self.turn(&reads).await?.block(|| vec![work()]).await.swap_remove(0))
    }

    /// Waits for one turn for all of these reads.
    pub async fn turn<'a>(&'a self, reads: &'a [(Purpose, u64)]) -> Result<Turn<'a>, Refusal> {
        let asked = Instant::now();
        let bytes = reads.iter().map(|(_, bytes)| bytes).sum();
        let for_a_client = reads.iter().any(|(purpose, _)| matches!(purpose, Purpose::Client(..)));
        let (ticket, background_slot) = if for_a_client {
            (Some(self.enqueue(bytes)?), None)
        } else {
            let slot = take_slot(&self.background_slots).await;
            let mut waiting = self.waiting.subscribe();
            let _ = timeout(LONGEST_YIELD, waiting.wait_for(|w| w.reads == 0)).await;
            (None, Some(slot))
        };
        self.throttle(bytes).await;
        let slot = take_slot(&self.slots).await;
        drop(ticket);
        Ok(Turn {
            meter: &self.meter,
            reads,
            asked,
            slots: Some((slot, background_slot)),
            began: Instant::now(),
        })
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
        if admitted { Ok(Ticket { waiting: &self.waiting, bytes }) } else { Err(self.shed()) }
    }

    /// Waits until the read limit allows these bytes. A read that is cancelled meanwhile spends nothing.
    async fn throttle(&self, bytes: u64) {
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
        self.meter.take_load(self.limit, SLOTS)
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
        let scheduler = ReadScheduler::new(Some(1000));
        let began = Instant::now();
        let reads = (0..30).map(|_| scheduler.read(CLIENT, 100, || Ok::<_, ()>(())));
        let answers = join_all(reads).await;
        assert_eq!(answers.iter().filter(|answer| answer.is_ok()).count(), 20);
        assert!(
            answers.iter().filter_map(|a| a.as_ref().err()).all(|r| r.reason() == Reason::Busy)
        );
        // The clock is simulated.
        assert_eq!(began.elapsed().as_secs(), 2);
        let totals = scheduler.meter.totals(Usage::default());
        assert_eq!((totals.served_bytes, totals.shed_requests), (2000, 10));
    }

    #[tokio::test(start_paused = true)]
    async fn clients_that_come_later_still_go_before_repair() {
        let scheduler = ReadScheduler::new(Some(1000));
        let order = Arc::new(Mutex::new(String::new()));
        let read = |purpose, mark| {
            let order = order.clone();
            scheduler.read(purpose, 30, move || {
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
        let scheduler = ReadScheduler::new(Some(1000));
        for _ in 0..100 {
            assert!(scheduler.read(CLIENT, 1000, || Ok::<_, ()>(())).now_or_never().is_none());
        }
        assert_eq!(scheduler.waiting.borrow().reads, 0);
        assert_eq!(scheduler.meter.totals(Usage::default()).shed_requests, 0);
    }

    #[tokio::test]
    async fn a_cancelled_read_keeps_its_slot_until_the_disk_is_done() {
        let (scheduler, (finish, finished)) =
            (ReadScheduler::new(None), std::sync::mpsc::channel::<()>());
        assert!(scheduler.read(CLIENT, 1, move || finished.recv()).now_or_never().is_none());
        assert_eq!(scheduler.slots.available_permits(), SLOTS - 1);
        drop(finish);
        drop(scheduler.slots.acquire_many(SLOTS as u32).await.unwrap());
    }
}
