//! Looking on every node for the chunks that unreadable stripes lack.
//!
//! The catalog records one holder for each chunk, and there may be more copies: left by a move,
//! built for one that was called off, or recorded as lost after a disk error that has passed.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_proto::ids::{NodeId, PgId};
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::Condition;
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::{WorkError, adopt, inspect};
use crate::catalog::garbage::Spare;
use crate::catalog::placement_groups;
use crate::catalog::tables::BY_PG;
use crate::ids::Position;
use crate::leader::Leader;
use crate::plan::{Cluster, Node};
use crate::records::Class;

const TICK: Duration = Duration::from_millis(200);

/// Nodes that are asked at once.
const AT_ONCE: usize = 16;

/// A node that takes longer to look a page up is passed over, until the next search.
const LOOKUP_DEADLINE: Duration = Duration::from_secs(10);

/// While nothing changes, searches are repeated after pauses that double up to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Searches also take no more than one part in this many of the time.
const DUTY: u32 = 10;

/// What a search was made for: by placement group the stripes that were unreadable, and the boots
/// of the nodes that were up.
type Situation = (BTreeMap<PgId, Vec<Class>>, Vec<u64>);

fn situation(cluster: &Cluster) -> Situation {
    let mut unreadable: BTreeMap<PgId, Vec<Class>> = BTreeMap::new();
    for pg in &cluster.pgs {
        for class in cluster.unreadable(pg) {
            unreadable.entry(pg.id).or_default().push(class.clone());
        }
    }
    let up = cluster.nodes.values().filter(|node| node.is_up());
    (unreadable, up.map(|node| node.member.boot).collect())
}

pub async fn run(leader: &Arc<Leader>) -> Infallible {
    let (mut searched, mut pause, mut due) = (Situation::default(), FIRST_PAUSE, Instant::now());
    loop {
        sleep(TICK).await;
        let Ok(cluster) = leader.recent_cluster().await else { continue };
        let now = binom_platform::world::blocking(move || situation(&cluster)).await;
        let (began, mut outcome) = (Instant::now(), Ok(()));
        if now == searched && began < due {
            continue;
        }
        pause = if now == searched { LONGEST_PAUSE.min(2 * pause) } else { FIRST_PAUSE };
        for &pg in now.0.keys() {
            outcome = outcome.and(search(leader, pg).await);
        }
        leader.failing.note("searching for lost chunks", &outcome);
        (searched, due) = (now, Instant::now() + pause.max(DUTY * began.elapsed()));
    }
}

/// What the unreadable stripes in one page of a placement group lack, and where the next page
/// begins.
async fn lacking(
    leader: &Leader,
    cluster: &Arc<Cluster>,
    (pg, from): (PgId, Position),
) -> Result<(Vec<Spare>, Option<Position>), WorkError> {
    let cluster = cluster.clone();
    let read = leader.term.read(move |rows| {
        let (pg, mut wanted) = (placement_groups::planned(rows, pg)?, Vec::new());
        let page =
            placement_groups::page(rows, &BY_PG, pg.id, from, MAX_PAGE / pg.nodes.len().max(1))?;
        for (id, stripe) in &page {
            if cluster.stripe_safety(&pg, stripe).is_some() {
                continue;
            }
            for label in
                stripe.geometry()?.stored().iter().filter(|&label| !stripe.distrusts(label))
            {
                let spare = Spare::of(id.chunk(label), &pg, stripe);
                wanted.extend((!cluster.is(spare.holder, Node::is_up)).then_some(spare));
            }
        }
        Ok((wanted, page.last().map(|(_, stripe)| stripe.position.next())))
    });
    Ok(read.await?)
}

/// Those of the wanted chunks that a node has a record of.
async fn held(
    leader: &Leader,
    cluster: &Cluster,
    node: NodeId,
    wanted: &[Spare],
) -> Result<Vec<Spare>, WorkError> {
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let ids = Vec::from_iter(wanted.iter().map(|spare| spare.id));
    let probe = inspect::probe(leader, cluster, node, &ids, false);
    let silent = |_| WorkError::Silent { node: cluster.name(node).to_owned() };
    let findings = tokio::time::timeout(LOOKUP_DEADLINE, probe).await.map_err(silent)??;
    let present = |spare: &Spare| findings[&spare.id].condition() == Condition::Present;
    Ok(wanted.iter().copied().filter(present).collect())
}

/// A node that fails does not keep the others from being asked.
async fn search(leader: &Arc<Leader>, pg: PgId) -> Result<(), WorkError> {
    let (mut next, mut outcome) = (Some(Position::FIRST), Ok(()));
    while let Some(from) = next {
        let cluster = &leader.recent_cluster().await?;
        let wanted;
        (wanted, next) = lacking(leader, cluster, (pg, from)).await?;
        let wanted = &wanted;
        let up = Vec::from_iter(cluster.nodes.values().filter(|n| n.is_up()).map(|n| n.member.id));
        let ask = |node| async move {
            let mut held = held(leader, cluster, node, wanted).await?;
            while !held.is_empty() {
                let tried = adopt::spares(leader, cluster, node, held.clone()).await?;
                held.retain(|spare| !tried.contains_key(&spare.id));
            }
            Ok::<_, WorkError>(())
        };
        let answers: Vec<_> = stream::iter(up).map(ask).buffer_unordered(AT_ONCE).collect().await;
        outcome = outcome.and(answers.into_iter().collect());
    }
    outcome
}

/// Whether a node that is not a member has a chunk that an unreadable stripe lacks.
pub async fn is_needed(leader: &Leader, node: NodeId, address: &str) -> Result<bool, WorkError> {
    let mut cluster = Cluster::clone(&*leader.cluster().await?);
    if let Some(node) = cluster.nodes.get_mut(&node) {
        address.clone_into(&mut node.member.address);
    }
    let cluster = Arc::new(cluster);
    for pg in situation(&cluster).0.into_keys() {
        let mut next = Some(Position::FIRST);
        while let Some(from) = next {
            let wanted;
            (wanted, next) = lacking(leader, &cluster, (pg, from)).await?;
            if !held(leader, &cluster, node, &wanted).await?.is_empty() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
