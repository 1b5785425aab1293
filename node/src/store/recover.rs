//! Start-up: index the frames that lie beyond what sled remembers.
//!
//! After a crash that is the last moments' worth. With no index at all it is every extent. What
//! cannot be read is stepped over, and left to `salvage`.

use std::collections::BTreeMap;
use std::io;

use super::index::{Index, Ledger, Update};
use super::{Disk, Result, unread};

/// Records that are gathered at a time. Each may hold a copy of its frame.
const STEP_BYTES: u64 = 8 << 20;

/// Returns the ledger, with its tail at the start of a new extent: nothing is ever appended
/// after what may be a torn write.
pub fn run(disk: &Disk, index: &Index, ledger: Ledger) -> Result<Update> {
    let mut update = Update::new(ledger);
    let (first, from) = update.ledger.tail;
    let numbers = disk.extents.list().unwrap_or_else(|error| {
        tracing::warn!(%error, "cannot list the extents");
        disk.unread.lock().extents.insert(unread::ANY);
        update.ledger.live.keys().copied().chain(disk.extents.guess(first)).collect()
    });
    // The stored tail must not pass an extent that could not be read until `unread` has saved that.
    let advance = |update: &mut Update, tail| {
        if !index.is_fallback() {
            disk.unread.lock().save()?;
        }
        update.ledger.tail = tail;
        update.apply(index).map(drop)
    };
    for &extent in numbers.range(first..) {
        let give_up = |error: &io::Error| {
            disk.extents.note_error(extent, error);
            disk.unread.lock().extents.insert(extent);
        };
        let scan = disk.extents.scan(extent, if extent == first { from } else { 0 });
        if let Ok(mut scan) =
            scan.and_then(|scan| scan.settle().map(|()| scan)).inspect_err(give_up)
        {
            let mut applied = 0;
            while let Some((header, place)) = scan.next_header() {
                if let Some(frame) = scan.frame(header, &place).filter(|frame| frame.is_intact()) {
                    update.set(index, header.id, Some(disk.record(place, &frame)))?;
                }
                if place.end() > applied + STEP_BYTES {
                    scan.error.iter().for_each(give_up);
                    advance(&mut update, (extent, place.end()))?;
                    applied = place.end();
                }
            }
            scan.error.iter().for_each(give_up);
        }
        advance(&mut update, (extent.saturating_add(1), 0))?;
    }
    // Records may still point into an extent that has vanished, so its number is not used again.
    let (extent, offset) = update.ledger.tail;
    advance(&mut update, (extent.saturating_add(u64::from(offset > 0)).max(1), 0))?;

    let length = |extent| Some((extent, disk.extents.measure(extent).ok()?.1));
    let lengths: BTreeMap<u64, u64> = numbers.into_iter().filter_map(length).collect();
    let mut space = disk.space.lock();
    for (extent, length) in lengths {
        space.set_extent(extent, length, update.ledger.live.get(&extent).copied().unwrap_or(0));
    }
    space.chunks = update.ledger.chunks;
    Ok(update)
}
