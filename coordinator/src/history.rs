//! The leader's history: the last hour's traffic and space, and the latest events.
//!
//! Nodes say in each heartbeat what they have done since the one before. Those reports are added up
//! here, and every few seconds the sum becomes a *sample*. This is soft state of a fixed size, which
//! begins empty in each term. A console joins the histories of one leader and the next.

use std::collections::VecDeque;
use std::time::Duration;

use binom_proto::latency::{self, percentile};
use binom_proto::v1::{Event, History, Sample, Traffic};
use tokio::time::Instant;

use crate::sorting::Arrange;

pub const SAMPLE_EVERY: Duration = Duration::from_secs(5);

/// An hour's worth.
const SAMPLES_KEPT: usize = 720;

const EVENTS_KEPT: usize = 200;

/// A repair makes an event for every chunk. These are kept apart, so that they do not push out the
/// event that explains them.
const CHUNK_EVENTS_KEPT: usize = 20;

/// The space on the nodes that are up, and the objects' own size.
#[derive(Clone, Copy, Default)]
pub struct Space {
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub object_bytes: u64,
}

pub struct Recorder {
    began_ms: u64,
    /// What the nodes have reported since the last sample, and when that was.
    traffic: Traffic,
    sampled: Instant,
    samples: VecDeque<Sample>,
    events: VecDeque<Event>,
    chunk_events: VecDeque<Event>,
}

fn push<T>(queue: &mut VecDeque<T>, most: usize, item: T) {
    if queue.len() == most {
        queue.pop_front();
    }
    queue.push_back(item);
}

impl Recorder {
    pub fn new(now: Instant, now_ms: u64) -> Self {
        let (traffic, samples, events, chunk_events) = Default::default();
        Self { began_ms: now_ms, traffic, sampled: now, samples, events, chunk_events }
    }

    pub fn add(&mut self, more: &Traffic) {
        let sum = &mut self.traffic;
        sum.read_bytes = sum.read_bytes.saturating_add(more.read_bytes);
        sum.written_bytes = sum.written_bytes.saturating_add(more.written_bytes);
        sum.repair_bytes = sum.repair_bytes.saturating_add(more.repair_bytes);
        latency::add(&mut sum.read_times, &more.read_times);
        latency::add(&mut sum.write_times, &more.write_times);
    }

    pub fn sample(&mut self, space: Space, now: Instant, now_ms: u64) {
        let traffic = std::mem::take(&mut self.traffic);
        let mut sample = Sample::default();
        sample.time_ms = now_ms;
        sample.span_ms = (now - std::mem::replace(&mut self.sampled, now)).as_millis() as u64;
        (sample.read_bytes, sample.written_bytes, sample.repair_bytes) =
            (traffic.read_bytes, traffic.written_bytes, traffic.repair_bytes);
        sample.read_median_us = percentile(&traffic.read_times, 50);
        sample.read_p99_us = percentile(&traffic.read_times, 99);
        sample.write_median_us = percentile(&traffic.write_times, 50);
        sample.write_p99_us = percentile(&traffic.write_times, 99);
        (sample.used_bytes, sample.capacity_bytes, sample.object_bytes) =
            (space.used_bytes, space.capacity_bytes, space.object_bytes);
        push(&mut self.samples, SAMPLES_KEPT, sample);
    }

    pub fn note(&mut self, event: Event) {
        match &event.kind[..] {
            "rebuilt" | "moved" => push(&mut self.chunk_events, CHUNK_EVENTS_KEPT, event),
            _ => push(&mut self.events, EVENTS_KEPT, event),
        }
    }

    pub fn history(&self, now_ms: u64) -> History {
        let mut history = History::default();
        (history.began_ms, history.now_ms) = (self.began_ms, now_ms);
        history.samples = self.samples.iter().copied().collect();
        history.events = self.events.iter().chain(&self.chunk_events).cloned().collect();
        history.events.arrange_by_key(|event| event.time_ms);
        history
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::leader::event;

    #[test]
    fn a_sample_sums_the_reports_since_the_last_and_only_an_hour_is_kept() {
        let start = Instant::now();
        let mut recorder = Recorder::new(start, 0);
        let mut report = Traffic { written_bytes: 7, ..Traffic::default() };
        latency::count(&mut report.write_times, Duration::from_micros(1024));
        recorder.add(&report);
        recorder.add(&report);
        let mut sample = |n: u32| {
            recorder.sample(Space::default(), start + SAMPLE_EVERY * n, n.into());
            recorder.history(0).samples
        };
        let first = sample(1)[0];
        assert_eq!((first.written_bytes, first.span_ms), (14, 5000));
        assert_eq!((first.write_p99_us, first.read_p99_us), (Some(1024), None));
        let second = sample(2)[1];
        assert_eq!((second.written_bytes, second.write_p99_us), (0, None));
        let last = (3..1000).map(sample).last().unwrap();
        assert_eq!(last.iter().map(|sample| sample.span_ms).sum::<u64>(), 3_600_000);
    }

    #[test]
    fn a_long_repair_does_not_push_out_its_cause() {
        let mut recorder = Recorder::new(Instant::now(), 0);
        recorder.note(event("node", "n1 is down".into()));
        (0..5000).for_each(|_| recorder.note(event("rebuilt", String::new())));
        let events = recorder.history(0).events;
        assert_eq!(events.len(), 1 + CHUNK_EVENTS_KEPT);
        assert!(events.iter().any(|event| event.text == "n1 is down"));
    }
}
