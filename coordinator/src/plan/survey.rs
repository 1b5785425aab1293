//! The facts that a status report and its advice are made from.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use binom_code::{Code, Safety};
use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{Build, CoordinatorStatus};

use super::{Cluster, Node};

/// What a status report needs besides the cluster.
pub struct Context {
    pub default_code: &'static Code,
    pub min_tolerance: usize,
    pub repair_limit: u64,
    pub pgs_failing: u64,
    /// Why nodes have been turned away.
    pub refusals: Vec<String>,
    pub coordinators: Vec<CoordinatorStatus>,
    pub builds: BTreeMap<NodeId, Build>,
    /// The nodes and coordinators whose directory has lately been replaced.
    pub replaced: Vec<String>,
    pub scrubs_failing: BTreeSet<PgId>,
    /// The other work that keeps failing, each with its cause.
    pub failing: Vec<String>,
}

/// The figures that come from going over every class of stripes once.
#[derive(Default)]
pub struct Survey {
    /// Node and zone tolerance are each the least of any stripe.
    pub tolerates: Option<Safety>,
    pub tolerates_hosts: Option<usize>,
    pub missing: u64,
    pub unreadable: u64,
    /// Chunks and bytes.
    pub held: HashMap<NodeId, (u64, u64)>,
    /// The nodes that some layout or exception names.
    pub named: BTreeSet<NodeId>,
    pub codes: BTreeSet<u32>,
}

/// A node that has started may have done so on an older copy of its disk, so nothing is promised on
/// the strength of its chunks until they have been confirmed.
fn is_confirmed(node: &Node) -> bool {
    node.is_up() && !node.needs_check()
}

pub fn survey(cluster: &Cluster) -> Survey {
    let mut survey = Survey::default();
    for pg in &cluster.pgs {
        let Ok(code) = pg.code() else { continue };
        survey.named.extend(pg.all_nodes());
        for class in &pg.classes {
            survey.codes.insert(pg.code);
            for label in code.stored(class.form()) {
                let holder = pg.holder(label, &class.exceptions);
                if let Some(holder) = holder {
                    let (chunks, bytes) = survey.held.entry(holder).or_default();
                    *chunks += class.stripes;
                    *bytes += class.chunk_bytes;
                }
                survey.missing += if cluster.is(holder, Node::is_up) { 0 } else { class.stripes };
            }
            survey.unreadable += cluster.class_safety(pg, class).map_or(class.stripes, |_| 0);
            let (form, holders) = (class.form(), pg.holders(code, class.form(), &class.exceptions));
            let by_host = cluster.safety_by(code, form, holders.iter().copied(), |n| {
                is_confirmed(n).then_some(n.host)
            });
            let hosts = by_host.map_or(0, |safety| safety.zones);
            survey.tolerates_hosts =
                Some(survey.tolerates_hosts.map_or(hosts, |least| least.min(hosts)));
            let safety = cluster.safety_among(code, form, &holders, is_confirmed);
            let Safety { zones, nodes } = safety.unwrap_or(Safety { zones: 0, nodes: 0 });
            let least = survey.tolerates.get_or_insert(Safety { zones, nodes });
            *least = Safety { zones: least.zones.min(zones), nodes: least.nodes.min(nodes) };
        }
    }
    survey
}
