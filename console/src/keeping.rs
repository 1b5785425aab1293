//! How a bucket keeps its objects: encryption, expiry and object lock.

use std::collections::BTreeSet;
use std::num::NonZeroU64;

use axum::extract::State;
use binom_client::Versioning;
use binom_gateway::rules::{self, Keeping, Retain};
use serde::Deserialize;
use serde_json::json;

use crate::Shared;
use crate::wire::{Answer, Json, Named, Posted, Query};

/// The bucket's rules, whether it keeps versions, and the named keys to choose from.
pub async fn show(State(console): Shared, Query(Named { name }): Query<Named>) -> Answer {
    let stored = console.client.rules(&name).await?;
    stored.existing()?.require_level("encryption, expiry or object lock")?;
    let ring = console.client.keyring().await?;
    let names = ring.keys.iter().map(|key| &key.name).filter(|name| !name.is_empty());
    let mut value = rules::describe(&stored);
    value["keys"] = json!(BTreeSet::from_iter(names));
    value["versioned"] = (console.client.bucket(&name).await?.versioning != Versioning::Off).into();
    Ok(Json(value))
}

#[derive(Deserialize)]
struct Encryption {
    /// Empty for the cluster's own, and null for no encryption.
    key: Option<String>,
}

#[derive(Deserialize)]
struct Period {
    compliance: bool,
    #[serde(default)]
    days: u32,
    #[serde(default)]
    years: u32,
}

/// Whatever is left out stays as it is. Ages are in seconds, and zero is never.
#[derive(Deserialize)]
pub struct Edits {
    encryption: Option<Encryption>,
    expire_after: Option<u64>,
    expire_old_after: Option<u64>,
    #[serde(default)]
    lock: bool,
    retain: Option<Period>,
}

/// Answers with remarks on what follows from the change.
pub async fn change(
    State(console): Shared,
    Query(Named { name }): Query<Named>,
    Posted(edits): Posted<Edits>,
) -> Answer {
    let retain = |Period { compliance, days, years }| Retain { compliance, days, years };
    let keeping = Keeping {
        encryption: edits.encryption.map(|it| it.key),
        expire_after: edits.expire_after.map(NonZeroU64::new),
        expire_old_after: edits.expire_old_after.map(NonZeroU64::new),
        lock: edits.lock,
        retain: edits.retain.map(retain),
    };
    keeping.check(&console.client, &name).await?;
    Ok(Json(keeping.apply(&console.client, &name).await?.into()))
}
