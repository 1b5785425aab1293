//! Listing a bucket.

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::ListRequest;
use futures::{Stream, TryStreamExt, stream};

use crate::{Client, ObjectInfo, Result};

/// What to list. The default is everything.
#[derive(Clone, Debug, Default)]
pub struct ListOptions {
    prefix: String,
    delimiter: String,
    after: String,
    limit: Option<usize>,
}

impl ListOptions {
    /// Only keys that begin with this.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), ..self }
    }

    /// Keys that contain this after the prefix are rolled up into one entry, like a folder.
    pub fn delimiter(self, delimiter: impl Into<String>) -> Self {
        Self { delimiter: delimiter.into(), ..self }
    }

    /// Only entries that sort after this. The last key of one page asks for the next.
    pub fn after(self, after: impl Into<String>) -> Self {
        Self { after: after.into(), ..self }
    }

    /// The most entries in a page. It is never more than 1,000.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit: Some(limit), ..self }
    }
}

/// An object, or a prefix that stands for several.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The key, or the prefix up to and including the delimiter.
    pub key: String,
    /// `None` for a prefix.
    pub object: Option<ObjectInfo>,
}

/// One page of a listing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Page {
    /// In the order of their keys' UTF-8 bytes.
    pub entries: Vec<Entry>,
    /// Whether more entries follow.
    pub truncated: bool,
}

impl Client {
    /// One page of a listing. It shows every put and delete that was acknowledged before the call.
    pub async fn list_page(&self, bucket: &str, options: ListOptions) -> Result<Page> {
        let ListOptions { prefix, delimiter, after, limit } = options;
        let limit = limit.unwrap_or(MAX_PAGE).min(MAX_PAGE) as u32;
        let request = ListRequest { bucket: bucket.to_owned(), prefix, delimiter, after, limit };
        let call =
            self.0.coordinator.call(request, |to, r| async move { to.catalog().list(r).await });
        let reply = call.await?;
        let entries = (reply.entries.into_iter()).map(|entry| Entry {
            key: entry.key,
            object: entry.version.map(ObjectInfo::from_wire),
        });
        Ok(Page { entries: entries.collect(), truncated: reply.truncated })
    }

    /// A whole listing, fetched a page at a time as it is read.
    pub fn list(
        &self,
        bucket: &str,
        options: ListOptions,
    ) -> impl Stream<Item = Result<Entry>> + Send + Unpin + use<> {
        let start = (self.clone(), bucket.to_owned(), Some(options));
        let pages = stream::try_unfold(start, |(client, bucket, options)| async move {
            let Some(options) = options else { return Ok::<_, crate::Error>(None) };
            let page = client.list_page(&bucket, options.clone()).await?;
            let last = page.entries.last().filter(|_| page.truncated);
            let next = last.map(|last| options.after(&last.key));
            Ok(Some((stream::iter(page.entries.into_iter().map(Ok)), (client, bucket, next))))
        });
        Box::pin(pages.try_flatten())
    }
}
