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
        if task.steps.iter().any(|step| !step.terms.is_empty() && !step.inputs.is_empty()) {
            return Err(Refusal::invalid("a step has both inputs and terms"));
        }
        if task.steps.iter().any(|step| step.terms.len() > binom_code::MAX_CHUNKS) {
            return Err(Refusal::invalid("a step has more terms than any stripe has chunks"));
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

    /// Runs the steps, and returns the chunks to keep. `None` if a step lacks an input, or has a
    /// factor that is not in the field.
    pub fn compute(&self, Inputs { chunks: mut in_hand, mut sums }: Inputs) -> Option<Vec<Frame>> {
        for step in &self.steps {
            let sum = sums.remove(&step.target);
            // If the chain was used, its sum takes the place of the inputs in it.
            let rest = step.labels().filter(|label| sum.is_none() || !step.chain.contains(label));
            let mut inputs: Vec<&Bytes> =
                rest.map(|label| in_hand.get(&(label as usize))).collect::<Option<_>>()?;
            inputs.extend(&sum);
            let target = if step.terms.is_empty() {
                chunks::xor(&inputs)?
            } else {
                let factors = step.terms.iter().map(|term| u8::try_from(term.factor).ok());
                chunks::weighted_sum(&inputs, &factors.collect::<Option<Vec<_>>>()?)?
            };
            in_hand.insert(step.target as usize, target);
        }
        let frame = |&label: &u32| {
            let label = label as usize;
            Some(Frame::new(self.stripe.chunk(label), self.code, in_hand.get(&label)?.clone()))
        };
        self.keep.iter().map(frame).collect()
    }
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::Term;

    use super::*;

    /// Whether a step is run, from the chunks 0x21 and 0x08, and gives the chunk 0x43.
    fn gives(step: Step) -> Option<bool> {
        let stripe = StripeId { session: 1, blob: 1, index: 0 };
        let (steps, keep) = (vec![Step { target: 2, ..step }], vec![2]);
        let task =
            v1::Task { stripe: Some(stripe), chunk_length: 1, steps, keep, ..Default::default() };
        let chunks = [(0, Bytes::from_static(&[0x21])), (1, Bytes::from_static(&[0x08]))].into();
        let frames = Task::parse(task).ok()?.compute(Inputs { chunks, ..Inputs::default() })?;
        Some(frames[0].payload == [0x43][..])
    }

    fn weighted(factors: [u32; 2]) -> Step {
        let terms = (0..).zip(factors).map(|(label, factor)| Term { label, factor }).collect();
        Step { terms, ..Step::default() }
    }

    #[test]
    fn terms_are_multiplied_and_a_step_that_makes_no_sense_gives_nothing() {
        // x^3 times 15 is one.
        assert_eq!(gives(weighted([2, 15])), Some(true));
        assert_eq!(gives(weighted([2, 14])), Some(false));
        assert_eq!(gives(weighted([2, 16])), None);
        assert_eq!(gives(weighted([258, 15])), None);
        assert_eq!(gives(Step { inputs: vec![0], ..weighted([2, 15]) }), None);
        // What a node sees that does not know terms.
        assert_eq!(gives(Step::default()), None);
    }
}
