//! Reading part of a blob as it is stored, sealed or not, on behalf of a node.

use binom_proto::v1::Map;
use bytes::{Buf, Bytes};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::map::parse;
use super::packed::background;
use crate::{Error, Result, Shared};

/// The bytes from an offset to the end of a map, whose stripes must follow each other without a gap.
pub fn from(shared: &Shared, map: Map, start: u64) -> Result<BoxStream<'_, Result<Bytes>>> {
    let stripes = parse(shared, map)?;
    let begins = stripes.first().filter(|first| first.content().contains(&start));
    let follow = stripes.windows(2).all(|pair| pair[0].content().end == pair[1].offset);
    let mut skip = match begins {
        Some(first) if follow => (start - first.offset) as usize,
        _ => return Err(Error::malformed("the map leaves out some of the range")),
    };
    let read = stream::iter(stripes).then(move |it| async move { background(shared, &it).await });
    let pieces = read.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten();
    let trim = move |mut piece: Bytes| {
        let skipped = skip.min(piece.len());
        piece.advance(skipped);
        skip -= skipped;
        piece
    };
    Ok(pieces.map_ok(trim).boxed())
}
