//! A task as it has been checked, and the arithmetic of its steps.

use std::collections::BTreeMap;

use binom_proto::chunks;
use binom_proto::ids::{NodeId, required};
use binom_proto::limits::{MAX_CHUNK_BYTES, MAX_STRIPE_BYTES};
use binom_proto::v1::{self, Addend, Refusal, Step, StripeId};
use bytes::Bytes;

use crate::store::Frame;

/// This node's work on one stripe: read the sources, run the steps, and keep some labels.
pub struct Task {
    pub stripe: StripeId,
    code: u32,
    pub chunk_length: u32,
    pub sources: Vec<Source>,
    pub steps: Vec<Step>,
    pub chained_steps: Vec<ChainedStep>,
    /// The sources that are fetched even when the chains are used. Empty if there is no chain.
    pub unchained: Vec<Source>,
    pub keep: Vec<u32>,
    /// The kept chunks are written even if intact ones are here already.
    pub replace: bool,
}

/// A chunk to be read, and the node that has it.
pub struct Source {
    pub label: u32,
    pub node: NodeId,
}

/// A step of which some inputs can be summed along a chain.
pub struct ChainedStep {
    pub target: u32,
    /// The chain's nodes in order, each with the chunks that it adds.
    pub hops: Vec<(NodeId, Vec<Addend>)>,
}

/// What a task's steps begin with.
#[derive(Default)]
pub struct Inputs {
    /// By label.
    pub chunks: BTreeMap<usize, Bytes>,
    /// By a step's target, the XOR of the inputs in its chain.
    pub sums: BTreeMap<u32, Bytes>,
}

impl Source {
    fn parse(v1::Source { label, node }: v1::Source) -> Result<Self, Refusal> {
        Ok(Self { label, node: NodeId::parse(node)? })
    }
}

impl ChainedStep {
    fn parse(task: &v1::Task, step: &Step) -> Result<Self, Refusal> {
        let addend = |label| {
            let chains = task.chains().filter(|step| step.chain.contains(&label)).count();
            Addend { label, chains: chains as u32 }
        };
        let mut hops = Vec::new();
        for (node, labels) in task.hops(step) {
            hops.push((required(node, "node id")?, labels.into_iter().map(addend).collect()));
        }
        Ok(Self { target: step.target, hops })
    }
}

impl Task {
    pub fn parse(task: v1::Task) -> Result<Self, Refusal> {
        let (length, buffers) = (task.chunk_length as usize, task.sources.len() + task.steps.len());
        if length > MAX_CHUNK_BYTES
            || buffers.max(task.keep.len()) > binom_code::MAX_CHUNKS
            || buffers * length > MAX_STRIPE_BYTES
        {
            return Err(Refusal::invalid("the task is larger than any stripe"));
        }
        if !task.has_sound_chains() {
            return Err(Refusal::invalid("a chain does not fit its step"));
        }
        let chained_steps: Vec<_> =
            task.chains().map(|step| ChainedStep::parse(&task, step)).collect::<Result<_, _>>()?;
        let unchained = if chained_steps.is_empty() {
            Vec::new()
        } else {
            task.unchained().map(Source::parse).collect::<Result<_, _>>()?
        };
        let v1::Task { stripe, code, chunk_length, sources, steps, keep, replace } = task;
        let stripe = required(stripe, "stripe")?;
        let sources = sources.into_iter().map(Source::parse).collect::<Result<_, _>>()?;
        Ok(Self {
            stripe,
            code,
            chunk_length,
            sources,
            steps,
            chained_steps,
            unchained,
            keep,
            replace,
        })
    }

    /// Runs the steps, and returns the chunks to keep. `None` if a step lacks an input.
    pub fn compute(&self, Inputs { chunks: mut in_hand, mut sums }: Inputs) -> Option<Vec<Frame>> {
        for step in &self.steps {
            let sum = sums.remove(&step.target);
            // If the chain was used, its sum takes the place of the inputs in it.
            let rest =
                step.inputs.iter().filter(|label| sum.is_none() || !step.chain.contains(label));
            let mut inputs: Vec<&Bytes> =
                rest.map(|&label| in_hand.get(&(label as usize))).collect::<Option<_>>()?;
            inputs.extend(&sum);
            let target = chunks::xor(&inputs)?;
            in_hand.insert(step.target as usize, target);
        }
        let frame = |&label: &u32| {
            let label = label as usize;
            Some(Frame::new(self.stripe.chunk(label), self.code, in_hand.get(&label)?.clone()))
        };
        self.keep.iter().map(frame).collect()
    }
}
