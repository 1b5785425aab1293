//! The health URLs, by which a load balancer learns where to send requests.
//!
//! Anyone may ask, so an answer costs the cluster nothing: it comes from the last of the gateway's
//! own regular probes. A gateway that is told to stop first answers 503 for a while and goes on
//! serving, so that no request is sent to a port that has closed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use binom_client::Client;
use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use parking_lot::Mutex;
use s3s::Body;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Domains;
use crate::query::Query;
use crate::translate::text;

const PROBE_EVERY: Duration = Duration::from_secs(1);
const PROBE_DEADLINE: Duration = Duration::from_secs(20);

/// An election only delays requests, and must not take every gateway out of service at once.
const GOOD_FOR: Duration = Duration::from_secs(5);

/// How long a question waits for a gateway's first probe.
const FIRST_PROBE_WAIT: Duration = Duration::from_secs(1);

/// A load balancer asks at least this often.
const WATCHED_FOR: Duration = Duration::from_secs(120);

/// Whether a request is for a health URL, and not for an object.
pub fn is_asked_by<B>(request: &Request<B>, domains: &Domains) -> bool {
    let is_for_health = match request.uri().path() {
        "/_health" => true,
        // These are also keys in a bucket named `minio`, which a signed request is after.
        "/minio/health/live" | "/minio/health/ready" => {
            let query = Query::with_signature(request.uri());
            !request.headers().contains_key(AUTHORIZATION)
                && !query.has("X-Amz-Signature")
                && !query.has("AWSAccessKeyId")
        }
        _ => false,
    };
    is_for_health
        && [Method::GET, Method::HEAD].contains(request.method())
        && text(request.headers(), "host").and_then(|host| domains.bucket(host)).is_none()
}

pub struct Health {
    client: Client,
    /// When a probe last succeeded.
    good: watch::Sender<Option<Instant>>,
    began: Instant,
    asked: Mutex<Option<Instant>>,
    stopping: AtomicBool,
}

impl Health {
    pub fn new(client: Client) -> Self {
        let (good, asked, stopping) = Default::default();
        Self { client, good, began: Instant::now(), asked, stopping }
    }

    /// Runs until it is dropped. The cause of a failure goes to the log, and not to whoever asks.
    pub async fn probe(&self) {
        let mut logged = None;
        loop {
            let cause = match timeout(PROBE_DEADLINE, self.client.check_serving()).await {
                Ok(answer) => answer.err().map(|error| error.to_string()),
                Err(_) => Some("the cluster does not answer".to_owned()),
            };
            if cause.is_none() {
                self.good.send_replace(Some(Instant::now()));
            }
            match &cause {
                _ if cause == logged => {}
                Some(cause) => tracing::warn!(%cause, "the gateway cannot serve"),
                None => tracing::info!("the gateway can serve"),
            }
            logged = cause;
            sleep(PROBE_EVERY).await;
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Answers 503 from now on, and gives whoever watches the time to notice.
    pub async fn withdraw(&self, delay: Duration) {
        self.stopping.store(true, Relaxed);
        let is_watched = self.asked.lock().is_some_and(|at| at.elapsed() < WATCHED_FOR);
        if is_watched {
            tracing::info!(?delay, "stopping, once load balancers have had time to notice");
            sleep(delay).await;
        }
    }

    pub async fn answer(&self) -> Response<Body> {
        *self.asked.lock() = Some(Instant::now());
        let wait = FIRST_PROBE_WAIT.saturating_sub(self.began.elapsed());
        let _ = timeout(wait, self.good.subscribe().wait_for(Option::is_some)).await;
        let (status, words) = match *self.good.borrow() {
            _ if self.is_stopping() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
            Some(at) if at.elapsed() < GOOD_FOR => (StatusCode::OK, "serving\n"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "no leader or no node answers\n"),
        };
        let mut response = Response::new(Body::from(words.to_owned()));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    }
}
