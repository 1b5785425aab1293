//! When to replace an edition early, for the space that it takes beyond what the catalog needs.
//!
//! Deleting and packing make the catalog smaller, and its log longer. A pause is a cheap moment to
//! make up for that.

use std::time::Duration;

use tokio::time::Instant;

use crate::ids::Revision;
use crate::mirror::edition::Edition;
use crate::plan::Cluster;

const PAUSE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Slack {
    /// The most rows that the catalog has had during this edition, roughly.
    most_rows: u64,
    unchanged_since: Option<(Revision, Instant)>,
    /// It stays so until the edition is replaced, so that no draft is wasted.
    pub is_due: bool,
}

impl Slack {
    /// Says whether the edition is to be replaced, now or at the next pause.
    pub fn note(&mut self, cluster: &Cluster, edition: &Edition) -> bool {
        let stripes: u64 = cluster.pgs.iter().flat_map(|pg| &pg.classes).map(|it| it.stripes).sum();
        // A loose object has two rows for its stripe, one for its part and one for its owner.
        let (rows, revision) = (cluster.head.objects + 4 * stripes, cluster.head.revision);
        self.most_rows = self.most_rows.max(rows);
        self.unchanged_since.take_if(|(last, _)| *last != revision);
        let (_, since) = self.unchanged_since.get_or_insert((revision, Instant::now()));
        let is_bloated = edition.is_bloated(rows < self.most_rows - self.most_rows / 8);
        self.is_due |= is_bloated && since.elapsed() >= PAUSE;
        self.is_due || is_bloated
    }

    /// A snapshot is begun, so what the catalog had before no longer counts.
    pub fn begin_draft(&mut self) {
        self.most_rows = 0;
    }
}
