//! Watching and steering the cluster, and its access keys.

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use binom_client::AccessKey;
use futures::{StreamExt, TryStreamExt};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Shared;
use crate::wire::{Answer, Failure, Json, Named, Query, done, milliseconds};

/// A stream of events ends after this long. The page asks again, so its sign-in is checked anew.
const WATCH_LASTS: Duration = Duration::from_secs(300);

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
    let row =
        |key: &AccessKey| json!([key.id, key.name, milliseconds(key.created), key.read, key.write]);
    Ok(Json(console.client.access_keys().await?.iter().map(row).collect::<Value>()))
}

/// The rights are bucket names with commas or spaces between them.
#[derive(Deserialize)]
pub struct NewKey {
    name: String,
    read: String,
    write: String,
}

pub async fn create_key(State(console): Shared, Query(new): Query<NewKey>) -> Answer {
    let names = |list: &str| {
        Vec::from_iter(list.split([',', ' ']).filter(|name| !name.is_empty()).map(str::to_owned))
    };
    let (read, write) = (names(&new.read), names(&new.write));
    if read.is_empty() && write.is_empty() {
        return Err(Failure(
            axum::http::StatusCode::BAD_REQUEST,
            "A key needs a bucket to read or to write.".into(),
        ));
    }
    let key = console.client.create_access_key(&new.name, &read, &write).await?;
    Ok(Json(json!({ "id": key.id, "secret": key.secret })))
}

pub async fn revoke_key(State(console): Shared, Query(key): Query<Named>) -> Answer {
    done(console.client.revoke_access_key(&key.name).await)
}
