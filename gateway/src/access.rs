//! Who is asking, and whether they may. Nothing is anonymous.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use binom_client::{AccessKey, Client};
use http::{Extensions, Method};
use parking_lot::Mutex;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

use crate::error::OrS3;
use crate::http::rules;

/// How long a key is used without asking again, and so how long a revoked one lasts.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// A key, and when it was asked for.
type Kept = (Arc<AccessKey>, Instant);

#[derive(Clone)]
pub struct Keys {
    client: Client,
    kept: Arc<Mutex<HashMap<String, Kept>>>,
}

impl Keys {
    pub fn new(client: Client) -> Self {
        Self { client, kept: Arc::default() }
    }

    async fn get(&self, id: &str) -> S3Result<Arc<AccessKey>> {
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

#[async_trait::async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        Ok(self.get(id).await?.secret.as_str().into())
    }
}

#[async_trait::async_trait]
impl S3Access for Keys {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let credentials = request
            .credentials()
            .ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))?;
        let key = self.get(&credentials.access_key).await?;
        let allowed =
            request.s3_path().get_bucket_name().is_none_or(|bucket| match request.s3_op().name() {
                // A writer may find the bucket, and look after its own uploads.
                "HeadBucket" | "GetBucketLocation" | "ListParts" | "ListMultipartUploads" => {
                    key.may_read(bucket) || key.may_write(bucket)
                }
                _ if [Method::GET, Method::HEAD].contains(request.method()) => key.may_read(bucket),
                _ => key.may_write(bucket),
            });
        if !allowed {
            return Err(s3_error!(AccessDenied, "the access key has no such right to this bucket"));
        }
        rules::refuse_unsupported(request.headers())?;
        rules::refuse_unknown_parameters(
            request.s3_op().name(),
            request.uri().query().unwrap_or_default(),
        )?;
        request.extensions_mut().insert(key);
        Ok(())
    }
}

/// The key that a request was signed with.
pub fn caller(extensions: &Extensions) -> S3Result<&AccessKey> {
    extensions.get::<Arc<AccessKey>>().map(|key| &**key).ok_or_else(|| s3_error!(AccessDenied))
}
