//! Which sessions and versions are still in use. Soft state, counted in the janitor's ticks, so
//! that a coordinator that was itself paused or restarted gives everyone a whole lease anew.

use std::collections::{HashMap, VecDeque};

use crate::catalog::tables::{Revision, SessionId, VersionId};

pub const TICKS_PER_LEASE: u64 = 20;

/// Renewals beyond this many are not recorded, which bounds the memory that callers can take.
const MAX_ENTRIES: usize = 1 << 20;

#[derive(Default)]
pub struct Leases {
    now: u64,
    sessions: HashMap<SessionId, u64>,
    versions: HashMap<VersionId, u64>,
    /// The catalog's revision at each of the last ticks.
    revisions: VecDeque<Revision>,
}

impl Leases {
    pub fn renew(&mut self, sessions: &[SessionId], versions: &[VersionId]) {
        for session in sessions {
            self.sessions.entry(*session).and_modify(|renewed| *renewed = self.now);
        }
        for &version in versions {
            if self.versions.len() < MAX_ENTRIES || self.versions.contains_key(&version) {
                self.versions.insert(version, self.now);
            }
        }
    }

    /// Moves time on, given the sessions that are open. Returns those that have lapsed.
    pub fn tick(&mut self, revision: Revision, open: Vec<SessionId>) -> Vec<SessionId> {
        self.now += 1;
        let now = self.now;
        self.revisions.push_back(revision);
        if self.revisions.len() as u64 > TICKS_PER_LEASE + 1 {
            self.revisions.pop_front();
        }
        self.versions.retain(|_, renewed| now - *renewed <= TICKS_PER_LEASE);
        let renewed = |session| (session, self.sessions.get(&session).copied().unwrap_or(now));
        self.sessions = open.into_iter().map(renewed).collect();
        let lapsed = self.sessions.iter().filter(|(_, renewed)| now - **renewed > TICKS_PER_LEASE);
        lapsed.map(|(&session, _)| session).collect()
    }

    /// Whoever looked up a version that was trashed by this revision has had a lease to renew it.
    pub fn horizon(&self) -> Option<Revision> {
        self.revisions.front().copied().filter(|_| self.now > TICKS_PER_LEASE)
    }

    pub fn is_being_read(&self, version: VersionId) -> bool {
        self.versions.contains_key(&version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_not_renewed_lapses_and_only_after_a_whole_lease() {
        let mut leases = Leases::default();
        leases.renew(&[], &[8]);
        for tick in 1..=TICKS_PER_LEASE {
            assert!(leases.tick(100 + tick, vec![1, 2]).is_empty());
            leases.renew(&[1], &[7]);
            assert!(leases.horizon().is_none() && leases.is_being_read(8));
        }
        assert!(leases.tick(200, vec![1, 2]).is_empty());
        assert_eq!(leases.horizon(), Some(101));
        assert_eq!(leases.tick(201, vec![1, 2]), [2]);
        assert!(leases.is_being_read(7) && !leases.is_being_read(8));
    }
}
