//! Where a version's stripes are: a few at a time, checked, and asked for again when they age.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use binom_proto::Geometry;
use binom_proto::v1::{
    self, LocateRequest, LookupReply, LookupRequest, LookupResult, Map, MappedStripe, Routes,
    StripeId,
};
use futures::FutureExt;
use tokio::time::Instant;

use super::fetch::Failure;
use crate::batch::{self, Batcher};
use crate::coordinator::Coordinator;
use crate::peers::Peer;
use crate::{Error, Result, Shared};

/// Routes for hot data change about this often.
const FRESH_FOR: Duration = Duration::from_millis(300);

/// Calls with lookups at once. Those that wait behind one make the next one cheaper.
const CALLS: usize = 1;

pub type Lookups = Batcher<LookupRequest, Result<LookupReply>>;

pub fn lookups(coordinator: Coordinator) -> Arc<Lookups> {
    Batcher::new(CALLS, move |lookups| look_up_all(coordinator.clone(), lookups).boxed())
}

async fn look_up_all(
    coordinator: Coordinator,
    lookups: Vec<LookupRequest>,
) -> Vec<Result<LookupReply>> {
    let count = lookups.len();
    let call = coordinator
        .call(v1::Lookups { lookups }, |to, r| async move { to.catalog().lookup_many(r).await });
    let result = |LookupResult { refusal, reply }| (refusal, reply.unwrap_or_default());
    batch::each(call.await.map(|reply| reply.results.into_iter().map(result)), count, Error::again)
}

pub struct Holder {
    pub peer: Arc<Peer>,
    /// In the coordinator's opinion.
    pub up: bool,
    /// It is known to be in another zone than the client.
    pub far: bool,
}

pub struct Stripe {
    pub id: StripeId,
    pub group: u32,
    pub offset: u64,
    pub length: usize,
    pub digest: u64,
    pub disputed: bool,
    pub geometry: Geometry,
    /// By label.
    pub holders: Vec<Option<Holder>>,
    pub routes: Vec<Routes>,
}

impl Stripe {
    /// The part of the object that it holds.
    pub fn span(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.length as u64)
    }
}

fn check(shared: &Shared, map: Map) -> Result<Vec<Arc<Stripe>>> {
    let peers = shared.peers.directory(map.contacts)?;
    let zone = shared.peers.zone();
    let holder = |node: &u64| {
        let (peer, up) = peers.get(node).cloned()?;
        Some(Holder { far: zone.as_ref().is_some_and(|zone| peer.is_outside(zone)), peer, up })
    };
    let stripe = |MappedStripe { id, offset, shape, nodes, group, routes, disputed }| {
        let shape = shape.unwrap_or_default();
        let geometry = shape.geometry().map_err(Error::malformed)?;
        if nodes.len() != geometry.code.n() {
            return Err(Error::malformed("a stripe does not fit its code"));
        }
        let holders = nodes.iter().map(holder).collect();
        let (id, length, digest) = (id.unwrap_or_default(), shape.length as usize, shape.digest);
        Ok(Arc::new(Stripe {
            id,
            group,
            offset,
            length,
            digest,
            disputed,
            geometry,
            holders,
            routes,
        }))
    };
    map.stripes.into_iter().map(stripe).collect()
}

/// The latest map of one version.
pub struct Atlas {
    version: u64,
    latest: tokio::sync::Mutex<(Vec<Arc<Stripe>>, Instant)>,
}

impl Atlas {
    pub fn new(shared: &Shared, version: u64, map: Map) -> Result<Self> {
        Ok(Self { version, latest: (check(shared, map)?, Instant::now()).into() })
    }

    /// The stripe in which a range begins. After a failure to read it, from a new map.
    pub async fn stripe(
        &self,
        shared: &Shared,
        range: Range<u64>,
        failure: Option<&Failure>,
    ) -> Result<Arc<Stripe>> {
        let find = |stripes: &[Arc<Stripe>]| {
            stripes.iter().find(|s| s.span().contains(&range.start)).cloned()
        };
        let mut latest = self.latest.lock().await;
        if let Some(stripe) =
            find(&latest.0).filter(|_| failure.is_none() && latest.1.elapsed() < FRESH_FOR)
        {
            return Ok(stripe);
        }
        let request = LocateRequest {
            version: self.version,
            start: range.start,
            length: range.end - range.start,
            inspect: matches!(failure, Some(Failure::Inconsistent)),
        };
        let call =
            shared.coordinator.call(request, |to, r| async move { to.catalog().locate(r).await });
        *latest = (check(shared, Box::pin(call).await?)?, Instant::now());
        find(&latest.0).ok_or_else(|| Error::malformed("the map leaves out the range"))
    }
}
