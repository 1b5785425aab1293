//! A bucket's rules: who may use it without a key, and its CORS rules.

use axum::extract::State;
use binom_gateway::rules::{self, Changes};
use serde::Deserialize;

use crate::Shared;
use crate::wire::{Answer, Json, Named, Posted, Query};

pub async fn show(State(console): Shared, Query(Named { name }): Query<Named>) -> Answer {
    Ok(Json(rules::describe(console.client.rules(&name).await?.existing()?)))
}

/// Whatever is left out stays as it is. The texts are as the user typed them.
#[derive(Deserialize)]
pub struct Edits {
    #[serde(default)]
    unblock: bool,
    public: Option<bool>,
    policy: Option<String>,
    cors: Option<String>,
}

/// Answers with a remark for each block that it has turned on.
pub async fn change(
    State(console): Shared,
    Query(Named { name }): Query<Named>,
    Posted(Edits { unblock, public, policy, cors }): Posted<Edits>,
) -> Answer {
    let policy = policy.map(|text| text.trim().to_owned());
    let changes = Changes { unblock, policy, cors, public };
    Ok(Json(changes.apply(&console.client, &name).await?.into()))
}
