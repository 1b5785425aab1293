//! A cluster in memory, for tests and benchmarks: the real catalog and the real planners, with
//! nodes that hold one word for each chunk. A seed decides everything. It panics on any fault.

#![allow(clippy::expect_used, clippy::unwrap_used, missing_docs)]

pub mod feed;
pub(crate) mod memory;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_proto::ids::{NodeId, SessionId};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{
    BlobId, Change, ChunkId, ClusterStatus, CreateBucket, Nothing, Outcome, Placement, PutObject,
    Refusal, Shape, StripeId, Stripes, Task, TaskResult, Usage, WrittenStripe,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::catalog::tables::{BY_PG, DEGRADED, HEAD, MEMBERS, PGS, STRIPES};
use crate::catalog::{self, Effect, garbage, placement_groups};
use crate::ids::Position;
use crate::plan::chains::Chains;
use crate::plan::repair::{self, Next, Page};
use crate::plan::transfer::Load;
use crate::plan::{Cluster, Life, health, moves, placement, shifts, survey};
use crate::records::command::Action;
use crate::records::{BeginEpoch, Command, Member, PlacementGroup, PlacementGroups, Record};
use memory::Memory;

pub(crate) const BUCKET: &str = "bucket";
const TERABYTE: u64 = 1 << 40;

pub(crate) struct Machine {
    pub life: Life,
    pub capacity: u64,
    pub chunks: BTreeMap<ChunkId, u64>,
    /// Bytes read from it for repair and rebalancing.
    pub served: u64,
    /// It sends heartbeats, and fails every read.
    pub sick: bool,
    /// The bytes of its disk that it reports as used.
    pub used: u64,
    pub maintenance: Option<Duration>,
}

pub struct Simulation {
    pub(crate) rows: Memory,
    pub(crate) machines: BTreeMap<NodeId, Machine>,
    pub(crate) code: &'static Code,
    pub(crate) random: StdRng,
    pub(crate) session: SessionId,
    numbers: u64,
    /// By label, the words that each stripe was written with.
    pub(crate) written: BTreeMap<StripeId, Vec<u64>>,
}

/// The node with this number. They are numbered from 1.
pub fn node_id(number: u64) -> NodeId {
    NodeId::new(number).expect("no node is number 0")
}

impl Member {
    pub(crate) fn named(id: NodeId, name: &str) -> Self {
        let (name, address, zone) = (name.to_owned(), String::new(), String::new());
        Self { id, name, address, zone, boot: 0, checked_boot: 0, state: 0 }
    }
}

impl Simulation {
    /// Equal nodes, numbered from 1, and one bucket.
    pub fn new(code: &str, nodes: usize, seed: u64) -> Self {
        let mut simulation = Self {
            rows: Memory::default(),
            machines: BTreeMap::new(),
            code: Code::shared(code.parse().unwrap()).unwrap(),
            random: StdRng::seed_from_u64(seed),
            session: SessionId(0),
            numbers: 0,
            written: BTreeMap::new(),
        };
        simulation
            .apply(Action::BeginEpoch(BeginEpoch { nonce: 1, level: binom_proto::level::NEWEST }));
        simulation.session =
            SessionId(simulation.apply(Action::OpenSession(Nothing {})).revision.0);
        let create =
            CreateBucket { name: BUCKET.into(), code: simulation.code.id(), ..Default::default() };
        simulation.change(Operation::CreateBucket(create)).unwrap();
        for _ in 0..nodes {
            simulation.add_node("", 1);
        }
        simulation
    }

    pub(crate) fn apply(&mut self, action: Action) -> Effect {
        catalog::apply(&mut self.rows, &Command::at(0, action)).unwrap()
    }

    pub(crate) fn number(&mut self) -> u64 {
        self.numbers += 1;
        self.numbers
    }

    pub(crate) fn change(&mut self, operation: Operation) -> Result<Outcome, Refusal> {
        let change =
            Change { session: self.session.0, number: self.number(), operation: Some(operation) };
        let mut outcome = self.apply(Action::Change(change)).outcome;
        outcome.refusal.take().map_or(Ok(outcome), Err)
    }

    pub fn add_node(&mut self, zone: &str, terabytes: u64) -> NodeId {
        let id = node_id(self.machines.len() as u64 + 1);
        let member = Member { zone: zone.to_owned(), ..Member::named(id, &format!("node-{id}")) };
        self.apply(Action::Join(member.into_stored()));
        let capacity = terabytes * TERABYTE;
        self.machines.insert(
            id,
            Machine {
                life: Life::Up,
                capacity,
                chunks: BTreeMap::new(),
                served: 0,
                sick: false,
                used: 0,
                maintenance: None,
            },
        );
        id
    }

    pub(crate) fn set_life(&mut self, node: NodeId, life: Life) {
        self.machines.get_mut(&node).unwrap().life = life;
    }

    /// The node is down, and no longer waited for.
    pub fn kill(&mut self, node: NodeId) {
        self.set_life(node, Life::Overdue);
    }

    pub(crate) fn cluster(&self) -> Arc<Cluster> {
        let rows = &self.rows;
        let observe = |id| {
            let Machine { life, capacity, used, .. } = self.machines[&id];
            (
                life,
                Usage {
                    capacity_bytes: capacity,
                    used_bytes: used,
                    free_bytes: capacity.saturating_sub(used),
                    ..Usage::default()
                },
                0.0,
            )
        };
        let (members, pgs) = (MEMBERS.values(rows).unwrap(), PGS.values(rows).unwrap());
        let mut cluster = Cluster::new(HEAD.require(rows, &()).unwrap(), members, pgs, observe);
        for (&id, machine) in &self.machines {
            machine.maintenance.into_iter().for_each(|left| cluster.hold(id, left));
        }
        Arc::new(cluster)
    }

    pub fn status(&self) -> ClusterStatus {
        let context = survey::Context {
            default_code: self.code,
            min_tolerance: 1,
            repair_limit: 0,
            pgs_failing: 0,
            refusals: Vec::new(),
            coordinators: Vec::new(),
            builds: BTreeMap::new(),
            replaced: Vec::new(),
            scrubs_failing: Default::default(),
            failing: Vec::new(),
        };
        health::status(&self.cluster(), context)
    }

    pub(crate) fn place(&mut self) -> Result<Vec<Placement>, Refusal> {
        let mut cluster = self.cluster();
        if placement::pgs_lacking(&cluster, self.code, placement::SLOTS_PER_NODE) > 0 {
            self.apply(Action::AddPgs(PlacementGroups::new(placement::new_pgs(
                &cluster,
                self.code,
                placement::SLOTS_PER_NODE,
            ))));
            cluster = self.cluster();
        }
        placement::place(&cluster, self.code, &[], 1, &mut self.random)
    }

    /// Writes a stripe's chunks to those of their nodes that are up.
    pub(crate) fn write(
        &mut self,
        id: StripeId,
        placement: &Placement,
        length: u32,
    ) -> WrittenStripe {
        let code = self.code;
        let short = (length <= 1 << 16).then(|| self.random.random_range(0..code.k()) as u32);
        let shape = Shape { code: code.id(), length, short, digest: 0 };
        let geometry = shape.geometry().unwrap();
        let mut copy = None;
        let word = |&label: &usize| match short {
            None => self.random.random(),
            Some(_) if !geometry.stored().contains(label) => [0; 8],
            Some(_) => *copy.get_or_insert_with(|| self.random.random()),
        };
        let data: Vec<[u8; 8]> = code.data().iter().map(word).collect();
        let mut parity = vec![[0; 8]; code.parity().len()];
        let inputs: Vec<&[u8]> = data.iter().map(|word| &word[..]).collect();
        code.encode(&inputs, &mut parity.iter_mut().map(|word| &mut word[..]).collect::<Vec<_>>());
        let mut words = vec![0; code.n()];
        for (&label, word) in
            code.data().iter().chain(code.parity()).zip(data.iter().chain(&parity))
        {
            words[label] = u64::from_be_bytes(*word);
        }
        let mut nodes = vec![None; code.n()];
        for label in geometry.stored() {
            let Some(node) = NodeId::new(placement.nodes[label]) else { continue };
            if let Some(machine) = self.machines.get_mut(&node).filter(|m| m.life == Life::Up) {
                machine.chunks.insert(id.chunk(label), words[label]);
                nodes[label] = Some(node);
            }
        }
        self.written.insert(id, words);
        WrittenStripe {
            group: placement.group,
            shape: Some(shape),
            nodes: NodeId::to_labels(&nodes),
        }
    }

    /// An object of one stripe, written and ready to be committed.
    pub(crate) fn upload(&mut self, key: &str, placement: &Placement, length: u32) -> PutObject {
        let blob = BlobId { session: self.session.0, number: self.number() };
        let stripes = vec![self.write(blob.stripe(0), placement, length)];
        let stripes = Some(Stripes { blob: blob.number, first_index: 0, stripes });
        PutObject { bucket: BUCKET.into(), key: key.into(), stripes, ..PutObject::default() }
    }

    /// Puts objects of one stripe each, asking for a new offer after `uses` of each placement.
    pub fn fill(&mut self, objects: usize, length: u32, uses: usize) {
        let mut offered = Vec::new();
        for _ in 0..objects {
            if offered.is_empty() {
                offered = vec![self.place().unwrap(); uses].concat();
            }
            let put =
                self.upload(&format!("key-{}", self.numbers), &offered.pop().unwrap(), length);
            self.change(Operation::PutObject(put)).unwrap();
        }
    }

    /// Does what a node does with a task.
    pub(crate) fn rebuild(&mut self, receiver: NodeId, task: &Task) -> TaskResult {
        let chunk = |label: u32| task.stripe.unwrap().chunk(label as usize);
        let mut result = TaskResult::default();
        if self.machines[&receiver].life != Life::Up {
            return result;
        }
        let here = |label: &u32| self.machines[&receiver].chunks.contains_key(&chunk(*label));
        if task.keep.iter().all(here) && !task.replace {
            return TaskResult { done: true, found: true, ..result };
        }
        let mut words = BTreeMap::new();
        for source in &task.sources {
            let machine = self.machines.get_mut(&node_id(source.node)).unwrap();
            match machine.chunks.get(&chunk(source.label)) {
                _ if machine.life != Life::Up || machine.sick => {
                    result.failed_nodes.push(source.node)
                }
                None => result.bad_sources.push(source.label),
                Some(&word) => {
                    words.insert(source.label, word);
                    machine.served += u64::from(task.chunk_length);
                    result.bytes_read += u64::from(task.chunk_length);
                }
            }
        }
        result.done = words.len() == task.sources.len();
        if result.done {
            for step in &task.steps {
                let mut sum = step.inputs.iter().fold(0, |sum, label| sum ^ words[label]);
                for term in &step.terms {
                    let (word, mut product) = (u64::to_be_bytes(words[&term.label]), [0; 8]);
                    binom_code::weighted_sum(&mut product, &[&word], &[term.factor as u8]);
                    sum ^= u64::from_be_bytes(product);
                }
                words.insert(step.target, sum);
            }
            let kept = task.keep.iter().map(|label| (chunk(*label), words[label]));
            self.machines.get_mut(&receiver).unwrap().chunks.extend(kept);
            result.chained = task.chains().next().is_some();
        }
        result
    }

    /// Runs a placement group's job to its end.
    fn repair(&mut self, cluster: &Cluster, pg: &PlacementGroup, chains: &Arc<Chains>) {
        let (mut from, mut load) = (Position::FIRST, Load::new(chains.clone()));
        loop {
            let index = if pg.is_moving() { &BY_PG } else { &DEGRADED };
            let stripes = placement_groups::page(&self.rows, index, pg.id, from, 256).unwrap();
            let Some(mut page) = Page::plan(cluster, pg, stripes, u64::MAX, &mut load) else {
                break;
            };
            while let Some(round) = page.next_round() {
                for (receiver, task) in
                    round.iter().flat_map(|(&to, tasks)| tasks.iter().map(move |task| (to, task)))
                {
                    let result = self.rebuild(receiver, task);
                    page.record(pg, receiver, task, &result);
                }
            }
            let (progress, next) = page.close(cluster, pg, &mut load);
            progress.map(|progress| self.apply(Action::Progress(progress)));
            match next {
                Next::From(position) => from = position,
                Next::Again => {}
                Next::Failed(_) => return,
            }
        }
        if let Some(finish) = repair::switch(cluster, pg, from) {
            self.apply(Action::FinishMove(finish));
        }
    }

    /// Plans and records moves, and says how many.
    pub fn plan_moves(&mut self) -> usize {
        let retargets = moves::plan(&self.cluster());
        retargets.into_iter().map(|retarget| self.apply(Action::Retarget(retarget))).count()
    }

    /// Runs every job that is due, calling `after` when each is over. Says how many there were.
    pub fn run_jobs(&mut self, mut after: impl FnMut(&Self)) -> usize {
        let cluster = self.cluster();
        let due = shifts::due(&cluster);
        let chains = Arc::new(Chains::new(&cluster, cluster.nodes.keys().copied().collect()));
        for &id in &due {
            self.repair(&cluster, cluster.pg(id).unwrap(), &chains);
            after(self);
        }
        due.len()
    }

    /// Repairs and rebalances until nothing is left to do.
    pub fn settle(&mut self, mut after_each_job: impl FnMut(&Self)) {
        for _ in 0..100 {
            if self.plan_moves() + self.run_jobs(&mut after_each_job) == 0 {
                return;
            }
        }
        panic!("the planners do not come to rest");
    }

    /// Has every node that is up collect its garbage.
    pub fn sweep(&mut self) {
        let up = self.machines.iter().filter(|(_, machine)| machine.life == Life::Up);
        for node in Vec::from_iter(up.map(|(&node, _)| node)) {
            let ids = self.machines[&node].chunks.keys().copied().collect();
            let mut verdict = garbage::judge(&self.rows, node, ids).unwrap();
            verdict.spares.retain(|spare| {
                let holder = spare.holder.and_then(|holder| self.machines.get(&holder));
                holder.is_some_and(|m| m.life == Life::Up && m.chunks.contains_key(&spare.id))
            });
            for id in verdict.dead.into_iter().chain(verdict.spares.iter().map(|spare| spare.id)) {
                self.machines.get_mut(&node).unwrap().chunks.remove(&id);
            }
        }
    }

    /// Checks that every chunk is where the catalog says and is what was written, and counts them.
    pub fn verify(&self) -> usize {
        let mut chunks = 0;
        for (id, stripe) in STRIPES.first(&self.rows, &(), usize::MAX).unwrap() {
            let pg = PGS.require(&self.rows, &stripe.pg).unwrap();
            for label in stripe.geometry().unwrap().stored() {
                let holder = pg.holder(label, &stripe.exceptions);
                if let Some(machine) = holder.and_then(|holder| self.machines.get(&holder)) {
                    assert_eq!(
                        machine.chunks.get(&id.chunk(label)),
                        Some(&self.written[&id][label]),
                        "{id}/{label}"
                    );
                    chunks += 1;
                }
            }
        }
        chunks
    }

    /// Catalog rows that have been read so far.
    pub fn rows_read(&self) -> u64 {
        self.rows.reads.get()
    }
}
