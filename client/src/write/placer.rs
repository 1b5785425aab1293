//! Where to write. The coordinator's offer is kept for a moment, so that most puts need not ask.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use binom_code::Code;
use binom_proto::NodeId;
use binom_proto::v1::{PlaceRequest, Placement};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::send::SILENT_AFTER;
use crate::peers::Directory;
use crate::{Error, Result, Shared};

/// How long an offer is used, and for how many stripes at most.
const KEPT_FOR: Duration = Duration::from_millis(500);
const USES_OF_EACH: usize = 64;

pub struct Offer {
    pub code: &'static Code,
    pub min_tolerance: usize,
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

#[derive(Default)]
pub struct Placer(Mutex<HashMap<String, Arc<Offer>>>);

impl Placer {
    pub async fn offer(&self, shared: &Shared, bucket: &str) -> Result<Arc<Offer>> {
        let avoided = shared.peers.unwritable(SILENT_AFTER);
        let kept = self.0.lock().get(bucket).cloned();
        if let Some(offer) = kept.filter(|offer| offer.is_fresh() && offer.avoided == avoided) {
            return Ok(offer);
        }
        let request = PlaceRequest { bucket: bucket.to_owned(), avoid: avoided.clone() };
        let call =
            shared.coordinator.call(request, |to, r| async move { to.catalog().place(r).await });
        let reply = Box::pin(call).await?;
        let code = Code::from_id(reply.code).map_err(Error::malformed)?;
        if reply.placements.is_empty() || reply.placements.iter().any(|p| p.nodes.len() != code.n())
        {
            return Err(Error::malformed("the placements do not fit the code"));
        }
        let offer = Arc::new(Offer {
            code,
            min_tolerance: reply.min_tolerance as usize,
            peers: shared.peers.directory(reply.contacts)?,
            placements: reply.placements,
            turn: AtomicUsize::new(0),
            made: Instant::now(),
            avoided,
        });
        let mut kept = self.0.lock();
        kept.retain(|_, offer| offer.is_fresh());
        kept.insert(bucket.to_owned(), offer.clone());
        Ok(offer)
    }

    /// Drops the offer for a bucket that this client has just removed.
    pub fn forget(&self, bucket: &str) {
        self.0.lock().remove(bucket);
    }
}
