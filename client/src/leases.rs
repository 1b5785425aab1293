//! Sessions for changes, and keeping them and the versions being read alive.
//!
//! A session is shared by all the changes that begin in its first moments, and is then left to
//! lapse once they are over. The coordinator collects whatever was written in it and not committed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use binom_platform::transport::Channel;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Change, Changes, Nothing, Outcome, RenewRequest};
use futures::FutureExt;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;

use crate::batch::{self, Batcher};
use crate::coordinator::Coordinator;
use crate::{Error, ErrorKind, Result};

/// Renewals in each lease, so that one or two may fail.
const RENEWALS: u32 = 4;

/// Calls with changes at once: one can be on its way while another is synced.
const CALLS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Session(u64),
    Version(u64),
}

#[derive(Default)]
struct Held {
    counts: BTreeMap<Subject, usize>,
    renewing: bool,
}

/// Its subject is renewed for as long as it exists.
pub struct Hold(Arc<Mutex<Held>>, Subject);

impl Drop for Hold {
    fn drop(&mut self) {
        let counts = &mut self.0.lock().counts;
        if *counts.entry(self.1).and_modify(|count| *count -= 1).or_default() == 0 {
            counts.remove(&self.1);
        }
    }
}

struct Opened {
    id: u64,
    lease: Duration,
    at: Instant,
    numbers: AtomicU64,
}

pub struct Leases {
    coordinator: Coordinator,
    current: tokio::sync::Mutex<Option<Arc<Opened>>>,
    held: Arc<Mutex<Held>>,
    failure: Mutex<Option<(Instant, Error)>>,
    changes: Arc<Batcher<Change, Result<Outcome>>>,
}

/// A session that stays open while this exists.
pub struct Session {
    opened: Arc<Opened>,
    _hold: Hold,
}

impl Session {
    pub fn id(&self) -> u64 {
        self.opened.id
    }

    /// A number for a blob or a change, not used before in this session.
    pub fn number(&self) -> u64 {
        self.opened.numbers.fetch_add(1, Relaxed)
    }
}

impl Leases {
    pub fn new(coordinator: Coordinator) -> Self {
        let to = coordinator.clone();
        let changes = Batcher::new(CALLS, move |changes| submit_all(to.clone(), changes).boxed());
        Self {
            coordinator,
            changes,
            current: tokio::sync::Mutex::default(),
            held: Arc::default(),
            failure: Mutex::default(),
        }
    }

    pub fn hold(&self, subject: Subject, lease: Duration) -> Hold {
        let mut held = self.held.lock();
        *held.counts.entry(subject).or_default() += 1;
        if !std::mem::replace(&mut held.renewing, true) {
            let every = (lease / RENEWALS).max(Duration::from_millis(50));
            tokio::spawn(renew(self.coordinator.clone(), Arc::downgrade(&self.held), every));
        }
        Hold(self.held.clone(), subject)
    }

    pub async fn session(&self) -> Result<Session> {
        let (asked, mut current) = (Instant::now(), self.current.lock().await);
        // Those who waited behind a failed attempt share its error, instead of each trying in turn.
        if let Some((_, error)) = self.failure.lock().as_ref().filter(|(at, ..)| *at > asked) {
            return Err(error.again());
        }
        let opened = match current.take().filter(|open| open.at.elapsed() < open.lease / RENEWALS) {
            Some(opened) => opened,
            None => {
                let at = Instant::now();
                let open = |to: Channel, r| async move { to.catalog().open_session(r).await };
                let session = Box::pin(self.coordinator.call(Nothing {}, open)).await.inspect_err(
                    |error| {
                        *self.failure.lock() = Some((Instant::now(), error.again()));
                    },
                )?;
                let lease = Duration::from_millis(session.lease_ms);
                Arc::new(Opened { id: session.id, lease, at, numbers: AtomicU64::new(0) })
            }
        };
        *current = Some(opened.clone());
        Ok(Session { _hold: self.hold(Subject::Session(opened.id), opened.lease), opened })
    }

    /// Makes a change in a session, once.
    pub async fn submit(&self, session: &Session, operation: Operation) -> Result<Outcome> {
        let change =
            Change { session: session.id(), number: session.number(), operation: Some(operation) };
        // An outcome may be several times as long as its change, and the answer must fit too.
        let bytes = 4 * change.encoded_len();
        let outcome = self.coordinator.shared(self.changes.ask(change, bytes)).await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.current.lock().await.take_if(|open| open.id == session.id());
        }
        outcome
    }

    /// Makes a change that stands alone.
    pub async fn change(&self, operation: Operation) -> Result<Outcome> {
        self.submit(&self.session().await?, operation).await
    }
}

async fn submit_all(coordinator: Coordinator, changes: Vec<Change>) -> Vec<Result<Outcome>> {
    let count = changes.len();
    let call = coordinator
        .call(Changes { changes }, |to, r| async move { to.catalog().submit_many(r).await });
    let result = |mut outcome: Outcome| (outcome.refusal.take(), outcome);
    batch::each(call.await.map(|reply| reply.outcomes.into_iter().map(result)), count, Error::again)
}

/// Renews whatever is held, until nothing is.
async fn renew(coordinator: Coordinator, held: Weak<Mutex<Held>>, every: Duration) {
    loop {
        tokio::time::sleep(every).await;
        let mut request = RenewRequest::default();
        {
            let Some(held) = held.upgrade() else { return };
            let mut held = held.lock();
            held.renewing = !held.counts.is_empty();
            if !held.renewing {
                return;
            }
            for subject in held.counts.keys() {
                match *subject {
                    Subject::Session(id) => request.sessions.push(id),
                    Subject::Version(id) => request.versions.push(id),
                }
            }
        }
        let call = coordinator.call(request, |to, r| async move { to.catalog().renew(r).await });
        if let Err(error) = call.await {
            tracing::debug!(%error, "cannot renew leases");
        }
    }
}
