//! Reading an edition from the nodes into a new catalog.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::datadir::DataDir;
use binom_platform::world::{blocking, now_us};
use binom_proto::v1::{Place, Reason};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::Recovery;
use super::choice::Report;
use crate::catalog::Fault;
use crate::ids::Revision;
use crate::mirror::edition::Edition;
use crate::raft::rebuild::Rebuild;
use crate::records::command::Action;
use crate::records::{Command, Head, Recover};

/// How long a block that no node supplies is asked for.
const PATIENCE: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum ReplayError {
    #[error("no node has an intact copy of part of the mirror: {0}")]
    Damaged(String),
    #[error("cannot read the mirror: {0}")]
    Unreachable(String),
    #[error(transparent)]
    Catalog(#[from] Fault),
}

impl Recovery {
    /// The next blocks of a file, from whichever node has them intact, and where they end.
    async fn fetch(
        &self,
        reports: &[Report],
        edition: &Edition,
        (from, end): (Place, u64),
    ) -> Result<(Vec<Bytes>, u64), ReplayError> {
        let began = Instant::now();
        loop {
            let (mut problems, mut all_damaged) = (Vec::new(), true);
            for report in reports.iter().filter(|r| r.share.holding.length(from.file) > from.offset)
            {
                let Some(link) = self.link(report.id) else { continue };
                match link.fetch(&edition.key, from, end).await {
                    Ok((blocks, contents)) => return Ok((contents, blocks.end().offset)),
                    Err(error) => {
                        all_damaged &= error.reason() == Reason::ChunkDamaged;
                        problems.push(format!("{}: {error}", report.name));
                    }
                }
            }
            if all_damaged {
                return Err(ReplayError::Damaged(problems.join("; ")));
            } else if began.elapsed() > PATIENCE {
                return Err(ReplayError::Unreachable(problems.join("; ")));
            }
            sleep(RETRY_AFTER).await;
        }
    }

    /// Leaves the catalog in its draft file, and returns its head.
    pub(super) async fn replay(
        &self,
        dir: Arc<DataDir>,
        reports: &[Report],
        edition: &Edition,
    ) -> Result<Head, ReplayError> {
        let mut rebuild = blocking(move || Rebuild::begin(&dir)).await?;
        let (mut read, mut cut_short) = (0, false);
        'files: for (number, end) in edition.files.iter().enumerate() {
            let mut from = Place { offset: 0, ..*end };
            while from.offset < end.offset {
                self.say(format!("reading the catalog, {}%", 100 * read / edition.bytes()));
                let (contents, reached) = match self
                    .fetch(reports, edition, (from, end.offset))
                    .await
                {
                    Err(ReplayError::Damaged(cause)) if number > 0 && self.from.is_some() => {
                        tracing::warn!(cause, "the log is damaged; recovering what comes before");
                        cut_short = true;
                        break 'files;
                    }
                    fetched => fetched?,
                };
                let add = if number == 0 { Rebuild::add_rows } else { Rebuild::add_entries };
                rebuild = blocking(move || add(&mut rebuild, &contents).map(|()| rebuild)).await?;
                (read, from.offset) = (read + reached - from.offset, reached);
            }
        }
        let (reached, rebuild) =
            blocking(move || rebuild.head().map(|h| (h.revision, rebuild))).await?;
        let to_us = match reached < edition.tip.revision() {
            true if cut_short => reached.0.min(edition.tip.time_us),
            true => return Err(ReplayError::Damaged("it ends sooner than it says".to_owned())),
            false => edition.tip.time_us,
        };
        let counted_to = self.latest_revision(edition.tip.cluster()).max(edition.tip.revision().0);
        let time_us = Revision(counted_to).resumed_at_us(now_us());
        let action = Action::Recover(Recover { nonce: rand::random(), to_us });
        Ok(blocking(move || rebuild.finish(&Command::at(time_us, action))).await?)
    }
}
