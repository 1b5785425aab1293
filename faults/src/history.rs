//! What clients did to each key and what they saw, judged by the Porcupine checker.
//!
//! A key is a register. Every value that is written has a size of its own, which stands for it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};
use tokio::time::Instant;

/// A search that takes this long has no answer, which counts as a failure.
const SEARCH_DEADLINE: Duration = Duration::from_secs(120);

/// A key's size, if it exists.
pub type Value = Option<u64>;

#[derive(Clone, Copy, Debug)]
pub enum When {
    Always,
    Exists,
    Is(Value),
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Saw(Value),
    Wrote(Value, When),
    /// The condition did not hold.
    Refused(When),
    /// There was no answer. It takes effect at some later time, or never.
    Sent(Value, When),
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Value;
    type Op = Step;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(&state: &Value, &step: &Step) -> (bool, Value) {
        let holds = |when| match when {
            When::Always => true,
            When::Exists => state.is_some(),
            When::Is(value) => state == value,
        };
        match step {
            Step::Saw(value) => (state == value, state),
            Step::Wrote(value, when) => (holds(when), value),
            Step::Refused(when) => (!holds(when), state),
            Step::Sent(value, when) => (true, if holds(when) { value } else { state }),
        }
    }
}

/// One key's steps and when each ended, by when it began.
type Steps = BTreeMap<i64, (i64, Step)>;

#[derive(Default)]
pub struct History {
    clock: AtomicI64,
    steps: Mutex<BTreeMap<String, Steps>>,
    /// The time of each moment at which a write was acknowledged.
    acknowledged: Mutex<BTreeMap<i64, Instant>>,
}

impl History {
    /// A moment that is later than all before.
    pub fn now(&self) -> i64 {
        self.clock.fetch_add(1, SeqCst)
    }

    /// Records a step that ends now, in place of what was recorded when it began.
    pub fn record(&self, key: &str, began: i64, step: Step) {
        let ended = if matches!(step, Step::Sent(..)) { i64::MAX } else { self.now() };
        if matches!(step, Step::Wrote(..)) {
            self.acknowledged.lock().insert(ended, Instant::now());
        }
        self.steps.lock().entry(key.to_owned()).or_default().insert(began, (ended, step));
    }

    /// Begins a key's history anew with the value that a recovery has left it with. That may lack
    /// only the writes that were acknowledged after `kept`.
    pub fn went_back(&self, key: &str, value: Value, kept: Instant) -> Result<(), String> {
        self.judge()?;
        let steps = self.steps.lock().remove(key).unwrap_or_default();
        let is_kept = |ended| self.acknowledged.lock().get(ended).is_some_and(|&at| at <= kept);
        let last_kept = steps.iter().rev().find(|(_, (ended, _))| is_kept(ended));
        let last_began = last_kept.map_or(-1, |(&began, _)| began);
        let explains = |&(ended, step): &(i64, Step)| {
            ended > last_began && matches!(step, Step::Wrote(v, _) | Step::Sent(v, _) if v == value)
        };
        let untouched = value.is_none() && last_kept.is_none();
        if !untouched && !steps.values().any(explains) {
            return Err(format!(
                "{key} went back to {value:?}, from before {last_kept:?}: {steps:?}"
            ));
        }
        self.record(key, self.now(), Step::Wrote(value, When::Always));
        Ok(())
    }

    /// The number of steps that were answered, or the steps of a key that no order explains.
    pub fn judge(&self) -> Result<usize, String> {
        let mut answered = 0;
        for (key, steps) in &*self.steps.lock() {
            let operation = |(&call_time, &(return_time, op))| Operation::<Register> {
                client_id: None,
                call_time,
                return_time,
                op,
                metadata: None,
            };
            let operations: Vec<_> = steps.iter().map(operation).collect();
            let verdict = check_operations_timeout(&operations, SEARCH_DEADLINE);
            if verdict != CheckResult::Ok {
                return Err(format!("{key} is not linearizable ({verdict:?}): {steps:?}"));
            }
            answered += steps.values().filter(|(ended, _)| *ended < i64::MAX).count();
        }
        Ok(answered)
    }
}

#[cfg(test)]
mod tests {
    use super::Step::*;
    use super::When::*;
    use super::*;

    fn in_turn(steps: &[Step]) -> bool {
        let history = History::default();
        steps.iter().for_each(|&step| history.record("key", history.now(), step));
        history.judge().is_ok()
    }

    #[test]
    fn lost_stale_resurrected_and_doubly_won_writes_are_caught() {
        let (one, two) = (Wrote(Some(1), Always), Wrote(Some(2), Always));
        assert!(!in_turn(&[one, Saw(None)]));
        assert!(!in_turn(&[one, two, Saw(Some(1))]));
        assert!(!in_turn(&[one, Wrote(None, Exists), Saw(Some(1))]));
        assert!(!in_turn(&[Wrote(Some(1), Is(None)), Wrote(Some(2), Is(None))]));
        assert!(!in_turn(&[one, Refused(Is(Some(1)))]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_recovery_may_lose_only_the_latest_writes() {
        for (value, allowed) in [(None, false), (Some(1), false), (Some(2), true), (Some(3), true)]
        {
            let (history, kept) =
                (History::default(), Instant::now() + Duration::from_millis(2500));
            for size in 1..=3 {
                tokio::time::sleep(Duration::from_secs(1)).await;
                history.record("key", history.now(), Wrote(Some(size), Always));
            }
            assert_eq!(history.went_back("key", value, kept).is_ok(), allowed);
        }
    }

    #[test]
    fn a_write_without_an_answer_takes_effect_at_most_once() {
        let (sent, two) = (Sent(Some(1), Always), Wrote(Some(2), Always));
        assert!(in_turn(&[sent, Saw(None)]));
        assert!(in_turn(&[sent, two, Saw(Some(1))]));
        assert!(!in_turn(&[sent, Saw(Some(1)), two, Saw(Some(1))]));
    }
}
