//! A stable sort that is compiled once.
//!
//! The standard library's sorts are compiled anew for each comparison, and the coordinator has
//! dozens. Here one sort puts places in order, and the items are then swapped to match.

use std::cmp::Ordering;

/// Gives the same order as the slice's `sort` methods.
pub trait Arrange<T> {
    fn arrange_by(&mut self, compare: impl Fn(&T, &T) -> Ordering);

    /// Each key is made once.
    fn arrange_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K);
}

impl<T> Arrange<T> for [T] {
    fn arrange_by(&mut self, compare: impl Fn(&T, &T) -> Ordering) {
        let order = order(self.len(), &|a, b| compare(&self[a], &self[b]));
        permute(order, &mut |a, b| self.swap(a, b));
    }

    fn arrange_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        let keys = Vec::from_iter(self.iter().map(key));
        permute(order(keys.len(), &|a, b| keys[a].cmp(&keys[b])), &mut |a, b| self.swap(a, b));
    }
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.arrange_by(T::cmp);
    items
}

/// For each place, where the item is that belongs there.
fn order(length: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut places = Vec::from_iter(0..length);
    places.sort_by(|&a, &b| compare(a, b));
    places
}

/// Goes round each cycle of the order, marking its places as done.
fn permute(mut order: Vec<usize>, swap: &mut dyn FnMut(usize, usize)) {
    for start in 0..order.len() {
        let mut place = start;
        loop {
            let source = std::mem::replace(&mut order[place], place);
            if source == start {
                break;
            }
            swap(place, source);
            place = source;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_order_is_the_standard_one_among_equals_too(items: Vec<(bool, bool, u8)>) {
            let (mut standard, mut by_key, mut by) = (items.clone(), items.clone(), items.clone());
            standard.sort_by_key(|item| (item.0, item.1));
            by_key.arrange_by_key(|item| (item.0, item.1));
            by.arrange_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)));
            prop_assert_eq!([&by_key, &by], [&standard; 2]);
            standard.sort();
            prop_assert_eq!(sorted(items), standard);
        }
    }
}
