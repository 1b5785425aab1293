//! Listing, storing, deleting and describing objects and their versions.

use std::io;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, header};
use binom_client::{
    ChunkInfo, Entry, ListOptions, Metadata, OpenOptions, PutOptions, Target, VersionId,
};
use binom_gateway::rules::add_protection;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::io::StreamReader;

use crate::Shared;
use crate::wire::{Answer, Failure, Json, Posted, Query, done, milliseconds};

const PAGE: usize = 200;

/// How long an upload may send nothing.
const STALLED_AFTER: Duration = Duration::from_secs(60);

/// An object, or one version of it.
#[derive(Deserialize)]
pub struct Name {
    pub bucket: String,
    pub key: String,
    version: Option<String>,
}

impl Name {
    pub fn version(&self) -> binom_client::Result<Option<VersionId>> {
        self.version.as_deref().map(str::parse).transpose()
    }
}

#[derive(Deserialize)]
pub struct Folder {
    bucket: String,
    prefix: String,
    after: String,
    /// The objects inside folders, instead of the folders.
    #[serde(default)]
    flat: bool,
    /// Also the keys whose latest version is a delete marker.
    #[serde(default)]
    deleted: bool,
}

fn row(Entry { key, object, latest, .. }: Entry) -> Value {
    let Some(object) = object else { return json!({ "key": key }) };
    let mut value = json!({
        "key": key,
        "size": object.size,
        "modified": milliseconds(object.modified),
        "version": object.version.to_string(),
        "deleted": object.delete_marker,
        "latest": latest,
    });
    add_protection(&mut value, &object);
    value
}

pub async fn list(State(console): Shared, Query(folder): Query<Folder>) -> Answer {
    let options = ListOptions::default().prefix(folder.prefix).after(folder.after).limit(PAGE);
    let options = if folder.flat { options } else { options.delimiter("/") };
    let options = if folder.deleted { options.versions() } else { options };
    let page = console.client.list_page(&folder.bucket, options).await?;
    let shown = page.entries.into_iter().filter(|entry| entry.latest || entry.object.is_none());
    Ok(Json(json!({ "entries": shown.map(row).collect::<Value>(), "more": page.truncated })))
}

/// A key's versions, newest first, after the one that is named.
pub async fn versions(State(console): Shared, Query(name): Query<Name>) -> Answer {
    let options = ListOptions::default().prefix(&name.key).versions().limit(PAGE);
    let options = match name.version()? {
        Some(version) => options.after_id(&name.key, version),
        None => options,
    };
    let page = console.client.list_page(&name.bucket, options).await?;
    let more = page.truncated && page.entries.last().is_some_and(|last| last.key == name.key);
    let own = page.entries.into_iter().filter(|entry| entry.key == name.key);
    Ok(Json(json!({ "entries": own.map(row).collect::<Value>(), "more": more })))
}

#[derive(Deserialize)]
pub struct Length {
    size: u64,
}

/// What stands in an upload's way, so that the page can say so before it sends the bytes.
pub async fn room(
    State(console): Shared,
    Query(Name { bucket, key, .. }): Query<Name>,
    Query(Length { size }): Query<Length>,
) -> Answer {
    let options = ListOptions::default().prefix(&key).limit(1);
    let page = console.client.list_page(&bucket, options).await?;
    let exists = page.entries.first().is_some_and(|first| first.key == key);
    let checks = async {
        if let Some(encryption) = console.client.rules(&bucket).await?.encryption {
            console.client.check_encryption_key(&encryption.key).await?;
        }
        console.client.check_room(&bucket, &key, size).await
    };
    let refusal = checks.await.err().map(|error| Failure::from(error).1);
    Ok(Json(json!({ "exists": exists, "refusal": refusal })))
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
    let target = match name.version()? {
        Some(version) => Target::from(&name.key).version(version),
        None => Target::from(&name.key),
    };
    done(console.client.delete(&name.bucket, target).await)
}

#[derive(Deserialize)]
pub struct Keys {
    bucket: String,
    keys: Vec<String>,
}

pub async fn delete_many(State(console): Shared, Posted(chosen): Posted<Keys>) -> Answer {
    let targets = chosen.keys.iter().map(Target::from).collect();
    let results = console.client.delete_many(&chosen.bucket, targets).await?;
    done(results.into_iter().try_for_each(|result| result.map(drop)))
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
            "packed": stripe.packed,
            "chunk_bytes": stripe.chunk_bytes,
            "chunks": stripe.chunks.into_iter().map(chunk).collect::<Value>(),
        })
    });
    let (info, Metadata { headers, user, tags, .. }) = (object.info(), &object.info().metadata);
    let mut value = json!({
        "size": info.size,
        "modified": milliseconds(info.modified),
        "etag": info.etag,
        "metadata": { "": headers, "metadata ": user, "tag ": tags },
        "stripe": stripe,
    });
    add_protection(&mut value, info);
    Ok(Json(value))
}
