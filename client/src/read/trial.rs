//! Finding out whether reading from groups pays for this client.
//!
//! A group sends r bytes for each one wanted. That is worth it when the holder is the bottleneck,
//! and does harm when the client's own link is. Latency cannot tell the two apart: a read from a
//! group passes the holder's queue either way. So the client tries. It lets a larger share of its
//! hot reads go to groups for a moment, and keeps that share only if it is then served faster.
//! A trial that fails is repeated after a pause that grows, so trials cost under 1% in bytes.
//!
//! Reads end in bursts, too few to count in a moment. So the rate is taken from the bytes that the
//! sockets receive, less the extra bytes of the reads that have ended.

use std::time::Duration;

use tokio::time::Instant;

/// The steps of the share that may go to groups. Each can gain a third or more on the one before.
const SHARES: [f64; 4] = [0.0, 0.25, 0.5, 1.0];

/// A measurement lasts for this long and for this many hot reads.
const WINDOW: Duration = Duration::from_millis(400);
const WINDOW_READS: u32 = 16;

/// A trial that is doing harm is ended after this long.
const GLANCE: Duration = Duration::from_millis(150);

/// What counts as a higher rate, as no lower a rate, and as a shorter wait.
const FASTER: f64 = 1.08;
const NO_SLOWER: f64 = 0.9;
const SOONER: f64 = 0.6;

/// A share that has passed its trial is given up after this many bad measurements in a row.
const STRIKES: u32 = 3;

/// It is also tried anew this often, since what it was compared with may have changed.
const GOOD_FOR: Duration = Duration::from_secs(30);

/// The pause after a failed trial, as a multiple of its length. Each further failure takes the next.
const PAUSES: [u32; 3] = [4, 12, 40];

/// A gap in the hot reads that spoils a measurement, and one after which all begins again.
const GAP: Duration = Duration::from_secs(1);
const LONG_GAP: Duration = Duration::from_secs(10);

/// Reads from groups that may be saved up. A client that reads seldom follows the coordinator.
const SAVINGS: f64 = 2.0;

/// A read that had the choice of a group.
#[derive(Clone, Copy, Debug)]
pub struct HotRead {
    pub began: Instant,
    /// The coordinator knows that the holder is a bottleneck.
    pub certain: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Score {
    /// In bytes a second.
    hot: f64,
    all: f64,
    /// The hot reads' mean, in seconds.
    latency: f64,
}

impl Score {
    /// Whether it is worth more extra bytes than `below` took. Where demand is fixed, the rate
    /// cannot rise, and the gain is in latency.
    fn pays(&self, below: &Self, certain: bool) -> bool {
        let relieved = certain || self.latency <= SOONER * below.latency;
        self.all >= NO_SLOWER * below.all
            && self.hot >= below.hot * if relieved { NO_SLOWER } else { FASTER }
    }
}

#[derive(Default)]
struct Window {
    reads: u32,
    /// Reads that would have gone to a group, had the share allowed it.
    denied: u32,
    hot_bytes: u64,
    all_bytes: u64,
    extra_bytes: u64,
    latency: Duration,
}

impl Window {
    fn score(&self, received: u64, time: Duration) -> Score {
        let all = received.saturating_sub(self.extra_bytes) as f64 / time.as_secs_f64();
        let hot = all * self.hot_bytes as f64 / self.all_bytes as f64;
        Score { hot, all, latency: (self.latency / self.reads).as_secs_f64() }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The share has just been raised.
    Trying,
    /// It has just been lowered, and the reads of the higher one are still arriving.
    Draining,
    Steady {
        strikes: u32,
    },
}

pub struct Trial {
    step: usize,
    phase: Phase,
    changed: Instant,
    credit: f64,
    scores: [Score; SHARES.len()],
    /// The step that failed last, and when it may be tried again.
    barred_step: usize,
    barred_until: Instant,
    failures: usize,
    window: Window,
    window_began: Instant,
    received_before: u64,
    last_read: Option<Instant>,
}

impl Default for Trial {
    fn default() -> Self {
        let now = Instant::now();
        Self {
            step: 0,
            phase: Phase::Steady { strikes: 0 },
            changed: now,
            credit: SAVINGS,
            scores: Default::default(),
            barred_step: 0,
            barred_until: now,
            failures: 0,
            window: Window::default(),
            window_began: now,
            received_before: 0,
            last_read: None,
        }
    }
}

impl Trial {
    /// Whether a hot read goes to a group, given whether it would like to.
    pub fn allows(&mut self, wish: bool) -> bool {
        self.credit = SAVINGS.min(self.credit + SHARES[self.step]);
        let allowed = wish && self.credit >= 1.0;
        if allowed {
            self.credit -= 1.0;
        } else if wish {
            self.window.denied = self.window.denied.saturating_add(1);
        }
        allowed
    }

    /// Counts any read that has ended, with the bytes that it wanted and those that it fetched.
    /// `received` gives the sockets' total.
    pub fn served(
        &mut self,
        (wanted, fetched): (usize, usize),
        hot: Option<HotRead>,
        now: Instant,
        received: impl FnOnce() -> u64,
    ) {
        self.window.all_bytes += wanted as u64;
        self.window.extra_bytes += fetched.saturating_sub(wanted) as u64;
        let Some(HotRead { began, certain }) = hot else { return };
        let gap = self.last_read.replace(now).map_or(GAP, |last| began - last);
        if gap >= LONG_GAP {
            *self = Self { last_read: self.last_read, ..Self::default() };
        }
        if gap >= GAP {
            self.credit = SAVINGS;
            return self.begin_window(now, received());
        }
        self.window.reads += 1;
        self.window.hot_bytes += wanted as u64;
        self.window.latency += now - began;
        let time = now - self.window_began;
        let over = time >= WINDOW && self.window.reads >= WINDOW_READS;
        if !over && (self.phase != Phase::Trying || time < GLANCE) {
            return;
        }
        let received = received();
        let score = self.window.score(received.saturating_sub(self.received_before), time);
        if over || score.all < NO_SLOWER * self.scores[self.step - 1].all {
            self.decide(score, certain, self.window.denied >= self.window.reads / 8, now);
            self.begin_window(now, received);
        }
    }

    fn begin_window(&mut self, now: Instant, received: u64) {
        (self.window, self.window_began, self.received_before) = (Window::default(), now, received);
    }

    /// `held_back` says that a larger share would have been used.
    fn decide(&mut self, score: Score, certain: bool, held_back: bool, now: Instant) {
        let (step, time) = (self.step, WINDOW.max(now - self.window_began));
        let pays = step == 0 || score.pays(&self.scores[step - 1], certain);
        match std::mem::replace(&mut self.phase, Phase::Steady { strikes: 0 }) {
            Phase::Draining => return,
            Phase::Steady { strikes } if !pays && strikes + 1 < STRIKES => {
                self.phase = Phase::Steady { strikes: strikes + 1 };
                return;
            }
            _ if !pays => {
                let pause = time * PAUSES[self.failures.min(PAUSES.len() - 1)];
                self.barred_step = step;
                self.barred_until = now + pause;
                self.failures += 1;
                // The step below may have passed by chance, and so is tried again too.
                return self.change(step.saturating_sub(2), Phase::Draining, now);
            }
            Phase::Trying if step >= self.barred_step => self.failures = 0,
            _ => {}
        }
        self.scores[step] = score;
        let open = step + 1 < self.barred_step || now >= self.barred_until;
        if held_back && open && step + 1 < SHARES.len() {
            self.change(step + 1, Phase::Trying, now);
        } else if step > 0 && now - self.changed >= GOOD_FOR {
            self.change(step - 1, Phase::Draining, now);
        }
    }

    fn change(&mut self, step: usize, phase: Phase, now: Instant) {
        tracing::debug!(share = SHARES[step], scores = ?self.scores, "the share for groups changes");
        (self.step, self.phase, self.changed) = (step, phase, now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The reads a second that a holder's link carries.
    const HOLDER: f64 = 128.0;

    /// A reader of code (3,2) that keeps 32 reads in flight, and whose link is `link(second)` times
    /// the holder's. Gives for each second the rate in holders' links, and the bytes read per byte.
    fn run(seconds: usize, link: impl Fn(usize) -> f64) -> Vec<(f64, f64)> {
        let (mut trial, start) = (Trial::default(), Instant::now());
        let (mut elapsed, mut received, mut counts) = (0.0, 0, vec![(0.0, 0.0); seconds]);
        while let Some((served, read)) = counts.get_mut(elapsed as usize) {
            let share = SHARES[trial.step].min(2.0 / 3.0);
            let links = (1.0 / (1.0 - share)).min(link(elapsed as usize) / (1.0 + 2.0 * share));
            trial.allows(true);
            (*served, *read) = (*served + 1.0, *read + 1.0 + 2.0 * share);
            elapsed += 1.0 / (links * HOLDER);
            let now = start + Duration::from_secs_f64(100.0 + elapsed);
            let began = now - Duration::from_secs_f64(32.0 / (links * HOLDER));
            let fetched = (1000.0 * (1.0 + 2.0 * share)) as usize;
            received += fetched as u64;
            trial
                .served((1000, fetched), Some(HotRead { began, certain: false }), now, || received);
        }
        counts.into_iter().map(|(served, read)| (served / HOLDER, read / served)).collect()
    }

    fn mean(seconds: &[(f64, f64)]) -> (f64, f64) {
        let served: f64 = seconds.iter().map(|second| second.0).sum();
        let read: f64 = seconds.iter().map(|second| second.0 * second.1).sum();
        (served / seconds.len() as f64, read / served)
    }

    #[test]
    fn a_reader_with_room_reaches_every_route_and_stays_there() {
        let seconds = run(120, |_| 100.0);
        assert!(seconds[2..30].iter().all(|second| second.0 > 2.98), "{seconds:?}");
        assert!(mean(&seconds[2..]).0 > 2.95, "{seconds:?}");
    }

    #[test]
    fn a_reader_whose_link_is_full_keeps_to_the_holder() {
        for link in [0.25, 1.0] {
            let seconds = run(120, |_| link);
            assert!(mean(&seconds[..15]).1 < 1.03 && mean(&seconds[15..]).1 < 1.01, "{seconds:?}");
        }
    }

    #[test]
    fn a_reader_with_some_room_uses_just_that() {
        assert!(mean(&run(120, |_| 2.0)[10..]).0 > 1.28);
    }

    #[test]
    fn the_share_follows_the_link_down_and_up_again() {
        let seconds = run(90, |second| if (20..60).contains(&second) { 1.0 } else { 100.0 });
        assert!(mean(&seconds[28..60]).1 < 1.05 && mean(&seconds[80..]).0 > 2.9, "{seconds:?}");
    }

    #[test]
    fn a_client_that_reads_seldom_is_never_held_back() {
        let (mut trial, start) = (Trial::default(), Instant::now());
        for began in (0..20).map(|turn| start + 2 * GAP * turn) {
            assert!(trial.allows(true));
            trial.served((1, 3), Some(HotRead { began, certain: true }), began, || 0);
        }
    }

    #[test]
    fn a_fixed_demand_is_judged_by_its_latency_and_other_reads_must_not_suffer() {
        let before = Score { hot: 100.0, all: 500.0, latency: 1.0 };
        assert!(Score { latency: 0.1, ..before }.pays(&before, false));
        assert!(!before.pays(&before, false) && before.pays(&before, true));
        assert!(!Score { hot: 150.0, all: 400.0, latency: 0.5 }.pays(&before, true));
    }
}
