//! Calls to the coordinator, with their deadlines and retries. Every call is safe to repeat.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use binom_platform::transport::{Call, Channel, Coordinators, cause};
use binom_proto::v1::{self, Nothing, Reason, Refusal};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use prost::Message;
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
    #[inline(never)]
    fn call(&self, call: Call) -> BoxFuture<'_, Result<Bytes>> {
        let call = Arc::new(call);
        Box::pin(self.repeat(move |to| {
            let call = call.clone();
            async move { to.send(&call).await.map(Response::new) }
        }))
    }

    fn decode<T: Message + Default>(&self, answer: Result<Bytes>) -> Result<T> {
        Call::answer(answer?).map_err(|status| self.error(&status))
    }

    async fn repeat<T, F>(&self, attempt: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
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
            let outcome = self.0.coordinators.attempt(deadline, &attempt).await;
            // A refusal is an answer too.
            let answered = match &outcome {
                Ok(_) => true,
                Err(status) => Reason::of(status) != Reason::Unspecified,
            };
            if answered {
                self.0.has_answered.store(true, Relaxed);
            }
            let status = match outcome {
                Ok(answer) => return Ok(answer),
                Err(status) => status,
            };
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

/// Gives [`Coordinator`] a method for each call, written as `method = Service.Method(Request) -> Reply`.
macro_rules! calls {
    ($($name:ident = $service:ident.$method:ident($request:ty) -> $reply:ty;)*) => {
        impl Coordinator {
            $(
                #[inline(never)]
                pub fn $name(&self, request: $request) -> BoxFuture<'_, Result<$reply>> {
                    let path = concat!("/binom.v1.", stringify!($service), "/", stringify!($method));
                    self.call(Call::new(path, &request)).map(|answer| self.decode(answer)).boxed()
                }
            )*
        }
    };
}

/// The same for the operators' calls that answer with a stream.
macro_rules! streams {
    ($($name:ident -> $item:ty;)*) => {
        impl Coordinator {
            $(
                #[inline(never)]
                pub fn $name(&self, request: Nothing) -> BoxFuture<'_, Result<Streaming<$item>>> {
                    self.repeat(move |to| async move { to.admin().$name(request).await }).boxed()
                }
            )*
        }
    };
}

calls! {
    open_session = Catalog.OpenSession(Nothing) -> v1::Session;
    renew = Catalog.Renew(v1::RenewRequest) -> Nothing;
    submit_many = Catalog.SubmitMany(v1::Changes) -> v1::Outcomes;
    place = Catalog.Place(v1::PlaceRequest) -> v1::PlaceReply;
    lookup_many = Catalog.LookupMany(v1::Lookups) -> v1::LookupResults;
    locate = Catalog.Locate(v1::LocateRequest) -> v1::Map;
    list = Catalog.List(v1::ListRequest) -> v1::ListReply;
    list_parts = Catalog.ListParts(v1::ListPartsRequest) -> v1::ListPartsReply;
    list_buckets = Catalog.ListBuckets(v1::NamesRequest) -> v1::ListBucketsReply;
    list_access_keys = Catalog.ListAccessKeys(v1::NamesRequest) -> v1::ListAccessKeysReply;
    list_usage = Catalog.ListUsage(v1::NamesRequest) -> v1::ListUsageReply;
    check_room = Catalog.CheckRoom(v1::RoomRequest) -> Nothing;
    get_keyring = Catalog.GetKeyring(Nothing) -> v1::Keyring;
    accept_clock = Admin.AcceptClock(Nothing) -> Nothing;
    get_status = Admin.GetStatus(Nothing) -> v1::ClusterStatus;
    identify = Admin.Identify(Nothing) -> v1::Identity;
    get_history = Admin.GetHistory(Nothing) -> v1::History;
    repair = Admin.Repair(Nothing) -> Nothing;
    limit_repair = Admin.LimitRepair(v1::RepairLimit) -> Nothing;
    reset_repair_limit = Admin.ResetRepairLimit(Nothing) -> Nothing;
    scrub = Admin.Scrub(Nothing) -> Nothing;
    compact = Admin.Compact(v1::CompactRequest) -> v1::Compaction;
    plan_code_change = Admin.PlanCodeChange(v1::CodeChangeRequest) -> v1::CodeChange;
    drain = Admin.Drain(v1::DrainRequest) -> Nothing;
    forget = Admin.Forget(v1::ForgetRequest) -> Nothing;
    start_maintenance = Admin.StartMaintenance(v1::StartMaintenanceRequest) -> v1::Maintenance;
    end_maintenance = Admin.EndMaintenance(v1::EndMaintenanceRequest) -> v1::Maintenance;
    release = Admin.Release(Nothing) -> Nothing;
    force_release = Admin.ForceRelease(Nothing) -> Nothing;
    finish_upgrade = Admin.FinishUpgrade(Nothing) -> Nothing;
}

streams! {
    watch -> v1::Event;
    list_unreadable -> v1::ObjectName;
    backup -> v1::Piece;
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
