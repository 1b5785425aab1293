//! Telling a reader where a version's stripes are, and how to share out the hot ones.

use std::ops::Range;

use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::{LookupReply, LookupRequest, Map, MappedStripe, Refusal, Shape, StripeId};

use crate::catalog::versions::VersionRef;
use crate::catalog::{Result, content, objects};
use crate::ids::VersionId;
use crate::maps::Mapper;

/// Stripes in one answer. A long read comes back for more, and so gets fresh routes.
const STRIPES: usize = 16;

pub fn lookup(mapper: &mut Mapper, request: LookupRequest) -> Result<LookupReply> {
    let LookupRequest { bucket, key, span, version, unseals, unpacks, shares_contacts } = request;
    let version = objects::lookup(mapper.rows, &bucket, &key, version.map(VersionRef::new))?;
    let range = span.map_or(0..0, |span| span.within(version.size));
    let reader = Reader { unseals, unpacks, shares_contacts };
    let map = map(mapper, VersionId(version.id), range, reader)?;
    let lease_ms = mapper.leader.config.lease.as_millis() as u64;
    Ok(LookupReply { version: Some(version), map: Some(map), lease_ms })
}

/// What a reader says that it understands.
pub struct Reader {
    /// Any other would take sealed bytes for the object's own.
    pub unseals: bool,
    /// Any other would take a whole pack for the object.
    pub unpacks: bool,
    /// Any other needs all of its nodes in each map.
    pub shares_contacts: bool,
}

pub fn map(
    mapper: &mut Mapper,
    version: VersionId,
    range: Range<u64>,
    reader: Reader,
) -> Result<Map> {
    let located = content::locate(mapper.rows, version, range, STRIPES)?;
    if !reader.unseals && located.iter().any(|stripe| stripe.sealed.is_some()) {
        let message =
            "the object is encrypted, and this client is too old to decrypt it: upgrade binom";
        return Err(Refusal::invalid(message).into());
    }
    let mut map = mapper.map(located, reader.shares_contacts && reader.unpacks)?;
    if !reader.unpacks && map.stripes.iter().any(|stripe| stripe.packed.is_some()) {
        let able = mapper.leader.roster.lock().at_least(level::SECOND);
        let named = map.contacts.iter().filter_map(|node| NodeId::new(node.id));
        let up = Vec::from_iter(named.filter(|node| able.contains(node)).map(NodeId::get));
        map.stripes.iter_mut().try_for_each(|stripe| relay(stripe, version, &up))?;
    }
    Ok(map)
}

/// Turns a window in a pack into a shortened stripe, whose copies some of these nodes relay.
fn relay(stripe: &mut MappedStripe, version: VersionId, up: &[u64]) -> Result<()> {
    let Some(window) = stripe.packed.take() else { return Ok(()) };
    let code = stripe.shape.unwrap_or_default().code;
    let shape = Shape { code, length: window.length, short: Some(0), digest: window.digest };
    let first = version.0 as usize % up.len().max(1);
    stripe.nodes.fill(0);
    for (label, &node) in shape.geometry()?.stored().iter().zip(up.iter().cycle().skip(first)) {
        stripe.nodes[label] = node;
    }
    (stripe.id, stripe.shape) = (Some(StripeId::relay(version.0)), Some(shape));
    (stripe.routes, stripe.disputed) = (Vec::new(), false);
    Ok(())
}
