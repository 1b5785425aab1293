//! Telling a reader where a version's stripes are, and how to share out the hot ones.

use std::collections::BTreeSet;
use std::ops::Range;

use binom_proto::ids::NodeId;
use binom_proto::v1::{LookupReply, LookupRequest, Map, MappedStripe, Refusal};

use crate::catalog::content::{self, Located};
use crate::catalog::rows::Rows;
use crate::catalog::tables::{MEMBERS, PGS};
use crate::catalog::versions::VersionRef;
use crate::catalog::{Result, objects};
use crate::ids::VersionId;
use crate::leader::Leader;

/// Stripes in one answer. A long read comes back for more, and so gets fresh routes.
const STRIPES: usize = 16;

pub fn lookup(leader: &Leader, rows: &dyn Rows, request: LookupRequest) -> Result<LookupReply> {
    let version =
        objects::lookup(rows, &request.bucket, &request.key, request.version.map(VersionRef::new))?;
    let range = request.span.map_or(0..0, |span| span.within(version.size));
    let (map, lease_ms) = (
        map(leader, rows, VersionId(version.id), range, request.unseals)?,
        leader.config.lease.as_millis() as u64,
    );
    Ok(LookupReply { version: Some(version), map: Some(map), lease_ms })
}

/// A reader that is not known to `unseal` would take sealed bytes for the object's own.
pub fn map(
    leader: &Leader,
    rows: &dyn Rows,
    version: VersionId,
    range: Range<u64>,
    unseals: bool,
) -> Result<Map> {
    let mut stripes = Vec::new();
    for Located { id, offset, stripe, sealed } in content::locate(rows, version, range, STRIPES)? {
        if sealed.is_some() && !unseals {
            let message =
                "the object is encrypted, and this client is too old to decrypt it: upgrade binom";
            return Err(Refusal::invalid(message).into());
        }
        let (pg, geometry) = (PGS.require(rows, &stripe.pg)?, stripe.geometry()?);
        let mut nodes = pg.holders(geometry.code, geometry.form, &stripe.exceptions);
        // A node that the placement group moved away from while it was down may be back with its
        // chunk.
        for (label, &former) in pg.former.iter().enumerate() {
            let roster = leader.roster.lock();
            if nodes[label].is_some_and(|holder| !roster.is_up(holder)) && roster.is_up(former) {
                nodes[label] = Some(former);
            }
        }
        let routes = leader.hot.read().get(&id).cloned().unwrap_or_default();
        stripes.push(MappedStripe {
            id: Some(id),
            offset,
            shape: Some(stripe.shape),
            nodes: nodes.into_iter().map(NodeId::number).collect(),
            group: pg.id.0,
            routes,
            disputed: stripe.disputed,
            sealed,
        });
    }
    let named: BTreeSet<NodeId> =
        stripes.iter().flat_map(|s| &s.nodes).copied().filter_map(NodeId::new).collect();
    let contact = |id| {
        let member = MEMBERS.require(rows, &id)?;
        Ok(member.contact(leader.roster.lock().is_up(id)))
    };
    let contacts = named.into_iter().map(contact).collect::<Result<_>>()?;
    Ok(Map { stripes, contacts })
}
