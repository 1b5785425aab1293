//! How long a read would now wait at one node, judged from this client's own reads there.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// What was measured longer ago says nothing, so a route that was slow gets another chance.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// The weight of the newest read in the means.
const NEWEST: f64 = 0.2;

#[derive(Clone, Copy)]
struct Means {
    at: Instant,
    latency: Duration,
    turn: Duration,
}

#[derive(Default)]
struct State {
    in_flight: u32,
    means: Option<Means>,
}

impl State {
    fn fresh(&self) -> Option<Means> {
        self.means.filter(|means| means.at.elapsed() < FRESH_FOR + means.latency)
    }
}

#[derive(Default)]
pub struct Queue(Mutex<State>);

/// A queue as it is now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Length {
    pub in_flight: u32,
    /// The time that each read in it takes, if that is known.
    pub turn: Option<Duration>,
}

impl Length {
    /// How long it takes to empty.
    pub fn wait(self) -> Option<Duration> {
        Some(self.turn?.saturating_mul(self.in_flight))
    }
}

/// One read's place in a queue.
pub struct Place<'a> {
    queue: &'a Queue,
    ahead: u32,
    began: Instant,
    /// How long the reads before it took, or zero if that is not known.
    pub latency: Duration,
}

impl Queue {
    pub fn length(&self) -> Length {
        let state = self.0.lock();
        Length { in_flight: state.in_flight, turn: state.fresh().map(|means| means.turn) }
    }

    pub fn join(&self) -> Place<'_> {
        let mut state = self.0.lock();
        let latency = state.fresh().map(|means| means.latency).unwrap_or_default();
        state.in_flight += 1;
        Place { queue: self, ahead: state.in_flight - 1, began: Instant::now(), latency }
    }
}

impl Place<'_> {
    /// Ends a read that has succeeded.
    pub fn served(self) {
        let (mut state, at) = (self.queue.0.lock(), Instant::now());
        let (latency, turn) = (at - self.began, (at - self.began) / (self.ahead + 1));
        let blend = |old: Duration, new: Duration| old.mul_f64(1.0 - NEWEST) + new.mul_f64(NEWEST);
        let old = state.fresh().unwrap_or(Means { at, latency, turn });
        state.means =
            Some(Means { at, latency: blend(old.latency, latency), turn: blend(old.turn, turn) });
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.0.lock().in_flight -= 1;
    }
}
