//! A node, as the catalog knows it.

use binom_proto::ids::NodeId;
use binom_proto::v1::Contact;

use super::{MemberState, Record, stored};

/// A node that has ever joined.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub id: NodeId,
    pub name: String,
    pub address: String,
    pub zone: String,
    /// New each time that the node starts.
    pub boot: u64,
    /// The boot after which its chunks were last confirmed present.
    pub checked_boot: u64,
    /// A [`MemberState`] as stored, so that a value of a newer binom is passed on.
    pub state: i32,
}

impl Record for Member {
    type Stored = stored::Member;

    fn parse(stored: stored::Member) -> Option<Self> {
        Some(Self {
            id: NodeId::new(stored.id)?,
            name: stored.name,
            address: stored.address,
            zone: stored.zone,
            boot: stored.boot,
            checked_boot: stored.checked_boot,
            state: stored.state,
        })
    }

    fn into_stored(self) -> stored::Member {
        stored::Member {
            id: self.id.get(),
            name: self.name,
            address: self.address,
            zone: self.zone,
            boot: self.boot,
            checked_boot: self.checked_boot,
            state: self.state,
        }
    }
}

impl Member {
    pub fn state(&self) -> MemberState {
        MemberState::try_from(self.state).unwrap_or(MemberState::Active)
    }

    pub fn set_state(&mut self, state: MemberState) {
        self.state = state.into();
    }

    /// It has been forgotten or replaced.
    pub fn is_gone(&self) -> bool {
        matches!(self.state(), MemberState::Replaced | MemberState::Forgotten)
    }

    pub fn contact(&self, up: bool) -> Contact {
        let (name, address) = (self.name.clone(), self.address.clone());
        Contact { id: self.id.get(), name, address, up, zone: self.zone.clone() }
    }
}
