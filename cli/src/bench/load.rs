//! A closed loop of requests, and what it measured.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use binom_client::{Body, Client};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use serde::Serialize;
use tokio::task::JoinSet;

use crate::output::{self, size};

/// Long enough for every node to have sent a heartbeat with its counters.
const REPORT_LAG: Duration = Duration::from_millis(600);

/// After an error, so that a cluster that refuses at once is not hammered.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub struct Pacing {
    pub readers: usize,
    /// This first stretch is not measured.
    pub warm_up: Duration,
    pub time: Duration,
}

#[derive(Serialize)]
pub struct Run {
    pub name: String,
    pub requests: u64,
    pub errors: u64,
    pub requests_per_second: f64,
    pub bytes_per_second: u64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    /// What the nodes counted for each byte delivered, warm-up included.
    pub bytes_read_per_byte: f64,
}

#[derive(Default)]
struct Tally {
    latencies: Vec<Duration>,
    /// The requests that ended while the measurement ran, and their bytes.
    ended: u64,
    bytes: u64,
    all_bytes: u64,
    errors: u64,
}

pub async fn drain(body: Body) -> binom_client::Result<u64> {
    body.try_fold(0, |bytes, piece| async move { Ok(bytes + piece.len() as u64) }).await
}

async fn served_bytes(client: &Client) -> Result<u64> {
    tokio::time::sleep(REPORT_LAG).await;
    Ok(client
        .status()
        .await?
        .nodes
        .iter()
        .map(|node| node.served_bytes)
        .fold(0, u64::saturating_add))
}

/// Makes the request with a given number, which says how many bytes it moved.
pub type Request = Arc<dyn Fn(u64) -> BoxFuture<'static, binom_client::Result<u64>> + Send + Sync>;

pub fn request<F>(make: impl Fn(u64) -> F + Send + Sync + 'static) -> Request
where
    F: Future<Output = binom_client::Result<u64>> + Send + 'static,
{
    Arc::new(move |number| Box::pin(make(number)))
}

/// Has each reader make one request after another, numbered from zero, until the time is up.
pub async fn measure(
    client: &Client,
    name: String,
    pacing: Pacing,
    request: Request,
) -> Result<Run> {
    let served_before = served_bytes(client).await?;
    output::remark(&format!("measuring {name}"));
    let next_number = Arc::new(AtomicU64::new(0));
    let from = Instant::now() + pacing.warm_up;
    let mut readers = JoinSet::new();
    for _ in 0..pacing.readers {
        let (request, next_number) = (request.clone(), next_number.clone());
        readers.spawn(async move {
            let mut tally = Tally::default();
            while let Some(began) = Some(Instant::now()).filter(|&now| now < from + pacing.time) {
                match request(next_number.fetch_add(1, Relaxed)).await {
                    Ok(bytes) => {
                        tally.all_bytes += bytes;
                        let within = (from..from + pacing.time).contains(&Instant::now());
                        tally.ended += u64::from(within);
                        tally.bytes += if within { bytes } else { 0 };
                        tally.latencies.extend((began >= from).then(|| began.elapsed()));
                    }
                    Err(error) => {
                        tally.errors += 1;
                        output::complain(&error.to_string());
                        tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                    }
                }
            }
            tally
        });
    }
    let tallies = readers.join_all().await;
    let seconds = pacing.time.as_secs_f64().max(1e-6);
    let total = |field: fn(&Tally) -> u64| tallies.iter().map(field).sum::<u64>();
    let mut latencies: Vec<Duration> = tallies.iter().flat_map(|t| &t.latencies).copied().collect();
    latencies.sort_unstable();
    let quantile = |share: f64| {
        let rank = (latencies.len() as f64 * share).ceil() as usize;
        latencies.get(rank.saturating_sub(1)).map_or(0.0, |latency| latency.as_secs_f64() * 1e3)
    };
    let served = served_bytes(client).await?.saturating_sub(served_before);
    Ok(Run {
        name,
        requests: latencies.len() as u64,
        errors: total(|tally| tally.errors),
        requests_per_second: total(|tally| tally.ended) as f64 / seconds,
        bytes_per_second: (total(|tally| tally.bytes) as f64 / seconds) as u64,
        p50_ms: quantile(0.5),
        p99_ms: quantile(0.99),
        max_ms: quantile(1.0),
        bytes_read_per_byte: served as f64 / total(|tally| tally.all_bytes).max(1) as f64,
    })
}

pub fn show(runs: &[Run]) -> Result<()> {
    let heading = ["", "RATE", "REQUESTS/S", "P50 MS", "P99 MS", "MAX MS", "READ/SERVED", "ERRORS"];
    let row = |run: &Run| {
        let figures = [run.requests_per_second, run.p50_ms, run.p99_ms, run.max_ms]
            .map(|f| format!("{f:.1}"));
        let start = [run.name.clone(), format!("{}/s", size(run.bytes_per_second))];
        [&start[..], &figures, &[format!("{:.2}", run.bytes_read_per_byte), run.errors.to_string()]]
            .concat()
    };
    output::table(
        &[output::row(heading)].into_iter().chain(runs.iter().map(row)).collect::<Vec<_>>(),
    )
}
