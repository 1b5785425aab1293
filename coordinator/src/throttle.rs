//! The repair limit: each receiver pays off what it has been sent before it is sent more.

use std::collections::HashMap;

use binom_proto::ids::NodeId;
use tokio::time::Instant;

#[derive(Default)]
pub struct Throttle {
    /// Bytes a second. Zero is no limit.
    pub limit: u64,
    /// What each node still owes, and when that was worked out.
    debts: HashMap<NodeId, (f64, Instant)>,
}

impl Throttle {
    /// Adds to a node's debt, or takes from it, and returns what it then owes. Debts shrink at the
    /// limit in force when they are looked at, so a new limit takes effect at once.
    fn adjust(&mut self, node: NodeId, bytes: f64, now: Instant) -> f64 {
        let (debt, at) = self.debts.entry(node).or_insert((0.0, now));
        let paid =
            if self.limit == 0 { *debt } else { (now - *at).as_secs_f64() * self.limit as f64 };
        (*debt, *at) = (((*debt - paid).max(0.0) + bytes).max(0.0), now);
        *debt
    }

    /// Charges a node for `bytes` if it owes nothing, and says whether it did.
    pub fn try_charge(&mut self, node: NodeId, bytes: u64, now: Instant) -> bool {
        let clear = self.adjust(node, 0.0, now) == 0.0;
        if clear {
            self.adjust(node, bytes as f64, now);
        }
        clear
    }

    /// Gives back a charge for bytes that did not have to be sent.
    pub fn refund(&mut self, node: NodeId, bytes: u64, now: Instant) {
        self.adjust(node, -(bytes as f64), now);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::simulate::node_id;

    #[test]
    fn a_debt_is_paid_off_at_the_limit_now_in_force() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut throttle = Throttle { limit: 100, ..Throttle::default() };
        assert!(throttle.try_charge(node_id(1), 1000, at(0)));
        assert!(
            !throttle.try_charge(node_id(1), 1000, at(9))
                && throttle.try_charge(node_id(2), 1000, at(9))
        );
        assert!(throttle.try_charge(node_id(1), 1000, at(10)));
        throttle.limit = 1000;
        assert!(throttle.try_charge(node_id(1), 1000, at(11)));
        throttle.refund(node_id(1), 1000, at(11));
        assert!(throttle.try_charge(node_id(1), 1000, at(11)));
        throttle.limit = 0;
        assert!(throttle.try_charge(node_id(1), 1000, at(11)));
    }
}
