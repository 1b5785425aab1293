//! Buckets.

use std::time::SystemTime;

use binom_code::{Code, Spec};
use binom_proto::limits::check_bucket_name;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{self, CreateBucket, DeleteBucket, ListBucketsRequest};

use crate::objects::time;
use crate::{Client, Error, ErrorKind, Result};

/// A named set of objects that share a code.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Bucket {
    /// Its name.
    pub name: String,
    /// The code of the objects that are put into it.
    pub code: Spec,
    /// When it was made.
    pub created: SystemTime,
}

impl Bucket {
    fn from_wire(bucket: v1::Bucket) -> Result<Self> {
        let code = Code::from_id(bucket.code).map_err(Error::malformed)?.spec();
        Ok(Self { name: bucket.name, code, created: time(bucket.created_ms) })
    }
}

impl Client {
    /// Makes a bucket, with the cluster's default code unless one is given.
    pub async fn create_bucket(&self, name: &str, code: Option<Spec>) -> Result<Bucket> {
        check_bucket_name(name)?;
        let code = code.map(Code::shared).transpose();
        let code = code.map_err(|error| Error::new(ErrorKind::Invalid, error))?.map_or(0, Code::id);
        let create = Operation::CreateBucket(CreateBucket { name: name.to_owned(), code });
        Bucket::from_wire(self.0.leases.change(create).await?.bucket.unwrap_or_default())
    }

    /// Removes an empty bucket.
    pub async fn delete_bucket(&self, name: &str) -> Result<()> {
        let delete = Operation::DeleteBucket(DeleteBucket { name: name.to_owned() });
        self.0.leases.change(delete).await?;
        self.0.placer.forget(name);
        Ok(())
    }

    /// Every bucket, in order of name.
    pub async fn buckets(&self) -> Result<Vec<Bucket>> {
        let mut buckets: Vec<Bucket> = Vec::new();
        loop {
            let after = buckets.last().map(|bucket| bucket.name.clone()).unwrap_or_default();
            let call = self.0.coordinator.call(ListBucketsRequest { after }, |to, r| async move {
                to.catalog().list_buckets(r).await
            });
            let page = call.await?;
            let more = page.truncated && !page.buckets.is_empty();
            for bucket in page.buckets {
                buckets.push(Bucket::from_wire(bucket)?);
            }
            if !more {
                return Ok(buckets);
            }
        }
    }
}
