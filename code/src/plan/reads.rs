//! Choosing the cheapest chunks from which the missing ones follow.
//!
//! Groups overlap, so a read that serves two missing chunks is paid once, and the problem is a
//! kind of set cover. Two quick answers come first: the cheapest basis, which is the optimum when
//! the whole stripe is wanted, and the cheapest group for one chunk at a time. Branch and bound
//! then improves on them until it has seen every local plan or its budget ends.

use super::{Unrecoverable, inputs};
use crate::span::Basis;
use crate::{Code, Labels};

/// The most branches that the exact search tries. It ends well within this for codes of ten
/// chunks, and for larger ones this much costs far less than reading a single chunk.
const BRANCHES: usize = 2000;

/// A set of readable labels, `have` among them, that determines `missing`.
pub(super) fn choose(
    code: &Code,
    have: Labels,
    missing: Labels,
    cost: &[Option<u32>],
) -> Result<Labels, Unrecoverable> {
    let readable = code.all.iter().filter(|&label| cost[label].is_some()).collect();
    let free = have | code.all.iter().filter(|&label| cost[label] == Some(0)).collect();
    let market = Market { code, cost, readable };

    let stalled = missing - code.peel(readable, missing, |_| ());
    if stalled.is_empty() {
        return market.local(free, missing);
    }
    // Fails early, before any search, if the loss is beyond repair.
    market.basis(free, stalled)?;
    let reads = market.local(free, missing - stalled)?;
    let all = market.basis(reads, stalled)?;
    Ok(if code.is_binary() { market.shorten(reads, all, stalled) } else { all })
}

/// What can be read, and at what price.
struct Market<'a> {
    code: &'a Code,
    cost: &'a [Option<u32>],
    readable: Labels,
}

impl Market<'_> {
    fn price(&self, labels: Labels) -> u64 {
        labels.iter().filter_map(|label| self.cost[label]).map(u64::from).sum()
    }

    /// The cheapest reads from which peeling gives `missing`, as it does from all that is readable.
    fn local(&self, free: Labels, missing: Labels) -> Result<Labels, Unrecoverable> {
        let peels = |reads| missing.is_subset(self.code.peel(reads, missing, |_| ()));
        let basis = Some(self.basis(free, missing)?).filter(|&reads| peels(reads));
        let whole = self.code.data().iter().all(|&label| (free | missing).contains(label));
        if let (true, Some(reads)) = (whole, basis) {
            return Ok(reads);
        }
        let greedy = self.greedy(free, missing);
        let cheaper = |reads: &Labels| self.price(*reads - free) < self.price(greedy - free);
        let best = basis.filter(cheaper).unwrap_or(greedy);
        let mut search = Search {
            market: self,
            pending: missing.iter().map(Task::Get).collect(),
            best,
            best_price: self.price(best - free),
            branches: BRANCHES,
        };
        search.run(State { reads: free, known: free, open: Labels::EMPTY, price: 0 });
        Ok(search.best)
    }

    /// `free`, and the members of the cheapest basis that the `missing` labels are sums of.
    fn basis(&self, free: Labels, missing: Labels) -> Result<Labels, Unrecoverable> {
        let mut offers: Vec<_> = (self.readable - free).iter().collect();
        offers.sort_by_key(|&label| self.cost[label]);
        let basis = Basis::of(&self.code.recipes, free.iter().chain(offers));
        let (mut reads, mut labels) = (free, Labels::EMPTY);
        for label in missing {
            match basis.express(label) {
                Some(sources) => reads |= sources,
                None => labels.insert(label),
            }
        }
        if labels.is_empty() { Ok(reads) } else { Err(Unrecoverable { labels }) }
    }

    /// Buys the cheapest group of a missing label, or failing that of any lost one, and repeats.
    fn greedy(&self, free: Labels, missing: Labels) -> Labels {
        let mut reads = free;
        let mut known = self.code.peel(free, missing, |_| ());
        while !missing.is_subset(known) {
            let cheapest = |targets: Labels| {
                let groups = (targets - known).iter().flat_map(|label| self.code.groups_of(label));
                let extras = groups.map(|group| group - known);
                extras.filter(|extra| extra.is_subset(self.readable)).min_by_key(|&e| self.price(e))
            };
            let extra = cheapest(missing).or_else(|| cheapest(self.code.all - self.readable));
            let extra =
                extra.expect("peeling from all that is readable reaches the missing labels");
            reads |= extra;
            known = self.code.peel(known | extra, missing, |_| ());
        }
        free | inputs(&self.code.steps(reads, missing))
    }

    /// Cheapens the sums found by elimination. Adding a check to a sum leaves its value alone, and
    /// may cancel more terms than it brings. Terms with factors would not cancel like that.
    fn shorten(&self, free: Labels, reads: Labels, targets: Labels) -> Labels {
        let basis = Basis::of(&self.code.recipes, free.iter().chain(reads - free));
        let mut bought = free;
        for mut sum in targets.iter().filter_map(|target| basis.express(target)) {
            let price = |sum: Labels| self.price(sum - bought);
            // One pass over the checks for each term that could go bounds the work.
            for _ in 0..sum.len() {
                let usable = self.code.checks().iter().filter(|c| c.is_subset(self.readable));
                match usable.map(|&check| sum ^ check).min_by_key(|&other| price(other)) {
                    Some(other) if price(other) < price(sum) => sum = other,
                    _ => break,
                }
            }
            bought |= sum;
        }
        if self.price(bought) < self.price(reads) { bought } else { reads }
    }
}

/// Depth-first search over local plans, working back from the missing labels. A label is got by
/// reading it or by getting all of one of its groups; even a readable one may be cheaper rebuilt.
struct Search<'a> {
    market: &'a Market<'a>,
    /// What remains to be done on this branch, last first.
    pending: Vec<Task>,
    best: Labels,
    best_price: u64,
    branches: usize,
}

#[derive(Clone, Copy)]
enum Task {
    Get(usize),
    /// The group chosen for this label is now complete.
    Rebuild(usize),
}

#[derive(Clone, Copy)]
struct State {
    reads: Labels,
    known: Labels,
    /// Labels waiting for their group, which therefore cannot be sources.
    open: Labels,
    price: u64,
}

impl Search<'_> {
    /// Tries every way to finish the pending tasks, and leaves them as they were.
    fn run(&mut self, mut state: State) {
        if state.price >= self.best_price || self.branches == 0 {
            return;
        }
        self.branches -= 1;
        let Some(task) = self.pending.pop() else {
            (self.best, self.best_price) = (state.reads, state.price);
            return;
        };
        match task {
            Task::Get(label) if !state.known.contains(label) => self.branch(label, state),
            Task::Get(label) | Task::Rebuild(label) => {
                state.known.insert(label);
                state.open.remove(label);
                self.run(state);
            }
        }
        self.pending.push(task);
    }

    fn branch(&mut self, label: usize, state: State) {
        let (market, own) = (self.market, Labels::single(label));
        if let Some(price) = market.cost[label] {
            let (reads, known) = (state.reads | own, state.known | own);
            self.run(State { reads, known, price: state.price + u64::from(price), ..state });
        }
        let depth = self.pending.len();
        for group in market.code.groups_of(label).filter(|group| !group.meets(state.open)) {
            if self.branches == 0 {
                break;
            }
            self.pending.push(Task::Rebuild(label));
            self.pending.extend((group - state.known).iter().map(Task::Get));
            self.run(State { open: state.open | own, ..state });
            self.pending.truncate(depth);
        }
    }
}
