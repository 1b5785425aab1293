//! Recovery plans: what to read, and what to add up, to get some chunks when others are lost.
//!
//! *Peeling* rebuilds a chunk from one of its groups, which may complete a group of another, and
//! so on. It is cheap and nearly always enough. Where every group of every missing chunk has a
//! hole it stalls, and *elimination* finds a longer sum if there is one.
//!
//! A plan is made in two stages. [`reads`] chooses the chunks to read, since that is what costs;
//! this module then works out the steps from them.

mod reads;

use crate::span::Basis;
use crate::{Code, Form, Labels};

/// How to get the wanted chunks of a stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The chunks to have in hand first, including the wanted ones that can be read.
    pub reads: Labels,
    /// The chunks to compute, in order.
    pub steps: Vec<Step>,
}

/// One chunk computed from others: as their XOR, unless [`Code::factors`] gives factors for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The chunk computed. It may be unwanted, and only a source of a later step.
    pub target: usize,
    /// Chunks that were read, or are targets of earlier steps. Empty for a zero chunk.
    pub sources: Labels,
    /// Whether `sources` is one of the target's groups, rather than found by elimination.
    pub local: bool,
}

/// The chunks that can be read do not determine the wanted ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many chunks are lost to rebuild labels {labels:?}")]
pub struct Unrecoverable {
    /// The wanted labels that are not determined.
    pub labels: Labels,
}

impl Code {
    /// Plans to get the `want`ed chunks for the least total price of reads.
    ///
    /// `cost[label]` is the price of reading a chunk, zero if it is in hand, or `None` if it cannot
    /// be read. Wanted chunks that can be read always are. The plan is local wherever peeling can
    /// do the job; among local plans it is the cheapest for small codes, and for large ones the
    /// best that a bounded search finds.
    ///
    /// # Panics
    /// If `cost` does not have `n` entries, or a wanted label is not below `n`.
    pub fn plan(
        &self,
        form: Form,
        want: Labels,
        cost: &[Option<u32>],
    ) -> Result<Plan, Unrecoverable> {
        assert_eq!(cost.len(), self.n(), "one cost for each label");
        assert!(want.is_subset(self.all), "a wanted label is not in the code");
        let have = (want & self.stored(form)).iter().filter(|&l| cost[l].is_some()).collect();
        let missing = want - have;
        if missing.is_empty() {
            return Ok(Plan { reads: have, steps: Vec::new() });
        }
        let steps = match form {
            Form::Full => self.steps(reads::choose(self, have, missing, cost)?, missing),
            Form::Short(_) => self.copies(form, have, missing, cost)?,
        };
        Ok(Plan { reads: have | inputs(&steps), steps })
    }

    /// In a short stripe all stored chunks are equal, so one of them gives all the others.
    fn copies(
        &self,
        form: Form,
        have: Labels,
        missing: Labels,
        cost: &[Option<u32>],
    ) -> Result<Vec<Step>, Unrecoverable> {
        let stored = self.stored(form);
        let lost = missing & stored;
        let is_group = |target, sources| self.groups_of(target).any(|g| g & stored == sources);
        let offers = stored.iter().filter_map(|label| {
            let price = if have.contains(label) { 0 } else { cost[label]? };
            let local = lost.first().is_some_and(|target| is_group(target, Labels::single(label)));
            Some((price, !have.contains(label), !local, label))
        });
        let copy = match offers.min() {
            Some((.., label)) => Labels::single(label),
            None if lost.is_empty() => Labels::EMPTY,
            None => return Err(Unrecoverable { labels: lost }),
        };
        let step = |target| {
            let sources = if lost.contains(target) { copy } else { Labels::EMPTY };
            Step { target, sources, local: is_group(target, sources) }
        };
        Ok(missing.iter().map(step).collect())
    }

    /// The steps that give `missing` from `reads`, which must determine it.
    fn steps(&self, reads: Labels, missing: Labels) -> Vec<Step> {
        let (mut known, mut steps) = (reads, Vec::new());
        loop {
            known = self.peel(known, missing, |step| steps.push(step));
            let Some(target) = (missing - known).first() else { break };
            let sources = Basis::of(&self.recipes, reads).express(target);
            let sources = sources.expect("the reads were chosen to determine every missing label");
            steps.push(Step { target, sources, local: false });
            known.insert(target);
        }
        // Peeling rebuilds whatever it can while it is stuck; keep only what led somewhere.
        let mut needed = missing;
        steps.reverse();
        steps.retain(|step| {
            let keep = needed.contains(step.target);
            if keep {
                needed |= step.sources;
            }
            keep
        });
        steps.reverse();
        steps
    }

    /// Peels until `goal` is known or nothing more can be, and returns all that is then known.
    fn peel(&self, mut known: Labels, goal: Labels, mut record: impl FnMut(Step)) -> Labels {
        let mut sweep = |targets: Labels, known: Labels| {
            let mut rebuilt = Labels::EMPTY;
            for target in targets - known {
                if let Some(sources) = self.groups_of(target).find(|g| g.is_subset(known)) {
                    record(Step { target, sources, local: true });
                    rebuilt.insert(target);
                }
            }
            rebuilt
        };
        while !goal.is_subset(known) {
            let mut rebuilt = sweep(goal, known);
            if rebuilt.is_empty() {
                rebuilt = sweep(self.all - goal, known);
            }
            if rebuilt.is_empty() {
                break;
            }
            known |= rebuilt;
        }
        known
    }
}

/// The sources that no step computes.
fn inputs(steps: &[Step]) -> Labels {
    let sources = steps.iter().fold(Labels::EMPTY, |all, step| all | step.sources);
    sources - steps.iter().map(|step| step.target).collect()
}
