//! Reading small objects as they are stored, sealed or not, on behalf of a node.

use binom_proto::limits::MAX_SMALL_BYTES;
use binom_proto::v1::{LocateRequest, Map};
use bytes::Bytes;
use futures::{StreamExt, stream};

use super::map::{Stripe, parse};
use super::{OpenOptions, fetch};
use crate::{Error, ErrorKind, Result, Shared};

/// Enough to fill the calls that short reads share.
const AT_ONCE: usize = 256;

async fn whole(shared: &Shared, stripe: &Stripe, options: &OpenOptions) -> Result<Vec<Bytes>> {
    let all = stripe.offset..stripe.offset.saturating_add(stripe.length as u64);
    fetch::range(shared, stripe, all, options).await.map_err(|failure| {
        Error::new(ErrorKind::Unreadable, format!("stripe {}: {failure}", stripe.id))
    })
}

/// All that a stripe has of an object, in reads that yield to those of clients.
pub(super) async fn background(shared: &Shared, stripe: &Stripe) -> Result<Vec<Bytes>> {
    let options = OpenOptions { direct_only: true, background: true, ..OpenOptions::default() };
    whole(shared, stripe, &options).await
}

fn small(stripe: &Stripe) -> Result<&Stripe> {
    match stripe.offset == 0 && stripe.length <= MAX_SMALL_BYTES {
        true => Ok(stripe),
        false => Err(Error::malformed("the stripe is not that of a small object")),
    }
}

/// For each stripe of a map, its object's bytes, checked against the digest that they were put with.
pub async fn each(shared: &Shared, map: Map) -> Result<Vec<Result<Vec<Bytes>>>> {
    let stripes = parse(shared, map)?;
    let reads =
        Vec::from_iter(stripes.iter().map(|it| async { background(shared, small(it)?).await }));
    Ok(stream::iter(reads).buffered(AT_ONCE).collect().await)
}

/// The bytes of one version that is not sealed.
pub async fn version(shared: &Shared, version: u64) -> Result<Vec<Bytes>> {
    let request = LocateRequest { version, length: 1, unpacks: true, ..LocateRequest::default() };
    let stripe = parse(shared, shared.coordinator.locate(request).await?)?.pop();
    let stripe = stripe.ok_or_else(|| Error::malformed("the map is empty"))?;
    whole(shared, small(&stripe)?, &OpenOptions::default()).await
}
