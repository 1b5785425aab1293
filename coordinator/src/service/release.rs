//! After a restore, collection stays paused while any stripe is unreadable.
//!
//! What an operator deletes is purged only a lease time later. Until then its stripes are still
//! unreadable, and there is nothing to do but wait.

use std::sync::Arc;
use std::time::Duration;

use binom_proto::ids::PgId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{BlobId, Reason, Refusal};
use tokio::time::sleep;
use tonic::Status;

use crate::catalog::rows::Rows;
use crate::catalog::tables::{BY_PG, OWNERS, PGS, UPLOAD_OWNERS};
use crate::catalog::{self, objects, placement_groups};
use crate::ids::{Position, UploadId};
use crate::leader::Leader;
use crate::plan::Cluster;
use crate::records::Owner;

/// One call waits this often and this long, which is well within a client's deadline.
const POLLS: usize = 10;
const POLL: Duration = Duration::from_millis(200);

fn unreadable_pgs(cluster: &Cluster) -> Vec<PgId> {
    let pgs = cluster.pgs.iter().filter(|pg| cluster.unreadable(pg).next().is_some());
    pgs.map(|pg| pg.id).collect()
}

/// Refuses if an object or an upload still uses an unreadable blob.
fn require_unused(rows: &dyn Rows, blob: BlobId) -> catalog::Result<()> {
    if !objects::owners(rows, blob)?.is_empty() {
        let message =
            "delete the objects that `binom status --unreadable` lists, or bring their nodes back";
        return Err(Refusal::new(Reason::Unsafe, message).into());
    }
    for row in OWNERS.under(rows, &blob)? {
        let ((_, owner), Owner { bucket, key }) = row?;
        if UPLOAD_OWNERS.has_any(rows, &UploadId(owner.0))? {
            let message = format!(
                "an unfinished upload of {key:?} in {bucket} cannot be read; abort it, or bring its nodes back"
            );
            return Err(Refusal::new(Reason::Unsafe, message).into());
        }
    }
    Ok(())
}

/// The same for one page of a placement group. Returns where the next page begins.
fn check_page(
    rows: &dyn Rows,
    cluster: &Cluster,
    pg: PgId,
    from: Position,
) -> catalog::Result<Option<Position>> {
    let page = placement_groups::page(rows, &BY_PG, pg, from, MAX_PAGE)?;
    let pg = PGS.require(rows, &pg)?;
    for (id, stripe) in &page {
        if cluster.stripe_safety(&pg, stripe).is_none() {
            require_unused(rows, id.blob_id())?;
        }
    }
    Ok(page.last().map(|(_, stripe)| stripe.position.next()))
}

/// Succeeds once no stripe is unreadable. If all that are have been deleted, it waits a little, and
/// then tells the client to call again.
pub async fn require_readable(leader: &Leader, mut cluster: Arc<Cluster>) -> Result<(), Status> {
    for pg in unreadable_pgs(&cluster) {
        let mut next = Some(Position::FIRST);
        while let Some(from) = next {
            let cluster = cluster.clone();
            next = leader.term.read(move |rows| check_page(rows, &cluster, pg, from)).await?;
        }
    }
    for _ in 0..POLLS {
        if unreadable_pgs(&cluster).is_empty() {
            return Ok(());
        }
        sleep(POLL).await;
        cluster = leader.cluster().await?;
    }
    let message = "the deleted objects are not purged yet: that takes one lease time after their last reader has gone";
    Err(Refusal::new(Reason::Busy, message).into())
}
