//! Measuring a node's load, which the coordinator uses to spread hot reads and to throttle repair.
//!
//! The node can time its disk, but its link and its processor are as often the limit, and a reply
//! that waits for those is out of its sight. Readers see every wait, so each read says how long
//! the reader's last ones took. By Little's law those times, added up over a second, are the number
//! of reads in progress. When that is well over one there is a queue, and the rate that the node
//! then serves is its *ceiling*. The queue may be on the reader's own link: readers find that out.

use std::time::Duration;

use binom_proto::latency;
use binom_proto::limits::AT_WORK_BYTES;
use binom_proto::v1::{Load, Traffic, Usage};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::heat::{HeatMap, Subject};

/// Below this share of the slots, timing says too little about what the disk could do.
const MEASURABLE: f64 = 0.05;

/// Reads in progress that make a queue. One reader that asks in turn never gets there.
const QUEUE: f64 = 1.5;

/// Reads come in bursts, so one report lowers a ceiling to no less than this share of it.
const STEADY: f64 = 0.8;

/// If the node serves this much more than its ceiling with no queue, the bottleneck was elsewhere.
const DISPROVED_AT: f64 = 1.25;

/// A request takes a seek or a sync however short it is, and so counts as at least this.
const LEAST_REQUEST_BYTES: u64 = 64 << 10;

/// What a read is for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// With what the reader is after, and the time that its last reads took.
    Client(Subject, Duration),
    Repair,
    /// A scrub, or packing.
    Upkeep,
}

/// Measurements since the last report.
struct Interval {
    began: Instant,
    bytes: u64,
    client_bytes: u64,
    busy: Duration,
    latency: Duration,
    heat: HeatMap,
}

impl Default for Interval {
    fn default() -> Self {
        let (bytes, client_bytes, busy, latency, heat) = Default::default();
        Self { began: Instant::now(), bytes, client_bytes, busy, latency, heat }
    }
}

#[derive(Default)]
struct Readings {
    interval: Interval,
    traffic: Traffic,
    ceiling: f64,
    /// `Load.clients` of the last report.
    clients: u64,
    served: u64,
    repair_served: u64,
    shed: u64,
}

#[derive(Default)]
pub struct Meter(Mutex<Readings>);

/// The ceiling after an interval with this rate and this many reads in progress.
fn ceiling(before: f64, served: f64, in_progress: f64) -> f64 {
    match in_progress >= QUEUE {
        true => served.max(STEADY * before),
        false if served > DISPROVED_AT * before => 0.0,
        // Spreading reads removes the queue. If that erased the ceiling, spreading would stop again.
        false => before,
    }
}

impl Meter {
    /// Counts a read that kept the disk busy for so long.
    pub fn read(&self, purpose: Purpose, bytes: u64, busy: Duration) {
        let Readings { interval, traffic, served, repair_served, .. } = &mut *self.0.lock();
        interval.bytes += bytes;
        interval.busy += busy;
        match purpose {
            Purpose::Client(subject, latency) => {
                interval.heat.add(subject, bytes);
                interval.latency += latency;
                interval.client_bytes += bytes.max(LEAST_REQUEST_BYTES);
                *served += bytes;
                traffic.read_bytes += bytes;
            }
            Purpose::Repair => {
                *repair_served += bytes;
                traffic.repair_bytes += bytes;
            }
            Purpose::Upkeep => {}
        }
    }

    /// Counts a client's write.
    pub fn wrote(&self, bytes: u64) {
        self.0.lock().interval.client_bytes += bytes.max(LEAST_REQUEST_BYTES);
    }

    /// Counts the time that a client's read took, with its wait for a turn.
    pub fn answered(&self, took: Duration) {
        latency::count(&mut self.0.lock().traffic.read_times, took);
    }

    /// Counts a client's write that has been synced.
    pub fn stored(&self, bytes: u64, took: Duration) {
        let traffic = &mut self.0.lock().traffic;
        traffic.written_bytes += bytes;
        latency::count(&mut traffic.write_times, took);
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.0.lock().traffic)
    }

    /// Whether clients are at work here, or were at the last report.
    pub fn has_clients(&self) -> bool {
        let readings = self.0.lock();
        readings.clients.max(readings.interval.client_bytes) >= AT_WORK_BYTES
    }

    /// Counts a request that was turned away.
    pub fn shed(&self) {
        self.0.lock().shed += 1;
    }

    /// Adds the totals to a report.
    pub fn totals(&self, usage: Usage) -> Usage {
        let Readings { served, repair_served, shed, .. } = *self.0.lock();
        Usage {
            served_bytes: served,
            repair_served_bytes: repair_served,
            shed_requests: shed,
            ..usage
        }
    }

    /// The load since the last call, of a node with this read limit and so many reads at once.
    pub fn take_load(&self, limit: Option<u64>, slots: usize) -> Load {
        let mut readings = self.0.lock();
        let interval = std::mem::take(&mut readings.interval);
        let seconds = interval.began.elapsed().as_secs_f64().max(1e-3);
        let served = interval.bytes as f64 / seconds;
        let used = interval.busy.as_secs_f64() / (seconds * slots as f64);
        let measured = (used >= MEASURABLE).then(|| (served / used) as u64);
        let in_progress = interval.latency.as_secs_f64() / seconds;
        readings.ceiling = ceiling(readings.ceiling, served, in_progress);
        readings.clients = (interval.client_bytes as f64 / seconds) as u64;
        Load {
            served: served as u64,
            capacity: limit.into_iter().chain(measured).min().unwrap_or(0),
            hottest: interval.heat.hottest(seconds),
            ceiling: readings.ceiling as u64,
            clients: readings.clients,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_ceiling_is_the_rate_at_which_readers_queue_until_it_is_passed_without_a_queue() {
        let meter = Meter::default();
        let second = async |reads, latency_ms| {
            let purpose = Purpose::Client(Default::default(), Duration::from_millis(latency_ms));
            (0..reads).for_each(|_| meter.read(purpose, 1000, Duration::ZERO));
            tokio::time::advance(Duration::from_secs(1)).await;
            meter.take_load(None, 16).ceiling
        };
        assert_eq!(second(100, 10).await, 0);
        assert_eq!(second(100, 80).await, 100_000);
        assert_eq!(second(50, 10).await, 100_000);
        assert_eq!(second(50, 80).await, 80_000);
        assert_eq!(second(200, 1).await, 0);
    }
}
