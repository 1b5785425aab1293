//! Links that let anyone fetch one object from a gateway for a while.

use std::time::Duration;

use axum::extract::State;
use binom_gateway::link::{self, Address, LinkError};
use serde::Deserialize;
use serde_json::json;

use crate::Shared;
use crate::wire::{Answer, Failure, Json, Query, milliseconds};

impl From<LinkError> for Failure {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::Client(error) => error.into(),
            LinkError::NoReader { .. } => {
                Self::bad(format!("{error}. Make one under Access keys."))
            }
            _ => Self::bad(error.to_string()),
        }
    }
}

/// The gateway that the page offers, if the console was told of one.
pub async fn gateway(State(console): Shared) -> Json {
    Json(json!(console.s3_url.as_ref().map(ToString::to_string)))
}

#[derive(Deserialize)]
pub struct NewLink {
    bucket: String,
    key: String,
    gateway: String,
    seconds: u64,
}

/// The gateway's address only goes into the link. Nothing is sent there.
pub async fn share(State(console): Shared, Query(new): Query<NewLink>) -> Answer {
    let (gateway, lifetime) =
        (new.gateway.trim().parse::<Address>()?, Duration::from_secs(new.seconds));
    let link =
        link::share(&console.client, &gateway, &new.bucket, &new.key, lifetime, None).await?;
    let expires = milliseconds(link.expires);
    Ok(Json(json!({ "url": link.url, "expires": expires, "signer": link.key_name })))
}
