//! Calls to the coordinator, with their deadlines and retries. Every call is safe to repeat.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use binom_platform::transport::{Channel, Coordinators, cause};
use binom_proto::v1::{self, Nothing, Reason, Refusal};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::{Code, Response, Status, Streaming};

use crate::{Error, ErrorKind, Result};

/// A coordinator that has never answered is most likely not there, and that is said promptly.
const FIRST_DEADLINE: Duration = Duration::from_secs(5);
const FIRST_RETRY_FOR: Duration = Duration::from_millis(500);

/// Once one has answered, they are given the time to restart or to elect a leader.
const DEADLINE: Duration = Duration::from_secs(30);
const RETRY_FOR: Duration = Duration::from_secs(15);

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(150);

/// Pauses that double, with jitter so that those who failed together do not return together.
pub fn pauses() -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(FIRST_PAUSE), |pause| Some(LONGEST_PAUSE.min(*pause * 2)))
        .map(|pause| pause.mul_f64(rand::random_range(0.5..1.0)))
}

/// One try at a call.
type Attempt<'a> = BoxFuture<'a, Result<Response<()>, Status>>;

/// The way to whichever coordinator leads.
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
    async fn call<R: Clone + Sync, T: Send, F>(
        &self,
        request: R,
        call: impl Fn(Channel, R) -> F + Sync,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>> + Send,
    {
        // The answer is passed on through this slot, so that `repeat` need not know its type.
        let slot = Mutex::new(None);
        let attempt = |to| {
            let (answer, slot) = (call(to, request.clone()), &slot);
            async move { Ok(answer.await?.map(|answer| *slot.lock() = Some(answer))) }.boxed()
        };
        self.repeat(&attempt).await?;
        Ok(slot.into_inner().expect("the attempt that succeeded has left its answer"))
    }

    async fn repeat<'a>(&self, attempt: &(dyn Fn(Channel) -> Attempt<'a> + Sync)) -> Result<()> {
        let (began, mut pauses) = (Instant::now(), pauses());
        // Each address gets its turn, however long the others took to fail.
        let mut untried = self.0.coordinators.addresses().len();
        loop {
            untried = untried.saturating_sub(1);
            let had_answered = self.0.has_answered.load(Relaxed);
            let (deadline, retry_for) = if had_answered {
                (DEADLINE, RETRY_FOR)
            } else {
                (FIRST_DEADLINE, FIRST_RETRY_FOR)
            };
            let outcome = self.0.coordinators.attempt(deadline, attempt).await;
            // A refusal is an answer too.
            let answered = match &outcome {
                Ok(()) => true,
                Err(status) => Reason::of(status) != Reason::Unspecified,
            };
            if answered {
                self.0.has_answered.store(true, Relaxed);
            }
            let Err(status) = outcome else { return Ok(()) };
            let first_answer = answered && !had_answered;
            let has_time = untried > 0 || began.elapsed() < retry_for || first_answer;
            if !is_transient(&status) || !has_time {
                // A port of another protocol fails in ways that explain nothing.
                let unanswered = !answered && is_transient(&status);
                let mismatch = if unanswered { self.0.coordinators.mismatch().await } else { None };
                return Err(self.error(&mismatch.map_or(status, Status::unavailable)));
            }
            tracing::debug!(cause = cause(&status), "calling the coordinator again");
            tokio::time::sleep(pauses.next().unwrap_or_default()).await;
        }
    }

    /// Waits for the answer to a request that shares a call. The wait has a deadline of its own,
    /// since any number of calls may be queued ahead of it and each may take long to fail.
    pub async fn shared<T>(&self, asked: impl Future<Output = Option<Result<T>>>) -> Result<T> {
        match tokio::time::timeout(DEADLINE + RETRY_FOR, asked).await {
            Ok(answer) => answer.unwrap_or_else(|| Err(Error::malformed("it is too short"))),
            Err(_) => Err(self.error(&Status::deadline_exceeded("no answer in time"))),
        }
    }

    /// A failed call, as the library's caller is to see it.
    pub fn error(&self, status: &Status) -> Error {
        let (address, cause) = (self.address(), cause(status));
        match Refusal::of(status) {
            Some(refusal) => refusal.into(),
            None if status.code() == Code::Unauthenticated => {
                let message = format!("the cluster at {address} refused the token");
                Error::new(ErrorKind::Unauthenticated, message)
            }
            None if is_transient(status) => {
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

/// Gives [`Coordinator`] a method for each call, written as `service.method(Request) -> Reply`.
///
/// Their futures are boxed, so that gRPC's machinery is compiled here and not in every crate that
/// awaits one of the library's methods.
macro_rules! calls {
    ($($service:ident.$method:ident($request:ty) -> $reply:ty;)*) => {
        impl Coordinator {
            $(
                #[inline(never)]
                pub fn $method(&self, request: $request) -> BoxFuture<'_, Result<$reply>> {
                    let call = |to: Channel, request: $request| async move {
                        to.$service().$method(request).await
                    };
                    self.call(request, call).boxed()
                }
            )*
        }
    };
}

calls! {
    catalog.open_session(Nothing) -> v1::Session;
    catalog.renew(v1::RenewRequest) -> Nothing;
    catalog.submit_many(v1::Changes) -> v1::Outcomes;
    catalog.place(v1::PlaceRequest) -> v1::PlaceReply;
    catalog.lookup_many(v1::Lookups) -> v1::LookupResults;
    catalog.locate(v1::LocateRequest) -> v1::Map;
    catalog.list(v1::ListRequest) -> v1::ListReply;
    catalog.list_parts(v1::ListPartsRequest) -> v1::ListPartsReply;
    catalog.list_buckets(v1::NamesRequest) -> v1::ListBucketsReply;
    catalog.list_access_keys(v1::NamesRequest) -> v1::ListAccessKeysReply;
    catalog.list_usage(v1::NamesRequest) -> v1::ListUsageReply;
    catalog.check_room(v1::RoomRequest) -> Nothing;
    catalog.get_keyring(Nothing) -> v1::Keyring;
    admin.accept_clock(Nothing) -> Nothing;
    admin.get_status(Nothing) -> v1::ClusterStatus;
    admin.identify(Nothing) -> v1::Identity;
    admin.watch(Nothing) -> Streaming<v1::Event>;
    admin.get_history(Nothing) -> v1::History;
    admin.list_unreadable(Nothing) -> Streaming<v1::ObjectName>;
    admin.repair(Nothing) -> Nothing;
    admin.limit_repair(v1::RepairLimit) -> Nothing;
    admin.reset_repair_limit(Nothing) -> Nothing;
    admin.scrub(Nothing) -> Nothing;
    admin.compact(v1::CompactRequest) -> v1::Compaction;
    admin.plan_code_change(v1::CodeChangeRequest) -> v1::CodeChange;
    admin.drain(v1::DrainRequest) -> Nothing;
    admin.forget(v1::ForgetRequest) -> Nothing;
    admin.start_maintenance(v1::StartMaintenanceRequest) -> v1::Maintenance;
    admin.end_maintenance(v1::EndMaintenanceRequest) -> v1::Maintenance;
    admin.backup(Nothing) -> Streaming<v1::Piece>;
    admin.release(Nothing) -> Nothing;
    admin.force_release(Nothing) -> Nothing;
    admin.finish_upgrade(Nothing) -> Nothing;
}

/// Whether the same call could succeed in a moment.
fn is_transient(status: &Status) -> bool {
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
