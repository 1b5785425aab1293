//! Conditional requests. A read is judged here, on the version that it opened; a write is judged
//! by the catalog, when it commits.

use binom_client::{ObjectInfo, Precondition};
use s3s::dto::{ETagCondition, Timestamp, TimestampFormat};

use super::modified;

pub struct Conditions<'a> {
    pub matches: &'a Option<ETagCondition>,
    pub matches_none: &'a Option<ETagCondition>,
    pub modified_since: &'a Option<Timestamp>,
    pub unmodified_since: &'a Option<Timestamp>,
}

#[derive(PartialEq)]
pub enum Verdict {
    Proceed,
    Failed,
    NotModified,
}

fn text(condition: &ETagCondition) -> &str {
    condition.as_etag().map_or("*", |etag| etag.value())
}

impl Conditions<'_> {
    /// As in HTTP, a condition on the ETag overrides its counterpart on the time.
    pub fn judge(&self, info: &ObjectInfo) -> Verdict {
        let fits = |condition: &ETagCondition| ["*", &info.etag].contains(&text(condition));
        let changed_since = |time: &Timestamp| modified(info.modified).as_ref() > Some(time);
        let failed = self
            .matches
            .as_ref()
            .map(|c| !fits(c))
            .or(self.unmodified_since.as_ref().map(changed_since));
        let same = self
            .matches_none
            .as_ref()
            .map(fits)
            .or(self.modified_since.as_ref().map(|t| !changed_since(t)));
        match (failed, same) {
            (Some(true), _) => Verdict::Failed,
            (_, Some(true)) => Verdict::NotModified,
            _ => Verdict::Proceed,
        }
    }
}

/// Whether the ETag or time in an `If-Range` header is this version's.
pub fn is_same(validator: &http::HeaderValue, info: &ObjectInfo) -> bool {
    let text = validator.to_str().unwrap_or_default();
    text.trim_matches('"') == info.etag
        || Timestamp::parse(TimestampFormat::HttpDate, text).ok() == modified(info.modified)
}

/// The precondition of a write, from its `If-Match` and `If-None-Match` headers.
pub fn for_write(headers: &http::HeaderMap) -> s3s::S3Result<Precondition> {
    let parse = |name| {
        let parsed =
            headers.get(name).map(|value| ETagCondition::parse_http_header(value.as_bytes()));
        parsed.transpose().map_err(|_| s3s::s3_error!(InvalidArgument, "{name} is not an ETag"))
    };
    let mut precondition = Precondition::default();
    if let Some(condition) = parse("if-match")? {
        precondition = precondition.matches(text(&condition));
    }
    if let Some(condition) = parse("if-none-match")? {
        precondition = precondition.matches_none(text(&condition));
    }
    Ok(precondition)
}
