//! When chunks are inspected: in a scrub, after a node starts, and when a read has failed.
//!
//! A chunk can rot or vanish on a node that stays up, and repair knows only what the catalog has as
//! missing. These tasks find such chunks. They choose the stripes and the pace, and `inspect` asks
//! the nodes and corrects the catalog.
//!
//! A scrub has every byte verified, a placement group at a time and a page at a time. In the
//! background it is paced to get through everything in half its period. One that an operator asks
//! for is not slowed, and takes several placement groups at once. From level 2 it leaves a bookmark
//! in the catalog, so that a new leader goes on from there.
//!
//! The other two are narrower. A node that has started is asked only whether it has its chunks.
//! After a failed read, only the chunks that the node could not serve are looked into.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::now_us;
use binom_proto::ids::{NodeId, PgId};
use binom_proto::level;
use binom_proto::v1::StripeId;
use futures::{StreamExt, stream};
use rand::seq::IteratorRandom;
use tokio::time::sleep;

use super::WorkError;
use super::inspect::{self, Scope};
use crate::catalog::tables::{BY_PG, HEAD, PGS, STRIPES};
use crate::catalog::{content, placement_groups};
use crate::failing;
use crate::ids::{Position, Revision, VersionId};
use crate::leader::Leader;
use crate::plan::Node;
use crate::records::command::Action;
use crate::records::{Bookmark, Checked, PlacementGroup, Scrubbed, Stripe};

pub const TICK: Duration = Duration::from_millis(200);

/// A page of a scrub ends once it has this many bytes for each label.
const PAGE_BYTES: usize = 16 << 20;

/// Placement groups that a requested scrub works on at once, and nodes that are checked at once.
const AT_ONCE: usize = 4;

/// A background scrub reads at the rate that gets through everything in half its period, but no
/// slower than this.
const SLOWEST_BYTES_PER_SECOND: f64 = (8 << 20) as f64;

const READER_DEADLINE: Duration = Duration::from_secs(3);

/// Slows a background scrub down.
#[derive(Clone, Copy)]
struct RateLimit {
    bytes_per_second: f64,
    /// When an operator last asked for a scrub. The limit ends with the next request.
    requested: Revision,
}

/// Inspects a whole placement group, or for a scrub with a bookmark the rest of it.
async fn walk(
    leader: &Leader,
    id: PgId,
    mut scope: Scope,
    limit: Option<RateLimit>,
) -> Result<(), WorkError> {
    let mut from = if let Scope::Everything(Some(mark)) = scope {
        Position(mark.position)
    } else {
        Position::FIRST
    };
    loop {
        let read = leader.term.read(move |rows| {
            let Some(pg) = PGS.get(rows, &id)? else { return Ok(None) };
            let page = placement_groups::page(rows, &BY_PG, id, from, pg.page_stripes())?;
            Ok(Some((pg, page)))
        });
        let Some((pg, mut page)) = read.await? else { return Ok(()) };
        if matches!(scope, Scope::Everything(_)) {
            cut_to_size(&mut page);
        }
        let Some((_, last)) = page.last() else { return Ok(()) };
        from = last.position.next();
        if let Scope::Everything(Some(bookmark)) = &mut scope {
            bookmark.position = from.0;
        }
        let cluster = leader.recent_cluster().await?;
        if matches!(scope, Scope::Presence(node) if !cluster.is(node, Node::is_up)) {
            return Err(WorkError::NodeWentDown);
        }
        let bytes = inspect::stripes(leader, &cluster, &pg, &page, scope).await?;
        let Some(RateLimit { bytes_per_second: rate, requested }) = limit else { continue };
        for _ in 0..(bytes as f64 / rate / TICK.as_secs_f64()).round() as u64 {
            let head = leader.term.read(|rows| HEAD.require(rows, &())).await?;
            if head.scrub_requested != requested {
                break;
            }
            sleep(TICK).await;
        }
    }
}

/// Takes a new snapshot, so that the next round does not find the same work in the cached one.
async fn refresh_snapshot(leader: &Leader) -> Result<(), WorkError> {
    leader.cluster().await?;
    Ok(())
}

fn cut_to_size(page: &mut Vec<(StripeId, Stripe)>) {
    let mut bytes = 0;
    page.retain(|(_, stripe)| {
        let before = bytes;
        bytes += stripe.geometry().map_or(0, |geometry| geometry.chunk_bytes);
        before < PAGE_BYTES
    });
}

/// Scrubs what an operator has asked for, or else a placement group that is due.
pub async fn scrub(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let cluster = leader.recent_cluster().await?;
    let (requested, period) = (cluster.head.scrub_requested, leader.config.scrub_every);
    let bookmarks = cluster.head.level() >= level::SECOND;
    let one = |(id, left_at): (PgId, Option<Bookmark>), limit| async move {
        let fresh = Bookmark { position: 0, valid_for: now_us().max(requested.0) };
        let bookmark = left_at.filter(|mark| mark.valid_for >= requested.0).unwrap_or(fresh);
        let scrubbed = async {
            walk(leader, id, Scope::Everything(bookmarks.then_some(bookmark)), limit).await?;
            let scrubbed = Scrubbed { pg: id.0, began: bookmark.valid_for };
            leader.propose(Action::Scrubbed(scrubbed)).await?;
            Ok::<_, WorkError>(())
        };
        let outcome = scrubbed.await;
        leader.failing.note(&failing::scrub_name(id), &outcome);
    };
    let asked = cluster.pgs.iter().filter(|pg| pg.scrubbed < requested);
    let asked = Vec::from_iter(asked.map(|pg| (pg.id, pg.scrubbing)));

    let due = |pg: &&PlacementGroup| {
        u128::from(now_us().saturating_sub(pg.scrubbed.0)) > period.as_micros()
    };
    // Chosen at random, so that one whose scrub keeps failing does not hold up the others.
    let any_due = cluster.pgs.iter().filter(due).choose(&mut rand::rng());
    if !asked.is_empty() {
        stream::iter(asked).for_each_concurrent(AT_ONCE, |pg| one(pg, None)).await;
    } else if let Some(pg) = any_due {
        let stored: f64 = cluster.nodes.values().map(|node| node.usage.used_bytes as f64).sum();
        let rate = (2.0 * stored / period.as_secs_f64()).max(SLOWEST_BYTES_PER_SECOND);
        one((pg.id, pg.scrubbing), Some(RateLimit { bytes_per_second: rate, requested })).await;
    } else {
        return Ok(());
    }
    refresh_snapshot(leader).await
}

/// Confirms that the nodes which have started have the chunks that they should.
pub async fn check_nodes(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let cluster = leader.recent_cluster().await?;
    let cluster = &cluster;
    let check = |(node, boot): (NodeId, u64)| async move {
        let its = |pg: &&PlacementGroup| {
            !pg.classes.is_empty() && pg.all_nodes().any(|other| other == node)
        };
        for id in cluster.pgs.iter().filter(its).map(|pg| pg.id).collect::<Vec<_>>() {
            walk(leader, id, Scope::Presence(node), None).await?;
        }
        leader.propose(Action::Checked(Checked { node: node.get(), boot })).await?;
        refresh_snapshot(leader).await
    };
    let started = cluster.nodes.values().filter(|node| node.needs_check());
    let started: Vec<_> = started.map(|node| (node.member.id, node.member.boot)).collect();
    let results: Vec<_> =
        stream::iter(started).map(check).buffer_unordered(AT_ONCE).collect().await;
    results.into_iter().collect()
}

/// Looks into the chunks that nodes could not serve. Most were only asked for by a reader with an
/// old map.
pub async fn check_suspects(leader: &Arc<Leader>) -> Result<(), WorkError> {
    loop {
        let Some((node, chunk)) = leader.suspects.lock().pop_first() else { return Ok(()) };
        let id = chunk.stripe_id();
        let read = leader.term.read(move |rows| {
            let Some(stripe) = STRIPES.get(rows, &id)? else { return Ok(None) };
            Ok(Some((PGS.require(rows, &stripe.pg)?, stripe)))
        });
        let Some((pg, stripe)) = read.await? else { continue };
        if pg.holder(chunk.label as usize, &stripe.exceptions) == Some(node) {
            let cluster = leader.recent_cluster().await?;
            inspect::stripes(leader, &cluster, &pg, &[(id, stripe)], Scope::Content(node)).await?;
        }
    }
}

/// Inspects the first stripe of a range, whose chunks did not add up for a reader. The reader
/// is waiting, so this does what it can in a short time.
pub async fn inspect_first(leader: &Leader, version: VersionId, range: Range<u64>) {
    let inspection = async {
        let read = leader.term.read(move |rows| {
            let Some(first) = content::locate(rows, version, range, 1)?.pop() else {
                return Ok(None);
            };
            Ok(Some((PGS.require(rows, &first.stripe.pg)?, (first.id, first.stripe))))
        });
        let Some((pg, stripe)) = read.await? else { return Ok(0) };
        let cluster = leader.recent_cluster().await?;
        inspect::stripes(leader, &cluster, &pg, &[stripe], Scope::Everything(None)).await
    };
    let _: Result<Result<u64, WorkError>, _> =
        tokio::time::timeout(READER_DEADLINE, inspection).await;
}
