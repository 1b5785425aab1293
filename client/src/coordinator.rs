//! Calls to the coordinator, with their deadlines and retries. Every call is safe to repeat.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use binom_proto::transport::{Channel, cause, within};
use binom_proto::v1::{Reason, Refusal};
use tonic::{Code, Response, Status};

use crate::{Error, ErrorKind, Result};

/// A coordinator that has never answered is most likely not there, and that is said promptly.
const FIRST_DEADLINE: Duration = Duration::from_secs(5);
const FIRST_PATIENCE: Duration = Duration::from_millis(500);

/// One that has answered is given the time to restart.
const DEADLINE: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(15);

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Pauses that double, with jitter so that those who failed together do not return together.
pub fn pauses() -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(FIRST_PAUSE), |pause| Some(LONGEST_PAUSE.min(*pause * 2)))
        .map(|pause| pause.mul_f64(rand::random_range(0.5..1.0)))
}

#[derive(Clone)]
pub struct Coordinator(Arc<Link>);

struct Link {
    address: String,
    channel: Channel,
    has_answered: AtomicBool,
}

impl Coordinator {
    pub fn new(address: &str, channel: Channel) -> Self {
        Self(Arc::new(Link { address: address.to_owned(), channel, has_answered: false.into() }))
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
        loop {
            let known = self.0.has_answered.load(Relaxed);
            let (deadline, patience) =
                if known { (DEADLINE, PATIENCE) } else { (FIRST_DEADLINE, FIRST_PATIENCE) };
            let answer = within(deadline, call(self.0.channel.clone(), request.clone())).await;
            let reason = answer.as_ref().err().map(Reason::of);
            if reason != Some(Reason::Unspecified) {
                self.0.has_answered.store(true, Relaxed);
            }
            match answer {
                Ok(answer) => return Ok(answer),
                Err(status) if is_passing(&status) && began.elapsed() < patience => {
                    tracing::debug!(cause = cause(&status), "calling the coordinator again");
                    tokio::time::sleep(pauses.next().unwrap_or_default()).await;
                }
                Err(status) => return Err(self.error(&status)),
            }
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
        reason => reason == Reason::Busy,
    }
}
