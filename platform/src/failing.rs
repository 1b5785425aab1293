//! Which background work keeps failing.
//!
//! Background work tries again by itself, so one failure is not worth reporting. But work that never succeeds
//! must not look like work that is merely not done yet.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Work keeps failing once its failures in a row span this long. Elections and restarts are over by then.
const PERSISTENT_AFTER: Duration = Duration::from_secs(5);

/// Work that has not been tried for this long, nor for three times its last pause, is no longer wanted.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(90);

const MAX_KEPT: usize = 1000;

struct Run {
    first: Instant,
    last: Instant,
    pause: Duration,
    cause: String,
}

/// The latest run of failures of each piece of work, by its name.
#[derive(Default)]
pub struct FailingWork(Mutex<BTreeMap<String, Run>>);

impl FailingWork {
    /// Notes how a try has ended, and logs a failure that is not the same as the last.
    pub fn note<T>(&self, work: &str, outcome: &Result<T, impl Display>) {
        let (mut runs, now) = (self.0.lock(), Instant::now());
        let before = runs.remove(work);
        let Err(cause) = outcome else { return };
        let cause = cause.to_string();
        if before.as_ref().is_none_or(|before| before.cause != cause) {
            tracing::warn!(work, cause, "background work failed, and will be tried again");
        }
        if runs.len() < MAX_KEPT {
            let (first, pause) =
                before.map_or((now, Duration::ZERO), |before| (before.first, now - before.last));
            runs.insert(work.to_owned(), Run { first, last: now, pause, cause });
        }
    }

    /// Notes that some work is done, or no longer wanted.
    pub fn clear(&self, work: &str) {
        self.0.lock().remove(work);
    }

    /// The work that keeps failing, and why it failed last.
    pub fn persistent(&self) -> BTreeMap<String, String> {
        let mut runs = self.0.lock();
        runs.retain(|_, run| run.last.elapsed() < FORGOTTEN_AFTER.max(3 * run.pause));
        let persistent = runs.iter().filter(|(_, run)| run.last - run.first >= PERSISTENT_AFTER);
        persistent.map(|(work, run)| (work.clone(), run.cause.clone())).collect()
    }

    /// The same, a line for each.
    pub fn lines(&self) -> Vec<String> {
        self.persistent().into_iter().map(|(work, cause)| format!("{work}: {cause}")).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_failures_that_last_are_reported_and_a_success_ends_them() {
        let failing = FailingWork::default();
        failing.note("work", &Err::<(), _>("first"));
        tokio::time::sleep(PERSISTENT_AFTER).await;
        assert!(failing.lines().is_empty());
        failing.note("work", &Err::<(), _>("second"));
        assert_eq!(failing.lines(), ["work: second"]);
        failing.note("work", &Ok::<_, &str>(()));
        failing.note("work", &Err::<(), _>("third"));
        assert!(failing.lines().is_empty());
    }
}
