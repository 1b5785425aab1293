//! Asking nodes about their chunks, and putting right what the catalog says about them.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_code::Form;
use binom_platform::transport::{CallError, within};
use binom_proto::ids::NodeId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ChunkId, Condition, Finding, ProbeRequest, StripeId};
use futures::future::try_join_all;
use tokio::time::{Instant, timeout};

use super::WorkError;
use crate::leader::Leader;
use crate::plan::verify::{self, Verdict};
use crate::plan::{Cluster, Node};
use crate::records::command::Action;
use crate::records::{Bookmark, PlacementGroup, Progress, Relocation, Stripe, Tally};

/// It is long because a busy node serves its clients first, before each chunk of a page.
const DEADLINE: Duration = Duration::from_secs(300);

/// Chunks in one call of `verify_some`: so few that even a node that is busy with clients answers
/// in time.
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
    /// Its stripe's extra checks are to be made.
    with_multiples: bool,
}

fn questions(
    cluster: &Cluster,
    pg: &PlacementGroup,
    id: StripeId,
    stripe: &Stripe,
    scope: Scope,
) -> Vec<Question> {
    let Ok(geometry) = stripe.geometry() else { return Vec::new() };
    let with_multiples = matches!(scope, Scope::Everything(_))
        && geometry.form == Form::Full
        && !geometry.code.is_binary();
    let question =
        |label| {
            let holder = pg.holder(label, &stripe.exceptions);
            let hoped_for = holder.is_none();
            let node = holder.unwrap_or_else(|| pg.destination()[label]);
            let wanted = match scope {
                Scope::Everything(_) => true,
                Scope::Presence(only) | Scope::Content(only) => node == only,
            };
            (wanted && cluster.is(node, Node::is_up) && !stripe.distrusts(label))
                .then(|| Question { node, id: id.chunk(label), hoped_for, with_multiples })
        };
    geometry.stored().iter().filter_map(question).collect()
}

async fn ask(
    leader: &Leader,
    cluster: &Cluster,
    questions: impl Iterator<Item = &Question>,
    scope: Scope,
) -> Result<BTreeMap<ChunkId, Finding>, WorkError> {
    let mut calls: BTreeMap<(NodeId, bool, bool), Vec<ChunkId>> = BTreeMap::new();
    for question in questions {
        let deep = question.hoped_for || !matches!(scope, Scope::Presence(_));
        calls.entry((question.node, deep, question.with_multiples)).or_default().push(question.id);
    }
    let calls = calls.iter().flat_map(|(&to, ids)| ids.chunks(MAX_PAGE).map(move |ids| (to, ids)));
    let answers = calls.map(|((node, deep, with_multiples), ids)| {
        let request = ProbeRequest { deep, with_multiples, ..ProbeRequest::default() };
        probe_as(leader, cluster, node, ids, request)
    });
    Ok(try_join_all(Vec::from_iter(answers)).await?.into_iter().flatten().collect())
}

/// What a node says of at most a page of chunks. A `deep` probe reads and verifies them.
pub async fn probe(
    leader: &Leader,
    cluster: &Cluster,
    node: NodeId,
    ids: &[ChunkId],
    deep: bool,
) -> Result<BTreeMap<ChunkId, Finding>, WorkError> {
    probe_as(leader, cluster, node, ids, ProbeRequest { deep, ..ProbeRequest::default() }).await
}

/// The same, with the flags of a request.
async fn probe_as(
    leader: &Leader,
    cluster: &Cluster,
    node: NodeId,
    ids: &[ChunkId],
    flags: ProbeRequest,
) -> Result<BTreeMap<ChunkId, Finding>, WorkError> {
    let request = ProbeRequest { node: node.get(), ids: ids.to_vec(), ..flags };
    let answer = within(DEADLINE, leader.channel(cluster, node)?.node().probe(request)).await;
    let name = || cluster.name(node).to_owned();
    let failed = |status| WorkError::Probe { node: name(), cause: CallError::from(status) };
    let findings = answer.map_err(failed)?.findings;
    match findings.len() == ids.len() {
        true => Ok(ids.iter().copied().zip(findings).collect()),
        false => Err(WorkError::BadAnswer { node: name() }),
    }
}

/// Has a node read and verify chunks while the caller's own caller waits. Says whether each is
/// intact, for as many as the node gets through in a few seconds. It fails only if that is none.
pub async fn verify_some(
    leader: &Leader,
    cluster: &Cluster,
    node: NodeId,
    ids: &[ChunkId],
) -> Result<BTreeMap<ChunkId, bool>, WorkError> {
    let (began, mut intact) = (Instant::now(), BTreeMap::new());
    for slice in ids.chunks(SLICE_CHUNKS).take_while(|_| began.elapsed() < SLICES_TIME) {
        let silent = |_| WorkError::Silent { node: cluster.name(node).to_owned() };
        let findings = timeout(SLICE_DEADLINE, probe(leader, cluster, node, slice, true)).await;
        match findings.map_err(silent).flatten() {
            Ok(findings) => {
                intact.extend(
                    findings.into_iter().map(|(id, f)| (id, f.condition() == Condition::Present)),
                );
            }
            Err(error) if intact.is_empty() => return Err(error),
            Err(_) => break,
        }
    }
    Ok(intact)
}

/// Inspects some stripes of a placement group, and returns the bytes that nodes read for it.
pub async fn stripes(
    leader: &Leader,
    cluster: &Cluster,
    pg: &PlacementGroup,
    stripes: &[(StripeId, Stripe)],
    scope: Scope,
) -> Result<u64, WorkError> {
    let asked: Vec<_> =
        stripes.iter().map(|(id, stripe)| questions(cluster, pg, *id, stripe, scope)).collect();
    let findings = ask(leader, cluster, asked.iter().flatten(), scope).await?;
    let (mut relocations, mut tally) = (Vec::new(), Tally::default());
    let (mut disputed, mut settled) = (Vec::new(), Vec::new());
    for ((id, stripe), asked) in stripes.iter().zip(&asked) {
        let geometry = stripe.geometry()?;
        let (mut digests, mut multiples) = (BTreeMap::new(), BTreeMap::new());

        for &Question { node, id: chunk, hoped_for, .. } in asked {
            let (label, finding) = (chunk.label as usize, findings[&chunk]);
            let what = match (finding.condition(), hoped_for) {
                (Condition::Present, true) => {
                    relocations.push(Relocation::found(chunk, None, node));
                    continue;
                }
                (Condition::Present, false) => {
                    digests.insert(label, finding.digest);
                    multiples.extend(finding.multiples.map(|found| (label, found)));
                    continue;
                }
                (Condition::Absent, false) => "absent",
                (Condition::Damaged, false) => "damaged",
                _ => continue,
            };
            leader.report_damage(cluster, pg, *id, label, node, what);
            relocations.push(Relocation::lost(chunk, node));
        }
        if !matches!(scope, Scope::Everything(_)) {
            continue;
        }
        tally.chunks_checked += digests.len() as u64;
        tally.bytes_checked += (digests.len() * geometry.chunk_bytes) as u64;

        match verify::stripe(geometry, stripe.shape.digest, &digests, &multiples) {
            Verdict::Consistent => {
                let whole = digests.len() == geometry.stored().len();
                settled.extend((stripe.disputed && whole).then_some(*id));
            }
            Verdict::Wrong(label) => {
                // Only a chunk that its holder has shown can be found wrong.
                let Some(holder) = pg.holder(label, &stripe.exceptions) else { continue };
                leader.report_damage(cluster, pg, *id, label, holder, "wrong");
                relocations.push(Relocation {
                    distrusted: true,
                    ..Relocation::lost(id.chunk(label), holder)
                });
            }
            Verdict::Inconsistent => {
                leader.report("damage", format!("the chunks of stripe {id} disagree"));
                disputed.push(*id);
            }
        }
    }
    if !relocations.is_empty() || tally != Tally::default() {
        let finders = Vec::from_iter(relocations.iter().filter_map(Relocation::new_node));
        let scrubbing = if let Scope::Everything(bookmark) = scope { bookmark } else { None };
        let progress = Progress {
            relocations,
            tally: Some(tally),
            disputed,
            settled,
            scrubbing,
            ..Progress::new(pg)
        };
        leader.propose_on_word_of(cluster, finders, vec![Action::Progress(progress)]).await?;
        leader.changed.notify_one();
    }
    Ok(tally.bytes_checked)
}
