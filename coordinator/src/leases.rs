//! Which sessions and versions clients are still using.
//!
//! This is soft state. Time is counted in the ticks of the cleanup loop and not by a clock, so a
//! leader that was itself paused or restarted gives everyone a whole lease anew.

use std::collections::{HashMap, VecDeque};

use binom_proto::ids::SessionId;

use crate::ids::{Revision, VersionId};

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

    /// The revision of one lease ago. A version that was trashed by then may be purged unless it is
    /// being read: any reader that found it has had a whole lease in which to say so.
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
        leases.renew(&[], &[VersionId(8)]);
        for tick in 1..=TICKS_PER_LEASE {
            assert!(leases.tick(Revision(100 + tick), vec![SessionId(1), SessionId(2)]).is_empty());
            leases.renew(&[SessionId(1)], &[VersionId(7)]);
            assert!(leases.horizon().is_none() && leases.is_being_read(VersionId(8)));
        }
        assert!(leases.tick(Revision(200), vec![SessionId(1), SessionId(2)]).is_empty());
        assert_eq!(leases.horizon(), Some(Revision(101)));
        assert_eq!(leases.tick(Revision(201), vec![SessionId(1), SessionId(2)]), [SessionId(2)]);
        assert!(leases.is_being_read(VersionId(7)) && !leases.is_being_read(VersionId(8)));
    }
}
