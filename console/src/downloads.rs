//! Objects' bytes, which leave only as a download and never as a page.
//!
//! A browser saves a file only from a plain link, which has no header to carry a session. So the
//! page first asks for a ticket. Whatever can be refused is refused then, while the page can say why.

use std::collections::BTreeMap;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use binom_client::{Client, ListOptions, Object, ObjectInfo, OpenOptions};
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::json;

use crate::objects::Name;
use crate::wire::{Answer, Failure, Json, Posted, Query};
use crate::{Shared, archive};

/// An archive's names stay in memory until it ends.
const MOST_IN_ARCHIVE: usize = 10_000;

const LOOKUPS_AT_ONCE: usize = 32;

/// Objects and folders that were selected in the folder `base`.
#[derive(Deserialize)]
pub struct Selection {
    bucket: String,
    base: String,
    keys: Vec<String>,
    folders: Vec<String>,
}

/// What a ticket is good for.
pub enum Wanted {
    One(Name),
    Several(Selection),
}

async fn open(client: &Client, name: &Name, options: OpenOptions) -> binom_client::Result<Object> {
    let options = match name.version()? {
        Some(version) => options.version(version),
        None => options,
    };
    client.open_with(&name.bucket, &name.key, options).await
}

/// Fails if the object is encrypted under a key that the console lacks. Only a read can tell.
async fn check_key(object: &Object) -> binom_client::Result<()> {
    let info = object.info();
    if info.encryption.is_some() {
        let first = if info.size == 0 { object.read(..) } else { object.read(0..1) };
        first?.into_vec().await?;
    }
    Ok(())
}

/// Every key of a selection, with those in its folders. `listed` is told of the latter.
async fn all_keys(
    client: &Client,
    selection: &Selection,
    listed: &mut (dyn FnMut(&str, &ObjectInfo) + Send),
) -> Result<Vec<String>, Failure> {
    let mut keys = selection.keys.clone();
    for folder in &selection.folders {
        let mut entries = client.list(&selection.bucket, ListOptions::default().prefix(folder));
        while keys.len() <= MOST_IN_ARCHIVE
            && let Some(entry) = entries.try_next().await?
        {
            entry.object.iter().for_each(|info| listed(&entry.key, info));
            keys.push(entry.key);
        }
    }
    if keys.len() > MOST_IN_ARCHIVE {
        return Err(Failure::bad(format!(
            "One download holds up to {MOST_IN_ARCHIVE} objects. Select fewer, or use `binom get -r`."
        )));
    }
    Ok(keys)
}

pub async fn ticket(State(console): Shared, Query(name): Query<Name>) -> Answer {
    check_key(&open(&console.client, &name, OpenOptions::default().expect(0..0)).await?).await?;
    Ok(Json(json!({ "ticket": console.tickets.give(Wanted::One(name)) })))
}

pub async fn archive_ticket(State(console): Shared, Posted(chosen): Posted<Selection>) -> Answer {
    // One master key opens all data keys, so one object of each kind speaks for the others.
    let (client, bucket, mut samples) = (&console.client, &chosen.bucket, BTreeMap::new());
    let mut sample = |key: &str, info: &ObjectInfo| {
        if let Some(encryption) = &info.encryption {
            let kind = (encryption.customer_check.is_empty(), info.size == 0);
            samples.entry(kind).or_insert_with(|| key.to_owned());
        }
    };
    all_keys(client, &chosen, &mut sample).await?;
    let mut named = stream::iter(chosen.keys.clone())
        .map(|key| async move { (client.stat(bucket, &key).await, key) })
        .buffered(LOOKUPS_AT_ONCE)
        .boxed();
    while let Some((found, key)) = named.next().await {
        found.iter().for_each(|info| sample(&key, info));
    }
    drop(named);
    for key in samples.into_values() {
        let checked = check_key(&client.open(bucket, &key).await?).await.map_err(Failure::from);
        checked.map_err(|Failure(status, why)| Failure(status, format!("{key:?}: {why}")))?;
    }
    Ok(Json(json!({ "ticket": console.tickets.give(Wanted::Several(chosen)) })))
}

#[derive(Deserialize)]
pub struct Ticket {
    ticket: String,
}

fn attachment(file: &str, body: impl IntoResponse) -> Response {
    let file = utf8_percent_encode(file, NON_ALPHANUMERIC);
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename*=UTF-8''{file}")),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'".to_owned()),
    ];
    (headers, body).into_response()
}

pub async fn download(
    State(console): Shared,
    Query(given): Query<Ticket>,
) -> Result<Response, Failure> {
    let used = || Failure(StatusCode::FORBIDDEN, "That link has been used, or has lapsed.".into());
    let wanted = console.tickets.take(&given.ticket).ok_or_else(used)?;
    match wanted {
        Wanted::One(name) => {
            let object = open(&console.client, &name, OpenOptions::default()).await?;
            let length = [(header::CONTENT_LENGTH, object.info().size.to_string())];
            let file = name.key.rsplit('/').next().unwrap_or_default();
            Ok(attachment(file, (length, Body::from_stream(object.read(..)?))))
        }
        Wanted::Several(chosen) => {
            let keys = all_keys(&console.client, &chosen, &mut |_, _| {}).await?;
            let Selection { bucket, base, .. } = chosen;
            let folder = base.rsplit('/').find(|step| !step.is_empty()).unwrap_or(&bucket);
            let file = format!("{folder}.zip");
            Ok(attachment(&file, archive::zip(console.client.clone(), bucket, base, keys)))
        }
    }
}
