//! The catalog: the only truth about what exists, as a deterministic state machine over rows.
//!
//! [`apply`] makes every change, and uses no clock, no randomness and no planner. The other
//! modules each hold the changes and the questions of one subject. Who is up, how loaded they are
//! and when a lease ends are soft state, and are not here.

mod access;
mod buckets;
pub mod content;
pub mod garbage;
pub mod groups;
pub mod listing;
pub mod members;
pub mod objects;
pub mod restore;
pub mod rows;
pub mod tables;
#[cfg(test)]
mod tests;
pub mod uploads;
pub mod versions;

use binom_proto::level::{self, Level};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Change, Outcome, Reason, Refusal};

use crate::records::command::Action;
use crate::records::{Command, Head};
pub use buckets::bucket;
use garbage::Litter;
use rows::{RowsMut, Undoable};
use tables::{HEAD, NOTES, RECEIPTS, Revision, SESSIONS};

/// Why the catalog did not do or answer something.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Fault {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the catalog's storage failed: {0}")]
    Storage(#[from] redb::Error),
    #[error(
        "the file is damaged, and changes that were acknowledged may be missing from it. Keep the \
         directory. If other coordinators run, start this one on an empty one with --replace; \
         a lone one needs `binom catalog restore`"
    )]
    Damaged,
    #[error("a catalog record is damaged: {0}")]
    Decode(#[from] prost::DecodeError),
    #[error("the catalog's table '{0}' is inconsistent")]
    Inconsistent(char),
    #[error("the log holds a command of a newer binom")]
    UnknownCommand,
    #[error(transparent)]
    Dir(#[from] binom_platform::datadir::DirError),
    #[error("{0}")]
    Archive(String),
}

impl From<Fault> for tonic::Status {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(refusal) => refusal.into(),
            other => Refusal::new(Reason::StorageFailed, other).into(),
        }
    }
}

pub type Result<T, E = Fault> = std::result::Result<T, E>;

/// What a command came to.
#[derive(Clone, Debug, Default)]
pub struct Effect {
    pub revision: Revision,
    pub outcome: Outcome,
    /// Where it may have left garbage.
    pub litter: Vec<Litter>,
}

/// One command's work in progress.
pub struct Edit<'a> {
    rows: Undoable<'a>,
    head: Head,
    time_ms: u64,
    litter: Vec<Litter>,
}

impl Edit<'_> {
    /// A number that no catalog of this cluster has given out, or will again.
    fn new_id(&mut self) -> u64 {
        self.head.revision += 1;
        self.head.revision
    }

    /// Runs a step that changes all or, if it is refused, nothing.
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<Outcome>) -> Result<Outcome> {
        let head = self.head;
        match step(self) {
            Err(Fault::Refused(refusal)) => {
                self.rows.undo()?;
                self.head = head;
                self.litter.clear();
                Ok(Outcome { refusal: Some(refusal), ..Outcome::default() })
            }
            other => other,
        }
    }
}

/// Applies a command. A refusal is an outcome; an error means that the storage is broken.
pub fn apply(rows: &mut dyn RowsMut, command: &Command) -> Result<Effect> {
    let mut head = HEAD.get(rows, &())?.unwrap_or_default();
    let previous = head.revision;
    // No time leaves revisions without room to count on.
    head.revision = command.time_us.min(u64::MAX / 2).max(previous + 1);
    let time_ms = command.time_us / 1000;
    let mut edit = Edit { rows: Undoable::new(rows), head, time_ms, litter: Vec::new() };
    let outcome = edit.attempt(|edit| {
        if command.era != 0 && command.era != edit.head.era.unwrap_or_default().nonce {
            return Err(Refusal::new(Reason::NotLeader, "the leader has changed").into());
        }
        match command.action.as_ref().ok_or(Fault::UnknownCommand)? {
            Action::Change(change) => return change_once(edit, change),
            Action::BeginEra(era) => {
                if edit.head.era.is_none() {
                    raise_level(edit, era.level)?;
                }
                members::begin_era(edit, era.nonce, previous)?;
            }
            Action::OpenSession(_) => SESSIONS.put(&mut edit.rows, &edit.head.revision, &())?,
            Action::Fence(fence) => garbage::fence(edit, &fence.sessions)?,
            Action::Purge(purge) => garbage::purge(edit, &purge.trash)?,
            Action::Join(member) => members::join(edit, member)?,
            Action::SetStanding(change) => members::set_standing(edit, change)?,
            Action::Checked(checked) => members::checked(edit, checked)?,
            Action::AddGroups(new) => groups::add(edit, &new.groups)?,
            Action::Retarget(retarget) => groups::retarget(edit, retarget)?,
            Action::Progress(progress) => groups::progress(edit, progress)?,
            Action::FinishMove(finish) => groups::finish_move(edit, finish)?,
            Action::Scrubbed(scrubbed) => groups::scrubbed(edit, scrubbed)?,
            Action::ExpireUpload(name) => return uploads::abort(edit, name),
            Action::Restore(nonce) => restore::begin(edit, *nonce, previous)?,
            Action::Release(_) => {
                edit.head.holding = false;
                edit.litter.push(Litter::Anywhere);
            }
            Action::RaiseLevel(level) => raise_level(edit, *level)?,
            Action::Note(notes) => NOTES.put(&mut edit.rows, &notes.id, notes)?,
            Action::TakeBack(chunks) => groups::take_back(edit, chunks)?,
            Action::Readmit(node) => members::readmit(edit, *node)?,
            Action::Adopt(adopt) => groups::adopt(edit, adopt)?,
            Action::LimitRepair(limit) => edit.head.repair_limit = Some(*limit),
            Action::RequestScrub(_) => edit.head.scrub_requested = edit.head.revision,
        }
        Ok(Outcome::default())
    })?;
    HEAD.put(&mut edit.rows, &(), &edit.head)?;
    Ok(Effect { revision: edit.head.revision, outcome, litter: edit.litter })
}

fn raise_level(edit: &mut Edit, level: Level) -> Result<()> {
    if level > level::NEWEST {
        return Err(Fault::UnknownCommand);
    }
    if level > edit.head.level() {
        edit.head.level = level;
    }
    Ok(())
}

/// A change that is sent again gets its first outcome, for as long as its session is open.
/// After that it is refused, so it can never take effect twice.
fn change_once(edit: &mut Edit, change: &Change) -> Result<Outcome> {
    if SESSIONS.get(&edit.rows, &change.session)?.is_none() {
        let message = "the coordinator did not hear from this client for too long";
        return Err(Refusal::new(Reason::SessionExpired, message).into());
    }
    let receipt = (change.session, change.number);
    if let Some(outcome) = RECEIPTS.get(&edit.rows, &receipt)? {
        return Ok(outcome);
    }
    let outcome =
        edit.attempt(|edit| match change.operation.as_ref().ok_or(Fault::UnknownCommand)? {
            Operation::CreateBucket(create) => buckets::create(edit, create),
            Operation::DeleteBucket(delete) => buckets::delete(edit, &delete.name),
            Operation::Register(stripes) => content::register(edit, change.session, stripes),
            Operation::PutObject(put) => objects::put(edit, change.session, put),
            Operation::DeleteObjects(delete) => objects::delete(edit, delete),
            Operation::CopyObject(copy) => objects::copy(edit, copy),
            Operation::SetTags(tags) => objects::set_tags(edit, tags),
            Operation::SetVersioning(set) => buckets::set_versioning(edit, set),
            Operation::StartUpload(start) => uploads::start(edit, start),
            Operation::PutPart(put) => uploads::put_part(edit, change.session, put),
            Operation::CompleteUpload(complete) => uploads::complete(edit, complete),
            Operation::AbortUpload(name) => uploads::abort(edit, name),
            Operation::CreateAccessKey(key) => access::create(edit, key),
            Operation::RevokeAccessKey(id) => access::revoke(edit, id),
        })?;
    RECEIPTS.put(&mut edit.rows, &receipt, &outcome)?;
    Ok(outcome)
}
