//! Start-up: index the frames that lie beyond what sled remembers.
//!
//! After a crash that is the last moments' worth. With no index at all it is every extent.

use super::index::{Batch, Record};
use super::{Disk, Result};

/// Returns the ledger, with its tail at the start of a new extent: nothing is ever appended
/// after what may be a torn write.
pub fn run(disk: &Disk) -> Result<Batch> {
    let mut batch = Batch::new(disk.index.ledger()?);
    let lengths = disk.extents.lengths()?;
    let (first, from) = batch.ledger.tail;
    for (&extent, _) in lengths.range(first..) {
        let mut scan = disk.extents.scan(extent, if extent == first { from } else { 0 })?;
        // A killed process leaves frames that can be read but were never synced.
        scan.sync()?;
        while let Some((header, place)) = scan.next_header()? {
            if scan.frame(header, &place)?.is_intact() {
                batch.set(&disk.index, header.id, Some(Record::Extent(place)))?;
            }
        }
        batch.ledger.tail = (extent + 1, 0);
        batch.apply(&disk.index)?;
    }
    // Records may still point into an extent that has vanished, so its number is not used again.
    let (extent, offset) = batch.ledger.tail;
    batch.ledger.tail = ((extent + u64::from(offset > 0)).max(1), 0);
    batch.apply(&disk.index)?;
    disk.index.sync()?;

    let mut space = disk.space.lock();
    for (extent, length) in lengths {
        space.set_extent(extent, length, batch.ledger.live.get(&extent).copied().unwrap_or(0));
    }
    space.chunks = batch.ledger.chunks;
    Ok(batch)
}
