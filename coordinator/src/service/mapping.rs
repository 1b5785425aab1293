//! Telling a reader where a version's stripes are, and how to share out the hot ones.

use std::collections::BTreeSet;
use std::ops::Range;

use binom_proto::v1::{LookupReply, LookupRequest, Map, MappedStripe};
use binom_proto::{NO_NODE, NodeId};

use crate::catalog::content::{self, Located};
use crate::catalog::rows::Rows;
use crate::catalog::tables::{GROUPS, MEMBERS, VersionId};
use crate::catalog::{Result, objects};
use crate::state::Coordinator;

/// Stripes in one answer. A long read comes back for more, and so gets fresh routes.
const STRIPES: usize = 16;

pub fn lookup(
    coordinator: &Coordinator,
    rows: &dyn Rows,
    request: LookupRequest,
) -> Result<LookupReply> {
    let version = objects::lookup(rows, &request.bucket, &request.key, request.version)?;
    let range = request.span.map_or(0..0, |span| span.within(version.size));
    let (map, lease_ms) =
        (map(coordinator, rows, version.id, range)?, coordinator.config.lease.as_millis() as u64);
    Ok(LookupReply { version: Some(version), map: Some(map), lease_ms })
}

pub fn map(
    coordinator: &Coordinator,
    rows: &dyn Rows,
    version: VersionId,
    range: Range<u64>,
) -> Result<Map> {
    let mut stripes = Vec::new();
    for Located { id, offset, stripe } in content::locate(rows, version, range, STRIPES)? {
        let (group, geometry) = (GROUPS.require(rows, &stripe.group)?, stripe.geometry()?);
        let mut nodes = group.holders(geometry.code, geometry.form, &stripe.exceptions);
        // A node that the group moved away from while it was down may be back with its chunk.
        for (label, &former) in group.former.iter().enumerate() {
            let roster = coordinator.roster.lock();
            if nodes[label] != NO_NODE && !roster.is_up(nodes[label]) && roster.is_up(former) {
                nodes[label] = former;
            }
        }
        let routes = coordinator.hot.read().get(&id).cloned().unwrap_or_default();
        let (id, shape, group) = (Some(id), stripe.shape, group.id);
        stripes.push(MappedStripe {
            id,
            offset,
            shape,
            nodes,
            group,
            routes,
            disputed: stripe.disputed,
        });
    }
    let named: BTreeSet<NodeId> = stripes.iter().flat_map(|s| &s.nodes).copied().collect();
    let contact = |id| {
        let member = MEMBERS.require(rows, &id)?;
        Ok(member.contact(coordinator.roster.lock().is_up(id)))
    };
    let contacts =
        named.into_iter().filter(|&id| id != NO_NODE).map(contact).collect::<Result<_>>()?;
    Ok(Map { stripes, contacts })
}
