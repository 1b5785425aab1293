//! The catalog: the only record of which objects exist and where their chunks are.
//!
//! Every coordinator has a copy, and the copies must stay the same. So the catalog is a
//! deterministic state machine: [`apply`] takes the rows and one command from the Raft log, and
//! changes the rows. It uses no clock, no randomness and no planner. Whatever needs one of those is
//! decided by the leader beforehand, and written into the command.
//!
//! The rows are one ordered map of bytes, which [`rows`] divides into the typed [`tables`]. They
//! describe an object from the top down:
//!
//! ```text
//! bucket and key -> versions -> parts -> one blob each -> stripes -> placement group -> nodes
//! ```
//!
//! Each module holds the commands and the queries of one subject:
//!
//! - A put first registers the stripes of its blob ([`content`]), which no reader sees. One command
//!   then makes the blob the key's new version ([`objects`], [`versions`], [`uploads`]).
//! - Small versions are later found ([`packable`]) and moved ([`repoint`]) into shared blobs
//!   ([`packs`]). Each then has one of the [`needles`] in place of its part, owner and stripe.
//! - When a bucket's code is changed, what it holds is queued ([`miscoded`]), and then given new
//!   stripes ([`recoding`]).
//! - A stripe does not list its nodes. It names a placement group, which has a node for each label,
//!   and lists only its exceptions. Repair and rebalancing report to [`placement_groups`].
//! - A deleted version goes to the trash, and is purged once nobody reads it. Only then are its
//!   chunks [`garbage`]. The command returns [`hints`] of where they are.
//! - Each change keeps its bucket's counters right ([`usage`]), and is held to its [`quota`].
//! - A bucket's [`rules`] are kept for the gateways, which enforce them. Its [`lifecycle`] rules
//!   and its versions' [`locks`] are enforced here, by the cluster's clock that each command carries.
//! - [`sealing`] keeps the data keys, and sees to it that every sealed blob's key is among them.
//! - [`members`] has the nodes, and [`restore`] what happens to a catalog that comes from a backup.
//!
//! A command takes effect whole or not at all: if it is refused, its changes are undone. A client's
//! change carries a session and a number, and its outcome is kept under those, so sending it again
//! does no harm.
//!
//! The invariant is that the same log gives the same rows, byte for byte, in this release and in
//! every other that may run beside it. So what a command does can never change, if any leader
//! can write it. A client's change enters the log as it came, and a field that the client left
//! out is therefore read as its default here. New behaviour needs a new command and a new level.
//!
//! Who is up, how loaded they are and when a lease ends are the leader's soft state, and are not
//! here. Getting commands into the log, and rows onto a disk, is left to `raft`.

pub mod access;
mod buckets;
pub mod buffered;
pub mod content;
pub mod counting;
pub mod garbage;
pub mod hints;
pub mod lifecycle;
pub mod listing;
pub mod locks;
pub mod members;
pub mod miscoded;
mod names;
pub mod needles;
pub mod objects;
pub mod packable;
pub mod packs;
pub mod placement_groups;
pub mod quota;
pub mod recoding;
pub mod repoint;
pub mod restore;
pub mod rows;
pub mod rules;
pub mod sealing;
pub mod tables;
#[cfg(test)]
mod tests;
pub mod uploads;
pub mod usage;
pub mod versions;

use binom_proto::ids::{NodeId, SessionId};
use binom_proto::level::{self, Level};
use binom_proto::v1::change::Operation;
use binom_proto::v1::{Change, Outcome, Reason, Refusal};

use crate::ids::{BucketId, DirectoryId, Revision, VersionId};
use crate::records::command::Action;
use crate::records::{Command, Head};
use hints::GarbageHint;
pub use names::bucket;
use rows::{RowsMut, Undoable};
use tables::{HEAD, NOTES, RECEIPTS, SESSIONS};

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
         for a lone one, give --recover instead, or use `binom catalog restore`"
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

pub type Result<T, E = Fault> = std::result::Result<T, E>;

/// The result of a command.
#[derive(Clone, Debug, Default)]
pub struct Effect {
    pub revision: Revision,
    pub outcome: Outcome,
    /// Where it may have left garbage.
    pub hints: Vec<GarbageHint>,
}

/// One command's work in progress.
pub struct Edit<'a> {
    rows: Undoable<'a>,
    head: Head,
    /// The time that new records get.
    time_ms: u64,
    /// A time that has surely passed: by the cluster's clock, and by the leader's own.
    passed_ms: u64,
    hints: Vec<GarbageHint>,
}

impl Edit<'_> {
    /// A number that no catalog of this cluster has given out, or will again.
    fn new_id(&mut self) -> u64 {
        self.head.revision = self.head.revision.next();
        self.head.revision.0
    }

    /// Runs a step that changes all or, if it is refused, nothing.
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<Outcome>) -> Result<Outcome> {
        let head = self.head;
        match step(self) {
            Err(Fault::Refused(refusal)) => {
                self.rows.undo()?;
                self.head = head;
                self.hints.clear();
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
    // The cap leaves room to go on counting, even after a clock that was absurdly far ahead.
    head.revision = Revision(command.time_us.min(u64::MAX / 2)).max(previous.next());
    let wall_ms = command.time_us / 1000;
    let time_ms = if command.stamp_ms == 0 { wall_ms } else { command.stamp_ms };
    let passed_ms = wall_ms.min(command.clock_ms);
    let mut edit = Edit { rows: Undoable::new(rows), head, time_ms, passed_ms, hints: Vec::new() };
    let outcome = edit.attempt(|edit| {
        if command.epoch != 0 && edit.head.epoch.is_none_or(|epoch| epoch.nonce != command.epoch) {
            return Err(Refusal::new(Reason::NotLeader, "the leader has changed").into());
        }
        if command.clock_ms != 0 {
            edit.head.clock_ms = command.clock_ms;
        }
        match command.action.as_ref().ok_or(Fault::UnknownCommand)? {
            Action::Change(change) => return change_once(edit, change),
            Action::BeginEpoch(epoch) => {
                if edit.head.epoch.is_none() {
                    raise_level(edit, epoch.level)?;
                }
                members::begin_epoch(edit, epoch.nonce, previous)?;
            }
            Action::OpenSession(_) => {
                SESSIONS.put(&mut edit.rows, &SessionId(edit.head.revision.0), &())?
            }
            Action::Fence(fence) => {
                garbage::fence(edit, fence.sessions.iter().copied().map(SessionId))?
            }
            Action::Purge(purge) => garbage::purge(edit, purge)?,
            Action::Join(member) => members::join(edit, member)?,
            Action::SetMemberState(change) => members::set_state(edit, change)?,
            Action::Checked(checked) => members::checked(edit, checked)?,
            Action::AddPgs(new) => placement_groups::add(edit, &new.pgs)?,
            Action::Retarget(retarget) => placement_groups::retarget(edit, retarget)?,
            Action::Progress(progress) => placement_groups::progress(edit, progress)?,
            Action::FinishMove(finish) => placement_groups::finish_move(edit, finish)?,
            Action::Scrubbed(scrubbed) => placement_groups::scrubbed(edit, scrubbed)?,
            Action::ExpireUpload(name) => return uploads::abort(edit, name),
            Action::Restore(nonce) => restore::begin(edit, *nonce, previous, 0)?,
            Action::Recover(recover) => {
                restore::begin(edit, recover.nonce, previous, recover.to_us.max(1))?
            }
            Action::Release(_) => restore::release(edit),
            Action::RaiseLevel(level) => raise_level(edit, *level)?,
            Action::Note(notes) => NOTES.put(&mut edit.rows, &DirectoryId(notes.id), notes)?,
            Action::TakeBack(chunks) => placement_groups::take_back(edit, chunks)?,
            Action::Readmit(node) => members::readmit(edit, NodeId::parse(*node)?)?,
            Action::CountBucket(name) => counting::step(edit, name)?,
            Action::Expire(step) => lifecycle::expire(edit, step)?,
            Action::Tick(_) => {}
            Action::Repoint(repoint) => repoint::apply(edit, repoint)?,
            Action::ListMiscoded(bucket) => miscoded::list(edit, BucketId(*bucket))?,
            Action::Rewrite(rewrite) => recoding::rewrite(edit, rewrite)?,
            Action::Dequeue(dequeue) => recoding::dequeue(edit, dequeue)?,
            Action::RemovePool(pool) => placement_groups::remove_pool(edit, pool)?,
            Action::PackedThrough(0) => {
                (edit.head.packed_through, edit.head.upgraded_ms) = Default::default()
            }
            Action::PackedThrough(version) => edit.head.packed_through = VersionId(*version),
            Action::RequestCompaction(_) => edit.head.compact_requested = edit.head.revision,
            Action::Compacted(request) => edit.head.compacted = Revision(*request),
            Action::NoteBackup(_) => {
                (edit.head.backed_up, edit.head.backed_up_ms) = (edit.head.revision, edit.time_ms)
            }
            Action::Adopt(adopt) => placement_groups::adopt(edit, adopt)?,
            Action::LimitRepair(limit) => edit.head.repair_limit = Some(*limit),
            Action::ResetRepairLimit(_) => edit.head.repair_limit = None,
            Action::RequestScrub(_) => edit.head.scrub_requested = edit.head.revision,
        }
        Ok(Outcome::default())
    })?;
    HEAD.put_parsed(&mut edit.rows, &(), edit.head)?;
    Ok(Effect { revision: edit.head.revision, outcome, hints: edit.hints })
}

fn raise_level(edit: &mut Edit, level: Level) -> Result<()> {
    if level > level::NEWEST {
        return Err(Fault::UnknownCommand);
    }
    if level > edit.head.level() {
        edit.head.level = level;
        restore::first_mirrored(edit);
        // The first level keeps no note of backups. So what one may name is packed only later.
        if edit.head.epoch.is_some() {
            edit.head.packed_through = VersionId(edit.head.revision.0);
            edit.head.upgraded_ms = edit.time_ms.max(1);
        }
    }
    Ok(())
}

/// A change that is sent again gets its first outcome, for as long as its session is open.
/// After that it is refused, so it can never take effect twice.
fn change_once(edit: &mut Edit, change: &Change) -> Result<Outcome> {
    let session = SessionId(change.session);
    if SESSIONS.get(&edit.rows, &session)?.is_none() {
        let message = "the coordinator did not hear from this client for too long";
        return Err(Refusal::new(Reason::SessionExpired, message).into());
    }
    let receipt = (session, change.number);
    if let Some(outcome) = RECEIPTS.get(&edit.rows, &receipt)? {
        return Ok(outcome);
    }
    let outcome =
        edit.attempt(|edit| match change.operation.as_ref().ok_or(Fault::UnknownCommand)? {
            Operation::CreateBucket(create) => buckets::create(edit, create),
            Operation::DeleteBucket(delete) => buckets::delete(edit, &delete.name),
            Operation::Register(stripes) => content::register(edit, session, stripes),
            Operation::PutObject(put) => objects::put(edit, session, put),
            Operation::DeleteObjects(delete) => objects::delete(edit, delete),
            Operation::CopyObject(copy) => objects::copy(edit, copy),
            Operation::SetTags(tags) => objects::set_tags(edit, tags),
            Operation::SetVersioning(set) => buckets::set_versioning(edit, set),
            Operation::StartUpload(start) => uploads::start(edit, start),
            Operation::PutPart(put) => uploads::put_part(edit, session, put),
            Operation::CompleteUpload(complete) => uploads::complete(edit, complete),
            Operation::AbortUpload(name) => uploads::abort(edit, name),
            Operation::CreateAccessKey(key) => access::create(edit, key),
            Operation::RevokeAccessKey(id) => access::revoke(edit, id),
            Operation::SetBucket(set) => buckets::set(edit, set),
            Operation::AddAccessKey(key) => access::add(edit, key),
            Operation::SetRules(set) => rules::set(edit, set),
            Operation::SetAcl(set) => objects::set_acl(edit, set),
            Operation::SetLock(set) => locks::set(edit, set),
            Operation::SetKeyring(set) => sealing::set_keyring(edit, set),
        })?;
    if outcome.refusal.is_none() {
        edit.head.note_change();
    }
    RECEIPTS.put(&mut edit.rows, &receipt, &outcome)?;
    Ok(outcome)
}
