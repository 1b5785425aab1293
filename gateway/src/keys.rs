//! The access keys.

use std::sync::Arc;

use binom_client::{AccessKey, Client};
use binom_policy::Caller;
use parking_lot::Mutex;
use s3s::{S3Result, s3_error};

use crate::error::OrS3;
use crate::recent::Recent;
use crate::signing::SigningKey;

/// An access key, with its policy parsed.
pub struct Key {
    stored: AccessKey,
    pub caller: Caller,
    /// The last one that was derived, with its scope.
    derived: Mutex<Option<([String; 4], SigningKey)>>,
}

impl Key {
    pub fn new(stored: AccessKey) -> Self {
        let AccessKey { name, read, write, policy, .. } = &stored;
        Self {
            caller: Caller::new(name, read, write, policy.as_deref()),
            stored,
            derived: Mutex::default(),
        }
    }

    pub fn id(&self) -> &str {
        &self.stored.id
    }

    pub fn secret(&self) -> &str {
        &self.stored.secret
    }

    pub fn signing_key(&self, scope: [&str; 4]) -> SigningKey {
        let mut derived = self.derived.lock();
        derived.take_if(|(known, _)| *known != scope);
        let derive = || (scope.map(str::to_owned), SigningKey::derive(self.secret(), scope));
        derived.get_or_insert_with(derive).1.clone()
    }
}

pub struct Keys {
    client: Client,
    recent: Recent<Key>,
}

impl Keys {
    pub fn new(client: Client) -> Self {
        Self { client, recent: Recent::default() }
    }

    /// The key with this id, unless it has expired.
    pub async fn get(&self, id: &str) -> S3Result<Arc<Key>> {
        let ask = async { Box::pin(self.client.access_key(id)).await.map(Key::new) };
        let key = self.recent.get(id, ask, |_| true).await.or_s3()?;
        match key.stored.has_expired() {
            true => Err(s3_error!(InvalidAccessKeyId, "the access key has expired")),
            false => Ok(key),
        }
    }
}
