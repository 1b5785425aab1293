//! The codewords that a walk is keeping apart, and how widely a layout spreads each.
//!
//! A code has 2^k codewords but only a few ever get in the way, so the list starts short and grows
//! by those that a check by rank finds at fault. The counts are kept up as labels move, which makes
//! the price of a move a matter of looking at that label's words.

use crate::Labels;

/// One kind of failure domain: nodes, or zones.
pub(super) struct Level {
    /// The domain of each site.
    pub domain_of: Vec<usize>,
    /// Every word must touch more domains than this.
    pub tolerance: usize,
    domains: usize,
    /// For each word, a row of how many of its labels each domain holds.
    counts: Vec<u16>,
    /// For each word, how many domains it touches.
    spans: Vec<usize>,
    /// Room for `Words::price` to work in, one entry a domain.
    prices: Vec<u32>,
}

impl Level {
    pub fn new(domain_of: Vec<usize>, tolerance: usize) -> Self {
        let domains = domain_of.iter().max().map_or(0, |last| last + 1);
        let prices = vec![0; domains];
        Self { domain_of, tolerance, domains, counts: Vec::new(), spans: Vec::new(), prices }
    }

    fn enter(&mut self, word: usize, site: usize) {
        let count = &mut self.counts[word * self.domains + self.domain_of[site]];
        self.spans[word] += usize::from(*count == 0);
        *count += 1;
    }

    fn leave(&mut self, word: usize, site: usize) {
        let count = &mut self.counts[word * self.domains + self.domain_of[site]];
        *count -= 1;
        self.spans[word] -= usize::from(*count == 0);
    }

    fn is_broken(&self, word: usize) -> bool {
        self.spans[word] <= self.tolerance
    }
}

pub(super) struct Words {
    pub levels: Vec<Level>,
    pub labels: Vec<Labels>,
    /// How much each word matters. The walk raises it for words that stay broken.
    pub weights: Vec<u32>,
    /// The words that touch too few domains at some level.
    pub broken: Vec<usize>,
    /// Roughly the set operations spent so far.
    pub work: usize,
    through: Vec<Vec<usize>>,
}

impl Words {
    pub fn new(n: usize, levels: Vec<Level>) -> Self {
        let (labels, weights, broken) = Default::default();
        Self { levels, labels, weights, broken, work: 0, through: vec![Vec::new(); n] }
    }

    pub fn add(&mut self, labels: Labels, layout: &[usize]) {
        let word = self.labels.len();
        self.labels.push(labels);
        self.weights.push(1);
        labels.iter().for_each(|label| self.through[label].push(word));
        for level in &mut self.levels {
            level.counts.resize((word + 1) * level.domains, 0);
            level.spans.push(0);
            labels.iter().for_each(|label| level.enter(word, layout[label]));
            // Charged by its size too, so that the budget bounds memory as well as time.
            self.work += 8 * level.domains + labels.len();
        }
        if self.levels.iter().any(|level| level.is_broken(word)) {
            self.broken.push(word);
        }
    }

    /// Records that a label went from one site to another.
    pub fn shift(&mut self, label: usize, from: usize, to: usize) {
        for &word in &self.through[label] {
            let (mut was_broken, mut is_broken) = (false, false);
            for level in &mut self.levels {
                was_broken |= level.is_broken(word);
                level.leave(word, from);
                level.enter(word, to);
                is_broken |= level.is_broken(word);
            }
            match (was_broken, is_broken) {
                (false, true) => self.broken.push(word),
                (true, false) => self.broken.retain(|&other| other != word),
                _ => {}
            }
        }
        self.work += 2 * self.through[label].len();
    }

    /// Whether moving one of the word's labels off `site` could widen it where it is too narrow.
    pub fn is_crowded(&self, word: usize, site: usize) -> bool {
        self.levels.iter().any(|level| {
            level.is_broken(word) && level.counts[word * level.domains + level.domain_of[site]] > 1
        })
    }

    /// Sets `prices[site]` to the weight of the words that would be too narrow for want of this
    /// label, if it went there from the site it is `at`.
    pub fn price(&mut self, label: usize, at: usize, prices: &mut [u32]) {
        prices.fill(0);
        for level in &mut self.levels {
            let own = level.domain_of[at];
            level.prices.fill(0);
            for &word in &self.through[label] {
                let counts = &level.counts[word * level.domains..][..level.domains];
                let alone = counts[own] == 1;
                if level.spans[word] - usize::from(alone) > level.tolerance {
                    continue;
                }
                let weight = self.weights[word];
                for (price, &count) in level.prices.iter_mut().zip(counts) {
                    *price += if count > 0 { weight } else { 0 };
                }
                level.prices[own] -= if alone { weight } else { 0 };
                self.work += 2 + level.domains / 8;
            }
            for (price, &domain) in prices.iter_mut().zip(&level.domain_of) {
                *price += level.prices[domain];
            }
            self.work += self.through[label].len() + 2 * prices.len();
        }
    }
}
