//! The last hour's samples and the latest events, across changes of leader.
//!
//! A leader knows only its own term. So the console copies the leader's history every few seconds,
//! whether or not a page is open, and keeps what earlier leaders said in front of it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::extract::State;
use binom_client::{Event, History, Sample};
use serde::Deserialize;
use serde_json::json;

use crate::wire::{Answer, Json, Query};
use crate::{Console, Shared};

/// What a leader saw in its last moments, up to this long, is lost with it.
const COPY_EVERY: Duration = Duration::from_secs(5);

const HOUR_MS: u64 = 3_600_000;

/// Room for an hour's samples twice over, in case the leaders' clocks disagree.
const MOST_SAMPLES: usize = 1440;

/// Room for all that one leader keeps, and as much again of those before it.
const MOST_EVENTS: usize = 440;

#[derive(Default)]
pub struct Kept {
    samples: Vec<Sample>,
    events: Vec<Event>,
}

fn keep_last<T>(items: &mut Vec<T>, most: usize) {
    items.drain(..items.len().saturating_sub(most));
}

impl Kept {
    /// Replaces all that is known of the time since the leader's term began.
    fn join(&mut self, History { began_ms, now_ms, samples, events, .. }: History) {
        self.samples.retain(|sample| sample.time_ms < began_ms);
        self.samples.extend(samples);
        self.samples.retain(|sample| sample.time_ms >= now_ms.saturating_sub(HOUR_MS));
        keep_last(&mut self.samples, MOST_SAMPLES);
        self.events.retain(|event| event.time_ms < began_ms);
        // This explains why every node is reported up just after it.
        let mut elected = Event::default();
        (elected.time_ms, elected.text) = (began_ms, "a coordinator began to lead".to_owned());
        self.events.push(elected);
        self.events.extend(events);
        keep_last(&mut self.events, MOST_EVENTS);
    }
}

/// Copies the leader's history, and returns the time by its clock.
async fn copy(console: &Arc<Console>) -> binom_client::Result<u64> {
    let history = console.client.history().await?;
    let now_ms = history.now_ms;
    console.history.lock().join(history);
    Ok(now_ms)
}

/// Keeps copying for as long as the console exists.
pub async fn follow(console: Weak<Console>) {
    while let Some(console) = console.upgrade() {
        if let Err(error) = copy(&console).await {
            tracing::debug!(%error, "cannot copy the leader's history");
        }
        tokio::time::sleep(COPY_EVERY).await;
    }
}

/// The time of the last sample that the page has.
#[derive(Deserialize)]
pub struct After {
    after: u64,
}

/// Without a leader, the answer is what is kept, with the reason in place of the time.
pub async fn history(State(console): Shared, Query(After { after }): Query<After>) -> Answer {
    let copied = copy(&console).await;
    let kept = console.history.lock();
    let samples = Vec::from_iter(kept.samples.iter().filter(|sample| sample.time_ms > after));
    Ok(Json(json!({
        "now_ms": copied.as_ref().ok(),
        "problem": copied.as_ref().err().map(ToString::to_string),
        "samples": samples,
        "events": kept.events,
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn term(began_ms: u64, times: impl IntoIterator<Item = u64>) -> History {
        let mut history = History::default();
        history.began_ms = began_ms;
        for time in times {
            let (mut sample, mut event) = (Sample::default(), Event::default());
            (sample.time_ms, event.time_ms, history.now_ms) = (time, time, time);
            history.samples.push(sample);
            history.events.push(event);
        }
        history
    }

    #[test]
    fn histories_are_joined_without_doubles_and_within_bounds() {
        let mut kept = Kept::default();
        [term(0, [1]), term(0, [1, 2]), term(5, [6]), term(5, [6, 7])]
            .into_iter()
            .for_each(|history| kept.join(history));
        assert_eq!(Vec::from_iter(kept.samples.iter().map(|s| s.time_ms)), [1, 2, 6, 7]);
        assert_eq!(Vec::from_iter(kept.events.iter().map(|e| e.time_ms)), [0, 1, 2, 5, 6, 7]);

        kept.join(term(HOUR_MS, [HOUR_MS + 7]));
        assert_eq!((kept.samples.len(), kept.events.len()), (2, 8));
        (HOUR_MS + 10..HOUR_MS + 2000).for_each(|time| kept.join(term(time, [time])));
        assert_eq!((kept.samples.len(), kept.events.len()), (MOST_SAMPLES, MOST_EVENTS));
    }
}
