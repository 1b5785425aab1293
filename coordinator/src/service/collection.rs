//! Which of its chunks a node may delete.
//!
//! It may delete dead chunks. A spare copy of a live chunk may go only once the recorded holder has
//! read and verified its own copy, during this very call. If the holder is down or has lost it, the
//! spare is adopted instead. Nor does a spare go while its stripe is less safe than a write has to
//! be.
//!
//! Nothing goes before the catalog's mirror has caught up, or a catalog that is recovered from that
//! could still name it.
//!
//! A node asks twice. The first answer picks out the dead chunks and the spares, and adopts what
//! needs adopting. With the second question the node promises not to confirm any of those chunks to
//! anyone until it has acted on the answer. So two nodes can never each delete a chunk because the
//! other has a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, JudgeReply, JudgeRequest, Refusal};
use futures::future::join_all;
use itertools::Itertools;
use tonic::Status;

use crate::catalog::garbage::{self, Spare, Verdict};
use crate::catalog::members;
use crate::catalog::tables::{HEAD, PGS, STRIPES};
use crate::leader::Leader;
use crate::plan::{Cluster, Node};
use crate::records::command::Action;
use crate::records::{Progress, Relocation};
use crate::work::{WorkError, adopt, inspect};

fn ids(spares: &[Spare]) -> impl Iterator<Item = ChunkId> {
    spares.iter().map(|spare| spare.id)
}

pub async fn judge(leader: &Arc<Leader>, request: JudgeRequest) -> Result<JudgeReply, Status> {
    let JudgeRequest { node, seen, ids: asked, about_to_delete } = request;
    let node = NodeId::new(node)
        .filter(|&node| asked.len() <= MAX_PAGE && leader.roster.lock().is_up(node));
    let node =
        node.ok_or_else(|| Refusal::invalid("too many chunks, or the node has not joined"))?;
    leader.settled().await;
    // This comes before the read: an adoption is then either seen here, or over and in the catalog.
    let adopting = leader.adopting.lock().contains_key(&node);
    let (cluster, min_tolerance) = (leader.recent_cluster().await?, leader.config.min_tolerance);
    let seen_cluster = cluster.clone();
    let read = leader.term.read(move |rows| {
        // The default mark is of no cluster, so a node that gives none is refused.
        members::check_mark(rows, "the node", seen.unwrap_or_default())?;
        let (verdict, mut fragile) = (garbage::judge(rows, node, asked)?, BTreeSet::new());
        for id in ids(&verdict.spares).filter(|_| about_to_delete).map(ChunkId::stripe_id) {
            let stripe = STRIPES.require(rows, &id)?;
            let safety = seen_cluster.stripe_safety(&PGS.require(rows, &stripe.pg)?, &stripe);
            fragile.extend(safety.is_none_or(|safety| safety.nodes < min_tolerance).then_some(id));
        }
        Ok((verdict, fragile, HEAD.require(rows, &())?))
    });
    let (Verdict { dead, spares, open_sessions }, fragile, head) = read.await?;
    let collection_paused = head.collection_paused;
    // A node of the first release deletes on the first answer.
    let deletes = match about_to_delete {
        true => !(collection_paused || dead.is_empty() && spares.is_empty()),
        false => !dead.is_empty() && !leader.roster.lock().at_least(level::SECOND).contains(&node),
    };
    let behind = if deletes { leader.mirror.catch_up(&head).await.err() } else { None };
    let unmirrored = behind.is_some();
    // If the mirror waits for room, only collection can make that.
    if let Some(behind) = behind.filter(|behind| !behind.no_room && !dead.is_empty()) {
        return Err(behind.refusal.into());
    }
    let open_sessions = open_sessions.into_iter().map(|session| session.0).collect();
    let mut reply = JudgeReply { garbage: dead, open_sessions, ..JudgeReply::default() };
    if spares.is_empty() {
        return Ok(reply);
    }

    let (waiting, spares): (Vec<_>, Vec<_>) = spares
        .into_iter()
        .partition(|spare| spare.doubtful || (about_to_delete && (adopting || unmirrored)));
    reply.later.extend(ids(&waiting));
    let (held, orphans): (Vec<_>, Vec<_>) =
        spares.into_iter().partition(|spare| cluster.is(spare.holder, Node::is_up));
    if !about_to_delete {
        let adopted = adopt::spares(leader, &cluster, node, orphans.clone()).await;
        if !orphans.is_empty() {
            let work = format!("adopting chunks on {}", cluster.name(node));
            leader.failing.note(&work, &adopted);
        }
        reply.spare.extend(ids(&held));
        for id in ids(&orphans) {
            let stuck = adopted.as_ref().map_or(true, |adopted| adopted.get(&id) == Some(&false));
            if stuck { reply.later.push(id) } else { reply.spare.push(id) }
        }
        return Ok(reply);
    }

    reply.spare.extend(ids(&orphans));
    let held = held.into_iter().filter_map(|spare| Some((spare.holder?, spare)));
    let by_holder = BTreeMap::from_iter(held.into_group_map());
    let answers =
        by_holder.iter().map(|(&holder, spares)| confirm(leader, &cluster, holder, spares));
    for (spares, answer) in by_holder.values().zip(join_all(answers).await) {
        for id in ids(spares) {
            match answer.as_ref().map(|confirmed| confirmed.get(&id)) {
                Ok(Some(true)) if fragile.contains(&id.stripe_id()) => reply.later.push(id),
                // A restored catalog has everything swept again when it is released.
                Ok(Some(true)) => reply.garbage.extend((!collection_paused).then_some(id)),
                Ok(Some(false) | None) => reply.spare.push(id),
                Err(_) => reply.later.push(id),
            }
        }
    }
    Ok(reply)
}

/// Has a holder verify as many chunks as there is time for, and records those that it has lost.
async fn confirm(
    leader: &Leader,
    cluster: &Cluster,
    holder: NodeId,
    spares: &[Spare],
) -> Result<BTreeMap<ChunkId, bool>, WorkError> {
    let confirmed =
        inspect::verify_some(leader, cluster, holder, &Vec::from_iter(ids(spares))).await;
    let work = format!("having {} confirm chunks", cluster.name(holder));
    leader.failing.note(&work, &confirmed);
    let confirmed = confirmed?;
    let lost = spares.iter().filter(|spare| confirmed.get(&spare.id) == Some(&false));
    let record_loss = |spare: &Spare| {
        if let Some(pg) = cluster.pg(spare.pg) {
            let (stripe, label) = (spare.id.stripe_id(), spare.id.label as usize);
            leader.report_damage(cluster, pg, stripe, label, holder, "absent or damaged");
        }
        (spare.pg, Relocation::lost(spare.id, holder))
    };
    let news = lost.map(record_loss).into_group_map().into_iter().map(|(pg, relocations)| {
        Action::Progress(Progress { pg: pg.0, relocations, ..Progress::default() })
    });
    let news = Vec::from_iter(news);
    if !news.is_empty() {
        leader.term.propose(news).await?;
    }
    Ok(confirmed)
}
