//! Applying a bucket's lifecycle rules, in passes over its versions and then its uploads.
//!
//! The leader reads a stretch of the bucket, and [`plan`]s a step: what is due there, and how far
//! the pass has then come. Anything may be written between that and the step's turn in the log. So
//! [`expire`] takes the items only as hints, and judges each again by the same function.
//!
//! The invariant is that a version goes only if, at that very moment, a rule has it due and no lock
//! keeps it. Where something is not known exactly, the error is always towards keeping it longer.

use std::cmp::Reverse;

use binom_proto::lifecycle::{Schedule, Standing};
use binom_proto::v1::{
    Bucket, LifecycleRule, Listing, Reason, Refusal, UploadName, Version, Versioning,
};

use super::names::{Name, bucket};
use super::rows::{Cut, Rows};
use super::tables::{HISTORY, OBJECTS, PASSES, UPLOAD_PARTS, UPLOADS};
use super::versions::{self, VersionRef};
use super::{Edit, Result, listing, locks, rules, uploads};
use crate::ids::{BucketId, UploadId, VersionId};
use crate::records::{Expire, Expiring, Pass};
use crate::sorting::sorted;

#[cfg(test)]
mod tests;

/// How many of a key's newest versions are looked at to count them. Part of the format.
const COUNTED_ROWS: usize = 1000;

/// A bucket is passed over at least once in its rules' period, and at most this many times.
const PASSES_PER_PERIOD: u64 = 4;

/// When a version is due, and where it stands. `newer` names a newer version of its key.
fn judge(
    rows: &dyn Rows,
    schedule: Schedule,
    name: &Name,
    version: &Version,
    newer: u64,
) -> Result<Option<(u64, Standing)>> {
    let Some(latest) = versions::latest(rows, name)? else { return Ok(None) };
    let standing = if latest.id != version.id {
        let named = versions::find(rows, name, VersionRef::Id(VersionId(newer)))?;
        let since_ms = named.filter(|it| it.id > version.id).unwrap_or(latest).modified_ms;
        let (mut newer, enough) = (0, schedule.most_kept(&name.1));
        for row in HISTORY.under(rows, name)?.take(COUNTED_ROWS) {
            let (_, other) = row?;
            if newer == enough || other.id <= version.id {
                break;
            }
            newer += u32::from(!other.delete_marker);
        }
        Standing::Noncurrent { since_ms, newer }
    } else if !version.delete_marker {
        Standing::Current
    } else if HISTORY.first(rows, name, 2)?.len() == 1 {
        Standing::LoneMarker
    } else {
        return Ok(None);
    };
    Ok(schedule.due(&name.1, version, standing).map(|(due_ms, _)| (due_ms, standing)))
}

/// Whether expiring a version only puts a delete marker over it.
fn is_only_marked(bucket: &Bucket, standing: Standing) -> bool {
    standing == Standing::Current && bucket.versioning() != Versioning::Unspecified
}

pub(super) fn expire(edit: &mut Edit, step: &Expire) -> Result<()> {
    let bucket = bucket(&edit.rows, &step.bucket)?;
    let stored = rules::stored(&edit.rows, &bucket)?;
    if stored.revision != step.revision || edit.head.collection_paused || step.day_ms == 0 {
        return Err(Refusal::new(Reason::Stale, "the step was planned for another state").into());
    }
    let rules = stored.rules.unwrap_or_default().lifecycle;
    let schedule = Schedule { rules: &rules, day_ms: step.day_ms };
    for Expiring { key, id, newer } in &step.versions {
        let name = (BucketId(bucket.id), key.clone());
        let Some(version) = versions::find(&edit.rows, &name, VersionRef::Id(VersionId(*id)))?
        else {
            continue;
        };
        match judge(&edit.rows, schedule, &name, &version, *newer)? {
            Some((due_ms, standing)) if due_ms <= edit.passed_ms => {
                if is_only_marked(&bucket, standing) {
                    versions::mark_deleted(edit, &bucket, &name)?;
                } else if locks::check_removal(&version, edit.passed_ms, false).is_ok() {
                    versions::remove(edit, &bucket, &name, &version, false)?;
                }
            }
            _ => {}
        }
    }
    for Expiring { key, id, .. } in &step.uploads {
        let upload =
            UPLOADS.get(&edit.rows, &((BucketId(bucket.id), key.clone()), UploadId(*id)))?;
        let due = upload.and_then(|upload| schedule.upload_due(key, upload.modified_ms));
        if due.is_some_and(|(due_ms, _)| due_ms <= edit.passed_ms) {
            uploads::abort(
                edit,
                &UploadName { bucket: bucket.name.clone(), key: key.clone(), id: *id },
            )?;
        }
    }
    PASSES.put(&mut edit.rows, &bucket.name, &step.pass.clone().unwrap_or_default())
}

/// The clock, and the limits of one step.
#[derive(Clone, Copy)]
pub struct Stride {
    /// A time that has surely passed.
    pub passed_ms: u64,
    pub day_ms: u64,
    /// The most versions or uploads that it looks at, and that it expires.
    pub rows: usize,
    pub items: usize,
}

impl Pass {
    /// Whether there is work to do. A clock that was set back does not put it off.
    pub fn is_due(&self, stride: Stride) -> bool {
        let waits = stride.passed_ms + 1..=stride.passed_ms.saturating_add(stride.day_ms);
        self.began_ms != 0 || !waits.contains(&self.next_ms)
    }
}

/// The next step for a bucket, if it has one now.
pub fn plan(rows: &dyn Rows, name: &String, stride: Stride) -> Result<Option<Expire>> {
    let Some(mut pass) =
        PASSES.get(rows, name)?.filter(|pass| pass.is_due(stride) && stride.passed_ms > 0)
    else {
        return Ok(None);
    };
    let bucket = bucket(rows, name)?;
    let stored = rules::stored(rows, &bucket)?;
    let rules = stored.rules.unwrap_or_default().lifecycle;
    let schedule = Schedule { rules: &rules, day_ms: stride.day_ms };
    if pass.began_ms == 0 {
        let next_ms = stride.passed_ms.saturating_add(schedule.period_ms());
        pass = Pass { began_ms: stride.passed_ms, next_ms, ..Pass::default() };
    }
    let step = Expire {
        bucket: name.clone(),
        revision: stored.revision,
        day_ms: stride.day_ms,
        ..Expire::default()
    };
    let mut planner = Planner { rows, bucket, schedule, stride, pass, step };
    if !planner.pass.in_uploads && planner.walk()? {
        let Pass { began_ms, next_ms, .. } = planner.pass;
        planner.pass = Pass { began_ms, next_ms, in_uploads: true, ..Pass::default() };
    }
    if planner.pass.in_uploads && planner.walk()? {
        let soonest =
            planner.pass.began_ms.saturating_add(schedule.period_ms() / PASSES_PER_PERIOD);
        planner.pass = Pass { next_ms: planner.pass.next_ms.max(soonest), ..Pass::default() };
    }
    Ok(Some(Expire { pass: Some(planner.pass), ..planner.step }))
}

struct Planner<'a> {
    rows: &'a dyn Rows,
    bucket: Bucket,
    schedule: Schedule<'a>,
    /// What is left of the limits.
    stride: Stride,
    pass: Pass,
    step: Expire,
}

impl Planner<'_> {
    /// Where the pass goes on, as a point of `OBJECTS`. The current version of the key at which it
    /// has stopped is left out: either it has been passed, or it waits for the next pass.
    fn resume(&self) -> Cut {
        let (name, id) =
            ((BucketId(self.bucket.id), self.pass.after_key.clone()), self.pass.after_id);
        match self.pass.in_uploads {
            true => OBJECTS.at(&(name, UploadId(id))).past(),
            false => OBJECTS.at(&(name, Reverse(VersionId(id)))).past(),
        }
    }

    /// Goes on through the versions or the uploads that the rules' prefixes cover, and says whether
    /// it has reached their end.
    fn walk(&mut self) -> Result<bool> {
        let (listing, applies): (_, fn(&&LifecycleRule) -> bool) = match self.pass.in_uploads {
            true => (Listing::Uploads, |rule| rule.abort_after.is_some()),
            false => (Listing::Versions, |rule| rule.expires_versions()),
        };
        for prefix in sorted(self.schedule.enabled().filter(applies).map(LifecycleRule::prefix)) {
            let start = OBJECTS.at(&(BucketId(self.bucket.id), prefix.to_owned()));
            let (from, to) = (self.resume().max(start.clone()), start.open().past());
            for row in listing::scan(self.rows, listing, &from, &to)? {
                if self.stride.rows == 0 || self.stride.items == 0 {
                    return Ok(false);
                }
                let (name, version) = row?;
                self.visit(name, &version)?;
            }
        }
        Ok(true)
    }

    fn visit(&mut self, name: Name, version: &Version) -> Result<()> {
        let (passed_ms, in_uploads) = (self.stride.passed_ms, self.pass.in_uploads);
        let newer = if name.1 == self.pass.after_key { self.pass.newer } else { 0 };
        let (due_ms, stays) = match in_uploads {
            true => {
                (self.schedule.upload_due(&name.1, version.modified_ms).map(|due| due.0), false)
            }
            false => match judge(self.rows, self.schedule, &name, version, newer)? {
                Some((due_ms, standing)) if is_only_marked(&self.bucket, standing) => {
                    (Some(due_ms), true)
                }
                Some((due_ms, _)) if locks::check_removal(version, passed_ms, false).is_ok() => {
                    (Some(due_ms), false)
                }
                _ => (None, true),
            },
        };
        let goes = due_ms.is_some_and(|due_ms| due_ms <= passed_ms);
        // What goes may leave a lone marker, so that too calls for another pass soon.
        self.pass.next_ms = self.pass.next_ms.min(due_ms.unwrap_or(u64::MAX));
        self.pass.newer = if goes && !stays { newer } else { version.id };
        if goes {
            let items = if in_uploads { &mut self.step.uploads } else { &mut self.step.versions };
            items.push(Expiring { key: name.1.clone(), id: version.id, newer });
            // An upload's parts are released in the same command.
            let parts = || UPLOAD_PARTS.first(self.rows, &UploadId(version.id), self.stride.items);
            let weight = if in_uploads { parts()?.len() } else { 1 };
            self.stride.items -= weight.max(1);
        }
        (self.pass.after_key, self.pass.after_id) = (name.1, version.id);
        self.stride.rows -= 1;
        Ok(())
    }
}
