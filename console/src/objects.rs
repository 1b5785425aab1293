//! Buckets and objects. An object's bytes leave only as a download, never as a page.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use binom_client::{Bucket, ChunkInfo, Entry, ListOptions, Metadata, OpenOptions, PutOptions};
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::io::StreamReader;

use crate::Shared;
use crate::wire::{Answer, Failure, Json, Named, Query, done, milliseconds};

const PAGE: usize = 200;

/// How long an upload may send nothing.
const STALLED_AFTER: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
pub struct Name {
    bucket: String,
    key: String,
}

pub async fn buckets(State(console): Shared) -> Answer {
    let row = |bucket: &Bucket| {
        json!([bucket.name, bucket.code.to_string(), milliseconds(bucket.created)])
    };
    Ok(Json(console.client.buckets().await?.iter().map(row).collect::<Value>()))
}

pub async fn create_bucket(State(console): Shared, Query(bucket): Query<Named>) -> Answer {
    done(console.client.create_bucket(&bucket.name, None).await)
}

pub async fn delete_bucket(State(console): Shared, Query(bucket): Query<Named>) -> Answer {
    done(console.client.delete_bucket(&bucket.name).await)
}

#[derive(Deserialize)]
pub struct Folder {
    bucket: String,
    prefix: String,
    after: String,
}

pub async fn list(State(console): Shared, Query(folder): Query<Folder>) -> Answer {
    let options =
        ListOptions::default().prefix(folder.prefix).delimiter("/").after(folder.after).limit(PAGE);
    let page = console.client.list_page(&folder.bucket, options).await?;
    let row = |Entry { key, object, .. }| match object {
        Some(object) => {
            json!({ "key": key, "size": object.size, "modified": milliseconds(object.modified) })
        }
        None => json!({ "key": key }),
    };
    Ok(Json(
        json!({ "entries": page.entries.into_iter().map(row).collect::<Value>(), "more": page.truncated }),
    ))
}

pub async fn upload(
    State(console): Shared,
    Query(name): Query<Name>,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let pieces = stream::try_unfold(body.into_data_stream(), async |mut body| {
        let next = tokio::time::timeout(STALLED_AFTER, body.try_next())
            .await?
            .map_err(io::Error::other)?;
        io::Result::Ok(next.map(|piece| (piece, body)))
    });
    let mut metadata = Metadata::default();
    let kind = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    metadata.headers.extend(kind.map(|kind| (header::CONTENT_TYPE.to_string(), kind.to_owned())));
    let upload = console.client.upload(&name.bucket, StreamReader::new(pieces.boxed())).await?;
    done(upload.commit(&name.key, PutOptions::default().metadata(metadata)).await)
}

pub async fn delete(State(console): Shared, Query(name): Query<Name>) -> Answer {
    done(console.client.delete(&name.bucket, &name.key).await)
}

/// A browser saves a file only from a plain link, which has no header to carry a session.
pub async fn ticket(State(console): Shared, Query(name): Query<Name>) -> Answer {
    console.client.stat(&name.bucket, &name.key).await?;
    Ok(Json(json!({ "ticket": console.tickets.give(name) })))
}

#[derive(Deserialize)]
pub struct Ticket {
    ticket: String,
}

pub async fn download(
    State(console): Shared,
    Query(given): Query<Ticket>,
) -> Result<impl IntoResponse, Failure> {
    let used = || Failure(StatusCode::FORBIDDEN, "That link has been used, or has lapsed.".into());
    let Name { bucket, key } = console.tickets.take(&given.ticket).ok_or_else(used)?;
    let object = console.client.open(&bucket, &key).await?;
    let file = utf8_percent_encode(key.rsplit('/').next().unwrap_or_default(), NON_ALPHANUMERIC);
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{file}")),
        (header::CONTENT_LENGTH, object.info().size.to_string()),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".to_owned()),
    ];
    Ok((headers, Body::from_stream(object.read(..)?)))
}

#[derive(Deserialize)]
pub struct Place {
    offset: u64,
}

/// An object, and the stripe that holds one of its bytes.
pub async fn stripe(
    State(console): Shared,
    Query(name): Query<Name>,
    Query(at): Query<Place>,
) -> Answer {
    let options = OpenOptions::default().expect(at.offset..=at.offset);
    let object = console.client.open_with(&name.bucket, &name.key, options).await?;
    let chunk = |ChunkInfo { label, data, node, up, groups, routes, .. }| json!({ "label": label, "data": data, "node": node, "up": up, "groups": groups, "routes": routes });
    let stripe = object.stripe_at(at.offset).await?.map(|stripe| {
        json!({
            "id": stripe.id,
            "range": [stripe.range.start, stripe.range.end],
            "code": stripe.code.to_string(),
            "shortened": stripe.shortened,
            "chunk_bytes": stripe.chunk_bytes,
            "chunks": stripe.chunks.into_iter().map(chunk).collect::<Value>(),
        })
    });
    let (info, Metadata { headers, user, tags, .. }) = (object.info(), &object.info().metadata);
    Ok(Json(json!({
        "size": info.size,
        "modified": milliseconds(info.modified),
        "etag": info.etag,
        "metadata": { "": headers, "metadata ": user, "tag ": tags },
        "stripe": stripe,
    })))
}
