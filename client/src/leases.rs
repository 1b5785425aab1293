//! Sessions for changes, and keeping them and the versions being read alive.
//!
//! A session is shared by all the changes that begin in the first quarter of a lease, and is then
//! left to lapse once they are over. The coordinator collects whatever was written in it and not
//! committed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use binom_platform::world::spawn;
use binom_proto::ids::SessionId;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Change, Changes, Nothing, Outcome, RenewRequest};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;

use crate::batch::{self, Batcher};
use crate::coordinator::Coordinator;
use crate::objects::StoredVersionId;
use crate::task::SyncBoxFuture;
use crate::{Error, ErrorKind, Result};

/// Renewals in each lease, so that one or two may fail.
const RENEWALS: u32 = 4;

/// Calls with changes at once. The leader syncs one batch at a time, so a second call would only
/// halve the batches.
const CALLS: usize = 1;

/// What a lease keeps alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Session(SessionId),
    Version(StoredVersionId),
}

#[derive(Default)]
struct Held {
    counts: BTreeMap<Subject, usize>,
    renewing: bool,
}

/// Its subject is renewed for as long as it exists.
pub struct Hold {
    held: Arc<Mutex<Held>>,
    subject: Subject,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let counts = &mut self.held.lock().counts;
        if *counts.entry(self.subject).and_modify(|count| *count -= 1).or_default() == 0 {
            counts.remove(&self.subject);
        }
    }
}

struct Opened {
    id: SessionId,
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
    pub fn id(&self) -> SessionId {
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
            spawn(renew(self.coordinator.clone(), Arc::downgrade(&self.held), every));
        }
        Hold { held: self.held.clone(), subject }
    }

    /// The current session, or a new one if that is no longer young.
    pub async fn session(&self) -> Result<Session> {
        let asked = Instant::now();
        let mut current = self.current.lock().await;
        // Those who waited behind a failed attempt share its error, instead of each trying in turn.
        if let Some((_, error)) = self.failure.lock().as_ref().filter(|(at, ..)| *at > asked) {
            return Err(error.again());
        }
        let opened = match current.take().filter(|open| open.at.elapsed() < open.lease / RENEWALS) {
            Some(opened) => opened,
            None => {
                let at = Instant::now();
                let session =
                    self.coordinator.open_session(Nothing {}).await.inspect_err(|error| {
                        *self.failure.lock() = Some((Instant::now(), error.again()));
                    })?;
                let lease = Duration::from_millis(session.lease_ms);
                Arc::new(Opened {
                    id: SessionId(session.id),
                    lease,
                    at,
                    numbers: AtomicU64::new(0),
                })
            }
        };
        *current = Some(opened.clone());
        Ok(Session { _hold: self.hold(Subject::Session(opened.id), opened.lease), opened })
    }

    /// Makes a change in a session, once. Boxed, so that it is compiled only in this crate.
    #[inline(never)]
    pub fn submit<'a>(
        &'a self,
        session: &'a Session,
        operation: Operation,
    ) -> SyncBoxFuture<'a, Result<Outcome>> {
        self.submit_as(session, session.number(), operation)
    }

    /// The same under a given number. Of the changes with one number, at most one takes effect.
    #[inline(never)]
    pub fn submit_as<'a>(
        &'a self,
        session: &'a Session,
        number: u64,
        operation: Operation,
    ) -> SyncBoxFuture<'a, Result<Outcome>> {
        Box::pin(self.send(session, number, operation))
    }

    /// The same for a change that needs no particular session.
    #[inline(never)]
    pub fn change(&self, operation: Operation) -> BoxFuture<'_, Result<Outcome>> {
        Box::pin(async move { self.submit(&self.session().await?, operation).await })
    }

    async fn send(&self, session: &Session, number: u64, operation: Operation) -> Result<Outcome> {
        let change = Change { session: session.id().0, number, operation: Some(operation) };
        // An outcome may be several times as long as its change, and the answer must fit too.
        let bytes = 4 * change.encoded_len();
        let outcome = self.coordinator.shared(self.changes.ask(change, bytes)).await;
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.current.lock().await.take_if(|open| open.id == session.id());
        }
        outcome
    }
}

async fn submit_all(coordinator: Coordinator, changes: Vec<Change>) -> Vec<Result<Outcome>> {
    let count = changes.len();
    let call = coordinator.submit_many(Changes { changes });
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
                    Subject::Session(id) => request.sessions.push(id.0),
                    Subject::Version(id) => request.versions.push(id.0),
                }
            }
        }
        if let Err(error) = coordinator.renew(request).await {
            tracing::debug!(%error, "cannot renew leases");
        }
    }
}
