//! Listings. A page costs what it returns: a rolled-up prefix is jumped over, not walked.

use std::cmp::Reverse;

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::list_parts_request::Of;
use binom_proto::v1::{
    BucketUsage, Entry, ListPartsReply, ListPartsRequest, ListReply, ListRequest, Listing,
    NamesRequest, Part, Refusal, Version,
};
use itertools::Itertools;
use prost::Message;

use super::names::{Name, bucket};
use super::rows::{Cut, Key, Rows, Scan, Table};
use super::tables::{BUCKETS, HISTORY, OBJECTS, PARTS, UPLOAD_PARTS, UPLOADS};
use super::versions::{self, VersionRef};
use super::{Result, needles, uploads, usage};
use crate::ids::{BucketId, UploadId, VersionId};

/// The prefix that a listing shows in place of `key`, if it rolls the key up.
fn rolled_up<'a>(key: &'a str, prefix: &str, delimiter: &str) -> Option<&'a str> {
    let rest = key.strip_prefix(prefix).filter(|_| !delimiter.is_empty())?;
    Some(&key[..prefix.len() + rest.find(delimiter)? + delimiter.len()])
}

/// What a listing shows between two points, which are given as points of `OBJECTS`.
pub(super) fn scan<'a>(
    rows: &'a dyn Rows,
    listing: Listing,
    from: &Cut,
    to: &Cut,
) -> Result<Scan<'a, (Name, Version)>> {
    fn numbered<'a, Id: Key + 'static>(
        table: &Table<(Name, Id), Version>,
        rows: &'a dyn Rows,
        from: &Cut,
        to: &Cut,
    ) -> Result<Scan<'a, (Name, Version)>> {
        let rows = table.between(rows, table.like(from), table.like(to))?;
        Ok(Box::new(rows.map_ok(|((name, _), version)| (name, version))))
    }
    let current = || OBJECTS.between(rows, from.clone(), to.clone());
    match listing {
        Listing::Unspecified => current(),
        Listing::Uploads => numbered(&UPLOADS, rows, from, to),
        Listing::Versions => {
            Ok(Box::new(current()?.merge_by(numbered(&HISTORY, rows, from, to)?, |a, b| {
                match (a, b) {
                    (Ok(a), Ok(b)) => a.0 <= b.0,
                    (a, _) => a.is_err(),
                }
            })))
        }
    }
}

/// The point at which a listing goes on after an earlier page.
fn resume(rows: &dyn Rows, name: Name, request: &ListRequest) -> Result<Cut> {
    // A rolled-up prefix sorts before all its keys, so one that `after` falls in is behind us.
    if let Some(shown) = rolled_up(&name.1, &request.prefix, &request.delimiter) {
        return Ok(OBJECTS.at(&(name.0, shown.to_owned())).open().past());
    }
    let id = match (request.listing(), request.after_id) {
        (Listing::Unspecified, _) | (_, None) => return Ok(OBJECTS.at(&name).past()),
        (Listing::Uploads, Some(id)) => return Ok(OBJECTS.at(&(name, UploadId(id))).past()),
        (_, Some(number)) => match VersionRef::new(number) {
            VersionRef::Id(id) => id,
            null => VersionId(versions::find(rows, &name, null)?.map_or(u64::MAX, |null| null.id)),
        },
    };
    // If the versions of the last page have been deleted since, an older one has become current.
    Ok(match OBJECTS.get(rows, &name)?.is_some_and(|current| VersionId(current.id) < id) {
        true => OBJECTS.at(&name),
        false => OBJECTS.at(&(name, Reverse(id))).past(),
    })
}

pub fn entries(rows: &dyn Rows, request: &ListRequest) -> Result<ListReply> {
    let ListRequest { prefix, delimiter, after, .. } = request;
    let (bucket, listing) = (BucketId(bucket(rows, &request.bucket)?.id), request.listing());
    let at = |text: &str| OBJECTS.at(&(bucket, text.to_owned()));
    let end = at(prefix).open().past();
    let start = resume(rows, (bucket, after.clone()), request)?.max(at(prefix));
    let limit = (request.limit as usize).min(MAX_PAGE);
    let mut found = scan(rows, listing, &start, &end)?;
    let mut entries: Vec<Entry> = Vec::new();
    while let Some((name, version)) = found.next().transpose()? {
        if entries.len() == limit {
            return Ok(ListReply { entries, truncated: true });
        }
        if let Some(shown) = rolled_up(&name.1, prefix, delimiter) {
            found = scan(rows, listing, &at(shown).open().past(), &end)?;
            entries.push(Entry { key: shown.to_owned(), ..Entry::default() });
            continue;
        }
        let latest = match entries.last() {
            _ if listing != Listing::Versions => true,
            Some(last) => last.key != name.1,
            None => versions::latest(rows, &name)?.is_some_and(|latest| latest.id == version.id),
        };
        entries.push(Entry {
            key: name.1,
            version: Some(Version { metadata: None, ..version }),
            latest,
        });
    }
    Ok(ListReply { entries, truncated: false })
}

pub fn parts(rows: &dyn Rows, request: &ListPartsRequest) -> Result<ListPartsReply> {
    let describe = |number, end: u64, part: crate::records::Part| {
        let (size, modified_ms) = (part.size(), part.modified_ms);
        let offset = end.saturating_sub(size);
        Part { number, etag: part.etag, checksum: part.checksum, size, modified_ms, offset }
    };
    let (upload, mut all): (_, Scan<Part>) = match &request.of {
        Some(Of::Upload(name)) => {
            let from = UPLOAD_PARTS.at(&(UploadId(name.id), request.after)).past();
            let all =
                UPLOAD_PARTS.between(rows, from, UPLOAD_PARTS.at(&UploadId(name.id)).past())?;
            (
                Some(uploads::find(rows, name)?),
                Box::new(all.map_ok(move |((_, n), part)| describe(n, 0, part))),
            )
        }
        Some(Of::Version(id)) => {
            let id = VersionId(*id);
            let packed = needles::get(rows, id)?.map(|needle| needle.as_part());
            let packed = packed.map(|part| Ok(((id, (part.size(), 1)), part)));
            let all = PARTS.under(rows, &id)?.chain(packed).skip(request.after as usize);
            (
                None,
                Box::new(all.map_ok(move |((_, (end, place)), part)| describe(place, end, part))),
            )
        }
        None => return Err(Refusal::invalid("neither an upload nor a version is named").into()),
    };
    let parts = all.by_ref().take((request.limit as usize).min(MAX_PAGE)).collect::<Result<_>>()?;
    Ok(ListPartsReply { parts, truncated: all.next().is_some(), upload })
}

/// A page of a table whose keys are names.
pub fn names<V: Message + Default + 'static>(
    rows: &dyn Rows,
    table: &Table<String, V>,
    request: &NamesRequest,
) -> Result<Vec<V>> {
    let all = table.between(rows, table.at(&request.from), table.at(&()).past())?;
    all.take((request.limit as usize).min(MAX_PAGE)).map_ok(|(_, value)| value).collect()
}

/// What each of a page of buckets holds.
pub fn usages(rows: &dyn Rows, request: &NamesRequest) -> Result<Vec<BucketUsage>> {
    names(rows, &BUCKETS, request)?.into_iter().map(|bucket| usage::of(rows, bucket)).collect()
}
