//! Phrases that refusals, events and status reports share.

use binom_code::Code;

/// A number and its noun.
pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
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
