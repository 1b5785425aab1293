//! What buckets hold, and whether their quotas leave room for more.

pub use binom_proto::v1::BucketUsage;
use binom_proto::v1::{NamesRequest, RoomRequest};

use crate::list::all_by_name;
use crate::{Client, Error, ErrorKind, Result};

/// A write up to this long costs little more than asking first would.
const UNCHECKED_BYTES: u64 = 64 << 10;

impl Client {
    /// What each bucket holds, in order of name. The cost does not grow with the objects.
    pub async fn usage(&self) -> Result<Vec<BucketUsage>> {
        all_by_name(|from, limit| self.usage_from(from, limit), |usage| &usage.name).await
    }

    /// What one bucket holds.
    pub async fn bucket_usage(&self, name: &str) -> Result<BucketUsage> {
        let found = self.usage_from(name.to_owned(), 1).await?.pop();
        let missing = || Error::new(ErrorKind::NoSuchBucket, format!("no such bucket: {name:?}"));
        found.filter(|usage| usage.name == name).ok_or_else(missing)
    }

    async fn usage_from(&self, from: String, limit: u32) -> Result<Vec<BucketUsage>> {
        let request = NamesRequest { from, limit, ..NamesRequest::default() };
        Ok(self.0.coordinator.list_usage(request).await?.buckets)
    }

    /// Fails with [`ErrorKind::QuotaExceeded`] if a put of `size` bytes would, so that they need not
    /// be sent. It reserves nothing and lets small puts pass: only the commit decides.
    pub async fn check_room(&self, bucket: &str, key: &str, size: u64) -> Result<()> {
        let (bucket, key) = (bucket.to_owned(), key.to_owned());
        self.ask_for_room(RoomRequest { bucket, key, size, upload: 0, part: 0 }).await
    }

    pub(crate) async fn ask_for_room(&self, request: RoomRequest) -> Result<()> {
        // The put that follows needs the offer anyway, so a bucket without a quota costs no call.
        if request.size > UNCHECKED_BYTES
            && self.0.placer.offer(&self.0, &request.bucket).await?.has_quota
        {
            self.0.coordinator.check_room(request).await?;
        }
        Ok(())
    }
}
