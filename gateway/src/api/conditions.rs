//! Conditional requests. A read is judged here, on the version that it opened; a write is judged
//! by the catalog, when it commits.

use std::time::SystemTime;

use binom_client::{ErrorKind, ObjectInfo, Precondition};
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};
use time::OffsetDateTime;

use super::{Api, open};
use crate::dates;
use crate::error::{to_s3, with_detail};
use crate::translate::text;

/// The names of the four conditions, as a 412 spells them.
pub type Names = [&'static str; 4];

pub const OWN: Names = ["If-Match", "If-Unmodified-Since", "If-None-Match", "If-Modified-Since"];
pub const OF_SOURCE: Names = [
    "x-amz-copy-source-If-Match",
    "x-amz-copy-source-If-Unmodified-Since",
    "x-amz-copy-source-If-None-Match",
    "x-amz-copy-source-If-Modified-Since",
];

/// What the conditions say of a read, with the name of the one that decided it.
pub enum Verdict {
    Proceed,
    Failed(&'static str),
    NotModified(&'static str),
}

pub fn failed(condition: &str) -> S3Error {
    let message = "At least one of the pre-conditions you specified did not hold";
    with_detail(s3_error!(PreconditionFailed, "{message}"), "Condition", condition)
}

/// The ETags in a list, with or without quotes. A weak one counts, since proxies weaken ours.
fn etags(list: &str) -> Vec<&str> {
    let etags = list.split(',').map(str::trim).filter(|etag| !etag.is_empty());
    etags.map(|etag| etag.strip_prefix("W/").unwrap_or(etag).trim_matches('"')).collect()
}

fn seconds(time: SystemTime) -> i64 {
    OffsetDateTime::from(time).unix_timestamp()
}

/// As in HTTP, a condition on the ETag overrides its counterpart on the time, and a time that
/// cannot be read is no condition.
pub fn judge(headers: &HeaderMap, names: Names, info: &ObjectInfo) -> Verdict {
    let [matches, unmodified, matches_none, modified] = names;
    let fits = |name| {
        let list = etags(text(headers, name)?);
        (!list.is_empty()).then(|| (name, list.contains(&"*") || list.contains(&&info.etag[..])))
    };
    let is_unchanged = |name| {
        let since = dates::parse(text(headers, name)?)?;
        Some((name, seconds(info.modified) <= since.unix_timestamp()))
    };
    let required = fits(matches).or_else(|| is_unchanged(unmodified));
    match (required, fits(matches_none).or_else(|| is_unchanged(modified))) {
        (Some((name, false)), _) => Verdict::Failed(name),
        (_, Some((name, true))) => Verdict::NotModified(name),
        _ => Verdict::Proceed,
    }
}

/// Whether the ETag or time in an `If-Range` header is this version's.
pub fn is_same(validator: &str, info: &ObjectInfo) -> bool {
    validator.trim_matches('"') == info.etag
        || dates::parse(validator)
            .is_some_and(|date| date.unix_timestamp() == seconds(info.modified))
}

/// What a write demands of its key, from its `If-Match` and `If-None-Match` headers.
pub struct Demand {
    pub precondition: Precondition,
    /// The headers that a failure is put down to.
    blamed: String,
}

impl Demand {
    /// The catalog takes one ETag of each kind, so a longer list is narrowed to the key's present
    /// one. If that changes before the commit, the write fails although the list might allow it.
    pub async fn of(api: &Api, headers: &HeaderMap, bucket: &str, key: &str) -> S3Result<Self> {
        Self::on_version(api, headers, (bucket, key, None)).await
    }

    /// The same for a delete, which may name a version.
    pub async fn on_version(
        api: &Api,
        headers: &HeaderMap,
        (bucket, key, version): (&str, &str, Option<&str>),
    ) -> S3Result<Self> {
        let names = [OWN[0], OWN[2]];
        let [some, none] = names.map(|name| text(headers, name).map(etags));
        let mut current = None;
        if some.iter().chain(&none).any(|list| list.len() > 1) {
            current = match open::unchecked(api, bucket, (key, version), open::lazily()).await {
                Err(error) if open::is_absence(&error) => None,
                found => Some(found?.info().etag.clone()),
            };
        }
        let current = current.as_deref();
        let fitting = |list: &[&str]| {
            let fits = |etag: &&&str| **etag == "*" || Some(**etag) == current;
            list.iter().find(fits).map(ToString::to_string)
        };
        let mut precondition = Precondition::default();
        if let Some(list) = &some {
            let first =
                list.first().ok_or_else(|| s3_error!(InvalidArgument, "If-Match is empty"))?;
            precondition = precondition.matches(fitting(list).unwrap_or_else(|| first.to_string()));
        }
        precondition = match (none.as_deref().unwrap_or_default(), current) {
            ([], _) => precondition,
            ([only], _) => precondition.matches_none(*only),
            (list, _) if fitting(list).is_some() => return Err(failed(names[1])),
            (_, None) => precondition.matches_none("*"),
            (_, Some(_)) if some.is_some() => {
                return Err(s3_error!(NotImplemented, "give If-Match or a list in If-None-Match"));
            }
            (_, Some(current)) => precondition.matches(current),
        };
        let given = names.into_iter().filter(|name| headers.contains_key(*name));
        Ok(Self { precondition, blamed: Vec::from_iter(given).join(", ") })
    }

    /// Turns a commit's error into S3's, naming the headers if it is the precondition that failed.
    pub fn outcome<T>(&self, committed: binom_client::Result<T>) -> S3Result<T> {
        committed.map_err(|error| match error.kind() {
            ErrorKind::PreconditionFailed if !self.blamed.is_empty() => failed(&self.blamed),
            _ => to_s3(error),
        })
    }
}
