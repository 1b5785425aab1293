//! Finding what a bucket holds in other codes than its own.
//!
//! A change of code begins a *conversion*. It goes through the bucket's versions a step at a time, and
//! queues each small version, and each part of the others, that is *miscoded*. The queue is in order
//! of blob. So old packs are emptied one after the other, and what shares bytes is moved together.
//!
//! A put, an upload or a copy may bring stripes of a former code at any later time. Its commit queues
//! them. The invariant is that every miscoded version is queued, or lies ahead of the listing.

use binom_code::Code;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{Bucket, Recoding};

use super::content::{self, Content};
use super::rows::Rows;
use super::tables::{BUCKETS, CONVERSIONS, MISCODED, PARTS, Spot};
use super::{Edit, Result, counting, packable};
use crate::ids::{BucketId, VersionId};
use crate::records::{Conversion, Miscoded};

/// A step ends once it has passed this many versions or parts. Part of the format.
const STEP_ROWS: usize = 250;

/// Starts the listing over. What is queued stays, and is judged by the new code when its turn comes.
pub(super) fn begin(edit: &mut Edit, bucket: &Bucket) -> Result<()> {
    let id = BucketId(bucket.id);
    let bytes_left = CONVERSIONS.get(&edit.rows, &id)?.map_or(0, |earlier| earlier.bytes_left);
    let fresh = Conversion { bucket: bucket.name.clone(), bytes_left, ..Conversion::default() };
    CONVERSIONS.put(&mut edit.rows, &id, &fresh)
}

/// The bucket of a conversion, unless it has been deleted.
pub fn bucket_of(rows: &dyn Rows, id: BucketId, conversion: &Conversion) -> Result<Option<Bucket>> {
    Ok(BUCKETS.get(rows, &conversion.bucket)?.filter(|bucket| bucket.id == id.0))
}

/// Stores a conversion, or ends it if nothing is left to do.
pub(super) fn save(edit: &mut Edit, id: BucketId, conversion: &Conversion) -> Result<()> {
    match conversion.listed && !MISCODED.has_any(&edit.rows, &id)? {
        true => CONVERSIONS.remove(&mut edit.rows, &id),
        false => CONVERSIONS.put(&mut edit.rows, &id, conversion),
    }
}

/// Goes on with a bucket's listing, if that is not done.
pub(super) fn list(edit: &mut Edit, id: BucketId) -> Result<()> {
    let Some(mut conversion) = CONVERSIONS.get(&edit.rows, &id)?.filter(|it| !it.listed) else {
        return Ok(());
    };
    let code = bucket_of(&edit.rows, id, &conversion)?.map_or(0, |bucket| bucket.code);
    let after = ((id, conversion.after_key.clone()), conversion.after_id);
    let (page, mut budget) = (counting::versions_after(&edit.rows, &after, STEP_ROWS)?, STEP_ROWS);
    conversion.listed = page.is_empty();
    for ((_, key), version) in page {
        conversion.bytes_left += queue(edit, (id, code), &key, VersionId(version.id))?;
        (conversion.after_key, conversion.after_id) = (key, version.id);
        budget = budget.saturating_sub(version.parts.max(1) as usize);
        if budget == 0 {
            break;
        }
    }
    save(edit, id, &conversion)
}

/// Queues what is miscoded of a version that has just been made.
pub(super) fn enqueue(edit: &mut Edit, bucket: &Bucket, key: &str, new: VersionId) -> Result<()> {
    let id = BucketId(bucket.id);
    let bytes = queue(edit, (id, bucket.code), key, new)?;
    if bytes == 0 {
        return Ok(());
    }
    let late = || Conversion { bucket: bucket.name.clone(), listed: true, ..Conversion::default() };
    let mut conversion = CONVERSIONS.get(&edit.rows, &id)?.unwrap_or_else(late);
    conversion.bytes_left += bytes;
    save(edit, id, &conversion)
}

/// Returns how many bytes it has added to the queue.
fn queue(
    edit: &mut Edit,
    (bucket, code): (BucketId, u32),
    key: &str,
    id: VersionId,
) -> Result<u64> {
    let row = |length, (end, place)| Miscoded { key: key.to_owned(), length, end, place };
    let mut found: Vec<(bool, Spot, Miscoded)> = Vec::new();
    for ((_, at), part) in PARTS.first(&edit.rows, &id, usize::MAX)? {
        let (blob, size) = (part.blob.id, part.size());
        let is_small = packable::as_needle(&edit.rows, part)?.is_some();
        found.push((is_small, ((blob, 0), id), row(size, at)));
    }
    if found.is_empty()
        && let Content::Packed(needle) = Content::of(&edit.rows, id)?
    {
        let spot = ((needle.pack, needle.window.offset), id);
        found.push((true, spot, row(needle.as_part().size(), (0, 0))));
    }
    let mut bytes = 0;
    for (is_small, spot @ ((blob, _), _), row) in found {
        let key = ((bucket, is_small), spot);
        if content::code_of(&edit.rows, blob)?.is_some_and(|other| other != code)
            && MISCODED.get(&edit.rows, &key)?.is_none()
        {
            MISCODED.put(&mut edit.rows, &key, &row)?;
            bytes += row.length;
        }
    }
    Ok(bytes)
}

/// Whether a copy may bring stripes of this code into a bucket. It may if the bucket has had the
/// code, or if another bucket is changing from it to the same as this one's.
pub(super) fn admit(edit: &mut Edit, target: &mut Bucket, code: u32) -> Result<bool> {
    if code == target.code || target.former_codes.contains(&code) {
        return Ok(true);
    }
    for (id, conversion) in CONVERSIONS.first(&edit.rows, &(), MAX_PAGE)? {
        let is_alike = |it: &Bucket| it.code == target.code && it.former_codes.contains(&code);
        if let Some(other) = bucket_of(&edit.rows, id, &conversion)?.filter(is_alike) {
            target.former_codes.push(code);
            target.floor = target.floor.or(other.floor);
            return BUCKETS.put(&mut edit.rows, &target.name, target).map(|()| true);
        }
    }
    Ok(false)
}

/// How far a bucket's conversion has come, if it has one.
pub fn progress(rows: &dyn Rows, bucket: &Bucket) -> Result<Option<Recoding>> {
    if bucket.former_codes.is_empty() {
        return Ok(None);
    }
    let Some(conversion) = CONVERSIONS.get(rows, &BucketId(bucket.id))? else { return Ok(None) };
    let mut report = Recoding::default();
    report.code =
        Code::from_id(bucket.code).map(|code| code.spec().to_string()).unwrap_or_default();
    (report.bucket, report.listing) = (conversion.bucket, !conversion.listed);
    (report.bytes_left, report.bytes_done) = (conversion.bytes_left, conversion.bytes_done);
    Ok(Some(report))
}
