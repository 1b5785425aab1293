//! The cluster's nodes, and the history by which a node recognises its own catalog.
//!
//! Each leader begins an era. A copy of the catalog that is started later ends its last era at
//! the point where it was copied, so whatever came after that in the original is, for good, no
//! part of its history, however many changes the copy goes on to make.

use binom_proto::NodeId;
use binom_proto::v1::{Mark, Reason, Refusal};

use super::rows::Rows;
use super::tables::{ERAS, HEAD, MEMBERS, Revision};
use super::{Edit, Result};
use crate::records::{Checked, Era, Head, Member, SetStanding, Standing};

pub fn begin_era(edit: &mut Edit, nonce: u64, previous: Revision) -> Result<()> {
    match edit.head.era.replace(Era { nonce, first: edit.head.revision }) {
        Some(ended) => ERAS.put(&mut edit.rows, &previous, &ended)?,
        None => edit.head.cluster = nonce,
    }
    Ok(())
}

impl Head {
    pub fn mark(&self) -> Mark {
        let era = self.era.unwrap_or_default().nonce;
        Mark { cluster: self.cluster, era, revision: self.revision }
    }
}

/// The era in which this catalog passed through a revision, if it did.
pub fn era_of(rows: &dyn Rows, head: &Head, revision: Revision) -> Result<Option<Era>> {
    let current = head.era.unwrap_or_default();
    if revision >= current.first {
        return Ok((revision <= head.revision).then_some(current));
    }
    let next = ERAS.between(rows, ERAS.at(&revision), ERAS.at(&()).past())?.next().transpose()?;
    Ok(next.map(|(_, era)| era).filter(|era| era.first <= revision))
}

/// Refuses a node that has seen what this catalog has not.
pub fn check_mark(rows: &dyn Rows, name: &str, seen: Mark) -> Result<()> {
    let head = HEAD.require(rows, &())?;
    let other_cluster = seen.cluster != head.cluster;
    let problem = if other_cluster {
        "belongs to another cluster, or this coordinator was started on an empty directory"
    } else if seen.revision >= head.restored_at
        && era_of(rows, &head, seen.revision)?.is_none_or(|era| era.nonce != seen.era)
    {
        "has seen a newer catalog: this coordinator was started on an older copy"
    } else {
        return Ok(());
    };
    let refusal = Refusal::new(Reason::WrongNode, format!("{name} {problem}"));
    Err(Refusal { other_cluster, ..refusal }.into())
}

/// Admits a node, or notes what has changed about it. Any other of its name is replaced.
pub fn join(edit: &mut Edit, new: &Member) -> Result<()> {
    let mut member = Member { checked_boot: new.boot, ..new.clone() };
    for mut other in MEMBERS.values(&edit.rows)? {
        match other.standing() {
            Standing::Forgotten if other.id == new.id => {
                let message =
                    format!("{} was forgotten; start it on an empty directory to rejoin", new.name);
                return Err(Refusal::new(Reason::WrongNode, message).into());
            }
            standing if other.id == new.id => {
                member.checked_boot = other.checked_boot;
                if standing == Standing::Draining {
                    member.set_standing(standing);
                }
            }
            Standing::Active | Standing::Draining if other.name == new.name => {
                other.set_standing(Standing::Replaced);
                MEMBERS.put(&mut edit.rows, &other.id, &other)?;
            }
            _ => {}
        }
    }
    MEMBERS.put(&mut edit.rows, &member.id, &member)
}

pub fn set_standing(edit: &mut Edit, change: &SetStanding) -> Result<()> {
    let member = MEMBERS.require(&edit.rows, &change.node)?;
    if !matches!(member.standing(), Standing::Active | Standing::Draining) {
        let message = format!("{} is no longer a member", member.name);
        return Err(Refusal::new(Reason::NoSuchNode, message).into());
    }
    MEMBERS.put(&mut edit.rows, &change.node, &Member { standing: change.standing, ..member })
}

/// A forgotten node becomes one that was merely replaced, and so may join.
pub fn readmit(edit: &mut Edit, node: NodeId) -> Result<()> {
    let mut member = MEMBERS.require(&edit.rows, &node)?;
    if member.standing() == Standing::Forgotten {
        member.set_standing(Standing::Replaced);
    }
    MEMBERS.put(&mut edit.rows, &node, &member)
}

pub fn checked(edit: &mut Edit, checked: &Checked) -> Result<()> {
    let member = MEMBERS.require(&edit.rows, &checked.node)?;
    MEMBERS.put(&mut edit.rows, &checked.node, &Member { checked_boot: checked.boot, ..member })
}
