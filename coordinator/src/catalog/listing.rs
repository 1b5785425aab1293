//! Listings. A page costs what it returns: a rolled-up prefix is jumped over, not walked.

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{Entry, ListBucketsReply, ListReply, ListRequest, Version};

use super::rows::Rows;
use super::tables::{BUCKETS, OBJECTS};
use super::{Result, bucket};

/// The prefix that a listing shows in place of `key`, if it rolls the key up.
fn rolled_up<'a>(key: &'a str, prefix: &str, delimiter: &str) -> Option<&'a str> {
    let rest = key.strip_prefix(prefix).filter(|_| !delimiter.is_empty())?;
    Some(&key[..prefix.len() + rest.find(delimiter)? + delimiter.len()])
}

pub fn objects(rows: &dyn Rows, request: &ListRequest) -> Result<ListReply> {
    let ListRequest { prefix, delimiter, after, .. } = request;
    let bucket = bucket(rows, &request.bucket)?.id;
    let at = |text: &str| OBJECTS.at(&(bucket, text.to_owned()));
    let end = at(prefix).open().past();
    // A rolled-up prefix sorts before all its keys, so one that `after` falls in is behind us.
    let resume = match rolled_up(after, prefix, delimiter) {
        Some(shown) => at(shown).open().past(),
        None => at(after).past(),
    };
    let limit = (request.limit as usize).min(MAX_PAGE);
    let mut scan = OBJECTS.between(rows, resume.max(at(prefix)), end.clone())?;
    let mut entries = Vec::new();
    while let Some(((_, key), version)) = scan.next().transpose()? {
        if entries.len() == limit {
            return Ok(ListReply { entries, truncated: true });
        }
        entries.push(match rolled_up(&key, prefix, delimiter) {
            Some(shown) => {
                scan = OBJECTS.between(rows, at(shown).open().past(), end.clone())?;
                Entry { key: shown.to_owned(), version: None }
            }
            None => Entry { key, version: Some(Version { metadata: None, ..version }) },
        });
    }
    Ok(ListReply { entries, truncated: false })
}

pub fn buckets(rows: &dyn Rows, after: &String) -> Result<ListBucketsReply> {
    let mut scan = BUCKETS.between(rows, BUCKETS.at(after).past(), BUCKETS.at(&()).past())?;
    let buckets = scan.by_ref().take(MAX_PAGE).map(|row| Ok(row?.1)).collect::<Result<_>>()?;
    Ok(ListBucketsReply { buckets, truncated: scan.next().is_some() })
}
