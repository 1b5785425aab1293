//! Buckets, their usage and their quotas.

use std::collections::HashMap;

use axum::extract::State;
use binom_client::{Bucket, BucketSettings, BucketUsage, Error, ErrorKind, PublicBucket};
use bytesize::ByteSize;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Shared;
use crate::wire::{Answer, Failure, Json, Named, Query, done, milliseconds};

/// A cluster that is not fully upgraded counts no usage. Its buckets are shown with the reason.
fn describe(
    bucket: &Bucket,
    usage: Result<Option<&BucketUsage>, &Error>,
    open: &[PublicBucket],
) -> Value {
    json!({
        "name": bucket.name,
        "code": bucket.code.to_string(),
        "created": milliseconds(bucket.created),
        "usage": usage.ok().flatten(),
        "open": open.iter().find(|open| open.name == bucket.name),
        "uncounted": usage.err().map(ToString::to_string),
    })
}

/// Tells a cluster that cannot count from one that does not answer.
fn unless_unavailable<T>(usage: Result<T, Error>) -> Result<Result<T, Error>, Error> {
    match usage {
        Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
        usage => Ok(usage),
    }
}

pub async fn list(State(console): Shared) -> Answer {
    let buckets = console.client.buckets().await?;
    let usage = unless_unavailable(console.client.usage().await)?.map(|all| {
        all.into_iter().map(|usage| (usage.name.clone(), usage)).collect::<HashMap<_, _>>()
    });
    let open = console.client.status().await?.public_buckets;
    let row =
        |bucket: &Bucket| describe(bucket, usage.as_ref().map(|all| all.get(&bucket.name)), &open);
    Ok(Json(buckets.iter().map(row).collect()))
}

pub async fn one(State(console): Shared, Query(Named { name }): Query<Named>) -> Answer {
    let bucket = console.client.bucket(&name).await?;
    let usage = unless_unavailable(console.client.bucket_usage(&name).await)?;
    let open = console.client.status().await?.public_buckets;
    Ok(Json(describe(&bucket, usage.as_ref().map(Some), &open)))
}

pub async fn create(State(console): Shared, Query(bucket): Query<Named>) -> Answer {
    done(console.client.create_bucket(&bucket.name, None).await)
}

pub async fn delete(State(console): Shared, Query(bucket): Query<Named>) -> Answer {
    done(console.client.delete_bucket(&bucket.name).await)
}

#[derive(Deserialize)]
pub struct NewQuota {
    bucket: String,
    /// As the user typed it.
    quota: String,
}

pub async fn set_quota(State(console): Shared, Query(new): Query<NewQuota>) -> Answer {
    let bytes = match new.quota.trim() {
        "" | "none" => None,
        text => Some(text.parse::<ByteSize>().ok().filter(|size| size.0 > 0).ok_or_else(|| {
            Failure::bad(format!(
                "{text:?} is not a quota. Give a size such as 500 GiB, or nothing."
            ))
        })?),
    };
    let settings = BucketSettings::default().quota(bytes.map(|size| size.0));
    done(console.client.set_bucket(&new.bucket, settings).await)
}
