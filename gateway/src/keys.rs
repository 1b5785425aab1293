//! The access keys, each kept for a moment so that most requests need not ask the coordinator.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use binom_client::{AccessKey, Client};
use parking_lot::Mutex;
use s3s::{S3Result, s3_error};

use crate::error::OrS3;

/// How long a key is used without asking again, and so how long a revoked one lasts.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// A key, and when it was asked for.
type Kept = (Arc<AccessKey>, Instant);

pub struct Keys {
    client: Client,
    kept: Mutex<HashMap<String, Kept>>,
}

impl Keys {
    pub fn new(client: Client) -> Self {
        Self { client, kept: Mutex::default() }
    }

    /// The key with this id, unless it has expired.
    pub async fn get(&self, id: &str) -> S3Result<Arc<AccessKey>> {
        let key = self.find(id).await?;
        match key.has_expired() {
            true => Err(s3_error!(InvalidAccessKeyId, "the access key has expired")),
            false => Ok(key),
        }
    }

    async fn find(&self, id: &str) -> S3Result<Arc<AccessKey>> {
        if let Some((key, _)) = self.kept.lock().get(id).filter(|(_, at)| at.elapsed() < KEPT_FOR) {
            return Ok(key.clone());
        }
        let asked = Instant::now();
        let key = Arc::new(self.client.access_key(id).await.or_s3()?);
        let mut kept = self.kept.lock();
        kept.retain(|_, (_, at)| at.elapsed() < KEPT_FOR);
        kept.insert(id.to_owned(), (key.clone(), asked));
        Ok(key)
    }
}
