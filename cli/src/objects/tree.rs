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

/// What became of one file.
pub enum Outcome {
    /// This many bytes were moved.
    Moved(u64),
    /// The other side had the same bytes already.
    Skipped,
}

fn is_fatal(error: &anyhow::Error, also: &[ErrorKind]) -> bool {
    use ErrorKind::{NoSuchBucket, QuotaExceeded, TooFewNodes, Unauthenticated, Unavailable};
    let kind = error.downcast_ref::<binom_client::Error>().map(binom_client::Error::kind);
    matches!(kind, Some(NoSuchBucket | QuotaExceeded | TooFewNodes | Unauthenticated | Unavailable))
        || kind.is_some_and(|kind| also.contains(&kind))
}

/// Runs transfers, and reports on them as `verb`. `fatal` has further faults that are every file's.
pub async fn run<'a>(
    transfers: LocalBoxStream<'a, LocalBoxFuture<'a, Result<Outcome>>>,
    bar: &ProgressBar,
    verb: &str,
    fatal: &[ErrorKind],
    json: bool,
) -> Result<()> {
    let mut results = transfers.buffer_unordered(SMALL_FILES);
    let (mut objects, mut bytes, mut skipped, mut failed) = (0, 0, 0, 0);
    while let Some(result) = results.next().await {
        match result {
            Ok(Outcome::Moved(size)) => (objects, bytes) = (objects + 1, bytes + size),
            Ok(Outcome::Skipped) => skipped += 1,
            Err(error) if is_fatal(&error, fatal) => return Err(error),
            Err(error) => {
                failed += 1;
                bar.suspend(|| output::complain(&format!("{error:#}")));
            }
        }
        bar.set_message(output::count(objects + skipped, "object"));
    }
    bar.finish_and_clear();
    let mut text = format!("{verb} {} ({})", output::count(objects, "object"), output::size(bytes));
    if skipped > 0 {
        text += &format!(", and skipped {}", output::count(skipped, "identical file"));
    }
    let value = json!({ "objects": objects, "bytes": bytes, "skipped": skipped, "failed": failed });
    output::report(json, value, &text)?;
    ensure!(failed == 0, "{failed} could not be {verb}");
    Ok(())
}
