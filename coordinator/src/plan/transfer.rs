//! Getting one stripe's chunks to where they belong: who receives what, and reads from whom.
//!
//! A chunk can be copied from its holder or computed from any of its groups, so there is a choice
//! of sources. Each readable chunk gets a price, and the code's planner looks for the cheapest set
//! that gives the wanted ones. The read itself is most of the price. Small surcharges, for a busy
//! node, another zone or a chunk that has first to be rebuilt, decide between plans that read as
//! much. `Load` remembers what the job has asked of each node, which spreads its reads over the
//! groups.
//!
//! The result is one `Order` for each receiver. An order that reads what another rebuilds is put in
//! a later round. Nothing is read or sent here: the job carries the orders out.

use std::collections::BTreeSet;
use std::sync::Arc;

use binom_code::{Form, Labels, Plan};
use binom_proto::Geometry;
use binom_proto::ids::NodeId;
use binom_proto::v1::{Source, Step, StripeId, Task, Term};
use rustc_hash::FxHashMap;

use super::chains::Chains;
use super::safety::Memo;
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

/// For a chunk that cannot be read at all.
const UNREADABLE: u32 = u32::MAX;

/// A code, a form, the wanted labels, and the price of each label.
type Question = (u32, Form, Labels, Vec<u32>);

/// Prices are coarse, so the stripes of a repair ask the same few questions again and again.
static PLANS: Memo<Question, Option<Arc<Plan>>> = Memo::new();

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
    asked: FxHashMap<NodeId, u64>,
    most_asked: u64,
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
    (id, stripe, geometry): (StripeId, &Stripe, Geometry),
    shifts: &[Shift],
    load: &mut Load,
) -> Option<Vec<Order>> {
    let Geometry { code, form, chunk_bytes } = geometry;
    // By label, where it can be read, and from which round on.
    let mut sources: Vec<Option<(&Node, usize)>> = vec![None; code.n()];
    for label in code.stored(form) {
        let holder = cluster.node(pg.holder(label, &stripe.exceptions));
        sources[label] = holder.filter(|node| node.is_up()).map(|node| (node, 0));
    }
    let mut wanted: Vec<(NodeId, Labels)> = Vec::new();
    for shift in shifts.iter().filter(|shift| shift.is_transfer()) {
        match wanted.binary_search_by_key(&shift.to, |&(receiver, _)| receiver) {
            Ok(at) => wanted[at].1.insert(shift.label),
            Err(at) => wanted.insert(at, (shift.to, Labels::single(shift.label))),
        }
    }
    let (mut orders, nobody) = (Vec::with_capacity(wanted.len()), BTreeSet::new());
    while !wanted.is_empty() {
        let mut best: Option<(_, usize, Arc<Plan>)> = None;
        for (at, &(receiver, keep)) in wanted.iter().enumerate() {
            let without = |shunned| {
                cheapest(geometry, keep, prices(cluster, &sources, receiver, load, shunned))
            };
            let plan = without(&load.shunned).or_else(|| without(&nobody))?;
            // A node of the first release cannot multiply. Once another has, it may not need to.
            let multiplies = || plan.steps.iter().any(|step| code.factors(form, step).is_some());
            let stumped = !load.chains.is_able(receiver) && multiplies();
            let detours = (stumped, detours(keep, &plan));
            if best.as_ref().is_none_or(|(fewest, ..)| detours < *fewest) {
                best = Some((detours, at, plan));
            }
        }
        let (_, at, plan) = best?;
        let (receiver, keep) = wanted.remove(at);
        let (mut task, mut round) = (task(id, geometry, keep, &plan), 0);
        for label in plan.reads {
            let (node, ready) = sources[label].map(|(node, ready)| (node.member.id, ready))?;
            round = round.max(ready);
            let asked = load.asked.entry(node).or_default();
            *asked += chunk_bytes as u64;
            load.most_asked = load.most_asked.max(*asked);
            task.sources.push(Source { label: label as u32, node: node.get() });
        }
        for label in keep {
            sources[label].get_or_insert((cluster.node(receiver)?, round + 1));
        }
        task.replace = keep.iter().any(|label| stripe.distrusts(label));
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

fn cheapest(geometry: Geometry, keep: Labels, prices: Vec<u32>) -> Option<Arc<Plan>> {
    let Geometry { code, form, .. } = geometry;
    PLANS.get((code.id(), form, keep, prices), |(.., prices)| {
        let known = |&price: &u32| (price != UNREADABLE).then_some(price);
        code.plan(form, keep, &Vec::from_iter(prices.iter().map(known))).ok().map(Arc::new)
    })
}

fn prices(
    cluster: &Cluster,
    sources: &[Option<(&Node, usize)>],
    receiver: NodeId,
    load: &Load,
    shunned: &BTreeSet<NodeId>,
) -> Vec<u32> {
    let most = load.most_asked.max(1) as f64;
    let home = cluster.node(receiver);
    let price = |source: &Option<(&Node, usize)>| {
        let Some((node, round)) = source.filter(|(node, _)| !shunned.contains(&node.member.id))
        else {
            return UNREADABLE;
        };
        let id = node.member.id;
        let repair = load.asked.get(&id).copied().unwrap_or(0) as f64 / most;
        let clients = node.busy.min(1.0);
        READ_PRICE
            + (LOAD_PRICE * (repair + clients)) as u32
            + NETWORK_PRICE * u32::from(id != receiver)
            + ZONE_PRICE * u32::from(!home.is_some_and(|home| node.shares_named_zone(home)))
            + WAITING_PRICE * u32::from(round > 0)
    };
    let mut prices = Vec::with_capacity(sources.len());
    for source in sources {
        prices.push(price(source));
    }
    prices
}

fn task(stripe: StripeId, geometry: Geometry, keep: Labels, plan: &Plan) -> Task {
    let numbers = |labels: Labels| {
        let mut numbers = Vec::with_capacity(labels.len());
        for label in labels {
            numbers.push(label as u32);
        }
        numbers
    };
    let step = |step: &binom_code::Step| {
        let term =
            |(label, factor): (usize, u8)| Term { label: label as u32, factor: factor.into() };
        let (inputs, terms) = match geometry.code.factors(geometry.form, step) {
            Some(factors) => (Vec::new(), step.sources.iter().zip(factors).map(term).collect()),
            None => (numbers(step.sources), Vec::new()),
        };
        Step { target: step.target as u32, inputs, local: step.local, chain: Vec::new(), terms }
    };
    Task {
        stripe: Some(stripe),
        code: geometry.code.id(),
        chunk_length: geometry.chunk_bytes as u32,
        steps: plan.steps.iter().map(step).collect(),
        keep: numbers(keep),
        sources: Vec::with_capacity(plan.reads.len()),
        ..Task::default()
    }
}
