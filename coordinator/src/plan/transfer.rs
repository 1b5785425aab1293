//! Getting one stripe's chunks to where they belong: who receives what, and reads from whom.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use binom_code::{Labels, Plan};
use binom_proto::Geometry;
use binom_proto::ids::NodeId;
use binom_proto::v1::{Source, Step, StripeId, Task};

use super::chains::Chains;
use super::shifts::Shift;
use super::{Cluster, Node};
use crate::records::{PlacementGroup, Stripe};

/// The price of reading a chunk. The terms below are small beside it, so they choose between
/// plans that read as much, and never make one read more.
const READ_PRICE: u32 = 10_000;

/// For each of a source's two loads, at their highest: clients, and the rest of this repair.
const LOAD_PRICE: f64 = 20.0;

/// For a source that is on another node than the receiver.
const NETWORK_PRICE: u32 = 10;

/// For one that is in another named zone. It outweighs both loads.
const ZONE_PRICE: u32 = 50;

/// For a source that has first to be rebuilt itself.
const WAITING_PRICE: u32 = 100;

/// A task, its receiver, and how many rounds of other tasks must be over before it can run.
#[derive(Clone, Debug)]
pub struct Order {
    pub round: usize,
    pub receiver: NodeId,
    pub task: Task,
}

/// What a job has learnt about its sources so far.
#[derive(Default)]
pub struct Load {
    /// The bytes asked of each.
    asked: HashMap<NodeId, u64>,
    /// Those that have failed a read, and are used again only where nothing else will do.
    pub shunned: BTreeSet<NodeId>,
    chains: Arc<Chains>,
}

impl Load {
    pub fn new(chains: Arc<Chains>) -> Self {
        Self { chains, ..Self::default() }
    }
}

/// The orders that carry out a stripe's shifts, or `None` if they cannot be computed.
///
/// A receiver reads once for all its labels. Receivers whose chunks have an intact group go
/// first, and the others then read what those have rebuilt, as in peeling.
pub fn orders(
    cluster: &Cluster,
    pg: &PlacementGroup,
    (id, stripe): (StripeId, &Stripe),
    shifts: &[Shift],
    load: &mut Load,
) -> Option<Vec<Order>> {
    let geometry @ Geometry { code, form, chunk_bytes } = stripe.geometry().ok()?;
    let holders = pg.holders(code, form, &stripe.exceptions);
    // By label, where it can be read, and from which round on.
    let mut sources: Vec<Option<(NodeId, usize)>> = holders
        .iter()
        .map(|&holder| Some((holder.filter(|&node| cluster.is(node, Node::is_up))?, 0)))
        .collect();
    let mut wanted: BTreeMap<NodeId, Labels> = BTreeMap::new();
    for shift in shifts.iter().filter(|shift| shift.is_transfer()) {
        wanted.entry(shift.to).or_default().insert(shift.label);
    }
    let mut orders = Vec::new();
    while !wanted.is_empty() {
        let plans = wanted.iter().map(|(&receiver, &keep)| {
            let prices = prices(cluster, &sources, receiver, load);
            let trusted = |(price, source): (&Option<u32>, &Option<(NodeId, usize)>)| {
                price.filter(|_| source.is_some_and(|(node, _)| !load.shunned.contains(&node)))
            };
            let without: Vec<_> = prices.iter().zip(&sources).map(trusted).collect();
            let plan = code.plan(form, keep, &without).or_else(|_| code.plan(form, keep, &prices));
            Some((receiver, keep, plan.ok()?))
        });
        let (receiver, keep, plan) = (plans.collect::<Option<Vec<_>>>()?.into_iter())
            .min_by_key(|(_, keep, plan)| detours(*keep, plan))?;
        wanted.remove(&receiver);
        let reads: Vec<_> =
            plan.reads.iter().map(|l| Some((l, sources[l]?))).collect::<Option<_>>()?;
        let round = reads.iter().map(|&(_, (_, round))| round).max().unwrap_or(0);
        for &(_, (node, _)) in &reads {
            *load.asked.entry(node).or_default() += chunk_bytes as u64;
        }
        for label in keep {
            sources[label].get_or_insert((receiver, round + 1));
        }
        let sources = reads
            .iter()
            .map(|&(label, (node, _))| Source { label: label as u32, node: node.get() });
        let replace = keep.iter().any(|label| stripe.distrusts(label));
        let mut task =
            Task { sources: sources.collect(), replace, ..task(id, geometry, keep, &plan) };
        load.chains.lay(cluster, receiver, &mut task, &load.shunned);
        orders.push(Order { round, receiver, task });
    }
    Some(orders)
}

/// How far a plan is from rebuilding each wanted chunk from one group.
fn detours(keep: Labels, plan: &Plan) -> (usize, usize) {
    let global = plan.steps.iter().filter(|step| !step.local).count();
    (global, plan.steps.iter().filter(|step| !keep.contains(step.target)).count())
}

fn prices(
    cluster: &Cluster,
    sources: &[Option<(NodeId, usize)>],
    receiver: NodeId,
    load: &Load,
) -> Vec<Option<u32>> {
    let most = load.asked.values().copied().max().unwrap_or(0).max(1) as f64;
    let zone = |id| cluster.nodes.get(&id).map(|node| &node.member.zone);
    let price = |(node, round): (NodeId, usize)| {
        let repair = load.asked.get(&node).copied().unwrap_or(0) as f64 / most;
        let clients = cluster.nodes.get(&node).map_or(0.0, |node| node.busy.min(1.0));
        READ_PRICE
            + (LOAD_PRICE * (repair + clients)) as u32
            + NETWORK_PRICE * u32::from(node != receiver)
            + ZONE_PRICE * u32::from(zone(node) != zone(receiver))
            + WAITING_PRICE * u32::from(round > 0)
    };
    sources.iter().map(|source| source.map(price)).collect()
}

fn task(stripe: StripeId, geometry: Geometry, keep: Labels, plan: &Plan) -> Task {
    let numbers = |labels: Labels| labels.iter().map(|label| label as u32).collect();
    let step = |step: &binom_code::Step| Step {
        target: step.target as u32,
        inputs: numbers(step.sources),
        local: step.local,
        chain: Vec::new(),
    };
    Task {
        stripe: Some(stripe),
        code: geometry.code.id(),
        chunk_length: geometry.chunk_bytes as u32,
        steps: plan.steps.iter().map(step).collect(),
        keep: numbers(keep),
        ..Task::default()
    }
}
