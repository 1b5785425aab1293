//! Releasing a restored catalog. Collection stays paused while any stripe is unreadable.
//!
//! What an operator deletes is purged only a lease time later. Until then its stripes are still
//! unreadable, and there is nothing to do but wait. What is locked cannot be deleted, so it stays
//! unreadable if the release is forced.

use std::sync::Arc;
use std::time::Duration;

use binom_proto::ids::PgId;
use binom_proto::level;
use binom_proto::v1::{BlobId, Nothing, Reason, Refusal, Version};
use futures::TryStreamExt;
use tokio::time::sleep;
use tonic::Status;

use super::unreadable::{self, Found};
use crate::catalog::rows::Rows;
use crate::catalog::tables::{OWNERS, UPLOAD_OWNERS};
use crate::catalog::{self, locks};
use crate::ids::UploadId;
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

/// Refuses if an object is among what cannot be read, unless it is locked and the release is forced.
fn require_none(versions: &[(Owner, Version)], force: bool, passed_ms: u64) -> Result<(), Refusal> {
    let is_locked = |(_, version): &&_| locks::check_removal(version, passed_ms, false).is_err();
    let message = match versions.iter().filter(is_locked).count() {
        locked if locked < versions.len() => {
            "delete the objects that `binom status --unreadable` lists, or bring their nodes back"
        }
        1.. if !force => {
            "locked objects cannot be read; bring their nodes back, or release with --force"
        }
        _ => return Ok(()),
    };
    Err(Refusal::new(Reason::Unsafe, message))
}

/// Refuses if an upload uses an unreadable blob.
fn require_no_upload(rows: &dyn Rows, blob: BlobId) -> catalog::Result<()> {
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

/// Succeeds once no stripe is unreadable. If all that are have been deleted, it waits a little, and
/// then tells the client to call again.
async fn require_readable(
    leader: &Arc<Leader>,
    mut cluster: Arc<Cluster>,
    force: bool,
) -> Result<(), Status> {
    let (passed_ms, mut waits) = (leader.term.passed_ms(), false);
    let mut search =
        unreadable::search(leader.clone(), cluster.clone(), unreadable_pgs(&cluster), false);
    while let Some(Found { versions, unowned }) = search.try_next().await? {
        require_none(&versions, force, passed_ms)?;
        if !unowned.is_empty() {
            waits = true;
            let check = |rows: &dyn Rows| {
                unowned.into_iter().try_for_each(|blob| require_no_upload(rows, blob))
            };
            leader.term.read(check).await?;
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
pub async fn release(leader: &Arc<Leader>, force: bool) -> Result<(), Status> {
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
