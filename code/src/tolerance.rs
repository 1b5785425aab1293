//! How many failure domains a placement can lose.
//!
//! A set of domains is *fatal* when the labels in it, with those already lost, cover a codeword.
//! The tolerance is one less than the smallest fatal set. Finding that is hard in general, so the
//! search tries sets of one size after another, and each size that it clears is a proven bound:
//!
//! - Domains that hold fewer than `d` labels between them need no test.
//! - A codeword through a label also passes through every group of that label. So once a first
//!   domain is chosen, the next must touch a group that is still whole, which leaves few choices.
//! - A binary code with little data has few codewords, and going through them all is exact.

use std::cmp::{Ordering, Reverse};

use crate::span::{Basis, Span};
use crate::{Code, Form, Labels};

/// Set operations that one search may spend, some tens of milliseconds at most.
const SEARCH_WORK: usize = 4_000_000;

/// Up to this `k`, listing all 2^k codewords costs no more than a search is allowed to.
const LISTABLE_K: usize = 16;

/// Sets up to this size are searched whatever it costs, because callers refuse writes and raise
/// alarms on a tolerance of 0 or 1. There are at most 32,640 pairs.
const ALWAYS_SEARCHED: usize = 2;

/// How many more zones, and how many more nodes, a placement can lose.
///
/// Greater is safer. Surviving one zone counts first, then nodes, then further zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Safety {
    /// The tolerance with zones as the failure domains.
    pub zones: usize,
    /// The tolerance with nodes as the failure domains.
    pub nodes: usize,
}

impl Ord for Safety {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |safety: &Self| (safety.zones.min(1), safety.nodes, safety.zones);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Safety {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Code {
    /// How many more failure domains, whichever they are, can be lost with all data recoverable,
    /// or `None` if it is not recoverable now.
    ///
    /// `domains[label]` is the node or zone that holds the chunk, or `None` if the chunk is lost.
    /// The work is bounded, so for a large code an answer of 2 or more may be lower than the truth.
    /// It is never higher.
    ///
    /// # Panics
    /// If `domains` does not have `n` entries.
    pub fn tolerance(&self, form: Form, domains: &[Option<u64>]) -> Option<usize> {
        self.tolerance_of(form, domains.iter().copied())
    }

    /// The [`tolerance`](Code::tolerance) at both levels, given each label's `(node, zone)`.
    pub fn safety(&self, form: Form, places: &[Option<(u64, u64)>]) -> Option<Safety> {
        Some(Safety {
            zones: self.tolerance_of(form, places.iter().map(|place| place.map(|p| p.1)))?,
            nodes: self.tolerance_of(form, places.iter().map(|place| place.map(|p| p.0)))?,
        })
    }

    fn tolerance_of(
        &self,
        form: Form,
        domains: impl ExactSizeIterator<Item = Option<u64>>,
    ) -> Option<usize> {
        assert_eq!(domains.len(), self.n(), "one entry for each label");
        let domains = gather(domains, self.stored(form));
        match form {
            Form::Full => Some(self.survey(domains, usize::MAX, 0)?.tolerance),
            Form::Short(_) => domains.len().checked_sub(1),
        }
    }

    /// Proves as much tolerance as it can, up to `enough`, for a full stripe with these domains.
    /// If it falls short it returns up to `witnesses` of the codewords to blame.
    pub(crate) fn survey(
        &self,
        mut domains: Vec<Labels>,
        enough: usize,
        witnesses: usize,
    ) -> Option<Survey> {
        let held = domains.iter().fold(Labels::EMPTY, |all, &domain| all | domain);
        let lost = self.all - held;
        let mut span = Span::new(&self.syndromes);
        if !lost.iter().all(|label| span.insert(label)) {
            return None;
        }
        // Full domains first: they are the likeliest to be fatal.
        domains.sort_by_cached_key(|domain| Reverse(domain.len()));
        let mut most = Vec::with_capacity(domains.len() + 1);
        most.push(0);
        domains.iter().for_each(|domain| most.push(most[most.len() - 1] + domain.len()));

        let (erased, spare) = (lost.len(), self.parity().len());
        let floor = most[1..].partition_point(|labels| erased + labels < self.d());
        let mut ceiling = enough.min(self.d() - 1);
        if witnesses == 0 {
            // More losses than parity chunks are fatal, with no need to find the codeword.
            ceiling = ceiling.min(most[1..].partition_point(|labels| erased + labels <= spare));
        }
        let listable = self.is_binary() && self.k() <= LISTABLE_K;
        let listing = listable.then(|| domains.len() << self.k());
        let mut search = Search {
            code: self,
            domains: &domains,
            most: &most,
            span,
            limit: usize::MAX,
            witnesses,
            fatal: false,
            survey: Survey { tolerance: floor.min(ceiling), words: Vec::new(), work: self.n() },
        };
        while search.survey.tolerance < ceiling {
            let size = search.survey.tolerance + 1;
            if size > ALWAYS_SEARCHED {
                search.limit = listing.map_or(SEARCH_WORK, |work| SEARCH_WORK.min(work / 2));
            }
            search.extend(lost, held, None, size);
            if search.fatal {
                break;
            }
            if search.survey.work > search.limit {
                if listing.is_some() {
                    search.list_codewords(ceiling);
                }
                break;
            }
            search.survey.tolerance = size;
        }
        Some(search.survey)
    }
}

/// The `stored` labels of each domain, in order of first appearance.
pub(crate) fn gather(domains: impl Iterator<Item = Option<u64>>, stored: Labels) -> Vec<Labels> {
    let mut ids = Vec::with_capacity(stored.len());
    let mut sets = Vec::with_capacity(ids.capacity());
    for (label, id) in domains.enumerate().filter(|&(label, _)| stored.contains(label)) {
        let Some(id) = id else { continue };
        let index = ids.iter().position(|&known| known == id).unwrap_or_else(|| {
            ids.push(id);
            sets.push(Labels::EMPTY);
            ids.len() - 1
        });
        sets[index].insert(label);
    }
    sets
}

pub(crate) struct Survey {
    pub tolerance: usize,
    /// Codewords that lie in too few domains.
    pub words: Vec<Labels>,
    /// Set operations spent.
    pub work: usize,
}

struct Search<'a> {
    code: &'a Code,
    domains: &'a [Labels],
    /// `most[i]` is the most labels that `i` domains hold.
    most: &'a [usize],
    /// The syndromes of the labels erased on this branch.
    span: Span<'a>,
    limit: usize,
    witnesses: usize,
    fatal: bool,
    survey: Survey,
}

impl Search<'_> {
    fn finished(&self) -> bool {
        self.survey.work > self.limit || self.fatal && self.survey.words.len() >= self.witnesses
    }

    /// Looks for `left` more domains among the `allowed` labels that make `erased` fatal, through a
    /// codeword that touches `first`, the domain chosen first.
    fn extend(&mut self, erased: Labels, mut allowed: Labels, first: Option<Labels>, left: usize) {
        let next = first.map_or(allowed, |first| self.leads(first, erased, allowed, left));
        self.survey.work += self.domains.len();
        for &domain in self.domains.iter().filter(|domain| domain.meets(next)) {
            // Every set with this domain is tried now, so later branches go without it.
            allowed -= domain;
            let pivots = self.span.pivots;
            let survives = domain.iter().all(|label| self.span.insert(label));
            self.survey.work += std::mem::take(&mut self.span.work);
            if !survives {
                self.blame(erased | domain);
            } else if left > 1 {
                self.extend(erased | domain, allowed, first.or(Some(domain)), left - 1);
            }
            self.span.pivots = pivots;
            if self.finished() {
                return;
            }
        }
    }

    /// Labels of which a codeword through `first` must have one, beyond those `erased`.
    fn leads(&mut self, first: Labels, erased: Labels, allowed: Labels, left: usize) -> Labels {
        let mut leads = Labels::EMPTY;
        for label in first {
            self.survey.work += self.code.t();
            let mut whole = self.code.groups_of(label).filter(|group| !group.meets(erased));
            let Some(group) = whole.next() else { return allowed };
            // The groups are disjoint, so each whole one takes a label of its own to break.
            if whole.count() < self.most[left] {
                leads |= group & allowed;
            }
        }
        leads
    }

    fn blame(&mut self, erased: Labels) {
        self.fatal = true;
        if self.survey.words.len() < self.witnesses {
            let mut basis = Basis::of(&self.code.syndromes, []);
            let word = erased.iter().find_map(|l| Some(basis.insert(l)? | Labels::single(l)));
            self.survey.words.extend(word);
            self.survey.work += erased.len().pow(2);
        }
    }

    /// The exact tolerance up to `ceiling`, from every codeword in Gray-code order. The short
    /// stripes of a binary code are a basis of them.
    fn list_codewords(&mut self, ceiling: usize) {
        let mut word = Labels::EMPTY;
        self.survey.tolerance = ceiling;
        for count in 1..1usize << self.code.k() {
            word ^= self.code.short_stripes[count.trailing_zeros() as usize];
            let touched = self.domains.iter().filter(|domain| domain.meets(word)).count();
            self.survey.tolerance = self.survey.tolerance.min(touched - 1);
            if touched <= ceiling && self.survey.words.len() < self.witnesses {
                self.survey.words.push(word);
            }
        }
        self.survey.work += self.domains.len() << self.code.k();
    }
}
