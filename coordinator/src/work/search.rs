//! Looking on every node for the chunks that unreadable stripes lack.
//!
//! The catalog records one holder for each chunk, and there may be more copies: left by a move,
//! built for one that was called off, or struck off after a disk error that has passed.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::cause;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::Condition;
use binom_proto::{GroupId, NodeId};
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::{adopt, inspect};
use crate::catalog::garbage::Spare;
use crate::catalog::groups;
use crate::catalog::tables::{BY_GROUP, GROUPS, Position};
use crate::plan::{Cluster, Node};
use crate::records::Class;
use crate::state::Coordinator;

const TICK: Duration = Duration::from_millis(200);

/// Nodes that are asked at once.
const AT_ONCE: usize = 16;

/// A node that takes longer to look a page up is passed over, until the next search.
const LOOKUP_DEADLINE: Duration = Duration::from_secs(10);

/// While nothing changes, searches are repeated after pauses that double up to the longest.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);

/// And they take no more than one part in this many of the time.
const DUTY: u32 = 10;

/// What a search was made for: by group the stripes that were unreadable, and the boots of the
/// nodes that were up.
type Situation = (BTreeMap<GroupId, Vec<Class>>, Vec<u64>);

fn situation(cluster: &Cluster) -> Situation {
    let mut unreadable: BTreeMap<GroupId, Vec<Class>> = BTreeMap::new();
    for group in &cluster.groups {
        for class in cluster.unreadable(group) {
            unreadable.entry(group.id).or_default().push(class.clone());
        }
    }
    let up = cluster.nodes.values().filter(|node| node.is_up());
    (unreadable, up.map(|node| node.member.boot).collect())
}

pub async fn run(coordinator: &Arc<Coordinator>) -> Infallible {
    let (mut searched, mut rest, mut due) = (Situation::default(), FIRST_REST, Instant::now());
    loop {
        sleep(TICK).await;
        let Ok(cluster) = coordinator.recent_cluster().await else { continue };
        let now = binom_platform::world::blocking(move || situation(&cluster)).await;
        let (began, mut outcome) = (Instant::now(), Ok(()));
        if now == searched && began < due {
            continue;
        }
        rest = if now == searched { LONGEST_REST.min(2 * rest) } else { FIRST_REST };
        for &group in now.0.keys() {
            outcome = outcome.and(search(coordinator, group).await);
        }
        coordinator
            .failing
            .note("searching for lost chunks", &outcome.map_err(|status| cause(&status)));
        (searched, due) = (now, Instant::now() + rest.max(DUTY * began.elapsed()));
    }
}

/// What the unreadable stripes in one page of a group lack, and where the next page begins.
async fn lacking(
    coordinator: &Coordinator,
    cluster: &Arc<Cluster>,
    (group, from): (GroupId, Position),
) -> Result<(Vec<Spare>, Option<Position>), Status> {
    let cluster = cluster.clone();
    let read = coordinator.term.read(move |rows| {
        let (group, mut wanted) = (GROUPS.require(rows, &group)?, Vec::new());
        let page =
            groups::page(rows, &BY_GROUP, group.id, from, MAX_PAGE / group.nodes.len().max(1))?;
        for (id, stripe) in &page {
            if cluster.stripe_safety(&group, stripe).is_some() {
                continue;
            }
            for label in
                stripe.geometry()?.stored().iter().filter(|&label| !stripe.distrusts(label))
            {
                let spare = Spare::of(id.chunk(label), &group, stripe);
                wanted.extend((!cluster.is(spare.holder, Node::is_up)).then_some(spare));
            }
        }
        Ok((wanted, page.last().map(|(_, stripe)| stripe.position + 1)))
    });
    read.await
}

/// Those of the wanted chunks that a node has a record of.
async fn held(
    coordinator: &Coordinator,
    cluster: &Cluster,
    node: NodeId,
    wanted: &[Spare],
) -> Result<Vec<Spare>, Status> {
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let ids = Vec::from_iter(wanted.iter().map(|spare| spare.id));
    let probe = inspect::probe(coordinator, cluster, node, &ids, false);
    let silent = |_| Status::deadline_exceeded(format!("{} does not answer", cluster.name(node)));
    let findings = tokio::time::timeout(LOOKUP_DEADLINE, probe).await.map_err(silent)??;
    let present = |spare: &Spare| findings[&spare.id].condition() == Condition::Present;
    Ok(wanted.iter().copied().filter(present).collect())
}

/// A node that fails does not keep the others from being asked.
async fn search(coordinator: &Arc<Coordinator>, group: GroupId) -> Result<(), Status> {
    let (mut next, mut outcome) = (Some(0), Ok(()));
    while let Some(from) = next {
        let cluster = &coordinator.recent_cluster().await?;
        let wanted;
        (wanted, next) = lacking(coordinator, cluster, (group, from)).await?;
        let wanted = &wanted;
        let up = Vec::from_iter(cluster.nodes.values().filter(|n| n.is_up()).map(|n| n.member.id));
        let ask = |node| async move {
            let mut held = held(coordinator, cluster, node, wanted).await?;
            while !held.is_empty() {
                let tried = adopt::spares(coordinator, cluster, node, held.clone()).await?;
                held.retain(|spare| !tried.contains_key(&spare.id));
            }
            Ok::<_, Status>(())
        };
        let answers: Vec<_> = stream::iter(up).map(ask).buffer_unordered(AT_ONCE).collect().await;
        outcome = outcome.and(answers.into_iter().collect());
    }
    outcome
}

/// Whether a node that is not a member has a chunk that an unreadable stripe lacks.
pub async fn is_needed(
    coordinator: &Coordinator,
    node: NodeId,
    address: &str,
) -> Result<bool, Status> {
    let mut cluster = Cluster::clone(&*coordinator.cluster().await?);
    if let Some(node) = cluster.nodes.get_mut(&node) {
        address.clone_into(&mut node.member.address);
    }
    let cluster = Arc::new(cluster);
    for group in situation(&cluster).0.into_keys() {
        let mut next = Some(0);
        while let Some(from) = next {
            let wanted;
            (wanted, next) = lacking(coordinator, &cluster, (group, from)).await?;
            if !held(coordinator, &cluster, node, &wanted).await?.is_empty() {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
