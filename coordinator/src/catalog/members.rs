//! The cluster's nodes, and the history by which a node recognises its own catalog.
//!
//! Each leader begins an *epoch*: a run of revisions with a random nonce. A node remembers the
//! latest epoch and revision that it has seen, its *mark*. If a coordinator is started on an old
//! copy of the catalog, that copy begins a new epoch where it was copied. Marks from later in the
//! original then fall in none of the copy's epochs, however many changes the copy goes on to make.
//! So the node is refused, instead of being told that its newer chunks are garbage.

use binom_proto::ids::{NodeId, required};
use binom_proto::v1::{Mark, Reason, Refusal};

use super::rows::Rows;
use super::tables::{EPOCHS, HEAD, MEMBERS};
use super::{Edit, Result};
use crate::ids::Revision;
use crate::records::{Checked, Epoch, Head, Member, MemberState, Record, SetMemberState, stored};

pub fn begin_epoch(edit: &mut Edit, nonce: u64, previous: Revision) -> Result<()> {
    match edit.head.epoch.replace(Epoch { nonce, first: edit.head.revision.0 }) {
        Some(ended) => EPOCHS.put(&mut edit.rows, &previous, &ended)?,
        None => edit.head.cluster = nonce,
    }
    Ok(())
}

impl Head {
    /// The point in history that this catalog has reached. The schema calls its epoch `era`.
    pub fn mark(&self) -> Mark {
        let epoch = self.epoch.map_or(0, |epoch| epoch.nonce);
        Mark { cluster: self.cluster, era: epoch, revision: self.revision.0 }
    }
}

/// The epoch in which this catalog passed through a revision, if it did.
pub fn epoch_of(rows: &dyn Rows, head: &Head, revision: Revision) -> Result<Option<Epoch>> {
    let current = head.epoch.unwrap_or_default();
    if revision >= Revision(current.first) {
        return Ok((revision <= head.revision).then_some(current));
    }
    let next =
        EPOCHS.between(rows, EPOCHS.at(&revision), EPOCHS.at(&()).past())?.next().transpose()?;
    Ok(next.map(|(_, epoch)| epoch).filter(|epoch| Revision(epoch.first) <= revision))
}

/// Refuses a node that has seen what this catalog has not.
pub fn check_mark(rows: &dyn Rows, name: &str, seen: Mark) -> Result<()> {
    let head = HEAD.require(rows, &())?;
    let other_cluster = seen.cluster != head.cluster;
    let problem = if other_cluster {
        "belongs to another cluster, or this coordinator was started on an empty directory; if the \
         coordinators' own are lost, `binom coordinator --recover` rebuilds the catalog from the nodes"
    } else if Revision(seen.revision) >= head.restored_at
        && epoch_of(rows, &head, Revision(seen.revision))?
            .is_none_or(|epoch| epoch.nonce != seen.era)
    {
        "has seen a newer catalog: this coordinator was started on an older copy"
    } else {
        return Ok(());
    };
    let refusal = Refusal::new(Reason::WrongNode, format!("{name} {problem}"));
    Err(Refusal { other_cluster, ..refusal }.into())
}

/// Admits a node, or notes what has changed about it. Any other of its name is replaced.
pub fn join(edit: &mut Edit, new: &stored::Member) -> Result<()> {
    let new = required(Member::parse(new.clone()), "node id")?;
    let mut member = Member { checked_boot: new.boot, ..new.clone() };
    for mut other in MEMBERS.values(&edit.rows)? {
        match other.state() {
            MemberState::Forgotten if other.id == new.id => {
                let message =
                    format!("{} was forgotten; move its directory aside to rejoin", new.name);
                return Err(Refusal::new(Reason::WrongNode, message).into());
            }
            state if other.id == new.id => {
                member.checked_boot = other.checked_boot;
                if state == MemberState::Draining {
                    member.set_state(state);
                }
            }
            MemberState::Active | MemberState::Draining if other.name == new.name => {
                other.set_state(MemberState::Replaced);
                save(edit, other)?;
            }
            _ => {}
        }
    }
    save(edit, member)
}

pub(super) fn save(edit: &mut Edit, member: Member) -> Result<()> {
    let id = member.id;
    MEMBERS.put_parsed(&mut edit.rows, &id, member)
}

pub fn set_state(edit: &mut Edit, change: &SetMemberState) -> Result<()> {
    let member = MEMBERS.require(&edit.rows, &NodeId::parse(change.node)?)?;
    if !matches!(member.state(), MemberState::Active | MemberState::Draining) {
        let message = format!("{} is no longer a member", member.name);
        return Err(Refusal::new(Reason::NoSuchNode, message).into());
    }
    save(edit, Member { state: change.state, ..member })
}

/// A forgotten node becomes one that was merely replaced, and so may join.
pub fn readmit(edit: &mut Edit, node: NodeId) -> Result<()> {
    let mut member = MEMBERS.require(&edit.rows, &node)?;
    if member.state() == MemberState::Forgotten {
        member.set_state(MemberState::Replaced);
    }
    save(edit, member)
}

pub fn checked(edit: &mut Edit, checked: &Checked) -> Result<()> {
    let member = MEMBERS.require(&edit.rows, &NodeId::parse(checked.node)?)?;
    save(edit, Member { checked_boot: checked.boot, ..member })
}
