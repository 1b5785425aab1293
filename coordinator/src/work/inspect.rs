//! Asking nodes about their chunks, and putting right what the catalog says about them.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_platform::transport::{cause, within};
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, Condition, Finding, ProbeRequest, StripeId};
use binom_proto::{NO_NODE, NodeId};
use futures::future::try_join_all;
use tokio::time::{Instant, timeout};
use tonic::Status;

use crate::plan::verify::{self, Verdict};
use crate::plan::{Cluster, Node};
use crate::records::command::Action;
use crate::records::{Bookmark, Group, Progress, Relocation, Stripe, Tally};
use crate::state::Coordinator;

/// A busy node lets its clients go before each chunk of a page.
const DEADLINE: Duration = Duration::from_secs(300);

/// So few that even a node which keeps each waiting behind its clients answers in time.
const SLICE_CHUNKS: usize = 32;
const SLICE_DEADLINE: Duration = Duration::from_secs(15);

/// No further slice is begun after this. A node that asks about garbage waits for 30 s.
const SLICES_TIME: Duration = Duration::from_secs(2);

/// What to ask about.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    /// Every chunk, every byte, and the parity checks. A scrub gives the bookmark to be left.
    Everything(Option<Bookmark>),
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
                Scope::Everything(_) => true,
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
    let answers = calls.map(|((node, deep), ids)| probe(coordinator, cluster, node, ids, deep));
    Ok(try_join_all(Vec::from_iter(answers)).await?.into_iter().flatten().collect())
}

/// What a node says of at most a page of chunks. A `deep` probe reads and verifies them.
pub async fn probe(
    coordinator: &Coordinator,
    cluster: &Cluster,
    node: NodeId,
    ids: &[ChunkId],
    deep: bool,
) -> Result<BTreeMap<ChunkId, Finding>, Status> {
    let request = ProbeRequest { node, ids: ids.to_vec(), deep };
    let answer = within(DEADLINE, coordinator.channel(cluster, node)?.node().probe(request)).await;
    let failed = |why: String| Status::unavailable(format!("{}: {why}", cluster.name(node)));
    let findings = answer.map_err(|status| failed(cause(&status)))?.findings;
    match findings.len() == ids.len() {
        true => Ok(ids.iter().copied().zip(findings).collect()),
        false => Err(failed("its answer does not fit the question".into())),
    }
}

/// Has a node read chunks, for a caller that is waited for. Says whether each is intact, as far as
/// the node has come in a few seconds. It is an error only if that is nowhere.
pub async fn verify_some(
    coordinator: &Coordinator,
    cluster: &Cluster,
    node: NodeId,
    ids: &[ChunkId],
) -> Result<BTreeMap<ChunkId, bool>, Status> {
    let (began, mut intact) = (Instant::now(), BTreeMap::new());
    for slice in ids.chunks(SLICE_CHUNKS).take_while(|_| began.elapsed() < SLICES_TIME) {
        let silent =
            |_| Status::deadline_exceeded(format!("{} does not answer", cluster.name(node)));
        let findings =
            timeout(SLICE_DEADLINE, probe(coordinator, cluster, node, slice, true)).await;
        match findings.map_err(silent).flatten() {
            Ok(findings) => {
                intact.extend(
                    findings.into_iter().map(|(id, f)| (id, f.condition() == Condition::Present)),
                );
            }
            Err(status) if intact.is_empty() => return Err(status),
            Err(_) => break,
        }
    }
    Ok(intact)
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
        if !matches!(scope, Scope::Everything(_)) {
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
        let finders = relocations.iter().map(|relocation| relocation.to);
        let finders = Vec::from_iter(finders.filter(|&node| node != NO_NODE));
        let scrubbing = if let Scope::Everything(bookmark) = scope { bookmark } else { None };
        let progress = Progress {
            group,
            epoch,
            relocations,
            tally,
            disputed,
            settled,
            scrubbing,
            ..Progress::default()
        };
        coordinator.propose_on_word_of(cluster, finders, vec![Action::Progress(progress)]).await?;
        coordinator.changed.notify_one();
    }
    Ok(tally.bytes_checked)
}
