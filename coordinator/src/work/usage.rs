//! Having the buckets counted that are older than their counters, and showing the counters as metrics.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use binom_proto::level;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{BucketUsage, NamesRequest};
use metrics::gauge;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::WorkError;
use crate::catalog::tables::{BUCKETS, HEAD, NEAR_QUOTA};
use crate::catalog::{self, listing, usage};
use crate::leader::Leader;
use crate::records::command::Action;

/// Between two steps of a count, so that clients have the log to themselves for most of the time.
const STEP_PAUSE: Duration = Duration::from_millis(10);

/// While the level is too low, or after a failure.
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Buckets that are looked at in one read.
const PAGE: u32 = 64;

pub const PUBLISH_EVERY: Duration = Duration::from_secs(5);

/// The most buckets that get metrics of their own.
const PUBLISHED_BUCKETS: usize = 256;

/// The buckets that have metrics. A process cannot take a series back, so they outlast a term.
static PUBLISHED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

enum Next {
    AwaitLevel,
    /// The buckets before this name are counted.
    From(String),
    Done,
}

/// Goes through the buckets once. Those that are made meanwhile or later are born counted.
pub async fn count(leader: &Leader) -> Infallible {
    let mut from = String::new();
    loop {
        let outcome = step(leader, from.clone()).await;
        leader.failing.note("counting buckets", &outcome);
        match outcome {
            Ok(Next::Done) => return std::future::pending().await,
            Ok(Next::From(name)) => {
                from = name;
                sleep(STEP_PAUSE).await;
            }
            Ok(Next::AwaitLevel) | Err(_) => sleep(RETRY_AFTER).await,
        }
    }
}

async fn step(leader: &Leader, from: String) -> Result<Next, WorkError> {
    let request = NamesRequest { from, limit: PAGE, ..NamesRequest::default() };
    let read = leader.term.read(move |rows| {
        let has_counters = HEAD.require(rows, &())?.level() >= level::SECOND;
        has_counters.then(|| listing::usages(rows, &request)).transpose()
    });
    let Some(page) = read.await? else { return Ok(Next::AwaitLevel) };
    match (page.iter().find(|bucket| bucket.counting), page.last()) {
        (Some(bucket), _) => {
            leader.propose(Action::CountBucket(bucket.name.clone())).await?;
            Ok(Next::From(bucket.name.clone()))
        }
        (None, Some(last)) => Ok(Next::From(format!("{}\0", last.name))),
        (None, None) => Ok(Next::Done),
    }
}

/// A bucket that has been removed shows as empty. One that is being counted does not show yet.
pub async fn publish(leader: &Leader) -> Result<(), WorkError> {
    let mut names = PUBLISHED.lock().clone();
    let read = leader.term.read(move |rows| {
        for (name, _) in BUCKETS.first(rows, &(), PUBLISHED_BUCKETS)? {
            if names.len() < PUBLISHED_BUCKETS {
                names.insert(name);
            }
        }
        let with_usage = |name: String| -> catalog::Result<(String, BucketUsage)> {
            let usage = BUCKETS.get(rows, &name)?.map(|bucket| usage::of(rows, bucket));
            Ok((name, usage.transpose()?.unwrap_or_default()))
        };
        let buckets = names.into_iter().map(with_usage).collect::<catalog::Result<Vec<_>>>()?;
        Ok((buckets, NEAR_QUOTA.first(rows, &(), MAX_PAGE)?.len()))
    });
    let (buckets, near_quota) = read.await?;
    gauge!("binom_buckets_near_quota").set(near_quota as f64);
    for (name, usage) in buckets.into_iter().filter(|(_, usage)| !usage.counting) {
        for (metric, value) in [
            ("binom_bucket_objects", usage.objects),
            ("binom_bucket_bytes", usage.bytes),
            ("binom_bucket_stored_bytes", usage.stored_bytes),
            ("binom_bucket_quota_bytes", usage.quota.unwrap_or(0)),
        ] {
            gauge!(metric, "bucket" => name.clone()).set(value as f64);
        }
        PUBLISHED.lock().insert(name);
    }
    Ok(())
}
