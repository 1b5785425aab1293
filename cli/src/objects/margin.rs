//! Telling whoever chooses a code that the cluster is too small for it.

use binom_client::{Client, Spec};
use binom_code::Code;
use binom_platform::world::blocking;

use crate::output::count;

/// A code can promise more losses than this, but nobody is advised to build a cluster for them.
const MOST_ADVISED: usize = 4;

/// What the cluster's size costs a code, if anything. A cluster that cannot be asked gets no warning.
pub async fn warning(client: &Client, code: Spec) -> Option<String> {
    let status = client.status().await.ok()?;
    let nodes = status.nodes.iter().filter(|node| !node.state.starts_with("drain")).count();
    blocking(move || on_nodes(Code::shared(code).ok()?, nodes)).await
}

fn on_nodes(code: &Code, nodes: usize) -> Option<String> {
    let goal = (code.d() - 1).min(MOST_ADVISED);
    let reached = |&losses: &usize| code.nodes_needed(losses).is_some_and(|needed| needed <= nodes);
    let survived = match (1..=goal).take_while(reached).count() {
        losses if losses == goal => return None,
        0 => "no loss".to_owned(),
        1 => "only 1 loss".to_owned(),
        losses => format!("only {losses} losses"),
    };
    let needs = binom_coordinator::needs(code, goal);
    Some(format!("on {} it survives {survived} ({needs})", count(nodes as u64, "node")))
}
