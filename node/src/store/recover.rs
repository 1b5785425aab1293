//! Start-up: index the frames that lie beyond what sled remembers.
//!
//! After a crash that is the last moments' worth. With no index at all it is every extent.

use super::index::{Batch, Ledger};
use super::{Disk, Result};

/// Records that are gathered at a time. Each may hold a copy of its frame.
const STEP_BYTES: u64 = 8 << 20;

/// Returns the ledger, with its tail at the start of a new extent: nothing is ever appended
/// after what may be a torn write.
pub fn run(disk: &Disk, ledger: Ledger) -> Result<Batch> {
    let mut batch = Batch::new(ledger);
    let lengths = disk.extents.lengths()?;
    let (first, from) = batch.ledger.tail;
    for (&extent, _) in lengths.range(first..) {
        let mut scan = disk.extents.scan(extent, if extent == first { from } else { 0 })?;
        scan.settle()?;
        let mut applied = 0;
        while let Some((header, place)) = scan.next_header()? {
            let frame = scan.frame(header, &place)?;
            if frame.is_intact() {
                batch.set(&disk.index, header.id, Some(disk.record(place, &frame)))?;
            }
            if place.end() > applied + STEP_BYTES {
                batch.ledger.tail = (extent, place.end());
                batch.apply(&disk.index)?;
                applied = place.end();
            }
        }
        batch.ledger.tail = (extent.saturating_add(1), 0);
        batch.apply(&disk.index)?;
    }
    // Records may still point into an extent that has vanished, so its number is not used again.
    let (extent, offset) = batch.ledger.tail;
    batch.ledger.tail = (extent.saturating_add(u64::from(offset > 0)).max(1), 0);
    batch.apply(&disk.index)?;

    let mut space = disk.space.lock();
    for (extent, length) in lengths {
        space.set_extent(extent, length, batch.ledger.live.get(&extent).copied().unwrap_or(0));
    }
    space.chunks = batch.ledger.chunks;
    Ok(batch)
}
