//! Maps, which tell a reader or a packing node whom to ask for each chunk of some stripes.

use std::collections::BTreeSet;

use binom_proto::ids::NodeId;
use binom_proto::v1::{Map, MappedStripe};

use crate::catalog::Result;
use crate::catalog::content::Located;
use crate::catalog::rows::Rows;
use crate::catalog::tables::{MEMBERS, PGS};
use crate::leader::Leader;

pub fn of(leader: &Leader, rows: &dyn Rows, located: Vec<Located>) -> Result<Map> {
    let mut stripes = Vec::new();
    for Located { id, offset, stripe, sealed, packed } in located {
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
            packed,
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
