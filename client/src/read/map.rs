//! Stripe maps, which say where a version's chunks are.
//!
//! The coordinator maps a few stripes at a time. A map is checked once, and cached for a moment.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use binom_proto::Geometry;
use binom_proto::ids::{NodeId, PgId, required};
use binom_proto::segments::plain_length;
use binom_proto::v1::{
    self, LocateRequest, LookupReply, LookupRequest, LookupResult, Map, MappedStripe, Routes,
    SealedStripe, StripeId, Window,
};
use futures::FutureExt;
use tokio::time::Instant;

use crate::batch::{self, Batcher};
use crate::coordinator::Coordinator;
use crate::objects::StoredVersionId;
use crate::peers::{Directory, Listed, Peer, Peers};
use crate::{Error, Result, Shared};

/// Routes for hot data change about this often.
const FRESH_FOR: Duration = Duration::from_millis(300);

/// Calls with lookups at once. Those that wait behind one make the next one cheaper.
const CALLS: usize = 1;

/// An answer, and the nodes that it and the others in its call name.
type Found = (LookupReply, Arc<Directory>);

pub type Lookups = Batcher<LookupRequest, Result<Found>>;

pub fn lookups(coordinator: Coordinator, peers: Arc<Peers>) -> Arc<Lookups> {
    Batcher::new(CALLS, move |all| look_up_all(coordinator.clone(), peers.clone(), all).boxed())
}

async fn look_up_all(
    coordinator: Coordinator,
    peers: Arc<Peers>,
    lookups: Vec<LookupRequest>,
) -> Vec<Result<Found>> {
    let count = lookups.len();
    let found = coordinator.lookup_many(v1::Lookups { lookups }).await.and_then(|mut all| {
        let maps = all.results.iter_mut().filter_map(|one| one.reply.as_mut()?.map.as_mut());
        let contacts = maps.flat_map(|map| std::mem::take(&mut map.contacts)).collect();
        let directory = Arc::new(peers.directory(contacts)?);
        Ok(all.results.into_iter().map(move |LookupResult { refusal, reply }| {
            (refusal, (reply.unwrap_or_default(), directory.clone()))
        }))
    });
    batch::each(found, count, Error::again)
}

/// The node to ask for a chunk.
pub struct Holder {
    pub peer: Arc<Peer>,
    /// In the coordinator's opinion.
    pub up: bool,
    /// It is known to be in another zone than the client.
    pub far: bool,
}

pub struct Stripe {
    pub id: StripeId,
    pub pg: PgId,
    pub offset: u64,
    /// The stored bytes that it has of the object, and all that it has. They differ in a pack.
    pub length: usize,
    pub whole_length: usize,
    pub packed: Option<Window>,
    pub digest: u64,
    pub disputed: bool,
    pub geometry: Geometry,
    /// By label.
    pub holders: Vec<Option<Holder>>,
    pub routes: Vec<Routes>,
    pub sealed: Option<SealedStripe>,
}

impl Stripe {
    /// Where in its data the object's bytes begin.
    pub fn start(&self) -> usize {
        self.packed.map_or(0, |window| window.offset as usize)
    }

    /// Where in the object one of those bytes is.
    pub fn position(&self, byte: usize) -> u64 {
        let byte = byte as u64;
        self.offset.saturating_add(if self.sealed.is_some() { plain_length(byte) } else { byte })
    }

    /// The part of the object that it holds.
    pub fn content(&self) -> Range<u64> {
        self.offset..self.position(self.length)
    }
}

pub fn parse(shared: &Shared, map: Map) -> Result<Vec<Arc<Stripe>>> {
    parse_among(shared, map.stripes, &shared.peers.directory(map.contacts)?)
}

fn parse_among(
    shared: &Shared,
    stripes: Vec<MappedStripe>,
    peers: &Directory,
) -> Result<Vec<Arc<Stripe>>> {
    let zone = shared.peers.zone();
    let holder = |&node: &u64| {
        let Listed { peer, up } = peers.get(&NodeId::new(node)?).cloned()?;
        Some(Holder { far: zone.as_ref().is_some_and(|zone| peer.is_outside(zone)), peer, up })
    };
    let stripe =
        |MappedStripe { id, offset, shape, nodes, group, routes, disputed, sealed, packed }| {
            let shape = shape.unwrap_or_default();
            let geometry = shape.geometry().map_err(Error::malformed)?;
            if nodes.len() != geometry.code.n() {
                return Err(Error::malformed("a stripe does not fit its code"));
            }
            let holders = nodes.iter().map(holder).collect();
            let id = required(id, "stripe id").map_err(Error::malformed)?;
            let (whole_length, digest) = (shape.length as usize, shape.digest);
            let length = packed.map_or(whole_length, |window: Window| window.length as usize);
            if packed.is_some_and(|window| window.offset as usize + length > whole_length) {
                return Err(Error::malformed("an object does not fit its pack"));
            }
            Ok(Arc::new(Stripe {
                id,
                pg: PgId(group),
                offset,
                length,
                whole_length,
                packed,
                digest,
                disputed,
                geometry,
                holders,
                routes,
                sealed,
            }))
        };
    stripes.into_iter().map(stripe).collect()
}

/// The latest map of one version.
pub struct StripeMapCache {
    version: StoredVersionId,
    latest: tokio::sync::Mutex<Cached>,
}

struct Cached {
    stripes: Vec<Arc<Stripe>>,
    fetched: Instant,
}

impl Cached {
    fn new(stripes: Vec<Arc<Stripe>>) -> Self {
        Self { stripes, fetched: Instant::now() }
    }
}

/// When to ask the coordinator for a new map.
#[derive(Clone, Copy, PartialEq)]
pub enum Refresh {
    IfStale,
    Always,
    /// Always, and the coordinator is to inspect the stripe's chunks first.
    AfterInspection,
}

impl StripeMapCache {
    pub fn new(
        shared: &Shared,
        version: StoredVersionId,
        map: Map,
        peers: &Directory,
    ) -> Result<Self> {
        Ok(Self { version, latest: Cached::new(parse_among(shared, map.stripes, peers)?).into() })
    }

    /// The stripe in which a range begins.
    pub async fn stripe(
        &self,
        shared: &Shared,
        range: Range<u64>,
        refresh: Refresh,
    ) -> Result<Arc<Stripe>> {
        let find = |stripes: &[Arc<Stripe>]| {
            stripes.iter().find(|s| s.content().contains(&range.start)).cloned()
        };
        let mut latest = self.latest.lock().await;
        if let Some(stripe) = find(&latest.stripes)
            .filter(|_| refresh == Refresh::IfStale && latest.fetched.elapsed() < FRESH_FOR)
        {
            return Ok(stripe);
        }
        let request = LocateRequest {
            version: self.version.0,
            start: range.start,
            length: range.end - range.start,
            inspect: refresh == Refresh::AfterInspection,
            unseals: true,
            unpacks: true,
        };
        *latest = Cached::new(parse(shared, shared.coordinator.locate(request).await?)?);
        find(&latest.stripes).ok_or_else(|| Error::malformed("the map leaves out the range"))
    }
}
