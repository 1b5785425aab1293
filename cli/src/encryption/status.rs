//! `binom encryption status`.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use binom_client::Client;
use binom_proto::limits::LATEST_TIME_MS;
use binom_proto::v1::{DataKey, Keyring};
use serde_json::{Value, json};

use super::master_of;
use crate::connect::Connection;
use crate::output;
use crate::secrets::Survey;

/// The data keys of one name. Each rotation adds a generation, and the newest seals.
struct Named<'a> {
    name: &'a str,
    generations: usize,
    created: String,
    renewed: String,
}

fn by_name(ring: &Keyring) -> Vec<Named<'_>> {
    let mut times = BTreeMap::<&str, Vec<u64>>::new();
    for DataKey { name, created_ms, .. } in &ring.keys {
        times.entry(name).or_default().push(LATEST_TIME_MS.min(*created_ms));
    }
    let time =
        |ms: Option<&u64>| output::time(UNIX_EPOCH + Duration::from_millis(*ms.unwrap_or(&0)));
    let named = times.into_iter().map(|(name, times)| Named {
        name,
        generations: times.len(),
        created: time(times.iter().min()),
        renewed: time(times.iter().max()),
    });
    named.collect()
}

pub async fn show(connection: &Connection, client: &Client, json: bool) -> Result<()> {
    let (ring, survey) = (client.keyring().await?, Survey::of_clients(connection).await?);
    let (file, own) = (connection.master_key_file(), connection.master_fingerprints()?);
    let (master, keys) = (master_of(&ring), by_name(&ring));
    let has = |held: &[String]| master.map(|master| held.contains(master));
    if json {
        let key = |key: &Named| {
            json!({
                "name": Some(key.name).filter(|name| !name.is_empty()),
                "generations": key.generations, "created": key.created, "renewed": key.renewed,
            })
        };
        let processes = survey.clients.iter().map(|(name, report)| {
            let held = &report.master_keys;
            json!({ "name": name, "master_keys": held, "has_master": has(held), "problems": report.problems })
        });
        return output::json(&json!({
            "master": master,
            "file": file.map(|path| path.to_string_lossy().into_owned()),
            "master_keys": own,
            "has_master": has(&own),
            "default": ring.encrypts_all,
            "keys": Value::from_iter(keys.iter().map(key)),
            "processes": Value::from_iter(processes),
        }));
    }
    let holds = |held: &[String]| match (has(held), held.join(", ")) {
        (Some(false), _) if held.is_empty() => "LACKS the master key".to_owned(),
        (Some(false), all) => format!("LACKS the master key, and has only {all}"),
        _ if held.is_empty() => "has no master key".to_owned(),
        (_, all) => format!("has {all}"),
    };
    let file = file.map_or("this command".to_owned(), |path| path.display().to_string());
    let default = if ring.encrypts_all { "on: every bucket encrypts" } else { "off" };
    let mut rows = vec![
        output::row(["master key", master.map_or("none yet: nothing is encrypted", |id| id)]),
        output::row(["default", default]),
        output::row([&file, &holds(&own)]),
    ];
    for (name, report) in &survey.clients {
        rows.push(output::row([name, &holds(&report.master_keys)]));
        rows.extend(report.problems.iter().map(|problem| output::row(["", problem])));
    }
    output::table(&rows)?;
    if keys.is_empty() {
        return Ok(());
    }
    let mut rows = vec![Vec::new(), output::row(["KEY", "GENERATIONS", "CREATED", "RENEWED"])];
    rows.extend(keys.iter().map(|Named { name, generations, created, renewed }| {
        let name = if name.is_empty() { "(the cluster's own)" } else { name };
        output::row([name, &generations.to_string(), created, renewed])
    }));
    output::table(&rows)
}
