//! Which of its chunks a node may delete.
//!
//! Dead chunks it may. A spare copy of a live chunk goes only once the recorded holder has read and
//! verified its own, during this very call. If the holder is down or has lost it, the spare is
//! adopted instead. Nor does a spare go while its stripe is less safe than a write has to be.
//!
//! A node asks twice. The first answer sorts its chunks, and adopts. With the second question it
//! promises to vouch for none of those chunks until it has acted on the answer. So two nodes can
//! never each drop a chunk on the strength of the other's copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use binom_proto::limits::MAX_PAGE;
use binom_proto::transport::cause;
use binom_proto::v1::{ChunkId, Condition, JudgeReply, JudgeRequest, Refusal};
use binom_proto::{NO_NODE, NodeId};
use futures::future::join_all;
use itertools::Itertools;
use tokio::time::timeout;
use tonic::Status;

use crate::catalog::garbage::{self, Spare, Verdict};
use crate::catalog::members;
use crate::catalog::tables::{GROUPS, HEAD, STRIPES};
use crate::plan::{Cluster, Node};
use crate::records::command::Action;
use crate::records::{Progress, Relocation};
use crate::state::Coordinator;
use crate::work::{adopt, inspect};

/// What one question may cause to be read: about a second of a slow disk.
const READ_BYTES: usize = 64 << 20;

/// For a holder to confirm its chunks. The node that asks waits three times as long.
const DEADLINE: Duration = Duration::from_secs(10);

fn ids(spares: &[Spare]) -> impl Iterator<Item = ChunkId> {
    spares.iter().map(|spare| spare.id)
}

/// Leaves the spares that one question has time for, and returns the others.
fn postpone(spares: &mut Vec<Spare>) -> Vec<Spare> {
    let mut bytes = 0;
    let fits = |spare: &&Spare| {
        bytes += spare.bytes;
        bytes <= READ_BYTES
    };
    spares.split_off(spares.iter().take_while(fits).count())
}

pub async fn judge(leader: &Arc<Coordinator>, request: JudgeRequest) -> Result<JudgeReply, Status> {
    let JudgeRequest { node, seen, ids: asked, about_to_delete } = request;
    if asked.len() > MAX_PAGE || !leader.roster.lock().is_up(node) {
        return Err(Refusal::invalid("too many chunks, or the node has not joined").into());
    }
    leader.settled().await;
    // Looked at first: an adoption that is over by now shows in what is read next.
    let adopting = leader.adopting.lock().contains_key(&node);
    let (cluster, min_tolerance) = (leader.recent_cluster().await?, leader.config.min_tolerance);
    let seen_cluster = cluster.clone();
    let read = leader.term.read(move |rows| {
        members::check_mark(rows, "the node", seen.unwrap_or_default())?;
        let (verdict, mut fragile) = (garbage::judge(rows, node, asked)?, BTreeSet::new());
        for id in ids(&verdict.spares).filter(|_| about_to_delete).map(ChunkId::stripe_id) {
            let stripe = STRIPES.require(rows, &id)?;
            let safety = seen_cluster.stripe_safety(&GROUPS.require(rows, &stripe.group)?, &stripe);
            fragile.extend(safety.is_none_or(|safety| safety.nodes < min_tolerance).then_some(id));
        }
        Ok((verdict, fragile, HEAD.require(rows, &())?.holding))
    });
    let (Verdict { dead, spares, open_sessions }, fragile, holding) = read.await?;
    let open_sessions = open_sessions.into_iter().collect();
    let mut reply = JudgeReply { garbage: dead, open_sessions, ..JudgeReply::default() };
    if spares.is_empty() {
        return Ok(reply);
    }

    let (waiting, spares): (Vec<_>, Vec<_>) =
        spares.into_iter().partition(|spare| spare.doubtful || (about_to_delete && adopting));
    reply.later.extend(ids(&waiting));
    let (held, orphans): (Vec<_>, Vec<_>) =
        spares.into_iter().partition(|spare| cluster.is(spare.holder, Node::is_up));
    let (mut now, other) = if about_to_delete { (held, orphans) } else { (orphans, held) };
    reply.spare.extend(ids(&other).chain(ids(&postpone(&mut now))));
    if about_to_delete {
        let by_holder = now.into_iter().into_group_map_by(|spare| spare.holder);
        let by_holder = BTreeMap::from_iter(by_holder);
        let answers =
            by_holder.iter().map(|(&holder, spares)| confirm(leader, &cluster, holder, spares));
        for (spares, answer) in by_holder.values().zip(join_all(answers).await) {
            match answer {
                // A restored catalog has everything swept again when it is released.
                Ok((confirmed, lost)) => {
                    let (needed, garbage): (Vec<_>, Vec<_>) =
                        confirmed.into_iter().partition(|id| fragile.contains(&id.stripe_id()));
                    reply.garbage.extend(garbage.into_iter().filter(|_| !holding));
                    reply.later.extend(needed);
                    reply.spare.extend(lost);
                }
                Err(_) => reply.later.extend(ids(spares)),
            }
        }
    } else {
        let adopted = adopt::spares(leader, &cluster, node, now.clone()).await?;
        let (adopted, unreadable): (Vec<_>, Vec<_>) =
            ids(&now).partition(|id| adopted.contains(id));
        reply.spare.extend(adopted);
        reply.later.extend(unreadable);
    }
    Ok(reply)
}

/// Has a holder verify chunks. Returns those that it has, and the others, which are struck off.
async fn confirm(
    leader: &Coordinator,
    cluster: &Cluster,
    holder: NodeId,
    spares: &[Spare],
) -> Result<(Vec<ChunkId>, Vec<ChunkId>), Status> {
    let asked = Vec::from_iter(ids(spares));
    let findings = timeout(DEADLINE, inspect::probe(leader, cluster, holder, &asked, true)).await;
    let silent = || Status::deadline_exceeded(format!("{} does not answer", cluster.name(holder)));
    let findings = findings.unwrap_or_else(|_| Err(silent()));
    leader.troubles.note("confirming chunks that have spares", &findings.as_ref().map_err(cause));
    let findings = findings?;
    let (confirmed, lost): (Vec<Spare>, Vec<Spare>) =
        spares.iter().partition(|spare| findings[&spare.id].condition() == Condition::Present);

    let strike = |spare: &Spare| {
        if let Some(group) = cluster.group(spare.group) {
            let (stripe, label) = (spare.id.stripe_id(), spare.id.label as usize);
            leader.report_damage(cluster, group, stripe, label, holder, "absent or damaged");
        }
        let chunk = Some(spare.id);
        (spare.group, Relocation { chunk, from: holder, to: NO_NODE, distrusted: false })
    };
    let news = lost.iter().map(strike).into_group_map().into_iter().map(|(group, relocations)| {
        Action::Progress(Progress { group, relocations, ..Progress::default() })
    });
    let news = Vec::from_iter(news);
    if !news.is_empty() {
        leader.term.propose(news).await?;
    }
    Ok((ids(&confirmed).collect(), ids(&lost).collect()))
}
