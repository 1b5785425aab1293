//! Releasing a restored catalog. Collection stays paused while any stripe is unreadable.
//!
//! What an operator deletes is purged only a lease time later. Until then its stripes are still
//! unreadable, and there is nothing to do but wait. What is locked cannot be deleted, so it stays
//! unreadable if the release is forced.

use std::sync::Arc;
use std::time::Duration;

use binom_proto::ids::PgId;
use binom_proto::level;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{BlobId, Nothing, Reason, Refusal};
use tokio::time::sleep;
use tonic::Status;

use crate::catalog::rows::Rows;
use crate::catalog::tables::{BY_PG, OWNERS, PGS, UPLOAD_OWNERS};
use crate::catalog::{self, locks, objects, placement_groups};
use crate::ids::{Position, UploadId};
use crate::leader::Leader;
use crate::plan::{Cluster, Node};
use crate::records::Owner;
use crate::records::command::Action;

/// One call waits this often and this long, which is well within a client's deadline.
const POLLS: usize = 10;
const POLL: Duration = Duration::from_millis(200);

fn unreadable_pgs(cluster: &Cluster) -> Vec<PgId> {
    let pgs = cluster.pgs.iter().filter(|pg| cluster.unreadable(pg).next().is_some());
    pgs.map(|pg| pg.id).collect()
}

/// How a release treats locked versions.
#[derive(Clone, Copy)]
struct Terms {
    force: bool,
    passed_ms: u64,
}

/// Refuses if an object or an upload still uses an unreadable blob. Says whether it is to be purged.
fn require_unused(rows: &dyn Rows, blob: BlobId, terms: Terms) -> catalog::Result<bool> {
    let owners = objects::owners(rows, blob)?;
    if !owners.is_empty() {
        let locked =
            |(_, version): &_| locks::check_removal(version, terms.passed_ms, false).is_err();
        let message = match owners.iter().any(locked) {
            true if terms.force => return Ok(false),
            true => {
                "locked objects cannot be read; bring their nodes back, or release with --force"
            }
            false => {
                "delete the objects that `binom status --unreadable` lists, or bring their nodes back"
            }
        };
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
    Ok(true)
}

/// The same for one page of a placement group. It also returns where the next page begins.
fn check_page(
    rows: &dyn Rows,
    cluster: &Cluster,
    (pg, from): (PgId, Position),
    terms: Terms,
) -> catalog::Result<(bool, Option<Position>)> {
    let page = placement_groups::page(rows, &BY_PG, pg, from, MAX_PAGE)?;
    let (pg, mut waits) = (PGS.require(rows, &pg)?, false);
    for (id, stripe) in &page {
        if cluster.stripe_safety(&pg, stripe).is_none() {
            waits |= require_unused(rows, id.blob_id(), terms)?;
        }
    }
    Ok((waits, page.last().map(|(_, stripe)| stripe.position.next())))
}

/// Succeeds once no stripe is unreadable. If all that are have been deleted, it waits a little, and
/// then tells the client to call again.
async fn require_readable(
    leader: &Leader,
    mut cluster: Arc<Cluster>,
    force: bool,
) -> Result<(), Status> {
    let (terms, mut waits) = (Terms { force, passed_ms: leader.term.passed_ms() }, false);
    for pg in unreadable_pgs(&cluster) {
        let mut next = Some(Position::FIRST);
        while let Some(from) = next {
            let cluster = cluster.clone();
            let page =
                leader.term.read(move |rows| check_page(rows, &cluster, (pg, from), terms)).await?;
            (waits, next) = (waits || page.0, page.1);
        }
    }
    for _ in 0..POLLS {
        if !waits || unreadable_pgs(&cluster).is_empty() {
            return Ok(());
        }
        sleep(POLL).await;
        cluster = leader.cluster().await?;
    }
    let message = "the deleted objects are not purged yet: that takes one lease time after their last reader has gone";
    Err(Refusal::new(Reason::Busy, message).into())
}

/// With `force`, it gives up any newer catalog that a node holds.
pub async fn release(leader: &Leader, force: bool) -> Result<(), Status> {
    leader.settled().await;
    let head = leader.cluster().await?.head;
    // Whoever restores a backup of the running cluster has chosen an older catalog.
    if !force && head.collection_paused && (head.recovered_to_us != 0 || head.salvaged) {
        let able = leader.roster.lock().at_least(level::SECOND);
        leader.mirror.check_release(able).await?;
    }
    let cluster = leader.cluster().await?;
    if cluster.head.collection_paused {
        // Such a node may have chunks that moved after the backup, and are still to be adopted.
        let unseen = |node: &&Node| !node.is_gone() && (!node.is_up() || cluster.is_checking(node));
        if let Some(node) = cluster.nodes.values().find(unseen) {
            let message =
                format!("{} is down or still being checked; wait, or forget it", node.member.name);
            return Err(Refusal::new(Reason::Unsafe, message).into());
        }
        require_readable(leader, cluster, force).await?;
    }
    leader.propose(Action::Release(Nothing {})).await?;
    Ok(())
}
