//! Moving many files at once. One that fails is named and the rest go on, unless the fault is the
//! cluster's and would be every file's.

use anyhow::{Result, ensure};
use binom_client::ErrorKind;
use futures::StreamExt;
use futures::future::LocalBoxFuture;
use futures::stream::LocalBoxStream;
use indicatif::ProgressBar;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::output;

/// Small files in flight at once, which lets them share syncs.
const SMALL_FILES: usize = 32;

/// A file takes one more place for each this many bytes, up to half of all places. So only two
/// large files are in flight at once, and memory stays low.
const BYTES_PER_PLACE: u64 = 384 << 10;

/// Room for files in flight.
pub struct Room(Semaphore);

impl Room {
    pub fn new() -> Self {
        Self(Semaphore::new(SMALL_FILES))
    }

    pub async fn enter(&self, size: u64) -> Result<SemaphorePermit<'_>> {
        let places = (1 + size / BYTES_PER_PLACE).min(SMALL_FILES as u64 / 2);
        Ok(self.0.acquire_many(places as u32).await?)
    }
}

fn is_fatal(error: &anyhow::Error) -> bool {
    use ErrorKind::{NoSuchBucket, QuotaExceeded, TooFewNodes, Unauthenticated, Unavailable};
    let kind = error.downcast_ref::<binom_client::Error>().map(binom_client::Error::kind);
    matches!(kind, Some(NoSuchBucket | QuotaExceeded | TooFewNodes | Unauthenticated | Unavailable))
}

/// Runs transfers, each of which yields its size, and reports on them as `verb`.
pub async fn run<'a>(
    transfers: LocalBoxStream<'a, LocalBoxFuture<'a, Result<u64>>>,
    bar: &ProgressBar,
    verb: &str,
    json: bool,
) -> Result<()> {
    let mut results = transfers.buffer_unordered(SMALL_FILES);
    let (mut objects, mut bytes, mut failed) = (0, 0, 0);
    while let Some(result) = results.next().await {
        match result {
            Ok(size) => (objects, bytes) = (objects + 1, bytes + size),
            Err(error) if is_fatal(&error) => return Err(error),
            Err(error) => {
                failed += 1;
                bar.suspend(|| output::complain(&format!("{error:#}")));
            }
        }
        bar.set_message(output::count(objects, "object"));
    }
    bar.finish_and_clear();
    let text = format!("{verb} {} ({})", output::count(objects, "object"), output::size(bytes));
    output::report(json, json!({ "objects": objects, "bytes": bytes, "failed": failed }), &text)?;
    ensure!(failed == 0, "{failed} could not be {verb}");
    Ok(())
}
