//! Where to write. The coordinator's offer is kept for a moment, so that most puts need not ask.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use binom_code::Code;
use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{self, PlaceRequest};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::peers::Directory;
use crate::{Error, ErrorKind, Result, Shared};

/// How long an offer is used, and for how many stripes at most.
const KEPT_FOR: Duration = Duration::from_millis(500);
const USES_OF_EACH: usize = 64;

/// A node that leaves a ping unanswered this long is not written to.
///
/// A writer is more patient than a reader, because leaving a node out costs a repair.
pub const SILENT_AFTER: Duration = Duration::from_millis(500);

/// Waits until no writer begins a put on an offer that was made before now.
pub async fn outlast_offers() {
    tokio::time::sleep(KEPT_FOR + KEPT_FOR / 5).await;
}

/// One place for a stripe.
pub struct Placement {
    pub pg: PgId,
    /// By label, the node that is to take the chunk, if any can.
    pub nodes: Vec<Option<NodeId>>,
}

impl Placement {
    fn parse(placement: &v1::Placement) -> Self {
        Self { pg: PgId(placement.group), nodes: NodeId::from_labels(&placement.nodes) }
    }
}

/// The places that the coordinator offers for a bucket's next stripes, to be used in turn.
pub struct Offer {
    pub code: &'static Code,
    pub min_tolerance: usize,
    pub has_quota: bool,
    /// The bucket's default.
    pub encryption: Option<v1::Encryption>,
    pub keyring_revision: u64,
    pub peers: Directory,
    placements: Vec<Placement>,
    turn: AtomicUsize,
    made: Instant,
    avoided: Vec<NodeId>,
}

impl Offer {
    pub fn next(&self) -> &Placement {
        &self.placements[self.turn.fetch_add(1, Relaxed) % self.placements.len()]
    }

    fn is_fresh(&self) -> bool {
        self.made.elapsed() < KEPT_FOR
            && self.turn.load(Relaxed) < USES_OF_EACH * self.placements.len()
    }
}

/// By the code that was asked for, which is zero for the bucket's own, and by bucket.
#[derive(Default)]
pub struct Placer(Mutex<BTreeMap<u32, HashMap<String, Arc<Offer>>>>);

impl Placer {
    pub async fn offer(&self, shared: &Shared, bucket: &str) -> Result<Arc<Offer>> {
        self.offer_for(shared, bucket, 0).await
    }

    /// The same for a blob that was begun in a code, which it keeps even if its bucket does not.
    pub async fn offer_in(&self, shared: &Shared, bucket: &str, code: u32) -> Result<Arc<Offer>> {
        match self.offer_for(shared, bucket, 0).await? {
            offer if offer.code.id() == code => Ok(offer),
            _ => self.offer_for(shared, bucket, code).await,
        }
    }

    async fn offer_for(&self, shared: &Shared, bucket: &str, asked: u32) -> Result<Arc<Offer>> {
        let avoided = shared.peers.unwritable(SILENT_AFTER);
        let kept = self.0.lock().get(&asked).and_then(|kept| kept.get(bucket)).cloned();
        if let Some(offer) = kept.filter(|offer| offer.is_fresh() && offer.avoided == avoided) {
            return Ok(offer);
        }
        let place = |avoid: &[NodeId]| {
            let (bucket, avoid) = (bucket.to_owned(), avoid.iter().map(|it| it.get()).collect());
            shared.coordinator.place(PlaceRequest { bucket, avoid, seals: true, code: asked })
        };
        let reply = match place(&avoided).await {
            // A node that is only silent may be busy, and is worth waiting for if no put can do without it.
            Err(error) if error.kind() == ErrorKind::TooFewNodes => {
                let failed = shared.peers.unwritable(Duration::MAX);
                if failed == avoided { Err(error) } else { place(&failed).await }
            }
            reply => reply,
        }?;
        let code = Code::from_id(reply.code).map_err(Error::malformed)?;
        if reply.placements.is_empty() || reply.placements.iter().any(|p| p.nodes.len() != code.n())
        {
            return Err(Error::malformed("the placements do not fit the code"));
        }
        let offer = Arc::new(Offer {
            code,
            min_tolerance: reply.min_tolerance as usize,
            has_quota: reply.has_quota,
            encryption: reply.encryption,
            keyring_revision: reply.keyring_revision,
            peers: shared.peers.directory(reply.contacts)?,
            placements: reply.placements.iter().map(Placement::parse).collect(),
            turn: AtomicUsize::new(0),
            made: Instant::now(),
            avoided,
        });
        let mut kept = self.0.lock();
        kept.values_mut().for_each(|kept| kept.retain(|_, offer| offer.is_fresh()));
        kept.entry(asked).or_default().insert(bucket.to_owned(), offer.clone());
        Ok(offer)
    }

    /// Drops the offer for a bucket that this client has just removed or changed.
    pub fn forget(&self, bucket: &str) {
        self.0.lock().values_mut().for_each(|kept| drop(kept.remove(bucket)));
    }
}
