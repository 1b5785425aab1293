//! Maps, which tell a reader or a packing node whom to ask for each chunk of some stripes.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{Map, MappedStripe};

use crate::catalog::Result;
use crate::catalog::content::Located;
use crate::catalog::rows::Rows;
use crate::catalog::tables::{MEMBERS, PGS};
use crate::leader::Leader;
use crate::records::PlacementGroup;

pub fn of(leader: &Leader, rows: &dyn Rows, located: Vec<Located>) -> Result<Map> {
    Mapper::new(leader, rows).map(located, false)
}

/// Makes the maps of one answer, and reads only once what they have in common.
pub struct Mapper<'a> {
    pub leader: &'a Leader,
    pub rows: &'a dyn Rows,
    pgs: BTreeMap<PgId, PlacementGroup>,
    /// The nodes whose contacts an earlier map has.
    named: BTreeSet<NodeId>,
}

impl<'a> Mapper<'a> {
    pub fn new(leader: &'a Leader, rows: &'a dyn Rows) -> Self {
        Self { leader, rows, pgs: BTreeMap::new(), named: BTreeSet::new() }
    }

    pub fn map(&mut self, located: Vec<Located>, shares_contacts: bool) -> Result<Map> {
        let stripes =
            located.into_iter().map(|one| self.stripe(one)).collect::<Result<Vec<_>>>()?;
        let (mut own, mut contacts) = (BTreeSet::new(), Vec::new());
        let named = if shares_contacts { &self.named } else { &BTreeSet::new() };
        let holders = stripes.iter().flat_map(|s| &s.nodes).copied().filter_map(NodeId::new);
        own.extend(holders.filter(|node| !named.contains(node)));
        for id in &own {
            let member = MEMBERS.require(self.rows, id)?;
            contacts.push(member.contact(self.leader.roster.lock().is_up(*id)));
        }
        self.named.extend(own.into_iter().filter(|_| shares_contacts));
        Ok(Map { stripes, contacts })
    }

    fn stripe(&mut self, located: Located) -> Result<MappedStripe> {
        let Located { id, offset, stripe, sealed, packed } = located;
        let pg = match self.pgs.entry(stripe.pg) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(PGS.require(self.rows, &stripe.pg)?),
        };
        let geometry = stripe.geometry()?;
        let mut nodes = pg.holders(geometry.code, geometry.form, &stripe.exceptions);
        // A node that the placement group moved away from while it was down may be back with its
        // chunk.
        for (label, &former) in pg.former.iter().enumerate() {
            let roster = self.leader.roster.lock();
            if nodes[label].is_some_and(|holder| !roster.is_up(holder)) && roster.is_up(former) {
                nodes[label] = Some(former);
            }
        }
        Ok(MappedStripe {
            id: Some(id),
            offset,
            shape: Some(stripe.shape),
            nodes: nodes.into_iter().map(NodeId::number).collect(),
            group: pg.id.0,
            routes: self.leader.hot.read().get(&id).cloned().unwrap_or_default(),
            disputed: stripe.disputed,
            sealed,
            packed,
        })
    }
}
