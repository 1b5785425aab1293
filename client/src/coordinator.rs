//! Calls to the coordinator, with their deadlines and retries. Every call is safe to repeat.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use binom_platform::transport::{Channel, Coordinators, cause};
use binom_proto::v1::{Reason, Refusal};
use tokio::time::Instant;
use tonic::{Code, Response, Status};

use crate::{Error, ErrorKind, Result};

/// A coordinator that has never answered is most likely not there, and that is said promptly.
const FIRST_DEADLINE: Duration = Duration::from_secs(5);
const FIRST_PATIENCE: Duration = Duration::from_millis(500);

/// Once one has answered, they are given the time to restart or to elect a leader.
const DEADLINE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(15);

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(150);

/// Pauses that double, with jitter so that those who failed together do not return together.
pub fn pauses() -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(FIRST_PAUSE), |pause| Some(LONGEST_PAUSE.min(*pause * 2)))
        .map(|pause| pause.mul_f64(rand::random_range(0.5..1.0)))
}

#[derive(Clone)]
pub struct Coordinator(Arc<Link>);

struct Link {
    address: String,
    coordinators: Coordinators,
    has_answered: AtomicBool,
}

impl Coordinator {
    pub fn new(address: &str, coordinators: Coordinators) -> Self {
        Self(Arc::new(Link {
            address: address.to_owned(),
            coordinators,
            has_answered: false.into(),
        }))
    }

    pub fn address(&self) -> &str {
        &self.0.address
    }

    /// Makes a call until it is answered, or until it is time to give up.
    pub async fn call<R: Clone, T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        request: R,
        call: impl Fn(Channel, R) -> F,
    ) -> Result<T> {
        let (began, mut pauses) = (Instant::now(), pauses());
        // Each address gets its turn, however long the others took to fail.
        let mut untried = self.0.coordinators.addresses().len();
        loop {
            untried = untried.saturating_sub(1);
            let known = self.0.has_answered.load(Relaxed);
            let (deadline, patience) =
                if known { (DEADLINE, PATIENCE) } else { (FIRST_DEADLINE, FIRST_PATIENCE) };
            let answer = self
                .0
                .coordinators
                .attempt(deadline, |to| Box::pin(call(to, request.clone())))
                .await;
            let reason = answer.as_ref().err().map(Reason::of);
            if reason != Some(Reason::Unspecified) {
                self.0.has_answered.store(true, Relaxed);
            }
            match answer {
                Ok(answer) => return Ok(answer),
                Err(status)
                    if is_passing(&status)
                        && (untried > 0
                            || began.elapsed() < patience
                            || (!known && reason != Some(Reason::Unspecified))) =>
                {
                    tracing::debug!(cause = cause(&status), "calling the coordinator again");
                    tokio::time::sleep(pauses.next().unwrap_or_default()).await;
                }
                Err(status) => return Err(self.error(&status)),
            }
        }
    }

    /// Waits for a share in a call, but not behind any number of others that each fail in turn.
    pub async fn shared<T>(&self, asked: impl Future<Output = Option<Result<T>>>) -> Result<T> {
        match tokio::time::timeout(DEADLINE + PATIENCE, asked).await {
            Ok(answer) => answer.unwrap_or_else(|| Err(Error::malformed("it is too short"))),
            Err(_) => Err(self.error(&Status::deadline_exceeded("no answer in time"))),
        }
    }

    pub fn error(&self, status: &Status) -> Error {
        let (address, cause) = (self.address(), cause(status));
        match Refusal::of(status) {
            Some(refusal) => refusal.into(),
            None if status.code() == Code::Unauthenticated => {
                let message = format!("the cluster at {address} refused the token");
                Error::new(ErrorKind::Unauthenticated, message)
            }
            None if is_passing(status) => {
                let message = format!("cannot reach the cluster at {address}: {cause}");
                Error::new(ErrorKind::Unavailable, message)
            }
            None if status.code() == Code::Unimplemented => {
                let message = format!("{address} is not a binom coordinator, or is an older one");
                Error::new(ErrorKind::Other, message)
            }
            None => Error::new(ErrorKind::Other, format!("the cluster at {address} says: {cause}")),
        }
    }
}

/// Whether the same call could succeed in a moment.
fn is_passing(status: &Status) -> bool {
    use Code::{Cancelled, DeadlineExceeded, Internal, Unavailable, Unknown};
    match Reason::of(status) {
        Reason::Unspecified => {
            matches!(status.code(), Unavailable | Unknown | Cancelled | Internal | DeadlineExceeded)
        }
        reason => matches!(reason, Reason::Busy | Reason::NotLeader),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_request_does_not_queue_for_good() {
        let client = crate::Client::new("127.0.0.1:1", "token").unwrap();
        let answer = client.0.coordinator.shared::<()>(std::future::pending()).await;
        assert_eq!(answer.unwrap_err().kind(), ErrorKind::Unavailable);
    }
}
