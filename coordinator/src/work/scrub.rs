//! When chunks are inspected: in a scrub, after a node starts, and when a read has failed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::cause;
use binom_platform::world::now_us;
use binom_proto::v1::StripeId;
use binom_proto::{GroupId, NodeId, level};
use futures::{StreamExt, stream};
use rand::seq::IteratorRandom;
use tokio::time::sleep;
use tonic::Status;

use super::inspect::{self, Scope};
use crate::catalog::tables::{BY_GROUP, GROUPS, HEAD, STRIPES, VersionId};
use crate::catalog::{content, groups};
use crate::plan::Node;

use crate::records::command::Action;
use crate::records::{Bookmark, Checked, Group, Scrubbed, Stripe};
use crate::state::Coordinator;

pub const TICK: Duration = Duration::from_millis(200);

/// A scrub's round of questions ends at this many bytes for each label.
const PAGE_BYTES: usize = 16 << 20;

/// Groups that a requested scrub works on at once, and nodes that are checked at once.
const AT_ONCE: usize = 4;

/// A background scrub reads at the pace that gets through everything in half its period, but no
/// slower than this.
const SLOWEST_BYTES_PER_SECOND: f64 = (8 << 20) as f64;

const READER_PATIENCE: Duration = Duration::from_secs(3);

/// What a group's scrub is called among the failing, before the group's number.
const WORK: &str = "scrub of placement group ";

/// Inspects a whole group, or for a scrub with a bookmark the rest of it. With a `pace` in bytes a second, it rests between pages, until an
/// operator asks for a scrub.
async fn walk(
    coordinator: &Coordinator,
    id: GroupId,
    mut scope: Scope,
    pace: Option<(f64, u64)>,
) -> Result<(), Status> {
    let mut from = if let Scope::Everything(Some(mark)) = scope { mark.position } else { 0 };
    loop {
        let read = coordinator.term.read(move |rows| {
            let group = GROUPS.require(rows, &id)?;
            let page = groups::page(rows, &BY_GROUP, id, from, group.page_stripes())?;
            Ok((group, page))
        });
        let (group, mut page) = read.await?;
        if matches!(scope, Scope::Everything(_)) {
            cut_to_size(&mut page);
        }
        let Some((_, last)) = page.last() else { return Ok(()) };
        from = last.position + 1;
        if let Scope::Everything(Some(bookmark)) = &mut scope {
            bookmark.position = from;
        }
        let cluster = coordinator.recent_cluster().await?;
        if matches!(scope, Scope::Presence(node) if !cluster.is(node, Node::is_up)) {
            return Err(Status::aborted("the node went down while it was being checked"));
        }
        let bytes = inspect::stripes(coordinator, &cluster, &group, &page, scope).await?;
        let Some((rate, requested)) = pace else { continue };
        for _ in 0..(bytes as f64 / rate / TICK.as_secs_f64()).round() as u64 {
            let head = coordinator.term.read(|rows| HEAD.require(rows, &())).await?;
            if head.scrub_requested != requested {
                break;
            }
            sleep(TICK).await;
        }
    }
}

fn cut_to_size(page: &mut Vec<(StripeId, Stripe)>) {
    let mut bytes = 0;
    page.retain(|(_, stripe)| {
        let before = bytes;
        bytes += stripe.geometry().map_or(0, |geometry| geometry.chunk_bytes);
        before < PAGE_BYTES
    });
}

/// Scrubs what an operator has asked for, or else a group that is due.
pub async fn scrub(coordinator: &Arc<Coordinator>) -> Result<(), Status> {
    let cluster = coordinator.recent_cluster().await?;
    let (requested, period) = (cluster.head.scrub_requested, coordinator.config.scrub_every);
    let bookmarks = cluster.head.level() >= level::SECOND;
    let one = |(id, left_at): (GroupId, Option<Bookmark>), pace| async move {
        let fresh = Bookmark { position: 0, premise: now_us().max(requested) };
        let bookmark = left_at.filter(|mark| mark.premise >= requested).unwrap_or(fresh);
        let scrubbed = async {
            walk(coordinator, id, Scope::Everything(bookmarks.then_some(bookmark)), pace).await?;
            coordinator
                .propose(Action::Scrubbed(Scrubbed { group: id, began: bookmark.premise }))
                .await
        };
        let scrubbed = scrubbed.await.map_err(|status| cause(&status));
        coordinator.failing.note(&format!("{WORK}{id}"), &scrubbed);
    };
    let asked = cluster.groups.iter().filter(|group| group.scrubbed < requested);
    let asked = Vec::from_iter(asked.map(|group| (group.id, group.scrubbing)));

    let due =
        |group: &&Group| u128::from(now_us().saturating_sub(group.scrubbed)) > period.as_micros();
    // By lot, so that a group whose scrub keeps failing does not stand in the others' way.
    let any_due = cluster.groups.iter().filter(due).choose(&mut rand::rng());
    if !asked.is_empty() {
        stream::iter(asked).for_each_concurrent(AT_ONCE, |group| one(group, None)).await;
    } else if let Some(group) = any_due {
        let stored: f64 = cluster.nodes.values().map(|node| node.usage.used_bytes as f64).sum();
        let rate = (2.0 * stored / period.as_secs_f64()).max(SLOWEST_BYTES_PER_SECOND);
        one((group.id, group.scrubbing), Some((rate, requested))).await;
    } else {
        return Ok(());
    }
    coordinator.cluster().await.map(drop)
}

/// From all the work that keeps failing: the groups whose scrub does, and a line for each piece of
/// work, with one for all those scrubs.
pub fn summarize(failing: BTreeMap<String, String>) -> (BTreeSet<GroupId>, Vec<String>) {
    let (mut groups, mut lines) = (BTreeSet::new(), BTreeMap::new());
    for (work, cause) in failing {
        let group = work.strip_prefix(WORK).and_then(|id| id.parse::<GroupId>().ok());
        groups.extend(group);
        lines.insert(if group.is_some() { "scrubbing".to_owned() } else { work }, cause);
    }
    (groups, lines.into_iter().map(|(work, cause)| format!("{work}: {cause}")).collect())
}

/// Confirms that the nodes which have started have the chunks that they should.
pub async fn check_nodes(coordinator: &Arc<Coordinator>) -> Result<(), Status> {
    let cluster = coordinator.recent_cluster().await?;
    let cluster = &cluster;
    let check = |(node, boot): (NodeId, u64)| async move {
        let its = |g: &&Group| !g.classes.is_empty() && g.all_nodes().any(|other| other == node);
        for id in cluster.groups.iter().filter(its).map(|group| group.id).collect::<Vec<_>>() {
            walk(coordinator, id, Scope::Presence(node), None).await?;
        }
        coordinator.propose(Action::Checked(Checked { node, boot })).await?;
        coordinator.cluster().await.map(drop)
    };
    let started = cluster.nodes.values().filter(|node| node.needs_check());
    let started: Vec<_> = started.map(|node| (node.member.id, node.member.boot)).collect();
    let results: Vec<_> =
        stream::iter(started).map(check).buffer_unordered(AT_ONCE).collect().await;
    results.into_iter().collect()
}

/// Looks into the chunks that nodes could not serve. Most are honest misses of stale readers.
pub async fn check_suspects(coordinator: &Arc<Coordinator>) -> Result<(), Status> {
    loop {
        let Some((node, chunk)) = coordinator.suspects.lock().pop_first() else { return Ok(()) };
        let id = chunk.stripe_id();
        let read = coordinator.term.read(move |rows| {
            let Some(stripe) = STRIPES.get(rows, &id)? else { return Ok(None) };
            Ok(Some((GROUPS.require(rows, &stripe.group)?, stripe)))
        });
        let Some((group, stripe)) = read.await? else { continue };
        if group.holder(chunk.label as usize, &stripe.exceptions) == node {
            let cluster = coordinator.recent_cluster().await?;
            inspect::stripes(coordinator, &cluster, &group, &[(id, stripe)], Scope::Content(node))
                .await?;
        }
    }
}

/// Inspects the first stripe of a range, whose chunks did not add up for a reader. The reader
/// is waiting, so this does what it can in a short time.
pub async fn inspect_first(coordinator: &Coordinator, version: VersionId, range: Range<u64>) {
    let inspection = async {
        let read = coordinator.term.read(move |rows| {
            let Some(first) = content::locate(rows, version, range, 1)?.pop() else {
                return Ok(None);
            };
            Ok(Some((GROUPS.require(rows, &first.stripe.group)?, (first.id, first.stripe))))
        });
        let Some((group, stripe)) = read.await? else { return Ok(0) };
        let cluster = coordinator.recent_cluster().await?;
        inspect::stripes(coordinator, &cluster, &group, &[stripe], Scope::Everything(None)).await
    };
    let _: Result<Result<u64, Status>, _> = tokio::time::timeout(READER_PATIENCE, inspection).await;
}
