//! Layouts that survive any one loss, found exactly.
//!
//! One domain can be lost when its labels' syndromes are independent, so this is the partition of
//! a matroid into independent sets, which Edmonds' augmenting paths solve. A label that fits no
//! part takes the place of one that it depends on, which takes another's, until one fits.

use std::collections::VecDeque;

use crate::span::Basis;
use crate::{Code, Labels};

/// A layout on `count` domains that survives the loss of any one, if there is such a layout.
pub(super) fn partition(code: &Code, count: usize) -> Option<Vec<usize>> {
    let mut parts = vec![Labels::EMPTY; count];
    let mut bases: Vec<_> = parts.iter().map(|&part| Basis::of(&code.syndromes, part)).collect();
    let mut layout = Vec::with_capacity(code.n());
    for newcomer in 0..code.n() {
        let mut emptiest: Vec<_> = (0..count).collect();
        emptiest.sort_by_cached_key(|&part| parts[part].len());

        // Breadth first, because only a shortest chain is sure to keep every part independent.
        let mut evicted_by = vec![None; code.n()];
        let mut queue = VecDeque::from([newcomer]);
        let (mut label, mut part) = 'chain: loop {
            let label = queue.pop_front()?;
            for &part in emptiest.iter().filter(|&&part| !parts[part].contains(label)) {
                let Some(rivals) = bases[part].express(label) else { break 'chain (label, part) };
                for rival in rivals {
                    if evicted_by[rival].is_none() {
                        evicted_by[rival] = Some(label);
                        queue.push_back(rival);
                    }
                }
            }
        };

        let mut changed = vec![part];
        while let Some(evictor) = evicted_by[label] {
            parts[part].insert(label);
            part = std::mem::replace(&mut layout[label], part);
            parts[part].remove(label);
            changed.push(part);
            label = evictor;
        }
        parts[part].insert(newcomer);
        layout.push(part);
        for part in changed {
            bases[part] = Basis::of(&code.syndromes, parts[part]);
        }
    }
    Some(layout)
}
