//! The two ends of a put: where to write, and whether what was written may be acknowledged.

use std::sync::Arc;

use binom_code::Code;
use binom_platform::world::blocking;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{BlobId, Change, PlaceReply, PlaceRequest, Reason, Refusal, Stripes};
use binom_proto::{Geometry, NodeId};
use tonic::Status;

use crate::catalog;
use crate::catalog::tables::{GROUPS, RECEIPTS, STRIPES};
use crate::plan::{Cluster, Node, placement};
use crate::records::Groups;
use crate::records::command::Action;
use crate::state::Coordinator;

pub async fn place(coordinator: &Coordinator, request: PlaceRequest) -> Result<PlaceReply, Status> {
    let PlaceRequest { bucket, avoid } = request;
    let bucket = coordinator.term.read(move |rows| catalog::bucket(rows, &bucket)).await?;
    let code = Code::from_id(bucket.code).map_err(Refusal::invalid)?;
    coordinator.settled().await;
    let min_tolerance = coordinator.config.min_tolerance;
    let mut cluster = coordinator.recent_cluster().await?;
    require_nodes(&cluster, code, min_tolerance, Node::takes_chunks).await?;
    let slots = coordinator.config.slots_per_node;
    if placement::groups_lacking(&cluster, code, slots) > 0 {
        let _deciding = coordinator.deciding.lock().await;
        let now = coordinator.cluster().await?;
        let groups = blocking(move || placement::new_groups(&now, code, slots)).await;
        if !groups.is_empty() {
            coordinator.propose(Action::AddGroups(Groups { groups })).await?;
        }
        cluster = coordinator.cluster().await?;
    }
    let planning = cluster.clone();
    let place = move || placement::place(&planning, code, &avoid, min_tolerance, &mut rand::rng());
    let placements = blocking(place).await?;
    let contacts = cluster.contacts(placements.iter().flat_map(|p| &p.nodes).copied());
    Ok(PlaceReply { code: bucket.code, min_tolerance: min_tolerance as u32, placements, contacts })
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

/// Checks what the catalog cannot, because it depends on who is up or on this process's settings.
pub async fn vet(coordinator: &Arc<Coordinator>, change: &mut Change) -> Result<(), Status> {
    let session = change.session;
    let vetted = match change.operation.as_mut() {
        None => return Err(Refusal::invalid("this coordinator does not know that change").into()),
        Some(Operation::CreateBucket(create)) => {
            if create.code == 0 {
                create.code = coordinator.config.code.id();
            }
            let id = create.code;
            let code = blocking(move || Code::from_id(id)).await.map_err(Refusal::invalid)?;
            let cluster = coordinator.recent_cluster().await?;
            let member = |node: &Node| !node.is_gone();
            Ok(require_nodes(&cluster, code, coordinator.config.min_tolerance, member).await?)
        }
        Some(Operation::PutObject(put)) => {
            survives(coordinator, session, put.stripes.as_ref()).await
        }
        Some(Operation::PutPart(put)) => survives(coordinator, session, put.stripes.as_ref()).await,
        Some(_) => Ok(()),
    };
    // A change that has taken effect must get its first answer again, whatever has happened since.
    let receipt = (session, change.number);
    match vetted {
        Err(_) if coordinator.term.read(move |rows| RECEIPTS.has_any(rows, &receipt)).await? => {
            Ok(())
        }
        vetted => vetted,
    }
}

/// Whether every stripe of a blob would survive further losses, given the nodes that are up now.
/// Those that a long put wrote first may have lost some since.
async fn survives(
    coordinator: &Coordinator,
    session: u64,
    last: Option<&Stripes>,
) -> Result<(), Status> {
    let Some(last) = last else { return Ok(()) };
    coordinator.settled().await;
    let cluster = coordinator.recent_cluster().await?;
    let min_tolerance = coordinator.config.min_tolerance;
    let check = move |cluster: &Cluster, Geometry { code, form, .. }, nodes: &[NodeId]| {
        if nodes.len() != code.n() {
            return Err(Refusal::invalid("the stripe does not fit its code"));
        }
        match cluster.safety(code, form, nodes) {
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
        check(&cluster, stripe.shape.unwrap_or_default().geometry()?, &stripe.nodes)?;
    }
    if last.first_index == 0 {
        return Ok(());
    }
    let blob = BlobId { session, number: last.blob };
    let earlier = coordinator.term.read(move |rows| {
        STRIPES.under(rows, &blob)?.try_for_each(|row| {
            let (_, stripe) = row?;
            let (group, geometry) = (GROUPS.require(rows, &stripe.group)?, stripe.geometry()?);
            let holders = group.holders(geometry.code, geometry.form, &stripe.exceptions);
            Ok(check(&cluster, geometry, &holders)?)
        })
    });
    earlier.await
}
