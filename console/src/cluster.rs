//! Watching and steering the cluster, and its access keys.

use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::extract::State;
use binom_client::{AccessKey, KeyOptions};
use futures::{StreamExt, TryStreamExt};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Shared;
use crate::wire::{Answer, Failure, Json, Named, Query, done, milliseconds};

/// A stream of events ends after this long. The page asks again, so its sign-in is checked anew.
const WATCH_LASTS: Duration = Duration::from_secs(300);

const DAY: Duration = Duration::from_secs(86_400);

pub async fn status(State(console): Shared) -> Answer {
    Ok(Json(json!(console.client.status().await?)))
}

/// One event a line.
pub async fn events(State(console): Shared) -> Result<Body, Failure> {
    let lines = console.client.watch().await?.map_ok(|event| format!("{}\n", json!(event)));
    Ok(Body::from_stream(lines.take_until(tokio::time::sleep(WATCH_LASTS))))
}

pub async fn scrub(State(console): Shared) -> Answer {
    done(console.client.scrub().await)
}

pub async fn repair(State(console): Shared) -> Answer {
    done(console.client.repair().await)
}

pub async fn drain(State(console): Shared, Query(node): Query<Named>) -> Answer {
    done(console.client.drain(&node.name).await)
}

pub async fn cancel_drain(State(console): Shared, Query(node): Query<Named>) -> Answer {
    done(console.client.cancel_drain(&node.name).await)
}

pub async fn keys(State(console): Shared) -> Answer {
    let row = |key: &AccessKey| {
        let (created, expires) = (milliseconds(key.created), key.expires.map(milliseconds));
        json!([
            key.id,
            key.name,
            created,
            key.read,
            key.write,
            expires,
            key.has_expired(),
            key.policy.is_some()
        ])
    };
    Ok(Json(console.client.access_keys().await?.iter().map(row).collect::<Value>()))
}

/// The rights are bucket names with commas or spaces between them.
#[derive(Deserialize)]
pub struct NewKey {
    name: String,
    read: String,
    write: String,
    /// Until it expires.
    days: Option<std::num::NonZeroU16>,
}

pub async fn create_key(State(console): Shared, Query(new): Query<NewKey>) -> Answer {
    let names = |list: &str| {
        Vec::from_iter(list.split([',', ' ']).filter(|name| !name.is_empty()).map(str::to_owned))
    };
    let (read, write) = (names(&new.read), names(&new.write));
    if read.is_empty() && write.is_empty() {
        return Err(Failure::bad("A key needs a bucket to read or to write.".into()));
    }
    let mut options = KeyOptions::default();
    if let Some(days) = new.days {
        options = options.expires(SystemTime::now() + DAY * days.get().into());
    }
    let key = console.client.create_access_key_with(&new.name, &read, &write, options).await?;
    Ok(Json(json!({ "id": key.id, "secret": key.secret })))
}

pub async fn revoke_key(State(console): Shared, Query(key): Query<Named>) -> Answer {
    done(console.client.revoke_access_key(&key.name).await)
}
