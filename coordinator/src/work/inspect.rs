//! Asking nodes about their chunks, and putting right what the catalog says about them.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_proto::limits::MAX_PAGE;
use binom_proto::transport::within;
use binom_proto::v1::{ChunkId, Condition, Finding, ProbeRequest, StripeId};
use binom_proto::{NO_NODE, NodeId};
use futures::future::try_join_all;
use tonic::Status;

use crate::plan::verify::{self, Verdict};
use crate::plan::{Cluster, Node};
use crate::records::command::Action;
use crate::records::{Group, Progress, Relocation, Stripe, Tally};
use crate::state::Coordinator;

/// A busy node lets its clients go before each chunk of a page.
const DEADLINE: Duration = Duration::from_secs(300);

/// What to ask about.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// Every chunk, every byte, and the parity checks.
    Everything,
    /// Whether one node has its chunks.
    Presence(NodeId),
    /// Every byte of one node's chunks.
    Content(NodeId),
}

/// A chunk to ask about.
struct Question {
    node: NodeId,
    id: ChunkId,
    /// The catalog has it as missing, but its node may have it after all.
    hoped_for: bool,
}

fn questions(
    cluster: &Cluster,
    group: &Group,
    id: StripeId,
    stripe: &Stripe,
    scope: Scope,
) -> Vec<Question> {
    let labels = stripe.geometry().map(|geometry| geometry.stored()).unwrap_or_default();
    let question =
        |label| {
            let holder = group.holder(label, &stripe.exceptions);
            let hoped_for = holder == NO_NODE;
            let node = if hoped_for { group.destination()[label] } else { holder };
            let wanted = match scope {
                Scope::Everything => true,
                Scope::Presence(only) | Scope::Content(only) => node == only,
            };
            (wanted && cluster.is(node, Node::is_up) && !stripe.distrusts(label))
                .then(|| Question { node, id: id.chunk(label), hoped_for })
        };
    labels.iter().filter_map(question).collect()
}

async fn ask(
    coordinator: &Coordinator,
    cluster: &Cluster,
    questions: impl Iterator<Item = &Question>,
    scope: Scope,
) -> Result<BTreeMap<ChunkId, Finding>, Status> {
    let mut calls: BTreeMap<(NodeId, bool), Vec<ChunkId>> = BTreeMap::new();
    for question in questions {
        let deep = question.hoped_for || !matches!(scope, Scope::Presence(_));
        calls.entry((question.node, deep)).or_default().push(question.id);
    }
    let calls = calls.iter().flat_map(|(&to, ids)| ids.chunks(MAX_PAGE).map(move |ids| (to, ids)));
    let answers = try_join_all(
        calls
            .map(|((node, deep), ids)| async move {
                let request = ProbeRequest { node, ids: ids.to_vec(), deep };
                let channel = coordinator.channel(cluster, node)?;
                let findings = within(DEADLINE, channel.node().probe(request)).await?.findings;
                match findings.len() == ids.len() {
                    true => Ok(ids.iter().copied().zip(findings)),
                    false => Err(Status::internal("a node's answer does not fit the question")),
                }
            })
            .collect::<Vec<_>>(),
    );
    Ok(answers.await?.into_iter().flatten().collect())
}

/// Inspects some stripes of a group, and returns the bytes that nodes read for it.
pub async fn stripes(
    coordinator: &Coordinator,
    cluster: &Cluster,
    group: &Group,
    stripes: &[(StripeId, Stripe)],
    scope: Scope,
) -> Result<u64, Status> {
    let asked: Vec<_> =
        stripes.iter().map(|(id, stripe)| questions(cluster, group, *id, stripe, scope)).collect();
    let findings = ask(coordinator, cluster, asked.iter().flatten(), scope).await?;
    let (mut relocations, mut tally) = (Vec::new(), Tally::default());
    let (mut disputed, mut settled) = (Vec::new(), Vec::new());
    for ((id, stripe), asked) in stripes.iter().zip(&asked) {
        let geometry = stripe.geometry()?;
        let mut digests = BTreeMap::new();
        let mut mark = |label: usize, from, to, distrusted| {
            relocations.push(Relocation { chunk: Some(id.chunk(label)), from, to, distrusted });
        };
        for &Question { node, id: chunk, hoped_for } in asked {
            let (label, finding) = (chunk.label as usize, findings[&chunk]);
            let what = match (finding.condition(), hoped_for) {
                (Condition::Present, true) => {
                    mark(label, NO_NODE, node, false);
                    continue;
                }
                (Condition::Present, false) => {
                    digests.insert(label, finding.digest);
                    continue;
                }
                (Condition::Absent, false) => "absent",
                (Condition::Damaged, false) => "damaged",
                _ => continue,
            };
            coordinator.report_damage(cluster, group, *id, label, node, what);
            mark(label, node, NO_NODE, false);
        }
        if scope != Scope::Everything {
            continue;
        }
        tally.chunks_checked += digests.len() as u64;
        tally.bytes_checked += (digests.len() * geometry.chunk_bytes) as u64;
        let holder = |label| group.holder(label, &stripe.exceptions);
        match verify::stripe(geometry, stripe.shape.unwrap_or_default().digest, &digests) {
            Verdict::Consistent => {
                let whole = digests.len() == geometry.stored().len();
                settled.extend((stripe.disputed && whole).then_some(*id));
            }
            Verdict::Wrong(label) => {
                coordinator.report_damage(cluster, group, *id, label, holder(label), "wrong");
                mark(label, holder(label), NO_NODE, true);
            }
            Verdict::Inconsistent => {
                coordinator.report("damage", format!("the chunks of stripe {id} disagree"));
                disputed.push(*id);
            }
        }
    }
    if !relocations.is_empty() || tally != Tally::default() {
        let (group, epoch, tally) = (group.id, group.epoch, Some(tally));
        let progress = Progress {
            group,
            epoch,
            relocations,
            tally,
            disputed,
            settled,
            left_behind: Vec::new(),
        };
        coordinator.propose(Action::Progress(progress)).await?;
        coordinator.changed.notify_one();
    }
    Ok(tally.bytes_checked)
}
