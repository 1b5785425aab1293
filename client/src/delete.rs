//! Deleting objects and versions.

use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{self, DeleteObjects};

use crate::{Client, Error, Precondition, Result, VersionId};

/// What to delete. A key alone converts to it.
#[derive(Clone, Debug)]
pub struct Target(pub(crate) v1::Target);

impl<K: AsRef<str>> From<K> for Target {
    fn from(key: K) -> Self {
        Self(v1::Target { key: key.as_ref().to_owned(), ..v1::Target::default() })
    }
}

impl Target {
    /// This version, for good, even in a bucket that keeps versions.
    pub fn version(self, version: VersionId) -> Self {
        Self(v1::Target { version: Some(version.0), ..self.0 })
    }

    /// Even if the version has a retention in governance mode.
    pub fn bypass_governance(self) -> Self {
        Self(v1::Target { bypass_governance: true, ..self.0 })
    }

    /// Only if this holds, or nothing is there.
    pub fn precondition(self, precondition: Precondition) -> Self {
        Self(v1::Target { precondition: precondition.into_wire(), ..self.0 })
    }
}

/// What a delete did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Deletion {
    /// Whether there was anything to delete.
    pub existed: bool,
    /// The delete marker that was added or removed.
    pub marker: Option<VersionId>,
}

impl Client {
    /// Deletes an object, or in a bucket that keeps versions marks it as deleted. Reads of it that
    /// have begun still finish.
    pub async fn delete(&self, bucket: &str, target: impl Into<Target>) -> Result<Deletion> {
        let deletion = self.delete_many(bucket, vec![target.into()]).await?.pop();
        deletion.ok_or_else(|| Error::malformed("it says nothing of the key"))?
    }

    /// Deletes many, a thousand in one step, with a result for each.
    pub async fn delete_many(
        &self,
        bucket: &str,
        targets: Vec<Target>,
    ) -> Result<Vec<Result<Deletion>>> {
        let mut results = Vec::new();
        for targets in targets.chunks(MAX_PAGE) {
            let targets = targets.iter().map(|target| target.0.clone()).collect();
            let delete =
                Operation::DeleteObjects(DeleteObjects { bucket: bucket.to_owned(), targets });
            for v1::Deletion { existed, marker, refusal } in
                self.0.leases.change(delete).await?.deletions
            {
                let deletion = Deletion { existed, marker: marker.as_ref().map(VersionId::of) };
                results.push(refusal.map_or(Ok(deletion), |refusal| Err(refusal.into())));
            }
        }
        Ok(results)
    }
}
