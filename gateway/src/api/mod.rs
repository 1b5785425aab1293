//! S3's operations, each as calls to the client library.
//!
//! By the time a request gets here, its signature has been checked and it has a [`Permit`]. The table
//! at the end of this file gives each operation's handler, except for the three that [`plain`]
//! routes. Any other answers NotImplemented.
//!
//! - Reading: [`read`] opens one version with [`open`], and answers from that version alone,
//!   whatever is written meanwhile. [`download`] streams its bytes within the memory budget.
//! - Writing: [`write`](mod@write) streams a body to the nodes, verifies it, and then commits it.
//!   [`multipart`] and [`copy`] store their bytes the same way, unless a copy can share its
//!   source's chunks.
//! - [`conditions`] has `If-Match` and its kin. A write's condition goes to the catalog with the
//!   commit, since only there can it be checked atomically.
//! - [`buckets`], [`list`], [`delete`] and [`metadata`] are thin translations.
//! - [`acl`], [`rules`] and [`web`] keep what decides who may use a bucket, and how.
//! - [`lock`], [`lifecycle`] and [`encryption`] have the settings and the headers of those features.
//! - [`settings`] answers for features that binom lacks, but that tools ask about.
//!
//! s3s is shown only a few of a request's headers, so most fields of its input types are empty. A
//! handler must read the headers themselves, which [`as_sent`] has put back.

mod acl;
mod buckets;
mod conditions;
mod copy;
mod delete;
mod download;
mod encoded_words;
mod encryption;
mod lifecycle;
mod list;
mod lock;
pub mod lock_headers;
pub mod metadata;
mod multipart;
mod open;
pub mod plain;
pub mod range;
mod read;
mod rules;
mod settings;
mod web;
mod write;

use binom_client::{Client, ObjectInfo, VersionId};
use binom_platform::budget::Budget;
use http::header::{ETAG, IntoHeaderName};
use http::{HeaderMap, HeaderValue, Response};
use s3s::dto::*;
use s3s::{Body, S3, S3Request, S3Response, S3Result};

use crate::access::Permit;
use crate::checksum::kind_of;
use crate::error::OrS3;
use crate::rulebook::Rulebook;
use crate::translate::Sent;

#[derive(Clone)]
pub struct Api {
    pub client: Client,
    pub region: String,
    pub budget: Budget,
    pub rulebook: Rulebook,
    pub allows_plaintext: bool,
}

type Reply<T> = S3Result<S3Response<T>>;

fn reply<T>(output: T) -> Reply<T> {
    Ok(S3Response::new(output))
}

/// Adds a header, unless the value cannot be one.
fn set_header(headers: &mut HeaderMap, name: impl IntoHeaderName, value: &str) {
    if let Ok(value) = HeaderValue::try_from(value) {
        headers.insert(name, value);
    }
}

/// The headers that tell how a version is encrypted and when it expires.
fn headers_of(permit: &Permit, info: &ObjectInfo, sent: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::new();
    encryption::describe(info.encryption.as_ref(), sent, &mut headers);
    lifecycle::describe(permit, info, &mut headers);
    headers
}

/// An answer about a version, with those headers and its ETag and id besides these.
fn response(permit: &Permit, info: &ObjectInfo, mut headers: HeaderMap) -> Response<Body> {
    headers.extend(headers_of(permit, info, permit.headers()));
    set_header(&mut headers, ETAG, &["\"", &info.etag, "\""].concat());
    if let Some(version) = shown_version(info.version) {
        set_header(&mut headers, "x-amz-version-id", &version);
    }
    let mut response = Response::new(Body::empty());
    *response.headers_mut() = headers;
    response
}

fn owner(name: &str) -> Option<Owner> {
    Some(Owner { id: Some(name.into()), display_name: Some(name.into()) })
}

/// The name of the owner of the bucket that a request is aimed at.
fn bucket_owner(extensions: &http::Extensions) -> S3Result<&str> {
    Ok(Permit::of(extensions)?.who.bucket.owner())
}

fn etag(value: &str) -> Option<ETag> {
    Some(ETag::Strong(value.to_owned()))
}

/// S3 keeps times to the second, and tools compare those of listings with those of headers.
fn modified(time: std::time::SystemTime) -> Option<Timestamp> {
    let since = time.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    Some((std::time::UNIX_EPOCH + std::time::Duration::from_secs(since.as_secs())).into())
}

fn checksum_type(checksum: Option<&binom_client::Checksum>) -> Option<ChecksumType> {
    checksum.map(|checksum| ChecksumType::from_static(kind_of(checksum)))
}

fn parse_version(id: Option<&str>) -> S3Result<Option<VersionId>> {
    id.map(str::parse).transpose().or_s3()
}

/// A version's id, unless it is the null version.
fn shown_version(id: VersionId) -> Option<String> {
    (id != VersionId::NULL).then(|| id.to_string())
}

/// Puts back the target and the headers that s3s was not shown.
fn as_sent<T>(mut request: S3Request<T>) -> S3Request<T> {
    if let Some(Sent { uri, headers }) = request.extensions.remove() {
        (request.uri, request.headers) = (uri, headers);
    }
    request
}

macro_rules! operations {
    ($($name:ident($input:ty) -> $output:ty = $handler:path;)*) => {
        #[async_trait::async_trait]
        impl S3 for Api {
            $(async fn $name(&self, request: S3Request<$input>) -> Reply<$output> {
                $handler(self, as_sent(request)).await
            })*
        }
    };
}

operations! {
    create_bucket(CreateBucketInput) -> CreateBucketOutput = buckets::create;
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = buckets::delete;
    head_bucket(HeadBucketInput) -> HeadBucketOutput = buckets::head;
    list_buckets(ListBucketsInput) -> ListBucketsOutput = buckets::list;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = buckets::location;
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = buckets::versioning;
    put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput = buckets::set_versioning;
    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = acl::of_bucket;
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = acl::set_on_bucket;
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = acl::of_object;
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = acl::set_on_object;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = read::attributes;
    copy_object(CopyObjectInput) -> CopyObjectOutput = copy::object;
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = delete::one;
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = delete::many;
    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = metadata::tags;
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = metadata::set_tags;
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = metadata::delete_tags;
    list_objects(ListObjectsInput) -> ListObjectsOutput = list::objects;
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = list::objects_v2;
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = list::versions;
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = list::uploads;
    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = multipart::create;
    upload_part(UploadPartInput) -> UploadPartOutput = multipart::put_part;
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = copy::part;
    list_parts(ListPartsInput) -> ListPartsOutput = multipart::list_parts;
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = multipart::complete;
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = multipart::abort;
    get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput = rules::policy_status;
    get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput = rules::policy;
    put_bucket_policy(PutBucketPolicyInput) -> PutBucketPolicyOutput = rules::set_policy;
    delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = rules::delete_policy;
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = rules::blocks;
    put_public_access_block(PutPublicAccessBlockInput) -> PutPublicAccessBlockOutput = rules::set_blocks;
    delete_public_access_block(DeletePublicAccessBlockInput) -> DeletePublicAccessBlockOutput = rules::delete_blocks;
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput = rules::ownership;
    put_bucket_ownership_controls(PutBucketOwnershipControlsInput) -> PutBucketOwnershipControlsOutput = rules::set_ownership;
    delete_bucket_ownership_controls(DeleteBucketOwnershipControlsInput) -> DeleteBucketOwnershipControlsOutput = rules::delete_ownership;
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = rules::tags;
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput = rules::set_tags;
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = rules::delete_tags;
    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = web::cors;
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput = web::set_cors;
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = web::delete_cors;
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput = web::website;
    put_bucket_website(PutBucketWebsiteInput) -> PutBucketWebsiteOutput = web::set_website;
    delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = web::delete_website;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput = lifecycle::get;
    put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput = lifecycle::put;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = lifecycle::delete;
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput = encryption::get;
    put_bucket_encryption(PutBucketEncryptionInput) -> PutBucketEncryptionOutput = encryption::put;
    delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput = encryption::delete;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput = lock::configuration;
    put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput = lock::configure;
    get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput = lock::retention;
    put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput = lock::set_retention;
    get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput = lock::hold;
    put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput = lock::set_hold;
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput = settings::absent;
    get_bucket_analytics_configuration(GetBucketAnalyticsConfigurationInput) -> GetBucketAnalyticsConfigurationOutput = settings::absent;
    get_bucket_intelligent_tiering_configuration(GetBucketIntelligentTieringConfigurationInput) -> GetBucketIntelligentTieringConfigurationOutput = settings::absent;
    get_bucket_inventory_configuration(GetBucketInventoryConfigurationInput) -> GetBucketInventoryConfigurationOutput = settings::absent;
    get_bucket_metrics_configuration(GetBucketMetricsConfigurationInput) -> GetBucketMetricsConfigurationOutput = settings::absent;
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = settings::empty;
    get_bucket_notification_configuration(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput = settings::empty;
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput = settings::empty;
    list_bucket_analytics_configurations(ListBucketAnalyticsConfigurationsInput) -> ListBucketAnalyticsConfigurationsOutput = settings::empty;
    list_bucket_intelligent_tiering_configurations(ListBucketIntelligentTieringConfigurationsInput) -> ListBucketIntelligentTieringConfigurationsOutput = settings::empty;
    list_bucket_inventory_configurations(ListBucketInventoryConfigurationsInput) -> ListBucketInventoryConfigurationsOutput = settings::empty;
    list_bucket_metrics_configurations(ListBucketMetricsConfigurationsInput) -> ListBucketMetricsConfigurationsOutput = settings::empty;
    delete_bucket_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = settings::empty;
    get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput = settings::payer;
}
