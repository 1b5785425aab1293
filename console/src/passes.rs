//! Random secrets that stand for something for a while: sessions, and tickets for downloads.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Past this many, the oldest goes.
const MOST: usize = 1024;

pub struct Passes<T> {
    lasts: Duration,
    given: Mutex<HashMap<String, (Instant, T)>>,
}

impl<T> Passes<T> {
    pub fn new(lasts: Duration) -> Self {
        Self { lasts, given: Mutex::default() }
    }

    pub fn give(&self, value: T) -> String {
        let pass = hex::encode(rand::random::<[u8; 24]>());
        let mut given = self.given.lock();
        let oldest = given.values().map(|(at, _)| *at).min().filter(|_| given.len() >= MOST);
        given.retain(|_, (at, _)| at.elapsed() < self.lasts && Some(*at) != oldest);
        given.insert(pass.clone(), (Instant::now(), value));
        pass
    }

    /// Whether a pass is current, and what it stands for still `holds`.
    pub fn knows(&self, pass: &str, holds: impl Fn(&T) -> bool) -> bool {
        let given = self.given.lock();
        given.get(pass).is_some_and(|(at, value)| at.elapsed() < self.lasts && holds(value))
    }

    pub fn take(&self, pass: &str) -> Option<T> {
        self.given
            .lock()
            .remove(pass)
            .filter(|(at, _)| at.elapsed() < self.lasts)
            .map(|(_, value)| value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_is_taken_once_lapses_and_makes_way() {
        let passes = Passes::new(Duration::MAX);
        let (first, second) = (passes.give(1), passes.give(2));
        assert_eq!((passes.take(&second), passes.take(&second)), (Some(2), None));
        assert!(passes.knows(&first, |_| true) && !passes.knows(&first, |_| false));
        (0..MOST).for_each(|value| drop(passes.give(value)));
        assert!(!passes.knows(&first, |_| true) && passes.given.lock().len() <= MOST);

        let lapsing = Passes::new(Duration::ZERO);
        assert!(!lapsing.knows(&lapsing.give(()), |_| true));
    }
}
