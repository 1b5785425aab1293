//! Listing a bucket.

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{ListRequest, Listing};
use futures::{Stream, StreamExt, TryStreamExt, stream};

use crate::{Client, ObjectInfo, Result, VersionId};

/// What to list. The default is everything.
#[derive(Clone, Debug, Default)]
pub struct ListOptions {
    prefix: String,
    delimiter: String,
    after: String,
    after_id: Option<VersionId>,
    limit: Option<usize>,
    listing: Listing,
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
        Self { after: after.into(), after_id: None, ..self }
    }

    /// Only the versions or uploads of this key that follow this one, and the keys after it.
    pub fn after_id(self, key: impl Into<String>, id: VersionId) -> Self {
        Self { after: key.into(), after_id: Some(id), ..self }
    }

    /// Every version and delete marker of each key, newest first.
    pub fn versions(self) -> Self {
        Self { listing: Listing::Versions, ..self }
    }

    /// Unfinished multipart uploads instead of objects, oldest first. Each has its id as its
    /// version, and its start as its time.
    pub fn uploads(self) -> Self {
        Self { listing: Listing::Uploads, ..self }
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
    /// Whether no newer version of the key exists.
    pub latest: bool,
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
        let ListOptions { prefix, delimiter, after, after_id, limit, listing } = options;
        let (after_id, listing) = (after_id.map(|id| id.0), listing.into());
        let limit = limit.unwrap_or(MAX_PAGE).min(MAX_PAGE) as u32;
        let request = ListRequest {
            bucket: bucket.to_owned(),
            prefix,
            delimiter,
            after,
            after_id,
            limit,
            listing,
        };
        let reply = self.0.coordinator.list(request).await?;
        let entries = (reply.entries.into_iter()).map(|entry| Entry {
            key: entry.key,
            latest: entry.latest,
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
            let next = last.map(|last| match &last.object {
                Some(object) => options.after_id(&last.key, object.version),
                None => options.after(&last.key),
            });
            Ok(Some((stream::iter(page.entries.into_iter().map(Ok)), (client, bucket, next))))
        });
        pages.try_flatten().boxed()
    }
}

/// Fetches every page of things that are ordered by name.
pub async fn all_by_name<T, F: Future<Output = Result<Vec<T>>>>(
    page: impl Fn(String, u32) -> F,
    name: fn(&T) -> &String,
) -> Result<Vec<T>> {
    // So many keys fit in a message even if each has the longest policy.
    const PAGE: usize = MAX_PAGE / 2;
    let mut all = Vec::new();
    loop {
        let from = all.last().map(|last| format!("{}\0", name(last))).unwrap_or_default();
        let page = page(from, PAGE as u32).await?;
        let more = page.len() == PAGE;
        all.extend(page);
        if !more {
            return Ok(all);
        }
    }
}
