//! The routes that a get took, added up by kind so that a large object's account stays short.

use std::collections::BTreeMap;
use std::sync::Arc;

use binom_client::{Cause, OpenOptions, ReadReport};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::output::{count, size};

/// Different rebuilds that are listed. Any more are only counted.
const MAX_LISTED: usize = 200;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Rebuild {
    node: Option<String>,
    label: String,
    from: Vec<String>,
    local: bool,
    cause: Cause,
}

#[derive(Default)]
struct Totals {
    served: u64,
    /// Reads and bytes, by node.
    fetched: BTreeMap<(usize, String), (u64, u64)>,
    rebuilds: BTreeMap<Rebuild, u64>,
    local: u64,
    global: u64,
    hedges: u64,
}

#[derive(Clone, Default)]
pub struct Explanation(Arc<Mutex<Totals>>);

fn why(cause: Cause) -> &'static str {
    match cause {
        Cause::Down => "down",
        Cause::Late => "late",
        Cause::Spread => "busy",
        _ => "failed",
    }
}

impl Totals {
    fn add(&mut self, report: &ReadReport) {
        self.served += report.range.end - report.range.start;
        self.hedges += u64::from(report.hedged);
        for fetched in &report.fetched {
            let (reads, bytes) =
                self.fetched.entry((fetched.node.len(), fetched.node.clone())).or_default();
            (*reads, *bytes) = (*reads + 1, *bytes + fetched.bytes);
        }
        for rebuilt in report.rebuilt.iter().cloned() {
            *if rebuilt.local { &mut self.local } else { &mut self.global } += 1;
            let binom_client::Rebuilt { node, label, from, local, cause, .. } = rebuilt;
            let rebuild = Rebuild { node, label, from, local, cause };
            if self.rebuilds.len() < MAX_LISTED || self.rebuilds.contains_key(&rebuild) {
                *self.rebuilds.entry(rebuild).or_default() += 1;
            }
        }
    }

    fn bytes_read(&self) -> u64 {
        self.fetched.values().map(|&(_, bytes)| bytes).sum()
    }
}

impl Explanation {
    pub fn observing(&self, options: OpenOptions) -> OpenOptions {
        let totals = self.0.clone();
        options.observe(move |report| totals.lock().add(report))
    }

    pub fn lines(&self) -> Vec<String> {
        let totals = self.0.lock();
        let fetched =
            totals.fetched.iter().map(|((_, node), (_, bytes))| format!("{node} {}", size(*bytes)));
        let mut lines = vec![format!("read from {}", fetched.collect::<Vec<_>>().join(", "))];
        lines.retain(|_| !totals.fetched.is_empty());
        for (Rebuild { node, label, from, local, cause }, times) in &totals.rebuilds {
            let holder =
                node.as_ref().map_or("missing".into(), |node| format!("{node} {}", why(*cause)));
            let (how, from) =
                (if *local { "its group" } else { "elimination over" }, from.join(" "));
            lines.push(format!(
                "rebuilt {label} ({holder}) from {how} {from}, {}",
                count(*times, "time")
            ));
        }
        let (read, served) = (size(totals.bytes_read()), size(totals.served));
        lines.push(match (totals.local, totals.global, totals.hedges) {
            (0, 0, 0) => format!("{read} read for {served}, all directly"),
            (local, global, hedges) => format!(
                "{read} read for {served}; {local} rebuilt from a group, {global} by elimination; {} raced",
                count(hedges, "late read")
            ),
        });
        lines
    }

    pub fn json(&self) -> Value {
        let totals = self.0.lock();
        let node = |((_, node), (reads, bytes)): (&(usize, String), &(u64, u64))| json!({ "node": node, "reads": reads, "bytes": bytes });
        let rebuilt = |(Rebuild { node, label, from, local, cause }, times): (&Rebuild, &u64)| json!({ "label": label, "node": node, "from": from, "local": local, "cause": why(*cause), "times": times });
        json!({
            "bytes_read": totals.bytes_read(),
            "local": totals.local,
            "global": totals.global,
            "hedges": totals.hedges,
            "nodes": totals.fetched.iter().map(node).collect::<Value>(),
            "rebuilt": totals.rebuilds.iter().map(rebuilt).collect::<Value>(),
        })
    }
}
