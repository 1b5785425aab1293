//! The two ends of a put: where to write, and whether what was written may be acknowledged.

use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_platform::world::blocking;
use binom_proto::Geometry;
use binom_proto::ids::{NodeId, SessionId};
use binom_proto::level;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{
    BlobId, Change, Metadata, PlaceReply, PlaceRequest, Reason, Refusal, Stripes,
};
use futures::future::join_all;
use tonic::Status;

use super::recoding;
use crate::catalog::tables::{HEAD, PGS, RECEIPTS, SESSIONS, STRIPES};
use crate::catalog::{self, sealing, uploads};
use crate::leader::Leader;
use crate::plan::{Cluster, Node, placement};
use crate::records::command::Action;

/// A node may take this long to find a new leader, if it first tries a host that has vanished.
const NODES_ARRIVE_WITHIN: Duration = Duration::from_secs(3);

/// Has the client try again, if nodes may only seem to be down because the leader is changing.
pub fn unless_unsure(leader: &Leader, status: Status) -> Status {
    if Reason::of(&status) != Reason::TooFewNodes {
        status
    } else if leader.over.is_cancelled() {
        leader.term.replica.not_leader().into()
    } else if leader.began.elapsed() < NODES_ARRIVE_WITHIN {
        Refusal::new(Reason::Busy, status.message()).into()
    } else {
        status
    }
}

pub async fn place(leader: &Leader, request: PlaceRequest) -> Result<PlaceReply, Status> {
    let PlaceRequest { bucket, avoid, seals, code: begun_in } = request;
    let avoid = Vec::from_iter(avoid.into_iter().filter_map(NodeId::new));
    let read = leader
        .term
        .read(move |rows| Ok((HEAD.require(rows, &())?, catalog::bucket(rows, &bucket)?)));
    let (head, bucket) = read.await?;
    let encryption = sealing::default_of(&head, &bucket);
    if encryption.is_some() && !seals {
        let message = format!(
            "bucket {:?} is encrypted, and this client is too old to encrypt: upgrade binom",
            bucket.name
        );
        return Err(Refusal::invalid(message).into());
    }
    let code = if bucket.former_codes.contains(&begun_in) { begun_in } else { bucket.code };
    let code = Code::from_id(code).map_err(Refusal::invalid)?;
    leader.settled().await;
    let min_tolerance = leader.config.min_tolerance;
    let cluster = leader.recent_cluster().await?;
    require_nodes(&cluster, code, min_tolerance, Node::takes_chunks).await?;
    let cluster = leader.with_pool(cluster, code).await?;
    let planning = cluster.clone();
    let place = move || placement::place(&planning, code, &avoid, min_tolerance, &mut rand::rng());
    let placements = blocking(place).await?;
    let contacts =
        cluster.contacts(placements.iter().flat_map(|p| &p.nodes).copied().filter_map(NodeId::new));
    let (min_tolerance, has_quota) = (min_tolerance as u32, bucket.quota.is_some());
    Ok(PlaceReply {
        code: code.id(),
        min_tolerance,
        placements,
        contacts,
        has_quota,
        encryption,
        keyring_revision: head.keyring_revision,
    })
}

/// The code with this id, if the cluster's level lets a bucket have it.
pub async fn allowed_code(leader: &Leader, id: u32) -> Result<&'static Code, Status> {
    let code = blocking(move || Code::from_id(id)).await.map_err(Refusal::invalid)?;
    let needed = level::of_code(code);
    if needed > level::FIRST {
        let reached = leader.term.read(|rows| Ok(HEAD.require(rows, &())?.level())).await?;
        level::require(reached, needed, &format!("code {}", code.spec()))?;
    }
    Ok(code)
}

async fn require_nodes(
    cluster: &Cluster,
    code: &'static Code,
    min_tolerance: usize,
    usable: fn(&Node) -> bool,
) -> Result<(), Refusal> {
    let have = cluster.nodes.values().filter(|node| usable(node)).count();
    match blocking(move || code.nodes_needed(min_tolerance)).await {
        Some(needed) if needed <= have => Ok(()),
        _ => Err(placement::too_few_nodes(cluster, code, min_tolerance, usable)),
    }
}

/// Adds what can be done about a cluster that is too small for a new bucket's code.
fn with_ways_out(mut refusal: Refusal, cluster: &Cluster, code: &Code) -> Refusal {
    let nodes = cluster.nodes.values().filter(|node| !node.is_gone()).count();
    if nodes > 0 {
        let possible = usize::from(code.nodes_needed(1).is_some_and(|needed| needed <= nodes));
        refusal.message += &format!(
            "; add nodes, or accept the risk by starting the coordinators with --min-tolerance {possible}"
        );
    }
    refusal
}

/// Checks what the catalog cannot, because it depends on who is up or on this process's settings.
pub async fn validate(leader: &Arc<Leader>, change: &mut Change) -> Result<(), Status> {
    let session = SessionId(change.session);
    // Levels only rise, so a change that is refused for its level has never taken effect.
    if let Some(operation) = change.operation.as_mut() {
        fit_to_level(leader, operation).await?;
    }
    let receipt = (session, change.number);
    let is_repeat = async || leader.term.read(move |rows| RECEIPTS.has_any(rows, &receipt)).await;
    let validated = match change.operation.as_mut() {
        None => return Err(Refusal::invalid("this coordinator does not know that change").into()),
        Some(Operation::CreateBucket(create)) => {
            if create.code == 0 {
                create.code = leader.config.code.id();
            }
            let code = allowed_code(leader, create.code).await?;
            let cluster = leader.recent_cluster().await?;
            let member = |node: &Node| !node.is_gone();
            let enough = require_nodes(&cluster, code, leader.config.min_tolerance, member).await;
            Ok(enough.map_err(|refusal| with_ways_out(refusal, &cluster, code))?)
        }
        Some(Operation::SetBucket(set)) if set.code != 0 => {
            let planned = recoding::plan(leader, set.bucket.clone(), set.code).await;
            planned.map(|(_, floor)| set.floor = Some(floor))
        }
        Some(Operation::DeleteBucket(delete)) if !is_repeat().await? => {
            thin_out_uploads(leader, session, &delete.name).await
        }
        Some(Operation::PutObject(put)) => survives(leader, session, put.stripes.as_ref()).await,
        Some(Operation::PutPart(put)) => survives(leader, session, put.stripes.as_ref()).await,
        Some(Operation::CreateAccessKey(key))
            if key.expires_ms.is_some() || !key.policy.is_empty() =>
        {
            let message = "a key that expires or has a policy is made with add_access_key";
            Err(Refusal::invalid(message).into())
        }
        Some(_) => Ok(()),
    };
    // A change that has taken effect must get its first answer again, whatever has happened since.
    match validated {
        Err(_) if is_repeat().await? => Ok(()),
        validated => validated,
    }
}

/// Deleting a bucket aborts its uploads in the same command. So if it has very many, and nothing else,
/// most are aborted beforehand, even if an object then arrives and the bucket stays.
async fn thin_out_uploads(leader: &Leader, session: SessionId, bucket: &str) -> Result<(), Status> {
    loop {
        let name = bucket.to_owned();
        let excess = leader.term.read(move |rows| match SESSIONS.has_any(rows, &session)? {
            true => uploads::excess(rows, &name),
            false => Ok(Vec::new()),
        });
        let excess = excess.await?;
        if excess.is_empty() {
            return Ok(());
        }
        // Another may have aborted one meanwhile, and any other failure shows in the next read.
        join_all(excess.into_iter().map(|name| leader.propose(Action::ExpireUpload(name)))).await;
    }
}

/// Keeps a change out of the log while a coordinator that does not know it may have to apply it.
async fn fit_to_level(leader: &Leader, operation: &mut Operation) -> Result<(), Status> {
    let level = async || leader.term.read(|rows| Ok(HEAD.require(rows, &())?.level())).await;
    let has_access = |metadata: Option<&Metadata>| metadata.is_some_and(|it| it.access.is_some());
    const ACL: &str = "an object's ACL";
    const NEW: &str = "object lock or encryption";
    let what = match operation {
        Operation::SetLock(_) | Operation::SetKeyring(_) => NEW,
        Operation::CreateBucket(create) if create.lock.is_some() => NEW,
        Operation::PutObject(put)
            if put.lock.is_some() || put.encryption.is_some() || put.seal.is_some() =>
        {
            NEW
        }
        Operation::PutPart(put) if put.seal.is_some() => NEW,
        Operation::StartUpload(start) if start.lock.is_some() || start.encryption.is_some() => NEW,
        Operation::CopyObject(copy)
            if copy
                .source
                .as_ref()
                .is_some_and(|it| it.lock.is_some() || it.encryption.is_some()) =>
        {
            NEW
        }
        Operation::SetBucket(_) | Operation::SetRules(_) => "changing a bucket",
        Operation::AddAccessKey(_) => "a key that expires, has a policy or is taken over",
        Operation::CreateBucket(create) if create.rules.is_some() => "a bucket's rules",
        Operation::CreateBucket(create) if !create.owner.is_empty() => {
            if level().await? < level::SECOND {
                create.owner.clear();
            }
            return Ok(());
        }
        Operation::SetAcl(_) => ACL,
        Operation::PutObject(put) if has_access(put.metadata.as_ref()) => ACL,
        Operation::StartUpload(start) if has_access(start.metadata.as_ref()) => ACL,
        Operation::CopyObject(copy)
            if has_access(copy.source.as_ref().and_then(|source| source.metadata.as_ref())) =>
        {
            ACL
        }
        _ => return Ok(()),
    };
    Ok(level::require(level().await?, level::SECOND, what)?)
}

/// Whether every stripe of a blob would survive further losses, given the nodes that are up now.
/// Those that a long put wrote first may have lost some since.
async fn survives(
    leader: &Leader,
    session: SessionId,
    last: Option<&Stripes>,
) -> Result<(), Status> {
    let Some(last) = last else { return Ok(()) };
    leader.settled().await;
    let cluster = leader.recent_cluster().await?;
    let min_tolerance = leader.config.min_tolerance;
    let check = move |cluster: &Cluster,
                      Geometry { code, form, .. },
                      nodes: &mut dyn ExactSizeIterator<Item = Option<NodeId>>| {
        if nodes.len() != code.n() {
            return Err(Refusal::invalid("the stripe does not fit its code"));
        }
        match cluster.safety_by(code, form, nodes, |node| node.is_up().then_some(node.zone)) {
            Some(safety) if safety.nodes >= min_tolerance => Ok(()),
            _ => {
                let few =
                    placement::too_few_nodes(cluster, code, min_tolerance, Node::takes_chunks);
                let message = format!("nodes were lost during the put; try it again ({few})");
                Err(Refusal::new(Reason::TooFewNodes, message))
            }
        }
    };
    for stripe in &last.stripes {
        let holders = &mut stripe.nodes.iter().copied().map(NodeId::new);
        check(&cluster, stripe.shape.unwrap_or_default().geometry()?, holders)?;
    }
    if last.first_index == 0 {
        return Ok(());
    }
    let blob = BlobId { session: session.0, number: last.blob };
    let earlier = leader.term.read(move |rows| {
        STRIPES.under(rows, &blob)?.try_for_each(|row| {
            let (_, stripe) = row?;
            let (pg, geometry) = (PGS.require(rows, &stripe.pg)?, stripe.geometry()?);
            let holders = pg.holders(geometry.code, geometry.form, &stripe.exceptions);
            Ok(check(&cluster, geometry, &mut holders.into_iter())?)
        })
    });
    Ok(earlier.await?)
}
