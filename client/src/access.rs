//! Access keys, which the S3 gateway authenticates its callers by.

use std::fmt;
use std::time::SystemTime;

use binom_platform::world::now_us;
use binom_proto::v1::change::Operation;
use binom_proto::v1::{self, NamesRequest};
use rand::distr::{Alphanumeric, SampleString};

use crate::list::all_by_name;
use crate::objects::time;
use crate::{Client, Error, ErrorKind, Result};

/// A credential for S3, and what it may do.
#[derive(Clone)]
#[non_exhaustive]
pub struct AccessKey {
    /// The access key id.
    pub id: String,
    /// The secret access key.
    pub secret: String,
    /// What people know it by.
    pub name: String,
    /// When it was made.
    pub created: SystemTime,
    /// The buckets that it may list and read. `*` stands for all.
    pub read: Vec<String>,
    /// The buckets that it may make, change and remove. `*` stands for all.
    pub write: Vec<String>,
    /// When gateways stop taking it, and the URLs presigned with it.
    pub expires: Option<SystemTime>,
    /// What it may do, in S3's policy language. Such a key has no `read` and no `write`.
    pub policy: Option<String>,
}

/// How a new access key differs from a random one that lasts until it is revoked.
#[derive(Clone, Default)]
pub struct KeyOptions {
    existing: Option<(String, String)>,
    expires: Option<SystemTime>,
    policy: String,
}

impl KeyOptions {
    /// Gives it a policy, which the caller has checked. It is no stable interface.
    #[doc(hidden)]
    pub fn policy(self, policy: String) -> Self {
        Self { policy, ..self }
    }

    /// Takes over the id and secret that applications already use with another store.
    pub fn existing(self, id: impl Into<String>, secret: impl Into<String>) -> Self {
        Self { existing: Some((id.into(), secret.into())), ..self }
    }

    /// It works only until then.
    pub fn expires(self, time: SystemTime) -> Self {
        Self { expires: Some(time), ..self }
    }
}

impl fmt::Debug for KeyOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyOptions").field("expires", &self.expires).finish_non_exhaustive()
    }
}

fn milliseconds(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_millis().try_into().unwrap_or(u64::MAX)
}

impl fmt::Debug for AccessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AccessKey").field("id", &self.id).finish_non_exhaustive()
    }
}

impl AccessKey {
    /// Whether its time is over, by this machine's clock.
    pub fn has_expired(&self) -> bool {
        self.expires.is_some_and(|expires| milliseconds(expires) <= now_us() / 1000)
    }

    /// Whether it may list and read a bucket.
    pub fn may_read(&self, bucket: &str) -> bool {
        self.read.iter().any(|name| name == "*" || name == bucket)
    }

    /// Whether it may change a bucket. That does not let it read.
    pub fn may_write(&self, bucket: &str) -> bool {
        self.write.iter().any(|name| name == "*" || name == bucket)
    }
}

impl Client {
    /// Makes a key with a random id and secret, and with rights to these buckets.
    pub async fn create_access_key(
        &self,
        name: &str,
        read: &[String],
        write: &[String],
    ) -> Result<AccessKey> {
        self.create_access_key_with(name, read, write, KeyOptions::default()).await
    }

    /// The same for a key that expires, or that another store has issued.
    pub async fn create_access_key_with(
        &self,
        name: &str,
        read: &[String],
        write: &[String],
        KeyOptions { existing, expires, policy }: KeyOptions,
    ) -> Result<AccessKey> {
        // The first release's coordinators would drop an expiry from the change that they know.
        let is_plain = existing.is_none() && expires.is_none() && policy.is_empty();
        let random = |length| Alphanumeric.sample_string(&mut rand::rng(), length);
        let (id, secret) =
            existing.unwrap_or_else(|| (format!("BK{}", random(18).to_uppercase()), random(40)));
        let key = v1::AccessKey {
            id: id.clone(),
            secret,
            name: name.into(),
            created_ms: 0,
            read: read.to_vec(),
            write: write.to_vec(),
            expires_ms: expires.map(milliseconds),
            policy,
        };
        let operation =
            if is_plain { Operation::CreateAccessKey(key) } else { Operation::AddAccessKey(key) };
        self.0.leases.change(operation).await?;
        self.access_key(&id).await
    }

    /// One key, even if it has expired.
    pub async fn access_key(&self, id: &str) -> Result<AccessKey> {
        let found = self.access_keys_from(id.to_owned(), 1).await?.pop();
        let missing =
            || Error::new(ErrorKind::NoSuchAccessKey, format!("no such access key: {id:?}"));
        found.filter(|key| key.id == id).ok_or_else(missing)
    }

    /// Every key in order of id, those that have expired included.
    pub async fn access_keys(&self) -> Result<Vec<AccessKey>> {
        all_by_name(|from, limit| self.access_keys_from(from, limit), |key| &key.id).await
    }

    /// Removes a key. Gateways stop taking it, and the URLs presigned with it, within a second.
    pub async fn revoke_access_key(&self, id: &str) -> Result<()> {
        self.0.leases.change(Operation::RevokeAccessKey(id.to_owned())).await.map(drop)
    }

    /// Succeeds if a leader answers and has enough nodes. It is cheap, and no stable interface.
    #[doc(hidden)]
    pub async fn check_serving(&self) -> Result<()> {
        // Any coordinator says who it is, so a call that only the leader answers comes first.
        self.access_keys_from(String::new(), 1).await?;
        match self.0.coordinator.identify(v1::Nothing {}).await?.without_nodes {
            true => Err(Error::new(ErrorKind::TooFewNodes, "too few nodes are up")),
            false => Ok(()),
        }
    }

    async fn access_keys_from(&self, from: String, limit: u32) -> Result<Vec<AccessKey>> {
        let request = NamesRequest { from, limit, with_expired: true, ..NamesRequest::default() };
        let call = self.0.coordinator.list_access_keys(request);
        let key =
            |v1::AccessKey { id, secret, name, created_ms, read, write, expires_ms, policy }| {
                AccessKey {
                    id,
                    secret,
                    name,
                    created: time(created_ms),
                    read,
                    write,
                    expires: expires_ms.map(time),
                    policy: Some(policy).filter(|policy| !policy.is_empty()),
                }
            };
        Ok(call.await?.keys.into_iter().map(key).collect())
    }
}
