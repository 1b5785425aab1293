//! Whether the key that signed a request may do what it asks. Nothing is anonymous.

use std::sync::Arc;

use binom_client::AccessKey;
use http::{Extensions, Method};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Result, s3_error};

use crate::query::Query;
use crate::rules;
use crate::translate::Sent;

/// The check that s3s makes after it has routed a request, and before it calls the operation.
pub struct Rights;

/// The operation and bucket that s3s found. It is put in the extensions of an allowed request.
#[derive(Clone)]
pub struct Addressed {
    pub operation: String,
    pub bucket: String,
}

/// s3s checks access only if it has been given an `S3Auth`. This one is never asked, because
/// signatures are verified and removed before s3s sees a request.
#[async_trait::async_trait]
impl S3Auth for Rights {
    async fn get_secret_key(&self, _: &str) -> S3Result<SecretKey> {
        Err(s3_error!(AccessDenied))
    }
}

#[async_trait::async_trait]
impl S3Access for Rights {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let key = request.extensions_mut().get::<Arc<AccessKey>>().cloned();
        let key = key.ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))?;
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
        let operation = request.s3_op().name().to_owned();
        let sent = request.extensions_mut().get::<Sent>();
        let sent = sent.ok_or_else(|| s3_error!(InternalError))?;
        rules::refuse_unsupported(&sent.headers)?;
        rules::refuse_other_operations(&operation, &Query::of(&sent.uri))?;
        let bucket = request.s3_path().get_bucket_name().unwrap_or_default().to_owned();
        request.extensions_mut().insert(Addressed { operation, bucket });
        Ok(())
    }
}

/// The key that a request was signed with.
pub fn caller(extensions: &Extensions) -> S3Result<&AccessKey> {
    extensions.get::<Arc<AccessKey>>().map(|key| &**key).ok_or_else(|| s3_error!(AccessDenied))
}
