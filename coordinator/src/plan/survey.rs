//! The facts that a status report and its advice are made from.

use std::collections::{BTreeMap, BTreeSet};

use binom_code::{Code, Safety};
use binom_proto::ids::{NodeId, PgId};
use binom_proto::v1::{Build, CoordinatorStatus};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Cluster, Node};
use crate::records::MemberState;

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
    /// The bytes of all chunks, missing or not.
    pub bytes: u64,
    pub unreadable: u64,
    /// Chunks and bytes.
    pub held: FxHashMap<NodeId, (u64, u64)>,
    /// The draining nodes that some layout or exception still names.
    pub undrained: FxHashSet<NodeId>,
    pub codes: BTreeSet<u32>,
}

/// A node that has started may have done so on an older copy of its disk, so nothing is promised on
/// the strength of its chunks until they have been confirmed.
fn is_confirmed(node: &Node) -> bool {
    node.is_up() && !node.needs_check()
}

pub fn survey(cluster: &Cluster) -> Survey {
    let mut survey = Survey::default();
    // Each of these is usually false, which spares a question about every class.
    let any = |test: fn(&Node) -> bool| cluster.nodes.values().any(test);
    let is_draining: fn(&Node) -> bool = |node| node.member.state() == MemberState::Draining;
    let (some_drain, some_unconfirmed) = (any(is_draining), any(Node::needs_check));
    let zones_are_not_hosts = any(|node| node.zone != node.host);
    for pg in &cluster.pgs {
        let Ok(code) = pg.code() else { continue };
        if some_drain {
            survey.undrained.extend(pg.all_nodes().filter(|&id| cluster.is(id, is_draining)));
        }
        for class in &pg.classes {
            survey.codes.insert(pg.code);
            let (form, holders) = (class.form(), pg.holders(code, class.form(), &class.exceptions));
            let mut missing = code.stored(form).len() as u64;
            survey.bytes += missing * class.chunk_bytes;
            let safety = cluster.safety_by(code, form, holders.iter().copied(), |node| {
                let (chunks, bytes) = survey.held.entry(node.member.id).or_default();
                *chunks += class.stripes;
                *bytes += class.chunk_bytes;
                missing -= u64::from(node.is_up());
                is_confirmed(node).then_some(node.zone)
            });
            survey.missing += missing * class.stripes;
            let readable = if some_unconfirmed { cluster.class_safety(pg, class) } else { safety };
            survey.unreadable += readable.map_or(class.stripes, |_| 0);
            let by_host = match zones_are_not_hosts {
                true => cluster.safety_by(code, form, holders.iter().copied(), |node| {
                    is_confirmed(node).then_some(node.host)
                }),
                false => safety,
            };
            let hosts = by_host.map_or(0, |safety| safety.zones);
            survey.tolerates_hosts =
                Some(survey.tolerates_hosts.map_or(hosts, |least| least.min(hosts)));
            let Safety { zones, nodes } = safety.unwrap_or(Safety { zones: 0, nodes: 0 });
            let least = survey.tolerates.get_or_insert(Safety { zones, nodes });
            *least = Safety { zones: least.zones.min(zones), nodes: least.nodes.min(nodes) };
        }
    }
    survey
}
