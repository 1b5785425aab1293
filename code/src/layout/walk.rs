//! Local search for a layout of a given safety.
//!
//! Each step picks a codeword that lies on too few nodes or zones and moves one of its labels to
//! where it does least harm. A word that no harmless move can spread gains weight, so the walk does
//! not stay in a dead end. When all the known words are spread, the layout is checked by rank, and
//! either passes or yields more words. Success is therefore always proven.

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use super::cluster::{Cluster, loads};
use super::moves;
use super::words::{Level, Words};
use crate::tolerance::gather;
use crate::{Code, Safety};

/// Words taken from one failed check. Checks cost far more than steps, so each should teach a lot.
const WITNESSES: usize = 32;

/// Labels weighed in one step: all of a short word's, and a fair sample of a long one's.
const CANDIDATES: usize = 6;

pub(super) struct Walk<'a> {
    code: &'a Code,
    /// Where each label was before the walk, if anywhere.
    homes: &'a [Option<usize>],
    layout: Vec<usize>,
    load: Vec<usize>,
    /// A site with more labels than this must shed those that are not at home.
    capacity: usize,
    /// What it costs to go over `capacity` on each site. It grows like a word's weight.
    rents: Vec<u32>,
    words: Words,
    prices: Vec<u32>,
    /// The label that moved last. It sits out a step, or the walk would often just undo it.
    resting: Option<usize>,
    budget: usize,
    rng: SmallRng,
}

impl<'a> Walk<'a> {
    pub fn new(
        code: &'a Code,
        cluster: &Cluster,
        goal: Safety,
        homes: &'a [Option<usize>],
        start: &[usize],
        budget: usize,
    ) -> Self {
        let mut levels = vec![Level::new((0..cluster.len()).collect(), goal.nodes)];
        if cluster.has_zones() && goal.zones > 0 {
            levels.push(Level::new(cluster.zone_of.clone(), goal.zones));
        }
        let mut words = Words::new(code.n(), levels);
        code.short_stripes.iter().for_each(|&word| words.add(word, start));
        Self {
            code,
            homes,
            layout: start.to_vec(),
            load: loads(start, cluster.len()),
            capacity: code.n(),
            rents: vec![1; cluster.len()],
            words,
            prices: vec![0; cluster.len()],
            resting: None,
            budget,
            rng: SmallRng::seed_from_u64(0),
        }
    }

    pub fn layout(&self) -> &[usize] {
        &self.layout
    }

    pub fn work_left(&self) -> usize {
        self.budget.saturating_sub(self.words.work)
    }

    /// Walks on until the goal is met with at most `limit` labels away from home. Returns false if
    /// the steps or the work run out first.
    pub fn solve(&mut self, limit: usize, steps: usize) -> bool {
        for _ in 0..steps {
            if self.work_left() == 0 {
                break;
            }
            self.words.work += self.layout.len();
            if moves(self.homes, &self.layout) > limit {
                self.send_one_home();
            } else if let Some(&word) = self.words.broken.choose(&mut self.rng) {
                let movable = |&label: &usize| {
                    (limit > 0 || !self.is_home(label))
                        && self.words.is_crowded(word, self.layout[label])
                };
                let labels: Vec<_> = self.words.labels[word].iter().filter(movable).collect();
                if labels.is_empty() {
                    break;
                }
                self.words.weights[word] += u32::from(!self.move_one(labels));
            } else if let Some(site) = self.overloaded() {
                let here = |&label: &usize| self.layout[label] == site && !self.is_home(label);
                let labels = (0..self.layout.len()).filter(here).collect();
                self.rents[site] += u32::from(!self.move_one(labels));
            } else if self.check() {
                return true;
            } else if self.words.broken.is_empty() {
                // The goal is more than can be proven for this code within a survey's budget.
                break;
            }
        }
        false
    }

    /// Evens out a layout that meets the goal, keeping the goal and moving no more labels.
    pub fn spread(mut self, mut best: Vec<usize>, steps: usize) -> Vec<usize> {
        // A failed search may have used everything up; evenness gets a share of its own.
        self.budget = self.budget.max(self.words.work + self.budget / 4);
        self.words.weights.fill(1);
        self.jump(&best);
        self.capacity = best.len().div_ceil(self.load.len());
        if self.overloaded().is_some() && self.solve(moves(self.homes, &best), steps) {
            best.clone_from(&self.layout);
        }
        self.jump(&best);
        while (0..best.len()).filter(|&label| self.settle(label)).count() > 0 {}
        self.layout
    }

    /// Moves a label that is not at home to an emptier or earlier site, if the goal still holds.
    fn settle(&mut self, label: usize) -> bool {
        let at = self.layout[label];
        while !self.is_home(label) && self.work_left() > 0 {
            self.words.price(label, at, &mut self.prices);
            let rank = |site: usize| {
                (Some(site) != self.homes[label], self.load[site] - usize::from(site == at), site)
            };
            let open = (0..self.load.len()).filter(|&site| self.prices[site] == 0);
            let Some(site) = open.min_by_key(|&s| rank(s)).filter(|&s| s != at) else { break };
            self.shift(label, site);
            if self.check() {
                return true;
            }
            let learned = !self.words.broken.is_empty();
            self.shift(label, at);
            if !learned {
                break;
            }
        }
        false
    }

    fn is_home(&self, label: usize) -> bool {
        self.homes[label] == Some(self.layout[label])
    }

    fn overloaded(&self) -> Option<usize> {
        let guests = (0..self.layout.len()).filter(|&label| !self.is_home(label));
        guests.map(|label| self.layout[label]).find(|&site| self.load[site] > self.capacity)
    }

    /// Makes the best move of one of these labels, and says whether it was a gain.
    fn move_one(&mut self, mut labels: Vec<usize>) -> bool {
        if labels.len() > 1 {
            labels.retain(|&label| Some(label) != self.resting);
        }
        let mut best = None;
        for &label in labels.partial_shuffle(&mut self.rng, CANDIDATES).0.iter() {
            let at = self.layout[label];
            self.words.price(label, at, &mut self.prices);
            let price = |site: usize| {
                let full = self.load[site] - usize::from(site == at) >= self.capacity;
                let away = self.homes[label].is_some_and(|home| home != site);
                i64::from(self.prices[site] + u32::from(full) * self.rents[site] + u32::from(away))
            };
            for site in (0..self.load.len()).filter(|&site| site != at) {
                let luck: u32 = self.rng.random();
                let option = (price(site) - price(at), self.load[site], luck, label, site);
                best = Some(best.map_or(option, |best| option.min(best)));
            }
        }
        let Some((change, .., label, site)) = best else { return false };
        self.shift(label, site);
        change < 0
    }

    /// Returns to its home the label that does least harm there.
    fn send_one_home(&mut self) {
        let mut options = Vec::new();
        for (label, &at) in self.layout.iter().enumerate() {
            let Some(home) = self.homes[label].filter(|&home| home != at) else { continue };
            self.words.price(label, at, &mut self.prices);
            let change = i64::from(self.prices[home]) - i64::from(self.prices[at]);
            let luck: u32 = self.rng.random();
            options.push((Some(label) == self.resting, change, luck, label, home));
        }
        if let Some((.., label, home)) = options.into_iter().min() {
            self.shift(label, home);
        }
    }

    fn shift(&mut self, label: usize, to: usize) {
        let from = std::mem::replace(&mut self.layout[label], to);
        self.load[from] -= 1;
        self.load[to] += 1;
        self.words.shift(label, from, to);
        self.resting = Some(label);
    }

    fn jump(&mut self, layout: &[usize]) {
        for (label, &site) in layout.iter().enumerate() {
            if self.layout[label] != site {
                self.shift(label, site);
            }
        }
    }

    /// Whether the layout is proven to meet the goal. If not, learns the words at fault.
    fn check(&mut self) -> bool {
        (0..self.words.levels.len()).all(|index| {
            let Level { ref domain_of, tolerance, .. } = self.words.levels[index];
            let ids = self.layout.iter().map(|&site| Some(domain_of[site] as u64));
            let survey = self.code.survey(gather(ids, self.code.all), tolerance, WITNESSES);
            survey.is_some_and(|survey| {
                self.words.work += survey.work;
                survey.words.iter().for_each(|&word| self.words.add(word, &self.layout));
                survey.tolerance >= tolerance
            })
        })
    }
}
