//! Naming the objects that cannot be read.
//!
//! A blob of one object knows its owners. A pack does not know its objects' keys, which would take a
//! second row for each. So if a pack cannot be read, all versions are gone through, a page at a time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use binom_code::Labels;
use binom_proto::ids::PgId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{BlobId, Version};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use itertools::Itertools;

use crate::catalog::rows::{Cut, Rows};
use crate::catalog::tables::{BUCKETS, BY_PG, HISTORY, OBJECTS, PACKS, PGS, STRIPES};
use crate::catalog::{Result, needles, objects, packs, placement_groups};
use crate::ids::{BucketId, Position, VersionId};
use crate::leader::Leader;
use crate::plan::{Cluster, Node};
use crate::raft::ReplicaError;
use crate::records::{Needle, Owner};

/// What one step has come upon.
#[derive(Default)]
pub struct Found {
    /// The versions that cannot be read, each perhaps more than once.
    pub versions: Vec<(Owner, Version)>,
    /// The blobs that cannot be read and have no version: they are to be purged, or are an upload's.
    pub unowned: Vec<BlobId>,
}

struct Search {
    cluster: Arc<Cluster>,
    /// Stripes whose chunks disagree count too.
    disputed: bool,
    pgs: Vec<(PgId, Position)>,
    packs: BTreeSet<BlobId>,
    /// Where the walk over the versions goes on, and the names of the buckets that it has met.
    from: Option<Cut>,
    buckets: BTreeMap<BucketId, String>,
}

impl Search {
    fn step(&mut self, rows: &dyn Rows) -> Result<Option<Found>> {
        if let Some((pg, from)) = self.pgs.pop() {
            return self.among_stripes(rows, pg, from).map(Some);
        }
        let from = self.from.take().filter(|_| !self.packs.is_empty());
        from.map(|from| self.among_versions(rows, from)).transpose()
    }

    fn among_stripes(&mut self, rows: &dyn Rows, pg: PgId, from: Position) -> Result<Found> {
        let page = placement_groups::page(rows, &BY_PG, pg, from, MAX_PAGE)?;
        self.pgs.extend(page.last().map(|(_, stripe)| (pg, stripe.position.next())));
        let mut found = Found::default();
        let Some(pg) = PGS.get(rows, &pg)? else { return Ok(found) };
        for (id, stripe) in &page {
            if !(self.disputed && stripe.disputed)
                && self.cluster.stripe_safety(&pg, stripe).is_some()
            {
                continue;
            }
            let blob = id.blob_id();
            if PACKS.get(rows, &blob)?.is_some_and(|pack| pack.live_bytes > 0) {
                self.packs.insert(blob);
                continue;
            }
            let owners = objects::owners(rows, blob)?;
            found.unowned.extend(owners.is_empty().then_some(blob));
            found.versions.extend(owners);
        }
        Ok(found)
    }

    /// The old versions come first, and then the current ones.
    fn among_versions(&mut self, rows: &dyn Rows, from: Cut) -> Result<Found> {
        let page: Vec<_> = if HISTORY.owns(&from.0) {
            let page = HISTORY.between(rows, from, HISTORY.at(&()).past())?.take(MAX_PAGE);
            let page: Vec<_> = page.try_collect()?;
            self.from =
                Some(page.last().map_or(OBJECTS.at(&()), |(key, _)| HISTORY.at(key).past()));
            page.into_iter().map(|((name, _), version)| (name, version)).collect()
        } else {
            let page = OBJECTS.between(rows, from, OBJECTS.at(&()).past())?.take(MAX_PAGE);
            let page: Vec<_> = page.try_collect()?;
            self.from = page.last().map(|(name, _)| OBJECTS.at(name).past());
            page
        };
        let mut found = Found::default();
        for ((bucket, key), version) in page.into_iter().filter(|(_, it)| packs::is_small(it)) {
            let needle = needles::get(rows, VersionId(version.id))?;
            if needle.map_or(Ok(false), |needle| self.is_lost(rows, &needle))? {
                found.versions.push((Owner { bucket: self.name_of(rows, bucket)?, key }, version));
            }
        }
        Ok(found)
    }

    /// An object needs only its own one or two chunks of a pack.
    fn is_lost(&self, rows: &dyn Rows, needle: &Needle) -> Result<bool> {
        if !self.packs.contains(&needle.pack) {
            return Ok(false);
        }
        let stripe = STRIPES.require(rows, &needle.pack.stripe(0))?;
        let (pg, geometry) = (PGS.require(rows, &stripe.pg)?, stripe.geometry()?);
        let (start, length) = (needle.window.offset as usize, needle.window.length as usize);
        let chunks = start / geometry.chunk_bytes..(start + length).div_ceil(geometry.chunk_bytes);
        let wanted: Labels = geometry.data()[chunks].iter().copied().collect();
        let holders = pg.holders(geometry.code, geometry.form, &stripe.exceptions);
        let price = |holder| self.cluster.is(holder, Node::is_up).then_some(1);
        let prices = Vec::from_iter(holders.into_iter().map(price));
        Ok((self.disputed && stripe.disputed)
            || geometry.code.plan(geometry.form, wanted, &prices).is_err())
    }

    fn name_of(&mut self, rows: &dyn Rows, id: BucketId) -> Result<String> {
        if !self.buckets.contains_key(&id) {
            let all =
                BUCKETS.under(rows, &())?.map_ok(|(name, bucket)| (BucketId(bucket.id), name));
            self.buckets = all.try_collect()?;
        }
        Ok(self.buckets.get(&id).cloned().unwrap_or_default())
    }
}

/// Goes through some placement groups. With `disputed`, stripes whose chunks disagree count too.
pub fn search(
    leader: Arc<Leader>,
    cluster: Arc<Cluster>,
    pgs: Vec<PgId>,
    disputed: bool,
) -> BoxStream<'static, Result<Found, ReplicaError>> {
    let pgs = pgs.into_iter().map(|pg| (pg, Position::FIRST)).collect();
    let (from, (packs, buckets)) = (Some(HISTORY.at(&())), Default::default());
    let step = move |mut search: Search| {
        let leader = leader.clone();
        async move { leader.term.read(|rows| Ok(search.step(rows)?.map(|found| (found, search)))).await }
    };
    stream::try_unfold(Search { cluster, disputed, pgs, packs, from, buckets }, step).boxed()
}
