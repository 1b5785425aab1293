//! Phrases that refusals, events and status reports share.

use std::time::Duration;

use binom_code::Code;

/// A number and its noun.
pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

/// A length of time, roughly.
pub fn span(time: Duration) -> String {
    match time.as_secs().max(1) {
        seconds @ ..120 => count(seconds, "second", "seconds"),
        seconds @ ..7200 => count(seconds.div_ceil(60), "minute", "minutes"),
        seconds => count(seconds.div_ceil(3600), "hour", "hours"),
    }
}

/// A number of bytes, rounded up.
pub fn size(bytes: u64) -> String {
    match bytes >> 30 {
        ..10 => format!("{} MiB", bytes.div_ceil(1 << 20)),
        _ => format!("{} GiB", bytes.div_ceil(1 << 30)),
    }
}

/// What a code needs for a tolerance, as a clause.
pub fn needs(code: &Code, tolerance: usize) -> String {
    let (spec, losses) = (code.spec(), count(tolerance as u64, "loss", "losses"));
    match code.nodes_needed(tolerance) {
        Some(1) => format!("code {spec} needs 1 node"),
        Some(nodes) => format!("code {spec} needs {nodes} nodes to survive {losses}"),
        None => format!("code {spec} cannot survive {losses} on any number of nodes"),
    }
}
